"""Which table is in force for a configuration, read from its state folder with no daemon."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from dmactl.config import Config
from dmactl.errors import StorageError
from dmactl.service.storage.packing import unpack
from dmactl.service.storage.store import FILE_NAME, FORMAT_VERSION
from dmactl.testbed.antenna import configured_table, fingerprint
from dmactl_calibration import CalibrationTable
from dmactl_fileio.versions import check_version


def loaded_identifier(setting: Any, antenna: str, configured: str) -> tuple[str | None, list[str]]:
    """A table that a client loaded belongs to the antenna and table configured then.

    `setting` is the store's `loaded_table`. The warnings say why it no longer applies.
    """
    if not setting:
        return None, []
    if (setting["antenna"], setting["instead_of"]) == (antenna, configured):
        return setting["table"], []
    return None, [
        f"table {setting['table']} was loaded under another configuration, so the configured "
        "table is in force instead"
    ]


def table_in_force(config: Config) -> tuple[CalibrationTable, list[str]]:
    """The table that a daemon with this configuration has, or would start with, and warnings."""
    configured = configured_table(config)
    setting = _read(config, "SELECT value FROM settings WHERE name = ?", "loaded_table", unpack)
    identifier, warnings = loaded_identifier(setting, fingerprint(config), configured.identifier)
    return (identifier and stored_table(config, identifier)) or configured, warnings


def stored_table(config: Config, identifier: str) -> CalibrationTable | None:
    """A table is kept while it is loaded, or a change in the history names it."""
    sql = "SELECT content FROM tables WHERE identifier = ?"
    table: CalibrationTable | None = _read(config, sql, identifier, CalibrationTable.from_bytes)
    return table


def _read(config: Config, sql: str, key: str, decode: Any) -> Any:
    path = (config.service.state_dir / FILE_NAME).absolute()
    try:
        if not path.exists():
            return None
        # With no log there is no writer, and SQLite need make no files in another user's folder.
        mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as database:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            check_version(version, FORMAT_VERSION, StorageError, path)
            row = database.execute(sql, (key,)).fetchone()
        return row and decode(row[0])
    except StorageError:
        raise
    except (sqlite3.Error, OSError, ValueError) as error:
        raise StorageError(
            f"cannot tell which table is in force, since {path} cannot be read: {error}"
        ) from error
