"""Parsing options that take comma-separated lists and ranges of numbers."""

import math
from fractions import Fraction

from dmactl.errors import InvalidError

_MOST_VALUES = 10_000


def listed_words(option: str, text: str) -> list[str]:
    words = text.replace(",", " ").split()
    if not words:
        raise InvalidError(f"{option}: is empty; give a list with commas between its entries")
    return words


def listed_numbers(option: str, text: str) -> list[float]:
    numbers: list[float] = []
    for word in listed_words(option, text):
        try:
            parts = [Fraction(part) for part in word.split(":")]  # exact, so 0:1:0.1 ends on 1
            first, last, step = parts if len(parts) > 2 else (parts[0], parts[-1], Fraction(1))
            steps = (last - first) / step
            # That it must end on LAST catches MATLAB's order, FIRST:STEP:LAST.
            if steps.denominator != 1 or not 0 <= steps < _MOST_VALUES:
                raise ValueError
            numbers += [float(first + index * step) for index in range(int(steps) + 1)]
        except (ValueError, ArithmeticError):
            raise InvalidError(
                f"{option}: {word!r} is not a number, a fraction such as 1/6, or a range "
                f"FIRST:LAST:STEP that ends on LAST within {_MOST_VALUES} values"
            ) from None
    return numbers


def parse_numbers(flag: str, text: str, form: str) -> list[float]:
    separator = ":" if ":" in form else ","
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        values = []
    if len(values) != len(form.split(separator)) or not all(map(math.isfinite, values)):
        raise InvalidError(f"{flag} takes {form}, numbers with decimal points, not {text!r}")
    return values
