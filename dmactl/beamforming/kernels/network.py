"""A coupled antenna's response, kept up to date as its elements change one at a time.

With the elements' responses α, their exchange X, the feeds' waves F and the channels C, keep

    [H V U] = (I + Xα)⁻¹ [X F Cᵀ]

Row n is what element n hears from each element (h), from each feed (v) and toward each user (u).
When its response changes by δ, Sherman-Morrison gives, with τ = δ / (1 + δ·H[n][n]):

    gains += τ u vᵀ        row m -= τ H[n][m] · row n

That touches the whole matrix, so changes are gathered for a block of elements and applied together.
H is symmetric, and only its upper blocks are kept. Single precision is enough to choose states by.
Arrays are `[row][re, im][column]`, which vectorises.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmactl.beamforming.kernels.compiler import inlined, kernel
from dmactl.model.schema import Complexes, Integers

BLOCK = 16
Floats = NDArray[np.float32]


class Pending(NamedTuple):
    """One block's rows, and the changes within it that the whole matrix has yet to receive."""

    rows: Floats  # [BLOCK][re, im][column]; may have further columns that follow the same rule
    steps: Complexes  # [change]: τ
    changed: Integers  # [change]: which of `rows`
    factors: Floats  # [re, im][change], for `_subtract`


@inlined
def pending_for(width: int) -> Pending:
    return Pending(
        np.zeros((BLOCK, 2, width), dtype=np.float32),
        np.zeros(BLOCK, dtype=np.complex128),
        np.zeros(BLOCK, dtype=np.int64),
        np.zeros((2, BLOCK), dtype=np.float32),
    )


@inlined
def entry(rows: Floats, row: int, column: int) -> complex:
    return complex(rows[row, 0, column], rows[row, 1, column])


@kernel
def open_block(matrix: Floats, first: int, pending: Pending) -> None:
    """Copy out the block's rows, completing them by symmetry."""
    rows, size = pending.rows, min(BLOCK, len(matrix) - first)
    for part in range(2):
        for row in range(size):
            for column in range(np.uint64(first), np.uint64(matrix.shape[2])):
                rows[row, part, column] = matrix[first + row, part, column]
        for column in range(first):
            for row in range(size):
                rows[row, part, column] = matrix[column, part, first + row]


@kernel
def catch_up(pending: Pending, count: int, first: int, row: int) -> None:
    """Apply the block's `count` changes so far to its row for element `first + row`."""
    _subtract(pending.rows, row, 0, first + row, pending, count)


@kernel
def close_block(matrix: Floats, pending: Pending, count: int) -> None:
    for element in range(len(matrix) if count else 0):
        _subtract(matrix, element, element - element % BLOCK, element, pending, count)


@inlined
def _subtract(
    target: Floats, row: int, start: int, element: int, pending: Pending, count: int
) -> None:
    """The rule for one row, from column `start`. Four changes at a time save loads and stores."""
    rows, steps, changed, factors = pending
    for change in range((count + 3) & ~3):
        factor = steps[change] * entry(rows, changed[change], element) if change < count else 0j
        factors[0, change], factors[1, change] = factor.real, factor.imag
    for k in range(0, count, 4):
        last = count - 1
        a, b = changed[k], changed[min(k + 1, last)]
        c, d = changed[min(k + 2, last)], changed[min(k + 3, last)]
        ar, br, cr, dr = factors[0, k], factors[0, k + 1], factors[0, k + 2], factors[0, k + 3]
        ai, bi, ci, di = factors[1, k], factors[1, k + 1], factors[1, k + 2], factors[1, k + 3]
        # Unsigned, or numba's test for a negative index keeps the loop from vectorising.
        for j in range(np.uint64(start), np.uint64(target.shape[2])):
            ax, bx, cx, dx = rows[a, 0, j], rows[b, 0, j], rows[c, 0, j], rows[d, 0, j]
            ay, by, cy, dy = rows[a, 1, j], rows[b, 1, j], rows[c, 1, j], rows[d, 1, j]
            real, imaginary = target[row, 0, j], target[row, 1, j]
            real += ai * ay - ar * ax + bi * by - br * bx + ci * cy - cr * cx + di * dy - dr * dx
            imaginary -= (
                ar * ay + ai * ax + br * by + bi * bx + cr * cy + ci * cx + dr * dy + di * dx
            )
            target[row, 0, j], target[row, 1, j] = real, imaginary


@kernel
def retune(matrix: Floats, changes: Complexes) -> None:
    """Change every element's response. From α = 0, where the matrix is [X F Cᵀ], this inverts."""
    pending = pending_for(matrix.shape[2])
    for first in range(0, len(matrix), BLOCK):
        open_block(matrix, first, pending)
        count = 0
        for row in range(min(BLOCK, len(matrix) - first)):
            change = changes[first + row]
            if change != 0:
                catch_up(pending, count, first, row)
                pending.steps[count] = change / (1 + change * entry(pending.rows, row, first + row))
                pending.changed[count] = row
                count += 1
        close_block(matrix, pending, count)
