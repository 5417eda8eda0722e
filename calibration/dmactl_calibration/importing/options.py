"""The options of an import."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.resampling import Dac


@dataclass(frozen=True, eq=False, kw_only=True)
class ImportOptions:
    frequency_hz: float | None = None
    parameter: str | None = None
    """The S-parameter. By default S21, or S11 of a one-port file."""
    dac: Dac | None = None
    """The levels to resample onto."""
    aperture: dict[str, float] | None = None
    """The antenna's `[aperture]` keys, which the table is checked against."""
    path_gain: NDArray[np.complex128] | None = None
    """What each element's readings include besides its own response, `[strip][element]`."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """The meaning of a sheet's or MATLAB file's headings."""
    worksheet: str | None = None
    axes: str | None = None
    """The order of an array's axes, such as `"frequency,state"`."""
    lookup: str | Path | None = None
    """A sheet that gives the bias or code for each value of a swept variable."""
    select: Mapping[str, str] = field(default_factory=dict)
    """The one value to keep of each other variable that was swept."""
    average: bool = False
    """Whether readings with the same setting are repeats, whatever else differs."""
    code_base: int | None = None
    """2 or 10, for codes that are written with only the digits 0 and 1."""

    manifest: str | Path | None = None
    name_pattern: str | None = None
    background: Sequence[str | Path] = ()
    """Sweeps whose mean is subtracted."""
    gate_s: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.frequency_hz is not None and not 0 < self.frequency_hz < math.inf:
            raise TableError(f"the frequency must be above 0 Hz, not {self.frequency_hz:g}")
        if self.code_base not in (None, 2, 10):
            raise TableError(f"the base of codes must be 2 or 10, not {self.code_base}")

    @property
    def needs_folder(self) -> bool:
        return bool(self.manifest or self.name_pattern or self.background or self.gate_s)
