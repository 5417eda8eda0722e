"""The one interface through which the controller reaches an antenna."""

from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration import CalibrationTable

Delivery = Literal["acknowledged", "unconfirmed", "unknown"]


class Backend(Protocol):
    """Constructing one touches no hardware. `open`, `write` and `close` come from one thread."""

    def check_table(self, table: CalibrationTable) -> list[str]:
        """Raise `InvalidError` if a state cannot safely be sent; otherwise return any warnings."""

    def open(self) -> None:
        """Connect. An absent board is no error: it shows in `links`, and is retried."""

    def write(self, codes: NDArray[np.int64], bias_v: NDArray[np.float64] | None) -> Delivery:
        """Return once the pattern has arrived and settled, or raise `HardwareError`.

        After an error the previous pattern is restored where possible, now or on reconnection.
        """

    def resume(self, codes: NDArray[np.int64], bias_v: NDArray[np.float64] | None) -> None:
        """Like `write`, but never raises: a board that fails gets this pattern when it is back."""

    def delivery(self) -> Delivery:
        """What is known, now, of the last pattern written or resumed. Never blocks."""

    def links(self) -> list[dict[str, Any]]:
        """Each link's `name`, `healthy`, `detail` and, if it applies, `in_use`. Never blocks."""

    def close(self) -> None:
        """Let go of the hardware, leaving its outputs as they are."""
