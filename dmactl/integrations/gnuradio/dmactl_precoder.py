"""A GNU Radio block that applies a dmactl daemon's current precoders, to samples or subcarriers."""

from typing import Any, NamedTuple

import numpy as np
import pmt
from dmactl_link import DEFAULT_ENDPOINT, Follower, Link, Message, complexes, require_positive
from gnuradio import gr

_TAG = pmt.intern("dmactl_generation")


class _Setting(NamedTuple):
    generation: int
    matrices: Any  # [bin][feed][stream], with one bin if all are alike; None for silence


_UNKNOWN = _Setting(-1, None)


class Precoder(gr.sync_block):  # type: ignore[misc]
    """Output i is `scale` × Σ precoders[i][k] × input k. Precoders are in √mW.

    There is an output for each feed, so `strips` is `[aperture] feeds` where strips share one.
    The first sample under each generation has the tag `dmactl_generation`, on every output. The
    tag is -1, and the outputs zero, while no usable precoders are known. With `hold`, the last
    ones stay in use when the daemon has gone. `key` is a file from `dmactl keys add`.

    With `fft_size`, each item is a vector of subcarriers, and each gets the precoders of its own
    frequency. The carrier's is in the middle if `shifted`, and otherwise first.
    """

    def __init__(
        self,
        streams: int,
        strips: int,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        scale: float = 1.0,
        timeout_s: float = 2.0,
        hold: bool = False,
        key: str = "",
        fft_size: int = 1,
        sample_rate_hz: float = 0.0,
        shifted: bool = True,
    ) -> None:
        self._bins_hz = None
        if fft_size != 1:
            require_positive(fft_size=fft_size, sample_rate_hz=sample_rate_hz)
            bins_hz = np.fft.fftfreq(fft_size, 1 / sample_rate_hz)
            self._bins_hz = (np.fft.fftshift(bins_hz) if shifted else bins_hz).tolist()
        item = np.complex64 if fft_size == 1 else (np.complex64, fft_size)
        super().__init__("dmactl_precoder", [item] * streams, [item] * strips)
        # The default would put a copy of a burst's tag on each output for every input.
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._shape, self._scale, self._hold = (strips, streams), scale, hold
        self._link = Link("dmactl_precoder", endpoint, timeout_s, key)
        self._follower = Follower(self._link, self._take, self._lose)
        self._setting = _UNKNOWN  # replaced whole, so `work` needs no lock
        self._tagged: int | None = None

    def generation(self) -> int:
        """That of the next sample, or -1."""
        return self._setting.generation

    def start(self) -> bool:
        self._setting, self._tagged = _UNKNOWN, None
        self._follower.start()
        return True

    def stop(self) -> bool:
        self._follower.stopped.set()
        return True

    def work(self, inputs: list[Any], outputs: list[Any]) -> int:
        generation, matrices = self._setting
        count, offset = len(outputs[0]), self.nitems_written(0)
        passed = [(tag.offset, tag.key, tag.value) for tag in self.get_tags_in_window(0, 0, count)]
        if generation != self._tagged:
            passed.append((offset, _TAG, pmt.from_long(generation)))
            self._tagged = generation
        if matrices is not None:
            by_bin = np.stack([each[:count].reshape(count, -1).T for each in inputs], axis=1)
            precoded = matrices @ by_bin
        for strip, output in enumerate(outputs):
            output[:] = 0 if matrices is None else precoded[:, strip].T.reshape(output.shape)
            for tag in passed:
                self.add_item_tag(strip, *tag)
        return count

    def _take(self, event: Message) -> None:
        if event["kind"] != "applied":
            return
        if self._bins_hz and event.get("offsets_hz"):
            event = self._link.ask("precoders", offsets_hz=self._bins_hz)
        self._setting = self._setting_for(event["generation"], event["precoders"])

    def _lose(self, error: Exception) -> None:
        self._link.complain(f"{error}; {'holding' if self._hold else 'silent'} until it is back")
        if not self._hold:
            self._setting = _UNKNOWN

    def _setting_for(self, generation: int, precoders: Message | None) -> _Setting:
        if precoders is None:
            self._link.complain("")
            return _Setting(generation, None)
        given = np.array(complexes(precoders), ndmin=3)
        (strips, streams), (bins, feeds, users) = self._shape, given.shape
        if feeds != strips:
            self._link.complain(f"the antenna has feeds = {feeds}, not {strips}; silent")
            return _UNKNOWN
        unserved = f"{users} users are being served, but only the first {streams} have an input"
        self._link.complain(unserved if users > streams else "")
        matrices = np.zeros((bins, *self._shape), dtype=np.complex64)
        matrices[..., :users] = self._scale * given[..., :streams]
        return _Setting(generation, matrices)
