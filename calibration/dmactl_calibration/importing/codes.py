"""Telling binary codes, such as the 10 and 11 of a two-bit element, from decimal ones."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dmactl_calibration.errors import TableError
from dmactl_calibration.importing.notices import explain, notice


def as_counts(
    name: str, values: NDArray[np.float64], written: Sequence[str], base: int | None, where: str
) -> NDArray[np.float64]:
    """Codes or states that were read as decimal numbers from the `written` ones, if any."""
    texts = {text.strip(" '").lower() for text in set(written)}
    if base == 10 or any(text.startswith(("0x", "0b")) for text in texts):
        return values
    distinct, index = np.unique(values, return_inverse=True)
    digits = [f"{value:.16g}" for value in distinct]
    if odd := [each for each in digits if each.strip("01")]:
        if base == 2:
            raise TableError(f"{where}: {name} {odd[0]} is not binary; leave out --code-base")
        return values
    binary = np.array([int(each, 2) for each in digits], dtype=np.float64)
    if (binary == distinct).all():
        return values
    meaning = f"{name} {digits[-1]} as {binary[-1]:.0f}"
    is_padded = any(len(text) > 1 and text.isdigit() and text[0] == "0" for text in texts)
    is_complete = len(binary) == binary[-1] + 1
    if base == 2:
        explain(f"Binary: {meaning}")
    elif is_padded and is_complete:
        notice(f"{where}: read as binary, {meaning}; if they are decimal, give --code-base 10")
    elif is_padded or is_complete:
        raise TableError(
            f"{where}: {name} {digits[-1]} could be binary or decimal; say which, with "
            "--code-base 2 or --code-base 10"
        )
    else:
        notice(f"{where}: each {name} was read as decimal; if they are binary, give --code-base 2")
        return values
    return binary[index]
