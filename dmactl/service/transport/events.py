"""Numbered events. Call from the daemon's loop only."""

import secrets
import time
from collections.abc import Callable
from typing import Any

from dmactl.wire import to_json


class Events:
    def __init__(self, send: Callable[[bytes], None]) -> None:
        self._send = send
        self.sequence = 0
        # The sequence starts again with each run, and this tells subscribers so.
        self.instance = secrets.token_hex(6)

    def publish(self, kind: str, /, **fields: Any) -> None:
        self.sequence += 1
        header = {"kind": kind, "time": time.time(), "sequence": self.sequence}
        self._send(to_json(fields | header | {"instance": self.instance}))
