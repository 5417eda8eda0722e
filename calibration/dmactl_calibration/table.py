"""The calibration table: each element's complex response in each of its states."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.coupling import Coupling
from dmactl_calibration.errors import TableError
from dmactl_calibration.network import Network
from dmactl_calibration.table_file import LARGEST_BYTES, pack_fields, unpack_fields
from dmactl_fileio.atomic import replacing
from dmactl_fileio.limits import read_bytes

IDEAL_ORIGIN = "ideal"
# Anything weaker is rounding error. Left in, it makes a dead strip look like a working one.
OFF_AMPLITUDE = 1e-12


@dataclass(frozen=True, eq=False)
class CalibrationTable:
    """Responses without the guide, and what a board is sent to obtain them.

    `response`, `codes` and `bias_v` are each `[state]` when one curve serves all elements, or
    `[strip][element][state]`. Without `codes`, the code is the state. `aperture` holds the
    `[aperture]` keys of the antenna that was measured; `notes` is free-form JSON. A fitted table
    also has `coupling` along each strip, or the `network` of the whole aperture.
    """

    response: NDArray[np.complex128]
    codes: NDArray[np.int64] | None = None
    bias_v: NDArray[np.float64] | None = None
    frequency_hz: float | None = None
    aperture: dict[str, float] | None = None
    origin: str = ""
    created: str = ""
    notes: dict[str, Any] = field(default_factory=dict)
    coupling: Coupling | None = None
    network: Network | None = None

    def __post_init__(self) -> None:
        response = np.array(self.response, dtype=np.complex128)
        if response.ndim not in (1, 3) or response.size == 0:
            raise TableError(
                f"response has shape {response.shape}; it must be [state] or "
                "[strip][element][state]"
            )
        if not np.isfinite(response).all():
            raise TableError("response holds a value that is not finite")
        if not response.any():
            raise TableError("every response is zero, so the antenna could not radiate")
        response[np.abs(response) < OFF_AMPLITUDE * np.abs(response).max()] = 0
        self._freeze("response", response)
        if self.codes is not None:
            codes = self._column("codes", self.codes)
            if (codes != np.round(codes)).any() or codes.min() < 0 or codes.max() >= 2**53:
                raise TableError("codes must be whole numbers, 0 or more")
            self._freeze("codes", codes.astype(np.int64))
        if self.bias_v is not None:
            self._freeze("bias_v", self._column("bias_v", self.bias_v))
        if self.coupling is not None and self.network is not None:
            raise TableError("a table has the strip model or that of the whole aperture, not both")
        if (model := self.coupling or self.network) and (fault := model.fault(response.shape)):
            raise TableError(f"the coupled model {fault}")

    def _freeze(self, name: str, values: NDArray[Any]) -> None:
        values.flags.writeable = False
        object.__setattr__(self, name, values)

    def _column(self, name: str, values: NDArray[Any]) -> NDArray[np.float64]:
        column = np.array(values, dtype=np.float64)
        if column.shape not in (self.response.shape, (self.state_count,)):
            raise TableError(
                f"{name} has shape {column.shape}, but response has {self.response.shape}"
            )
        if not np.isfinite(column).all():
            raise TableError(f"{name} holds a value that is not finite")
        return column

    @classmethod
    def ideal(cls, states: int) -> "CalibrationTable":
        """Equal steps round the Lorentzian circle (eq. 2), from resonance at state 0."""
        if states < 1:
            raise TableError("an ideal table needs at least one state")
        turn = np.exp(2j * np.pi * np.arange(states) / states)
        return cls(0.5j * (1 + turn), origin=IDEAL_ORIGIN)

    @classmethod
    def load(cls, path: str | Path) -> "CalibrationTable":
        """Read a table written by `save`."""
        content = read_bytes(Path(path), TableError, LARGEST_BYTES)
        try:
            return cls.from_bytes(content)
        except TableError as error:
            raise TableError(f"{path}: {error}") from error

    def save(self, path: str | Path) -> None:
        """Write the table as a versioned `.npz` file, whole or not at all."""
        with replacing(Path(path), TableError) as stream:
            stream.write(self.to_bytes())

    @classmethod
    def from_bytes(cls, content: bytes) -> "CalibrationTable":
        try:
            return cls(**unpack_fields(content))
        except TableError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise TableError(f"the table is damaged: {error}") from error

    def to_bytes(self) -> bytes:
        return pack_fields(vars(self))

    @property
    def state_count(self) -> int:
        return int(self.response.shape[-1])

    @property
    def is_shared(self) -> bool:
        """Whether one curve serves all elements."""
        return self.response.ndim == 1

    @cached_property
    def identifier(self) -> str:
        """A digest of everything that affects a solution, the same on every machine."""
        digest = hashlib.sha256(json.dumps(self.response.shape).encode())
        for values, dtype in ((self.response, "<c16"), (self.codes, "<i8"), (self.bias_v, "<f8")):
            digest.update(b"-" if values is None else values.astype(dtype).tobytes())
        if self.coupling is not None:
            for part in (self.coupling.matrix, self.coupling.gain, self.coupling.scale):
                digest.update(np.asarray(part, dtype="<c16").tobytes())
        for values in vars(self.network).values() if self.network else ():
            digest.update(values.astype("<c16").tobytes())
        return digest.hexdigest()[:12]

    def responses_for(self, states: NDArray[np.int64]) -> NDArray[np.complex128]:
        """Each element's own response, before any coupling."""
        return _pick(self.response, states)

    def weights(self, states: NDArray[np.int64]) -> NDArray[np.complex128]:
        """The weight each element radiates with under a pattern, `[strip][element]`.

        With a coupled model it depends on the other elements, and includes the RF chain.
        """
        responses = self.responses_for(states)
        if self.network is not None:
            return self.network.weights(self.network.moments(responses))
        return responses if self.coupling is None else self.coupling.weights(responses)

    def codes_for(self, states: NDArray[np.int64]) -> NDArray[np.int64]:
        return states if self.codes is None else _pick(self.codes, states)

    def bias_for(self, states: NDArray[np.int64]) -> NDArray[np.float64] | None:
        return None if self.bias_v is None else _pick(self.bias_v, states)

    def weakest_states(self, shape: tuple[int, int]) -> NDArray[np.int64]:
        """The pattern that radiates least."""
        return np.broadcast_to(np.abs(self.response).argmin(axis=-1), shape).astype(np.int64)

    def check_antenna(self, aperture: dict[str, float]) -> None:
        """Raise `TableError` unless the table describes the antenna with these aperture keys."""
        shape = (aperture["strips"], aperture["elements_per_strip"])
        if not self.is_shared and self.response.shape[:2] != shape:
            strips, elements = self.response.shape[:2]
            raise TableError(
                f"the table is for {strips} strips of {elements} elements, but the antenna has "
                f"{shape[0]} of {shape[1]}"
            )
        recorded = dict(self.aperture or {})
        if self.frequency_hz is not None:
            recorded["frequency_hz"] = self.frequency_hz
        if self.network is not None:
            recorded["feeds"] = self.network.feeds.shape[1]
        aperture = {"feeds": shape[0]} | aperture
        for key, value in recorded.items():
            if key in aperture and not np.isclose(value, aperture[key], rtol=1e-4, atol=0):
                raise TableError(
                    f"the table was made for {key} = {value:g}, but the antenna has "
                    f"{aperture[key]:g}; use a table made for this antenna"
                )


def _pick(values: NDArray[Any], states: NDArray[np.int64]) -> NDArray[Any]:
    if values.ndim == 1:
        return values[states]
    return np.take_along_axis(values, states[..., None], axis=-1)[..., 0]
