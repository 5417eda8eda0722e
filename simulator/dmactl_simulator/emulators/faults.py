"""Spoiling the bytes on an emulated link, as a bad cable would."""

import random
from dataclasses import dataclass, field


@dataclass
class Faults:
    """Chances for each byte, in either direction. Any field may be changed while serving.

    `lose` drops the byte, `corrupt` flips some of its bits, `stray` puts a random byte before
    it, and `delay` holds up the line for `delay_s`. While `silent`, the device neither hears
    nor answers; while `mute`, it hears and acts, but its answers are lost. `at_open` reaches
    the host each time that it opens the port, before anything from the device.
    """

    lose: float = 0.0
    corrupt: float = 0.0
    stray: float = 0.0
    delay: float = 0.0
    delay_s: float = 0.1
    silent: bool = False
    mute: bool = False
    seed: int = 0
    at_open: bytes = b""
    injected: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._random = random.Random(self.seed)

    def spoil(self, data: bytes) -> tuple[bytes, float]:
        """The bytes as they come out of the cable, and how many seconds late."""
        if self.silent:
            return b"", 0.0
        total = self.lose + self.corrupt + self.stray + self.delay
        if not total:
            return data, 0.0
        spoiled, late_s = bytearray(), 0.0
        for byte in data:
            draw = self._random.random()
            self.injected += draw < total
            if draw < self.lose:
                continue
            if draw < self.lose + self.corrupt:
                byte ^= self._random.randrange(1, 256)
            elif draw < self.lose + self.corrupt + self.stray:
                spoiled.append(self._random.randrange(256))
            elif draw < total:
                late_s += self.delay_s
            spoiled.append(byte)
        return bytes(spoiled), late_s
