"""Figures of merit for a calibration table."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.table import OFF_AMPLITUDE, CalibrationTable

FAULTS = ("dead_elements", "stuck_elements")
_OFF_SHARE = 0.8  # of the amplitude


def summarise(table: CalibrationTable) -> dict[str, Any]:
    """A table's labels and figures, as JSON. Figures leave out dead and stuck elements."""
    working = working_elements(table)
    shape = (None, None) if table.is_shared else table.response.shape[:2]
    least_db, most_db = (losses[working] for losses in loss_db(table))
    return {
        "identifier": table.identifier,
        "origin": table.origin,
        "created": table.created or None,
        "frequency_hz": table.frequency_hz,
        "strips": shape[0],
        "elements_per_strip": shape[1],
        "states": table.state_count,
        "codes": _extent(table.codes),
        "bias_v": _extent(table.bias_v),
        "coupled": bool(table.coupling or table.network),
        "model": "aperture" if table.network else "strips" if table.coupling else None,
        "phase_span_deg": _spread(phase_span_deg(table)[working]),
        "loss_db": _extent(np.concatenate([least_db, most_db])),
        "has_off_state": bool((table.response[working] == 0).any()),
        "off_code": off_code(table),
        "peak_gain_db": _noted_number(table, "peak_gain_db"),
        **_verdict(table),
        **{fault: faulty_elements(table, fault) for fault in FAULTS},
        "aperture": table.aperture,
        "notes": table.notes,
    }


def off_code(table: CalibrationTable) -> int | None:
    """With two states, the code under which most elements radiate less.

    None too for a switched phase, whose two states are about as strong.
    """
    if table.state_count != 2:
        return None
    weaker, stronger = np.sort(np.abs(table.response)).reshape(-1, 2).mean(axis=0)
    if weaker > _OFF_SHARE * stronger:
        return None
    shape = (1, 1) if table.is_shared else table.response.shape[:2]
    return int(np.percentile(table.codes_for(table.weakest_states(shape)), 50, method="nearest"))


def phase_span_deg(table: CalibrationTable) -> NDArray[np.float64]:
    """Each element's shortest arc that holds all its phases, whatever the order of its states."""
    response = table.response
    strongest = np.take_along_axis(response, np.abs(response).argmax(-1)[..., None], -1)
    faint = np.abs(response) <= 0.01 * np.abs(strongest)  # its phase is mostly noise
    phases = np.sort(np.angle(np.where(faint, strongest, response), deg=True))
    return np.asarray(360 - np.diff(phases, append=phases[..., :1] + 360).max(axis=-1))


def loss_db(table: CalibrationTable) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each element's least and greatest loss below the table's strongest state, unless off."""
    amplitude = np.abs(table.response)
    losses = 20 * np.log10(1 / np.maximum(amplitude / amplitude.max(), OFF_AMPLITUDE))
    least = losses.min(axis=-1, keepdims=True)
    return np.asarray(least[..., 0]), np.asarray(np.where(amplitude > 0, losses, least).max(-1))


def faulty_elements(table: CalibrationTable, fault: str) -> list[list[int]] | None:
    """`[strip, element]` of each element with this fault, or None if nobody has looked."""
    listed = table.notes.get(fault)
    if table.is_shared or not isinstance(listed, list):
        return None
    return [list(place) for place in np.ndindex(table.response.shape[:2]) if list(place) in listed]


def working_elements(table: CalibrationTable) -> NDArray[np.bool_]:
    working = np.array(table.response.any(axis=-1))
    for fault in FAULTS:
        for strip, element in faulty_elements(table, fault) or []:
            working[strip, element] = False
    return working


def coupling_db(table: CalibrationTable, strip: int, element: int) -> NDArray[np.float64]:
    """How strongly one element of a network excites each other, both in their strongest states."""
    assert table.network is not None
    strongest = np.abs(table.response).max(axis=-1)
    exchange = np.abs(table.network.exchange).reshape(*strongest.shape, *strongest.shape)
    coupling = exchange[strip, element] * np.sqrt(strongest * strongest[strip, element])
    return np.asarray(20 * np.log10(np.where(coupling > 0, coupling, np.nan)))


def _verdict(table: CalibrationTable) -> dict[str, Any]:
    """A table that has no fit error, such as an edited one, has no other part of the verdict."""
    numbers = ("fit_error_db", "starting_error_db", "noise_floor_db")
    verdict: dict[str, Any] = {name: _noted_number(table, name) for name in numbers}
    for name in ("limited_by", "advice", "polarity"):
        verdict[name] = table.notes[name] if isinstance(table.notes.get(name), str) else None
    return dict.fromkeys(verdict) if verdict["fit_error_db"] is None else verdict


def _noted_number(table: CalibrationTable, name: str) -> float | None:
    value = table.notes.get(name)
    return value if isinstance(value, int | float) and np.isfinite(value) else None


def _extent(values: NDArray[Any] | None) -> list[float] | None:
    return None if values is None or not values.size else [values.min().item(), values.max().item()]


def _spread(values: NDArray[np.float64]) -> dict[str, float] | None:
    if not values.size:
        return None
    least, median, most = np.percentile(values, [0, 50, 100]).tolist()
    return {"least": least, "median": median, "most": most}
