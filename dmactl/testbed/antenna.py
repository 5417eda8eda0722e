"""What a configuration says about the antenna: its table, its safe pattern and its identity."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from dmactl.config import Config
from dmactl.errors import InvalidError
from dmactl.model.schema import Integers
from dmactl.testbed.assumed import assumed_table
from dmactl.testbed.backends.base import Backend
from dmactl.testbed.plausibility import aperture_warnings, off_code_warnings, rehearsal_warnings
from dmactl_calibration import CalibrationTable, TableError

# These say how a pattern is sent and checked, not what it means. Tuning one of them must not cost
# the saved pattern or a loaded table. Any other key, of any driver, counts.
_HOW_IT_IS_SENT = {
    *("bias_limits_v", "max_step_v", "step_delay_s", "settle_s", "poll_s", "wire_log_dir"),
    *("baud_rate", "timeout_s", "connect_timeout_s", "visa_library", "tolerance_v"),
    *("flow_control", "command_pause_s", "start_s", "emulated"),
}


def configured_table(config: Config) -> CalibrationTable:
    if config.calibration.table is None:
        return assumed_table(config)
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
    doubts = aperture_warnings(config.aperture) + off_code_warnings(config, table)
    return backend.check_table(table) + doubts + rehearsal_warnings(config, table)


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
    """Changes when the aperture, the boards or their wiring do. It is stored, so keep it stable."""
    # Defaults are left out, so that a key added by a later release does not change it.
    backend = config.backend.model_dump(exclude_defaults=True) | {"kind": config.backend.kind}
    for scenery in ("room", "receivers"):  # no part of the antenna
        backend.pop(scenery, None)
    if config.backend.kind == "hardware":
        backend = _what_decides_the_bias(backend)
        backend["boards"] = [_what_decides_the_bias(board) for board in backend["boards"]]
        if config.backend.wiring is not None:
            backend["wiring"] = _digest_of_wiring(config.backend.wiring)
    aperture = config.aperture.model_dump(exclude_defaults=True)
    text = json.dumps([aperture, backend], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _what_decides_the_bias(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in _HOW_IT_IS_SENT}


def _digest_of_wiring(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise InvalidError(f"backend.wiring: {path}: {error.strerror}") from None
