"""Rules that keep ModemManager, which sends AT commands to a new port, off the configured ones."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dmactl.config import read_config_keys
from dmactl.errors import InvalidError

_HEADING = "# Written by `dmactl systemd install`. Run that again after changing an address.\n"
_IGNORE = 'ENV{ID_MM_DEVICE_IGNORE}="1", ENV{ID_MM_PORT_IGNORE}="1"'
# These are the characters that udev allows in a name, so none can end a rule's string.
_DEVICE = re.compile(r"(?a)(?:ASRL)?/dev/([\w#+.:=@/-]+?)(?:::INSTR)?")


def port_rules(config_folder: Path) -> str:
    """They go by name, so they hold for a board of any make, plugged in or not."""
    names, unread = set[str](), 0
    for path in config_folder.glob("*.toml"):
        try:
            addresses = _addresses(read_config_keys(path))
        except InvalidError:
            unread += 1
            continue
        names |= {found[1] for each in addresses if (found := _DEVICE.fullmatch(each))}
    lines = [f"# {unread} of the configurations could not be read.\n"] * bool(unread)
    for name in sorted(names):
        key = "KERNEL" if re.fullmatch(r"tty(USB|ACM|S|AMA)\d+", name) else "SYMLINK"
        lines.append(f'SUBSYSTEM=="tty", {key}=="{name}", {_IGNORE}\n')
    return _HEADING + "".join(lines)


def _addresses(keys: Any) -> Iterator[str]:
    for key, value in keys.items() if isinstance(keys, dict) else enumerate(keys):
        if isinstance(value, dict | list):
            yield from _addresses(value)
        elif key == "address" and isinstance(value, str):
            yield value
