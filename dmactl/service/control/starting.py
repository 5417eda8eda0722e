"""What the store says should be in force when the daemon starts."""

import logging
from dataclasses import dataclass

from dmactl.config import Config
from dmactl.service.storage.history import Change, History
from dmactl.service.storage.in_force import loaded_identifier
from dmactl.service.storage.store import Store
from dmactl.testbed.antenna import fingerprint
from dmactl_calibration import CalibrationTable

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Saved:
    table: CalibrationTable
    generation: int
    restorable: Change | None  # without one, the daemon starts on the safe pattern
    warnings: list[str]


def saved_state(
    config: Config, configured: CalibrationTable, store: Store, history: History
) -> Saved:
    antenna, setting = fingerprint(config), store.setting("loaded_table")
    loaded, warnings = loaded_identifier(setting, antenna, configured.identifier)
    table = (loaded and history.table(loaded)) or configured
    last = history.latest()
    stored = last.generation if last else -1
    generation = max(stored, store.marker.generation())
    if generation > stored:
        last = None
        warnings.append(
            f"{store.path} lacks generations {stored + 1} to {generation} (a crash during "
            "safe, a power cut, a full disk, damage or a replaced file), so the daemon started "
            "on the safe pattern"
        )
    elif last and (last.antenna, last.table) != (antenna, table.identifier):
        last = None
        _log.warning("the antenna or its table has changed, so the old pattern is not restored")
    elif last and config.service.on_start != "restore":
        last = None
    return Saved(table, generation, last, warnings)
