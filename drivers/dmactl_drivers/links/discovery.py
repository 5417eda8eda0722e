"""The serial ports and VISA resources that this computer can see."""

import warnings
from pathlib import Path

from serial.tools.list_ports import comports

from dmactl_drivers.links.visa import resource_manager

STABLE_NAMES = Path("/dev/serial/by-id")


def serial_ports() -> list[tuple[str, str]]:
    """Each port's address and description. The address survives replugging where one does."""
    stable = {link.resolve(): link for link in STABLE_NAMES.glob("*")}
    return [
        (str(stable.get(Path(port.device), port.device)), f"{port.description} ({port.device})")
        for port in sorted(comports())
    ]


def visa_resources(library: str, search_network: bool) -> list[str]:
    """Instruments on USB and GPIB and, only if asked, those that answer a broadcast."""
    manager = resource_manager(library)
    with warnings.catch_warnings(action="ignore"):  # about optional packages that are absent
        if search_network:
            found = list(manager.list_resources())
        elif hasattr(manager.visalib, "sessions"):
            found = _local_to_pyvisa_py()
        else:
            found = list(manager.list_resources("(USB|GPIB)?*::INSTR"))
    return [name for name in found if not name.startswith("ASRL")]


def _local_to_pyvisa_py() -> list[str]:
    # Its list_resources broadcasts whatever the query, and filters afterwards.
    from pyvisa.constants import InterfaceType
    from pyvisa_py.sessions import Session  # type: ignore[import-untyped,unused-ignore]

    local = {(InterfaceType.usb, "INSTR"), (InterfaceType.gpib, "INSTR")}
    return [
        name
        for kind, session in Session.iter_valid_session_classes()
        if kind in local
        for name in session.list_resources()
    ]
