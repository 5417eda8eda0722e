"""How the elements of a strip load its guide and excite one another."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Coupling:
    """The part of a fitted model that a table of single elements cannot hold.

    An element's own response is `gain * polarisability`. `matrix[n][m]` is the wave that element
    `m` sends to element `n`, each relative to the feed's wave there. `scale` takes responses,
    whose strongest is 1, back to the level that was measured.
    """

    matrix: NDArray[np.complex128]  # [element][element]
    gain: NDArray[np.complex128]  # [strip][element]
    scale: float

    def __post_init__(self) -> None:
        for name in ("matrix", "gain"):
            values = np.array(getattr(self, name), dtype=np.complex128)
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        object.__setattr__(self, "scale", float(self.scale))

    def fault(self, response_shape: tuple[int, ...]) -> str | None:
        """Why the model cannot go with responses of this shape, if it cannot."""
        if len(response_shape) != 3:
            return "needs a response for each element"
        strips, elements, _ = response_shape
        if self.gain.shape != (strips, elements) or self.matrix.shape != (elements, elements):
            return f"is not for {strips} strips of {elements} elements"
        if not (np.isfinite(self.matrix).all() and np.isfinite(self.gain).all()):
            return "holds a value that is not finite"
        if not (self.gain.all() and 0 < self.scale < np.inf):
            return "needs gains that are not zero, and a positive scale"
        return None

    def weights(self, responses: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Effective weights of elements with these own responses, `[...][strip][element]`."""
        polarisability = (responses / self.gain)[..., None]
        system = np.eye(len(self.matrix)) + polarisability * self.matrix
        moments = np.linalg.solve(system, polarisability)[..., 0]
        # Pivoting leaves rounding error where an element is off; off must stay exactly 0.
        return np.where(responses == 0, 0, self.scale * self.gain * moments)
