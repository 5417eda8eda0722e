"""A GNU Radio block that sends pilots in place of data while a dmactl daemon wants a reading."""

from typing import Any

import numpy as np
from dmactl_frame import GRID, Frame
from dmactl_link import DEFAULT_ENDPOINT, Link, Message, Readings, complexes, require_positive
from gnuradio import gr


class _Burst:
    """One reading's frame, over and over from sample `start`."""

    def __init__(self, frame: Frame, solution: Message, scale: float, start: int) -> None:
        self._frame, self._start, self._repeat = frame, start, -1
        self._precoders = scale * complexes(solution["precoders"])
        by_tone = solution.get("tone_precoders")
        self._samples = frame.pilots(
            scale * complexes(by_tone) if by_tone else self._precoders[None]
        )

    def samples(self, first: int, most: int) -> Any:
        """`[feed][sample]`, up to the end of the frame."""
        repeat, within = divmod(first - self._start, self._frame.period)
        if repeat < 0:
            return np.zeros((len(self._samples), min(self._start - first, most)))
        if repeat != self._repeat:
            self._frame.mark(self._samples, self._precoders, repeat)
            self._repeat = repeat
        return self._samples[:, within : within + most]


class PilotSender(gr.sync_block):  # type: ignore[misc]
    """The last block before the radio, with an input and an output for each feed.

    Data passes unchanged, unless a reading is wanted or the daemon has no precoders. Pilots are
    already precoded, and are in √mW times `scale`.
    """

    def __init__(
        self,
        feeds: int,
        sample_rate_hz: float,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        scale: float = 1.0,
        pilots: int = 400,
        timeout_s: float = 2.0,
        key: str = "",
    ) -> None:
        require_positive(feeds=feeds, sample_rate_hz=sample_rate_hz, scale=scale, pilots=pilots)
        super().__init__("dmactl_pilot_sender", [np.complex64] * feeds, [np.complex64] * feeds)
        self.set_tag_propagation_policy(gr.TPP_ONE_TO_ONE)
        self._feeds, self._scale, self._format = feeds, scale, (sample_rate_hz, pilots)
        self._link = Link("dmactl_pilot_sender", endpoint, timeout_s, key)
        self._readings = Readings(self._link)
        self._wanted: Message | None = None
        self._burst: _Burst | None = None

    def start(self) -> bool:
        self._readings.start()
        return True

    def stop(self) -> bool:
        self._readings.stopped.set()
        return True

    def work(self, inputs: list[Any], outputs: list[Any]) -> int:
        wanted, count, first = self._readings.wanted, len(outputs[0]), self.nitems_written(0)
        if wanted is not self._wanted:
            self._wanted, self._burst = wanted, self._burst_for(wanted, first) if wanted else None
        if self._burst is not None:
            inputs = self._burst.samples(first, count)
            count = len(inputs[0])
        elif not self._readings.allows_data:  # some may still be on its way from the precoder
            inputs = [np.zeros(count)] * self._feeds
        for samples, output in zip(inputs, outputs, strict=True):
            output[:count] = samples[:count]
        return count

    def _burst_for(self, wanted: Message, first: int) -> _Burst | None:
        solution = wanted["solution"]
        try:
            if (feeds := len(solution["precoders"]["re"])) != self._feeds:
                raise ValueError(f"the antenna has feeds = {feeds}, not {self._feeds}")
            frame = Frame(wanted, *self._format)
        except ValueError as error:
            self._link.complain(f"{error}; no pilots are sent")
            return None
        self._link.complain("")
        return _Burst(frame, solution, self._scale, first + -first % GRID)
