"""Default endpoints and the JSON form of arrays, shared by the daemon and its clients."""

from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import orjson

DEFAULT_COMMANDS = "tcp://127.0.0.1:5570"
DEFAULT_EVENTS = "tcp://127.0.0.1:5571"


def to_json(value: Any) -> bytes:
    """Complex arrays become `{"re": ..., "im": ...}`, and non-finite numbers null."""
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_PASSTHROUGH_DATACLASS
    return orjson.dumps(value, default=plain, option=options)


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"re": array.real.copy(), "im": array.imag.copy()}
        return array.tolist()
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if hasattr(value, "model_dump"):
        return value.model_dump(exclude_unset=True)
    if is_dataclass(value):
        return vars(value)
    raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")
