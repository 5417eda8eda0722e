"""The pilot frame: what is sent for one reading, and how a receiver finds and measures it.

    header | slots, in which the streams send orthogonal codes on every tone | silence | trailer

The header, trailer and codes are drawn from the job and the reading's number. A receiver looks only
for the frame that is wanted, so no frame of an earlier pattern can pass for it, however late.
Frequencies here are in cycles a sample.
"""

import hashlib
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

GRID = 1024  # frames start at multiples of this, so that a receiver can keep one time reference
LARGEST_OFFSET = 1 / 32
_VERSION = 1
_MARK = 2048  # samples in the header, and in the trailer
_LATE, _EARLY = 64, 32  # how far a path may lie behind, or before, the strongest
_SILENCE = 512
_SHORTEST_WINDOW, _LONGEST_WINDOW = 256, 8192
_FEWEST_SLOTS, _LONGEST_FRAME = 16, 2**19
# Whatever else is on the air scores this much with a chance of about exp(-36) at each trial.
_THRESHOLD = 36
WEAKEST_SNR = _THRESHOLD / _MARK
_MOST_MISFIT = 0.03  # of the pilots' power, beyond noise: room for a radio's own distortion


class SpoiltError(Exception):
    """The frame was found, but did not arrive whole."""


class Heard(NamedTuple):
    gains: Any  # [tone][stream], timed from `start`, with the carrier's phase at mid-frame
    start: int
    offset: float  # of the carrier
    drift_rad: float  # what that offset turns within the pilots, less what noise could explain
    noise: float  # power


class Frame:
    """`wanted` is as in the daemon's `reading` event. `pilots` is the fewest samples for a tone."""

    def __init__(self, wanted: dict[str, Any], sample_rate_hz: float, pilots: int) -> None:
        solution = wanted["solution"]
        self.tones = np.array(solution.get("offsets_hz") or [0.0]) / sample_rate_hz
        self.streams = streams = len(solution["precoders"]["re"][0])
        self._window = _window_for(self.tones, sample_rate_hz)
        self._slot = _LATE + self._window + _EARLY
        # One more code than streams: the constant one is left to a receiver's own DC offset.
        needed = max(pilots * len(self.tones) / self._window, _FEWEST_SLOTS)
        slots = (streams + 1) * max(math.ceil(needed / (streams + 1)), 2)
        self._span = slots * self._slot
        self._trailer_at = _MARK + self._span + _LATE + _SILENCE + _EARLY
        self.period = GRID * math.ceil((self._trailer_at + _MARK + _EARLY) / GRID)
        if self.period > _LONGEST_FRAME:
            raise ValueError(
                f"a frame would have {self.period} samples, over {_LONGEST_FRAME}; use fewer "
                "pilots, or fewer tones or wider apart"
            )
        self._seed = f"{_VERSION} {wanted['job']} {wanted['reading']} {slots} {self._window}"
        self._header, self._trailer = 1j ** np.floor(4 * self._draws("marks", 2, _MARK))
        order = self._draws("order", slots).argsort()
        self._codes = _turn(np.outer(order, 1 + np.arange(streams)) / (streams + 1))
        # So that tones and streams do not all peak together.
        self._spread = _turn(self._draws("phases", len(self.tones), streams))

    def pilots(self, precoders: Any) -> Any:
        """One period without its marks, `[feed][sample]`, for precoders `[tone][feed][stream]`."""
        by_slot = (precoders * self._spread[:, None]) @ self._codes.T / math.sqrt(len(self.tones))
        waves = _turn(np.outer(self.tones, np.arange(self._slot) - _LATE)).astype(np.complex64)
        samples = np.zeros((precoders.shape[1], self.period), dtype=np.complex64)
        for feed, own in enumerate(by_slot.astype(np.complex64).transpose(1, 2, 0)):
            samples[feed, _MARK : _MARK + self._span] = (own @ waves).ravel()
        return samples

    def mark(self, samples: Any, precoders: Any, repeat: int) -> None:
        """Put the header and trailer in, given the carrier's precoders, `[feed][stream]`.

        Each repeat mixes the streams anew, in case they cancel at a receiver. No feed gets more
        than its mean power.
        """
        beam = precoders @ _turn(self._draws(f"beam {repeat}", self.streams))
        beam /= max((np.abs(beam) / np.linalg.norm(precoders, axis=1).clip(1e-300)).max(), 1)
        samples[:, :_MARK] = np.outer(beam, self._header)
        samples[:, self._trailer_at :][:, :_MARK] = np.outer(beam, self._trailer)

    def find(self, samples: Any, offset: float | None) -> int | None:
        """Where a frame starts among two periods of samples, if at this carrier offset or any."""
        searched = samples[: self.period + _MARK - 1].astype(np.complex128)
        searched -= searched.mean()
        size = 2 ** math.ceil(math.log2(len(searched)))
        spectrum, matched = np.fft.fft(searched, size), np.fft.fft(self._header, size).conj()
        sums = np.concatenate([[0], np.cumsum(np.abs(searched) ** 2)])
        energies = sums[_MARK:] - sums[:-_MARK] + 1e-9 * sums[-1] + 1e-300
        reach = round(LARGEST_OFFSET * size)
        shifts = range(-reach, reach + 1, size // (2 * _MARK))
        best, start = float(_THRESHOLD), None
        for shift in shifts if offset is None else [round(offset * size)]:
            sums = np.fft.ifft(np.roll(spectrum, -shift) * matched)[: self.period]
            scores = (sums.real**2 + sums.imag**2) / energies
            if scores.max() > best:
                best, start = scores.max(), int(scores.argmax())
        return start

    def measure(self, samples: Any, start: int) -> Heard:
        """Each stream's gain, from the frame that starts there."""
        frame = samples[start : start + self.period].astype(np.complex128)
        silence = frame[self._trailer_at - _EARLY - _SILENCE : self._trailer_at - _EARLY]
        noise = float(silence.var())
        frame -= silence.mean()
        offset = self._offset_of_marks(frame)
        offset += self._offset_of_slots(self._by_slot(frame, offset))
        by_slot, turn_rad = self._steadied(self._by_slot(frame, offset))
        offset += turn_rad / (2 * np.pi * self._slot)
        misfit = _power(self._unexplained(by_slot)) / (1 - self.streams / len(by_slot))
        tone_noise = noise * _power(self._separator) * self._window
        if not misfit <= 3 * tone_noise + _MOST_MISFIT * _power(by_slot):
            raise SpoiltError("the pilots are distorted; look for clipping, gaps or interference")
        gains = (self._codes.conj().T @ by_slot).T / len(by_slot) / self._spread
        # The spread of a frequency estimate, after Rife and Boorstyn.
        doubt_rad = math.sqrt(6 * misfit / (len(by_slot) * np.vdot(gains, gains).real))
        drift_rad = max(2 * np.pi * abs(offset) * self._span - 6 * doubt_rad, 0)
        return Heard(gains * math.sqrt(len(self.tones)), start, offset, drift_rad, noise)

    def _offset_of_marks(self, frame: Any) -> float:
        """The carrier's offset by the header. The trailer must follow where it was sent."""
        spectrum = np.abs(np.fft.fft(frame[:_MARK] * self._header.conj(), 16 * _MARK))
        offset = float(np.fft.fftfreq(len(spectrum))[spectrum.argmax()])
        expected = self._trailer * _turn(offset * np.arange(_MARK))
        # A sample either way, since the two sample clocks may differ.
        ends = np.correlate(frame[self._trailer_at - 1 :][: _MARK + 2], expected)
        if not np.abs(ends).max() > 0.5 * spectrum.max():
            raise SpoiltError("frames arrive incomplete; a radio is losing samples")
        return offset

    def _offset_of_slots(self, by_slot: Any) -> float:
        """The further offset at which the codes explain most of the energy."""
        agreement = (self._codes @ self._codes.conj().T).conj() * (by_slot @ by_slot.conj().T)
        by_lag = [np.trace(agreement, -lag) for lag in range(len(by_slot))]
        energies = np.fft.fft(by_lag, 16 * len(by_lag)).real
        offsets = np.fft.fftfreq(len(energies), self._slot)
        return float(offsets[np.where(np.abs(offsets) < 1 / _MARK, energies, -np.inf).argmax()])

    def _steadied(self, by_slot: Any) -> tuple[Any, float]:
        """Remove a steady turn from slot to slot, and say how large it was at the carrier.

        It varies with the tone if the sample clocks differ. The fit is Gauss-Newton's.
        """
        from_middle = np.arange(len(by_slot))[:, None] - (len(by_slot) - 1) / 2
        apart = self.tones - self.tones.mean()
        ramps, total_rad = np.array([from_middle + 0 * apart, from_middle * apart]), 0.0
        for _ in range(4):
            left = self._unexplained(by_slot)
            slopes = self._unexplained(1j * ramps * (by_slot - left)).reshape(2, -1)
            normal, pull = (slopes.conj() @ slopes.T).real, (slopes.conj() @ left.ravel()).real
            steps_rad = np.linalg.lstsq(normal, pull, rcond=None)[0]
            by_slot = by_slot * np.exp(-1j * np.tensordot(steps_rad, ramps, 1))
            total_rad += steps_rad[0]
        return by_slot, total_rad

    def _by_slot(self, frame: Any, offset: float) -> Any:
        """Each tone's amplitude, `[slot][tone]`."""
        from_middle = np.arange(self._span) - self._span / 2
        slots = (frame[_MARK:][: self._span] * _turn(-offset * from_middle)).reshape(-1, self._slot)
        return slots[:, _LATE:-_EARLY] @ self._separator

    @property
    def _separator(self) -> Any:
        return _separator(tuple(self.tones), self._window)

    def _unexplained(self, by_slot: Any) -> Any:
        return by_slot - self._codes @ (self._codes.conj().T @ by_slot) / len(self._codes)

    def _draws(self, purpose: str, *shape: int) -> Any:
        """Numbers from 0 to 1 that are the same on any machine, whatever its numpy."""
        source = hashlib.shake_128(f"{self._seed} {purpose}".encode())
        return np.frombuffer(source.digest(4 * math.prod(shape)), "<u4").reshape(shape) / 2**32


def _window_for(tones: Any, sample_rate_hz: float) -> int:
    """Samples enough to tell these tones apart."""
    if (widest := np.abs(tones).max()) >= 0.5:
        raise ValueError(
            f"a tone at {widest * sample_rate_hz:g} Hz from the carrier needs a sample rate above "
            f"{2 * widest * sample_rate_hz:g} Hz, not {sample_rate_hz:g}"
        )
    closest = np.diff(np.sort(tones), append=tones.min() + 1).min()
    if closest < 2 / _LONGEST_WINDOW:
        raise ValueError(
            f"tones are {closest * sample_rate_hz:g} Hz apart, and this sample rate needs at least "
            f"{2 * sample_rate_hz / _LONGEST_WINDOW:g} Hz"
        )
    return max(round(2 / closest), _SHORTEST_WINDOW)


@lru_cache(maxsize=2)
def _separator(tones: tuple[float, ...], window: int) -> Any:
    """Least squares, `[sample][tone]`, since the tones need not lie on the bins of any FFT."""
    return np.linalg.pinv(_turn(np.outer(tones, np.arange(window))))


def _turn(cycles: Any) -> Any:
    return np.exp(2j * np.pi * cycles)


def _power(values: Any) -> float:
    return float(np.mean(np.abs(values) ** 2))
