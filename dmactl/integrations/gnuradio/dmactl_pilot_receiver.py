"""A GNU Radio block that measures the pilots at each receiver, and answers a dmactl daemon.

`work` only copies a stretch of samples when a thread asks for one, so it never holds a radio up.
"""

import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dmactl_frame import GRID, WEAKEST_SNR, Frame, Heard, SpoiltError
from dmactl_link import (
    DEFAULT_ENDPOINT,
    RETRY_S,
    Link,
    LinkError,
    Message,
    Readings,
    require_positive,
)
from gnuradio import gr

_WIDE_SEARCH_EVERY = 8  # attempts, once a receiver's carrier offset is known
_MOST_DRIFT_RAD = 0.3  # within one frame, on a clock that is said to be shared
_MOST_SHIFT = 64  # samples by which another path may become the strongest
_FADED_AFTER_S, _COMPLAIN_AFTER_S = 2.0, 5.0


class _Capture:
    """Consecutive samples, `[receiver][sample]`, from the one numbered `first`."""

    def __init__(self, receivers: int, length: int) -> None:
        self.samples = np.empty((receivers, length), dtype=np.complex64)
        self.first = self._filled = 0
        self.is_full = threading.Event()

    def add(self, inputs: list[Any], first: int) -> None:
        if self.is_full.is_set():
            return
        self.first = first - self._filled
        room = self.samples[:, self._filled :][:, : len(inputs[0])]
        room[:] = [each[: room.shape[1]] for each in inputs]
        self._filled += room.shape[1]
        if self._filled == self.samples.shape[1]:
            self.is_full.set()


@dataclass
class _Input:
    """One receiver, and what earlier frames told of it."""

    port: int
    label: str
    scale: float
    last: Heard | None = None
    longest_wait: int = 0  # samples, from a request to its frame
    origin: tuple[str, int] = ("", 0)  # a job, and where its first frame began


class PilotReceiver(gr.sync_block):  # type: ignore[misc]
    """An input for each receiver, whose samples are in √mW times `scale`: one, or one for each.

    With `names`, one for each input, a job finds its receivers by name. Otherwise it takes the
    first inputs, in order. `key` must be a control key, and `lease` the token if one is held.
    """

    def __init__(
        self,
        receivers: int,
        sample_rate_hz: float,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        names: Sequence[str] = (),
        scale: float | Sequence[float] = 1.0,
        pilots: int = 400,
        timeout_s: float = 2.0,
        key: str = "",
        lease: str = "",
    ) -> None:
        require_positive(
            receivers=receivers, sample_rate_hz=sample_rate_hz, scale=scale, pilots=pilots
        )
        if isinstance(names, str) or not len(set(names)) == len(names) in (0, receivers):
            raise ValueError(f"names must be a list of {receivers} different names, or empty")
        if np.size(scale) not in (1, receivers):
            raise ValueError(f"scale must be one value or {receivers}, not {np.size(scale)}")
        super().__init__("dmactl_pilot_receiver", [np.complex64] * receivers, [])
        self._inputs = [
            _Input(port, repr(names[port]) if names else f"input {port}", float(own))
            for port, own in enumerate(np.broadcast_to(scale, receivers))
        ]
        self._named = dict(zip(names, self._inputs, strict=False))
        self._sample_rate_hz, self._pilots, self._lease = sample_rate_hz, pilots, lease
        self._link = Link("dmactl_pilot_receiver", endpoint, timeout_s, key)
        self._readings = Readings(self._link)
        self._capture: _Capture | None = None
        self._seen = 0

    def set_lease(self, lease: str) -> None:
        self._lease = lease

    def start(self) -> bool:
        self._readings.start()
        threading.Thread(target=self._run, args=(self._readings.stopped,), daemon=True).start()
        return True

    def stop(self) -> bool:
        self._readings.stopped.set()
        return True

    def work(self, inputs: list[Any], outputs: list[Any]) -> int:
        if (capture := self._capture) is not None:
            capture.add(inputs, self._seen)
        self._seen += len(inputs[0])
        return len(inputs[0])

    def _run(self, stopped: threading.Event) -> None:
        done = None
        while not stopped.is_set():
            self._readings.changed.clear()
            if (wanted := self._readings.wanted) is None or wanted is done:
                self._readings.changed.wait(RETRY_S)
                continue
            try:
                answer = self._answer_to(wanted, stopped)
            except Exception as error:  # the job ends with it, where the user is looking
                answer = {"error": str(error)[:1000] or repr(error)}
            if answer:
                self._send(wanted, answer, stopped)
            done = wanted

    def _send(self, wanted: Message, answer: Message, stopped: threading.Event) -> None:
        number = {"job": wanted["job"], "reading": wanted["reading"], "wait_s": 0}
        while self._readings.wanted is wanted and not stopped.is_set():
            try:
                self._link.ask("receiver.answer", **number, **answer, lease=self._lease or None)
                self._link.complain("")
                return
            except LinkError as error:
                if error.kind == "stale":
                    return
                self._link.complain(f"the daemon did not take the reading: {error}")
                stopped.wait(RETRY_S)

    def _answer_to(self, wanted: Message, stopped: threading.Event) -> Message | None:
        """None if the reading stopped being wanted."""
        frame = Frame(wanted, self._sample_rate_hz, self._pilots)
        inputs, asked_at, asked_s = self._inputs_for(wanted), self._seen, time.monotonic()
        gains: dict[int, Any] = {}
        attempt, trouble = 0, "no samples arrive"
        while missing := [each for each in inputs if each.port not in gains]:
            capture = self._capture = _Capture(len(self._inputs), 2 * frame.period)
            while True:
                is_full = capture.is_full.wait(RETRY_S)
                if self._readings.wanted is not wanted or stopped.is_set():
                    return None
                if time.monotonic() - asked_s > _COMPLAIN_AFTER_S:
                    self._link.complain(f"{missing[0].label}: {trouble}")
                if is_full:
                    break
            attempt, waited = attempt + 1, capture.first - asked_at
            is_late = time.monotonic() - asked_s > _FADED_AFTER_S
            for each in reversed(missing):  # the first one's trouble is the one to tell
                samples = capture.samples[each.port] / each.scale
                try:
                    heard = _heard(frame, each, samples, attempt)
                except SpoiltError as error:
                    trouble = str(error)
                    continue
                trouble = "no frame is found; check the level, and both blocks' rate and pilots"
                if heard is not None:
                    each.last, each.longest_wait = heard, max(each.longest_wait, waited)
                    gains[each.port] = self._referred(wanted, frame, each, heard, capture.first)
                elif is_late and _has_faded(wanted, frame, each, samples, waited):
                    self._link.complain(
                        f"{each.label}: reading {wanted['reading']} is too weak to find, and "
                        "counts as nothing"
                    )
                    gains[each.port] = np.zeros((len(frame.tones), 1))
        return _reading(wanted, inputs, np.stack([gains[each.port] for each in inputs], axis=1))

    def _inputs_for(self, wanted: Message) -> list[_Input]:
        names = wanted["names"]
        if len(names) > len(self._inputs):
            raise ValueError(
                f"{len(names)} receivers are wanted, and the flowgraph has {len(self._inputs)}"
            )
        if not self._named or not any(names):
            return self._inputs[: len(names)]
        if not len(set(names) & set(self._named)) == len(names):
            raise ValueError(f"{names} are wanted, and the flowgraph has {list(self._named)}")
        return [self._named[name] for name in names]

    def _referred(
        self, wanted: Message, frame: Frame, source: _Input, heard: Heard, first: int
    ) -> Any:
        """On a shared clock, the gains as timed from the job's first frame.

        Which path is the strongest changes with the pattern, so a frame's own start would put a
        different slope of phase across the tones of each reading.
        """
        if not wanted["shared_clock"]:
            return heard.gains
        advice = "so give shared_clock false (--no-shared-clock)"
        if heard.drift_rad > _MOST_DRIFT_RAD:
            offset_hz = heard.offset * self._sample_rate_hz
            raise ValueError(f"{source.label} is {offset_hz:.0f} Hz off the carrier, {advice}")
        if source.origin[0] != wanted["job"]:
            source.origin = wanted["job"], first + heard.start
        shift = (first + heard.start - source.origin[1] + GRID // 2) % GRID - GRID // 2
        if abs(shift) > _MOST_SHIFT and frame.tones.any():
            raise ValueError(f"{source.label} has lost samples, or has its own clock, {advice}")
        return heard.gains * np.exp(-2j * np.pi * frame.tones * shift)[:, None]


def _heard(frame: Frame, source: _Input, samples: Any, attempt: int) -> Heard | None:
    """Trying every carrier offset is slow, so most attempts try only the likeliest."""
    if not np.isfinite(samples).all():
        raise SpoiltError("some samples are NaN or infinite")
    start = frame.find(samples, source.last.offset if source.last else 0)
    if start is None and attempt % (_WIDE_SEARCH_EVERY if source.last else 2) == 0:
        start = frame.find(samples, None)
    return None if start is None else frame.measure(samples, start)


def _has_faded(wanted: Message, frame: Frame, source: _Input, samples: Any, waited: int) -> bool:
    """Now and then a random pattern puts a lone stream's null right on the receiver.

    Then there is only noise, long after any earlier frame had come.
    """
    if source.last is None or frame.streams > 1 or wanted["command"] == "close_loop":
        return False
    is_overdue = waited > 4 * source.longest_wait + 4 * _WIDE_SEARCH_EVERY * frame.period
    return is_overdue and bool(samples.var() < 2 * source.last.noise)


def _reading(wanted: Message, inputs: list[_Input], gains: Any) -> Message:
    """`gains` is `[tone][receiver][stream]`."""
    if wanted["wants"] == "received":
        gains = gains.reshape(wanted["shape"])
        return {"received": {"re": gains.real.tolist(), "im": gains.imag.tolist()}}
    assert inputs[0].last is not None
    power_mw = (np.abs(gains) ** 2).sum() / len(gains) or WEAKEST_SNR * inputs[0].last.noise
    return {"power_dbm": [10 * math.log10(power_mw)]}
