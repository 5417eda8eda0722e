"""Parsing numbers in any locale's spelling, and keeping text from being run as a formula."""

import math
import re
import unicodedata

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = re.compile(rf"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+){_EXPONENT}", re.ASCII)
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<group>[ '’.,])\d{3}(?:(?P=group)\d{3})*)"
    r"(?:(?!(?P=group))[.,](?P<fraction>\d*))?",
    re.ASCII,
)
# 1,234 and 1.234 are each a thousand times larger in one locale than in another.
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
# The real part ends at a sign that does not belong to an exponent.
_COMPLEX = re.compile(r"(?:(?P<re>.*[^eE+-])(?:\+(?=-)|(?=[+-])))?(?P<im>.*?)\*?[ijIJ]")
_LONGEST_COMPLEX = 100
_MINUS_SIGNS = str.maketrans("−–", "--")
_SPECIAL_STARTS = tuple("=+-@#`＝＋－＠")
_TOTAL_LABELS = ("total", "totals", "total:", "grand total")


def parse_number(cell: str, decimal_marks: str) -> float:
    """Read a finite number, or raise `ValueError` with the cause.

    `decimal_marks` holds the marks that the rest of the file is seen to use for decimals.
    """
    text = _tidy(cell)
    if (doubt := _TWO_READINGS.fullmatch(text)) and doubt[1] != decimal_marks:
        as_decimal, as_whole = text.replace(",", "."), text.replace(doubt[1], "")
        raise ValueError(
            f"could be {as_decimal} or {as_whole}; save the file with decimal points, commas "
            "between cells and no thousands separators"
        )
    if _PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
    elif grouped := _GROUPED.fullmatch(text):
        whole = grouped["whole"].replace(grouped["group"], "")
        value = float(f"{whole}.{grouped['fraction'] or 0}")
    else:
        raise ValueError("is not a number; write digits only, without a unit")
    if not math.isfinite(value):
        raise ValueError("is too large a number")
    return value


def parse_complex(cell: str, decimal_marks: str) -> complex:
    """Read `0.5-2e-3i` as MATLAB writes it, `(0.5+2j)` as Python does, or a real number."""
    text = _tidy(cell).replace(" ", "").strip("()")
    parts = _COMPLEX.fullmatch(text) if len(text) <= _LONGEST_COMPLEX else None
    real, imaginary = (parts["re"] or "0", parts["im"]) if parts else (text, "0")
    imaginary += "1" * (imaginary in ("+", "-"))
    try:
        return complex(parse_number(real, decimal_marks), parse_number(imaginary, decimal_marks))
    except ValueError as error:
        if _TWO_READINGS.fullmatch(real) or _TWO_READINGS.fullmatch(imaginary):
            raise
        raise ValueError("is not a complex number such as 1.5-2i") from error


def evident_decimal_mark(cell: str) -> str:
    """The decimal mark of a number that can be read in one way only, or else ''."""
    text = _tidy(cell)
    if not _PLAIN.fullmatch(text) or _TWO_READINGS.fullmatch(text):
        return ""
    return "," if "," in text else "." if "." in text else ""


def _tidy(cell: str) -> str:
    if not cell.isascii():
        # NFKC would turn 10² into 102.
        cell = "".join(
            unicodedata.normalize("NFKC", c) if unicodedata.category(c) != "No" else c for c in cell
        ).translate(_MINUS_SIGNS)
    return cell.strip().removeprefix("'")


def protect_text(text: str) -> str:
    """Prefix an apostrophe to text that would be run as a formula, skipped or trimmed."""
    return f"'{text}" if _needs_protection(text) else text


def restore_text(cell: str) -> str:
    """Undo `protect_text`, and trim any other cell."""
    return cell[1:] if cell.startswith("'") and _needs_protection(cell[1:]) else cell.strip()


def _needs_protection(text: str) -> bool:
    bare = text.lstrip("'")
    return bare.startswith(_SPECIAL_STARTS) or bare != bare.strip() or is_total_label(bare)


def is_total_label(cell: str) -> bool:
    return cell.strip().casefold() in _TOTAL_LABELS
