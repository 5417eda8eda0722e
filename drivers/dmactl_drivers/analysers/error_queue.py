"""Reading a SCPI instrument's error queue."""

import re

from dmactl_drivers.errors import ProtocolError
from dmactl_drivers.links import Link

_LONGEST_QUEUE = 100


def check_error_queue(link: Link, device: str, doing: str) -> None:
    """Empty the queue, and raise `ProtocolError` with what it held."""
    errors = []
    for _ in range(_LONGEST_QUEUE):
        entry = link.query("SYST:ERR?")
        if re.match(r"[+-]?0+\s*(,|$)", entry):
            break
        errors.append(entry[:120])
    if errors:
        found = "; ".join(list(dict.fromkeys(errors))[:5])
        raise ProtocolError(f"the {device} at {link.settings.address} refused {doing}: {found}")
