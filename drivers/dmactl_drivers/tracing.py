"""Raise one output at a time, to find out where each one leads."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dmactl_drivers.boards import Values
from dmactl_drivers.connection import Connection
from dmactl_drivers.errors import SetupError
from dmactl_drivers.wiring import UNWIRED, element_name


@dataclass(frozen=True)
class TraceStep:
    """One board's values with one output raised, and where the wiring says that it leads."""

    output: int
    values: Values
    leads_to: str


def trace_steps(
    connection: Connection, outputs: list[int], bias_v: float | None, code: int | None
) -> Iterator[TraceStep]:
    """By default every output, but for a source's unwired ones, which may power something else."""
    board, first = connection.outputs, connection.settings.first_output
    rest = board.rest()
    raised = board.uniform(bias_v, code)
    indices = [output - first for output in outputs] or np.flatnonzero(~np.isnan(rest)).tolist()
    for index in indices:
        if not 0 <= index < len(rest):
            raise SetupError(
                f"{board.name} has no output {index + first}; its outputs are {first} to "
                f"{first + len(rest) - 1}"
            )
        if np.isnan(rest[index]):
            raise SetupError(
                f"output {index + first} of {board.name} is not in the wiring, so it is left alone"
            )
        chosen = np.arange(len(rest)) == index
        values = np.where(chosen, board.checked(raised, chosen), rest)
        element = int(board.wiring.elements[index])
        leads_to = "no element" if element == UNWIRED else element_name(element, board.shape)
        yield TraceStep(index + first, values, leads_to)
