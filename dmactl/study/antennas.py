"""The antenna at each point of a sweep."""

from dataclasses import replace

import numpy as np

from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.model.schema import Integers, parse
from dmactl.study.coupling import coupled_table
from dmactl_calibration import CalibrationTable
from dmactl_calibration.table import IDEAL_ORIGIN


def antenna_at(
    aperture: Aperture, table: CalibrationTable, swept: str, value: float
) -> tuple[Aperture, CalibrationTable]:
    """Raises `InvalidError` if this antenna cannot be varied so."""
    if swept == "spacing_wavelengths":
        return _respaced(aperture, table, value)
    if swept == "states":
        return aperture, _with_states(table, int(value))
    if swept == "tuning_range_percent":
        return aperture, _with_range(table, value / 100)
    if swept == "efficiency_percent":
        return aperture, coupled_table(aperture, table, value / 100)
    return aperture, table


def _respaced(
    aperture: Aperture, table: CalibrationTable, spacing_wavelengths: float
) -> tuple[Aperture, CalibrationTable]:
    if not table.is_shared:
        raise InvalidError(
            "the table has a curve for each element, so it fits no other spacing; "
            "use a table with one curve for all elements"
        )
    spacing_m = spacing_wavelengths * aperture.wavelength_m
    elements = round(aperture.elements_per_strip * aperture.element_spacing_m / spacing_m)
    changes = {"element_spacing_m": spacing_m, "elements_per_strip": max(elements, 1)}
    return parse(Aperture, aperture.model_dump() | changes), replace(table, aperture=None)


def _with_states(table: CalibrationTable, count: int) -> CalibrationTable:
    """For a measured table, what a coarser converter would reach over the same range."""
    if table.origin == IDEAL_ORIGIN:
        return CalibrationTable.ideal(count)
    if count > table.state_count:
        raise InvalidError(f"values: the table has {table.state_count} states, fewer than {count}")
    return _subset(table, np.linspace(0, table.state_count - 1, count).round().astype(np.int64))


def _with_range(table: CalibrationTable, share: float) -> CalibrationTable:
    """This share of the states, next to each other and centred on the strongest."""
    total = table.state_count
    count = min(total, max(2, round(share * total)))
    first = int(np.abs(table.response).reshape(-1, total).mean(axis=0).argmax()) - count // 2
    if table.origin != IDEAL_ORIGIN:  # only the ideal circle closes on itself
        first = min(max(first, 0), total - count)
    return _subset(table, np.sort((first + np.arange(count)) % total))


def _subset(table: CalibrationTable, states: Integers) -> CalibrationTable:
    return replace(table, response=table.response[..., states], codes=None, bias_v=None)
