"""The base class of emulated boards, whose outputs can be watched."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmactl_simulator.emulators.device import Device


class BoardEmulator(Device):
    """`keys` are the board's keys in the configuration, and `output_count` is its size.

    `outputs` is what the pins show, codes or volts: the truth, whatever the board may say.
    """

    def __init__(self, keys: Mapping[str, Any], output_count: int) -> None:
        self.keys = keys
        self.serial_number = 1
        self.outputs: NDArray[np.float64] = np.zeros(output_count)
        self.on_change: Callable[[], None] = lambda: None
        self.power_on()

    def power_on(self) -> None:
        """Set everything but the outputs to its state after a power cut."""

    def reboot(self) -> bytes:
        self.drive(0)
        self.power_on()
        return b""

    def drive(self, values: ArrayLike, which: Any = slice(None)) -> None:
        """Change some outputs, by default all, in one step."""
        outputs = self.outputs.copy()
        outputs[which] = values
        self.outputs = outputs
        self.on_change()
