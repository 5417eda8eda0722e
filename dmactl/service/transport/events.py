"""Numbered events. Call from the daemon's loop only."""

import asyncio
import secrets
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import orjson

from dmactl.service.transport.encoding import encoded
from dmactl.wire import to_json

_MOST_ON_THE_LOOP = 2**16  # values of one array; these take some milliseconds


async def encoded_ahead(fields: dict[str, Any]) -> dict[str, orjson.Fragment]:
    """The large arrays among them, made JSON on a thread, so that `publish` has only to copy."""
    return {
        key: orjson.Fragment(bytes(await asyncio.to_thread(encoded, value)))
        for key, value in fields.items()
        if isinstance(value, np.ndarray) and value.size > _MOST_ON_THE_LOOP
    }


class Events:
    def __init__(self, send: Callable[[bytes], None]) -> None:
        self._send = send
        self.sequence = 0
        # The sequence starts again with each run, and this tells subscribers so.
        self.instance = secrets.token_hex(6)

    def publish(self, kind: str, first: bytes = b"", /, **fields: Any) -> None:
        """`first` is an object that is already JSON, whose fields come before these."""
        self.sequence += 1
        header = {"kind": kind, "time": time.time(), "sequence": self.sequence}
        text = to_json(fields | header | {"instance": self.instance})
        self._send(b",".join((memoryview(first)[:-1], text[1:])) if first else text)
