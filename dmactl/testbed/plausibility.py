"""Warnings about a configuration that is valid, but probably not what its author meant."""

import math

from dmactl.config import Config
from dmactl.model import Aperture
from dmactl_calibration import CalibrationTable
from dmactl_calibration.inspection import off_code
from dmactl_calibration.table import IDEAL_ORIGIN

# From a hollow guide close to its cut-off to one filled with silicon or gallium arsenide.
_USUAL_INDEX = (0.3, 3.6)


def guide_index(aperture: Aperture) -> float:
    """The guide's phase constant over that of free space."""
    return aperture.propagation_rad_per_m * aperture.wavelength_m / (2 * math.pi)


def aperture_warnings(aperture: Aperture) -> list[str]:
    return _guide_warnings(aperture) + [
        f"aperture.{key} is {wavelengths:.3g} wavelengths; is it in metres, and frequency_hz in Hz?"
        for key in ("element_spacing_m", "strip_spacing_m")
        if not 0.02 < (wavelengths := getattr(aperture, key) / aperture.wavelength_m) < 10
    ]


def _guide_warnings(aperture: Aperture) -> list[str]:
    paper, index, constant = Aperture(), guide_index(aperture), aperture.propagation_rad_per_m
    is_papers = math.isclose(constant, paper.propagation_rad_per_m, rel_tol=1e-3)
    if is_papers and aperture.frequency_hz != paper.frequency_hz:
        doubt = "is the paper's, for its guide at 28 GHz"
    elif _USUAL_INDEX[0] <= index <= _USUAL_INDEX[1] or not (
        constant or aperture.attenuation_per_m
    ):
        return []  # with both at 0, every element is fed alike on purpose
    else:
        doubt = "is implausible, as guides have an index of about {} to {}".format(*_USUAL_INDEX)
    return [
        f"aperture.propagation_rad_per_m = {constant:g} {doubt}. At "
        f"{aperture.frequency_hz / 1e9:g} GHz it means a guide index of {index:.3g}. For your "
        f"guide, set it to {2 * math.pi / aperture.wavelength_m:.5g} times the index"
    ]


def off_code_warnings(config: Config, table: CalibrationTable) -> list[str]:
    """Sent the wrong way round, the safe pattern switches every element on."""
    stated, found = config.calibration.off_code, off_code(table)
    if config.backend.kind != "hardware" or found is None:
        return []
    if stated is None and table.origin == IDEAL_ORIGIN:
        return [
            "code 1 is assumed to be off. If your elements radiate under code 1, the safe pattern "
            "switches them all on; set calibration.off_code to 0 or 1"
        ]
    if config.calibration.table is None and found != (assumed := 1 if stated is None else stated):
        return [
            f"code {found} is off in the table in force, but the configuration assumes {assumed} "
            "and would fall back on that. Save the table with `dmactl calibration export`, and "
            "name its file in calibration.table"
        ]
    return []


def rehearsal_warnings(config: Config, table: CalibrationTable) -> list[str]:
    """A rehearsal's table lies in the same folder as the real one, and looks just as good."""
    instrument = str(table.notes.get("instrument")).lower()
    is_real = config.backend.kind == "hardware" and not config.is_emulated
    if is_real and (instrument == "simulator" or "emulated" in instrument):
        return ["this table was fitted to a simulated antenna, not to yours; calibrate again"]
    return []


def amplifier_warnings(config: Config) -> list[str]:
    if config.backend.kind != "hardware" or config.amplifiers.are_limited:
        return []
    return ["[amplifiers] sets no limit, so any drive power may be asked of your radio"]
