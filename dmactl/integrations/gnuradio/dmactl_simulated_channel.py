"""A GNU Radio block that stands in for the radios, the antenna and the room.

It filters samples by the true channel of a dmactl daemon's simulator.
"""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from dmactl_link import DEFAULT_ENDPOINT, Link, LinkError, complexes, require_positive
from gnuradio import gr
from numpy.polynomial import chebyshev

_TAPS, _LATENCY = 192, 48  # a delay of part of a sample rings on both sides
_FFT = 1024
_STEP = _FFT - _TAPS
_NODES = (16, 24, 32, 48, 64, 96, 128, 192, 256)
_TOLERANCE = 3e-4
_EDGE, _EDGE_WIDTH = 0.465, 0.016  # flat up to 0.42 of the sample rate, as a radio's filters are
_FRESH_S = 5.0  # a simulated antenna may drift


class SimulatedChannel(gr.sync_block):  # type: ignore[misc]
    """An input for each feed, and an output for each of `names`, all in √mW.

    The names are those of `[[backend.receivers]]`. Each has its `noise_dbm` within `bandwidth_hz`,
    which is the sample rate by default. Outputs lag by 48 samples and the time of flight.
    """

    def __init__(
        self,
        feeds: int,
        names: Sequence[str],
        sample_rate_hz: float,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        bandwidth_hz: float = 0.0,
        timeout_s: float = 10.0,
        key: str = "",
    ) -> None:
        bandwidth_hz = bandwidth_hz or sample_rate_hz
        require_positive(feeds=feeds, sample_rate_hz=sample_rate_hz, bandwidth_hz=bandwidth_hz)
        if isinstance(names, str) or not names:
            raise ValueError("names must be a list of the simulator's receivers")
        ports = [np.complex64] * feeds, [np.complex64] * len(names)
        super().__init__("dmactl_simulated_channel", *ports)
        self.set_tag_propagation_policy(gr.TPP_DONT)  # tags do not cross the air
        self.set_output_multiple(4 * _STEP)
        self._names, self._sample_rate_hz = list(names), sample_rate_hz
        self._noise_share = sample_rate_hz / bandwidth_hz
        self._link = Link("dmactl_simulated_channel", endpoint, timeout_s, key)
        self._earlier = np.zeros((feeds, _TAPS), dtype=np.complex64)
        self._response: Any = None  # [bin][receiver][feed]
        self._noise: Any = None
        self._pattern: str | None = None
        self._fetched_s, self._nodes = 0.0, _NODES[0]
        self._random = np.random.default_rng()

    def work(self, inputs: list[Any], outputs: list[Any]) -> int:
        count = len(outputs[0])
        sent = np.concatenate([self._earlier, [each[:count] for each in inputs]], axis=1)
        self._earlier = sent[:, -_TAPS:]
        try:
            # Asked every time: an event might come after the pilots that it set off.
            self._refresh()
        except (LinkError, ValueError) as error:
            self._link.complain(f"{error}; nothing is received")
            self._pattern, heard = None, np.zeros((len(outputs), count))
        else:
            heard = self._filtered(sent)
            heard += self._noise * self._random.normal(size=(len(outputs), 2 * count)).view(complex)
        for samples, output in zip(heard, outputs, strict=True):
            output[:] = samples
        return count

    def _filtered(self, sent: Any) -> Any:
        """By overlap and save."""
        pieces = np.lib.stride_tricks.sliding_window_view(sent, _FFT, axis=1)[:, ::_STEP]
        spectra = self._response @ np.ascontiguousarray(np.fft.fft(pieces).transpose(2, 0, 1))
        return np.fft.ifft(spectra.transpose(1, 2, 0))[..., _TAPS:].reshape(len(self._names), -1)

    def _refresh(self) -> None:
        """The simulator is slow, so it is asked at only as many frequencies as the echoes need."""
        known = self._pattern if time.monotonic() - self._fetched_s < _FRESH_S else None
        for count in _NODES[_NODES.index(self._nodes) :]:
            nodes, self._nodes = chebyshev.chebpts1(count), count
            reply = self._link.ask(
                "simulator.gains",
                names=self._names,
                offsets_hz=(nodes * self._sample_rate_hz / 2).tolist(),
                unless_pattern=known,
            )
            if reply["gains"] is None:
                return
            gains = complexes(reply["gains"])
            if gains.shape[2] != len(self._earlier):
                raise ValueError(
                    f"the antenna has feeds = {gains.shape[2]}, not {len(self._earlier)}"
                )
            series = chebyshev.chebfit(nodes, gains.reshape(len(nodes), -1), len(nodes) - 1)
            if np.linalg.norm(series[-2:]) <= _TOLERANCE * np.linalg.norm(series):
                break
        else:
            raise ValueError("the room's paths are too long for this sample rate")
        self._response = _response_of(series).reshape(_FFT, *gains.shape[1:])
        noise_mw = 10 ** (np.array(reply["noise_dbm"]) / 10) * self._noise_share
        self._noise = np.sqrt(noise_mw / 2)[:, None]
        self._pattern, self._fetched_s = reply["pattern"], time.monotonic()
        self._link.complain("")


def _response_of(series: Any) -> Any:
    """That of a short filter which follows this Chebyshev series across the band."""
    cycles = np.fft.fftfreq(_FFT)
    edges = np.array([math.erfc((abs(each) - _EDGE) / _EDGE_WIDTH) / 2 for each in cycles])
    gains = chebyshev.chebvander(2 * cycles, len(series) - 1) @ series
    taps = np.fft.ifft(gains * (edges * np.exp(-2j * np.pi * cycles * _LATENCY))[:, None], axis=0)
    return np.ascontiguousarray(np.fft.fft(taps[:_TAPS], _FFT, axis=0))
