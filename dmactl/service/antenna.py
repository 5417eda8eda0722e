"""What a configuration says about the antenna: its table, its safe pattern and its identity."""

import hashlib
import json
from pathlib import Path

import numpy as np

from dmactl.config import Config
from dmactl.errors import InvalidError
from dmactl.model.schema import Integers
from dmactl.service.backends.base import Backend
from dmactl.service.backends.simulator import default_table
from dmactl_calibration import CalibrationTable, TableError


def configured_table(config: Config) -> CalibrationTable:
    if config.calibration.table is None:
        return default_table(config)
    try:
        table = CalibrationTable.load(config.calibration.table)
        table.check_antenna(config.aperture.model_dump())
    except TableError as error:
        raise InvalidError(f"calibration.table: {error}") from None
    return table


def check_table(config: Config, backend: Backend, table: CalibrationTable) -> list[str]:
    """Raise `InvalidError` unless this antenna can use the table; return any warnings."""
    try:
        table.check_antenna(config.aperture.model_dump())
    except TableError as error:
        raise InvalidError(str(error)) from None
    safe_states(config, table)
    return backend.check_table(table)


def safe_states(config: Config, table: CalibrationTable) -> Integers:
    state = config.service.safe_state
    if state is None:
        return table.weakest_states(config.aperture.shape)
    if state >= table.state_count:
        raise InvalidError(
            f"service.safe_state: {state} is not a state of the table, which has 0 to "
            f"{table.state_count - 1}"
        )
    return np.full(config.aperture.shape, state, dtype=np.int64)


def fingerprint(config: Config) -> str:
    """Changes when the aperture, the boards or their wiring do."""
    # Defaults are left out, so that a key added by a later release does not change it.
    backend = config.backend.model_dump(exclude_defaults=True) | {"kind": config.backend.kind}
    aperture = config.aperture.model_dump(exclude_defaults=True)
    text = json.dumps([aperture, backend], sort_keys=True, default=_content)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _content(value: object) -> str:
    # Only a wiring file's content matters; a log's path or content does not.
    if isinstance(value, Path):
        is_sheet = value.suffix.lower() in (".csv", ".tsv", ".xlsx") and value.is_file()
        return hashlib.sha256(value.read_bytes()).hexdigest() if is_sheet else ""
    return str(value)
