"""Decoding text files, whichever common encoding and line end an editor saved them with."""

import codecs
import json
from pathlib import Path
from typing import Any

from dmactl_fileio.limits import MOST_JSON_BYTES, read_bytes

GUESSED_ENCODING = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # before UTF-16's mark, with which it starts
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_END_OF_FILE_MARK = "\x1a"


def read_text(path: Path, failure: type[Exception], most_bytes: int = MOST_JSON_BYTES) -> str:
    """A file's text with plain line ends. One that is not Unicode raises `failure`."""
    content = read_bytes(path, failure, most_bytes)
    encoding = _declared_encoding(content) or "utf-8"
    try:
        return _plain_line_ends(_without_marks(content.decode(encoding)))
    except UnicodeDecodeError as error:
        line = _plain_line_ends(content[: error.start].decode(encoding)).count("\n") + 1
        raise failure(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from None


def read_json(path: Path, failure: type[Exception]) -> Any:
    text = read_text(path, failure)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise failure(f"{path}: not valid JSON: {error}") from None


def decode(content: bytes) -> tuple[str, str]:
    """The text of an export, which is often in a Windows code page, and the encoding taken.

    That is `GUESSED_ENCODING` if the content is not sound Unicode, and the caller must then
    distrust any words in it. What does not decode becomes U+FFFD.
    """
    declared = _declared_encoding(content)
    try:
        return _without_marks(content.decode(declared or "utf-8")), declared or "utf-8"
    except UnicodeDecodeError:
        text = content.decode(declared or GUESSED_ENCODING, errors="replace")
        return _without_marks(text), GUESSED_ENCODING


def _declared_encoding(content: bytes) -> str | None:
    """By the byte-order mark, or by the zero bytes that UTF-16 gives Latin letters and digits."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Text that is mostly Chinese, say, has few zeros, but still starts with a key or a #.
    for start in (content[:2000], content[:2]):
        if start.count(0) > len(start) // 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _without_marks(text: str) -> str:
    # Joining files leaves byte-order marks in the middle too.
    return text.replace("\ufeff", "").rstrip(_END_OF_FILE_MARK)


def _plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
