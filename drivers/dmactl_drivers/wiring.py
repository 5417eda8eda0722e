"""Which output of which board leads to each element."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.boards import BoardSettings
from dmactl_drivers.errors import SetupError

UNWIRED = -1


@dataclass(frozen=True)
class Wire:
    """One row of a wiring file. `place` says where it stands, for messages."""

    place: str
    strip: int
    element: int
    output: int
    board: str | None = None
    gain: float | None = None
    offset_v: float | None = None


@dataclass(frozen=True)
class BoardWiring:
    """For each output of one board: its element's flat index or `UNWIRED`, and its amplifier."""

    elements: NDArray[np.int64]
    gain: NDArray[np.float64]
    offset_v: NDArray[np.float64]


def wire_in_order(
    boards: Mapping[str, BoardSettings], shape: tuple[int, int]
) -> dict[str, BoardWiring]:
    """Elements fill the outputs in order, strip by strip and board by board."""
    wiring = _unwired(boards)
    element_count, start = shape[0] * shape[1], 0
    for board in wiring.values():
        count = min(len(board.elements), element_count - start)
        board.elements[:count] = np.arange(start, start + count)
        start += count
    if start < element_count:
        raise SetupError(
            f"the antenna has {element_count} elements, but the boards have only {start} "
            "outputs; add a board, or correct [aperture]"
        )
    _refuse_idle_boards(wiring)
    return wiring


def wire_by_rows(
    boards: Mapping[str, BoardSettings], shape: tuple[int, int], wires: Iterable[Wire], source: str
) -> dict[str, BoardWiring]:
    """Every element must have one output to itself. `source` names the file, for messages."""
    wiring = _unwired(boards)
    places: dict[int, str] = {}
    for wire in wires:
        try:
            places[_connect(wire, boards, shape, wiring, places)] = wire.place
        except SetupError as error:
            raise SetupError(f"{source}, {wire.place}: {error}") from None
    missing = [index for index in range(shape[0] * shape[1]) if index not in places]
    if missing:
        others = f" (nor have {len(missing) - 1} more)" if len(missing) > 1 else ""
        raise SetupError(
            f"{source}: {element_name(missing[0], shape)} has no row{others}; every element "
            "needs one, and strips and elements count from 0"
        )
    _refuse_idle_boards(wiring)
    return wiring


def element_name(index: int, shape: tuple[int, int]) -> str:
    return "strip {}, element {}".format(*divmod(index, shape[1]))


def _connect(
    wire: Wire,
    boards: Mapping[str, BoardSettings],
    shape: tuple[int, int],
    wiring: dict[str, BoardWiring],
    places: dict[int, str],
) -> int:
    if not (0 <= wire.strip < shape[0] and 0 <= wire.element < shape[1]):
        raise SetupError(
            f"there is no strip {wire.strip}, element {wire.element}; strips are 0 to "
            f"{shape[0] - 1} and elements 0 to {shape[1] - 1}"
        )
    element = wire.strip * shape[1] + wire.element
    if element in places:
        raise SetupError(f"{element_name(element, shape)} is already wired in {places[element]}")
    name = _board_named(wire.board, boards)
    first, board = boards[name].first_output, wiring[name]
    index = wire.output - first
    if not 0 <= index < len(board.elements):
        raise SetupError(
            f"{name} has no output {wire.output}; its outputs are {first} to "
            f"{first + len(board.elements) - 1}"
        )
    if board.elements[index] != UNWIRED:
        earlier = places[int(board.elements[index])]
        raise SetupError(f"output {wire.output} of {name} is already used in {earlier}")
    if wire.gain == 0:
        raise SetupError("gain must not be zero")
    board.elements[index] = element
    if wire.gain is not None:
        board.gain[index] = wire.gain
    if wire.offset_v is not None:
        board.offset_v[index] = wire.offset_v
    return element


def _board_named(text: str | None, boards: Mapping[str, BoardSettings]) -> str:
    for name in boards:
        if len(boards) == 1 if text is None else name.casefold() == text.casefold():
            return name
    fault = "the board is not named" if text is None else f"there is no board {text!r:.60}"
    raise SetupError(f"{fault}; the boards are {', '.join(boards)}")


def _unwired(boards: Mapping[str, BoardSettings]) -> dict[str, BoardWiring]:
    return {
        name: BoardWiring(
            np.full(board.output_count, UNWIRED),
            np.full(board.output_count, board.gain),
            np.full(board.output_count, board.offset_v),
        )
        for name, board in boards.items()
    }


def _refuse_idle_boards(wiring: dict[str, BoardWiring]) -> None:
    for name, board in wiring.items():
        if (board.elements == UNWIRED).all():
            raise SetupError(f"no element is wired to {name}; remove it, or correct the wiring")
