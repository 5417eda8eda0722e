"""JSON-RPC 2.0: from bytes to requests, and from results and errors to replies."""

import json
import math
import re
from typing import Any

import numpy as np
import orjson

from dmactl.config.service import Limits
from dmactl.errors import DmactlError, InvalidError, LimitError
from dmactl.service.transport.encoding import sendable
from dmactl.wire import to_json

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_LONGEST_ID = 10_000
_NOT_MARKS = bytes(set(range(256)) - set(b'[]{},"'))
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class ParseError(InvalidError):
    code = -32700


class MalformedRequestError(InvalidError):
    code = -32600


class UnknownMethodError(InvalidError):
    code = -32601


def counts(body: bytes) -> dict[str, int]:
    """The time to decode it is set by the number of things, not of bytes."""
    marks = body.translate(None, _NOT_MARKS)
    return {
        "values": marks.count(b","),
        "structures": marks.count(b"[") + marks.count(b"{") + marks.count(b'"') // 2,
    }


def decode(body: bytes, limits: Limits) -> Any:
    # Several times shorter to search. An escaped quote makes sense only in the whole text.
    outline = body if b"\\" in body else body.translate(None, _NOT_MARKS)
    for name, count in counts(outline).items():
        if count > (limit := getattr(limits, name)):
            raise LimitError(
                f"the request has {count} {name}, over limits.{name} = {limit}", limit=name
            )
    if _deeper_than(outline, limits.nesting):
        raise LimitError(
            f"the JSON is nested deeper than limits.nesting = {limits.nesting}", limit="nesting"
        )
    try:
        message = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        message = _decode_leniently(body, error)
    if isinstance(message, list) and len(message) > limits.batch:
        raise LimitError(
            f"the batch has {len(message)} requests, over limits.batch = {limits.batch}",
            limit="batch",
        )
    return message


def _deeper_than(body: bytes, limit: int) -> bool:
    if body.count(b"[") + body.count(b"{") <= limit:
        return False
    brackets = np.frombuffer(_STRING.sub(b"", body).translate(None, _NOT_BRACKETS), np.uint8)
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return bool(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0) > limit)


def _decode_leniently(body: bytes, error: Exception) -> Any:
    """Let NaN and Infinity through, so that validation can name the field they are in."""
    try:
        message = json.loads(body.decode("utf-8-sig"), parse_int=_small_int)
        json.dumps(message, ensure_ascii=False).encode()  # refuses lone surrogates
    except ValueError:
        raise ParseError(f"the request is not valid JSON: {error}") from None
    return message


def _small_int(digits: str) -> int | float:
    return int(digits) if len(digits) < 19 else float(digits)


def identifier_of(message: Any) -> str | int | float | None:
    identifier = message.get("id") if isinstance(message, dict) else None
    if type(identifier) is str and len(identifier) > _LONGEST_ID:
        return None
    if type(identifier) in (str, int) or (type(identifier) is float and math.isfinite(identifier)):
        return identifier
    return None


def request_of(message: Any) -> tuple[str, dict[str, Any]]:
    """Its method and parameters."""
    if not isinstance(message, dict):
        raise MalformedRequestError("a request must be a JSON object")
    if unknown := sorted(message.keys() - {"jsonrpc", "id", "method", "params"}):
        raise MalformedRequestError(
            f"{unknown[0]:.60}: unknown key; a command's parameters go inside params",
            field=unknown[0][:60],
        )
    if message.get("jsonrpc") != "2.0":
        raise MalformedRequestError('jsonrpc: must be "2.0"', field="jsonrpc")
    if message.get("id") is not None and identifier_of(message) is None:
        raise MalformedRequestError(
            f"id: must be a number, or a string of up to {_LONGEST_ID} characters", field="id"
        )
    if not isinstance(message.get("method"), str):
        raise MalformedRequestError("method: must be the name of a command", field="method")
    params = message.get("params")
    if params is None or params == []:  # MATLAB encodes an empty value as []
        params = {}
    if not isinstance(params, dict):
        raise InvalidError("params: must be an object with named keys", field="params")
    return message["method"], params


def success(identifier: Any, result: Any) -> dict[str, Any]:
    return {"jsonrpc": "2.0", "id": identifier, "result": result}


def failure(identifier: Any, error: DmactlError) -> bytes:
    details = {"code": error.code, "message": str(error), "data": error.data | {"kind": error.kind}}
    return to_json({"jsonrpc": "2.0", "id": identifier, "error": sendable(details)})
