"""What the plots share."""

import io

from matplotlib.figure import Figure

from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.model.field import emission_of
from dmactl.model.schema import Complexes
from dmactl.model.solution import stream_names
from dmactl.solution import Solution
from dmactl_fileio.escaping import printable


class _NotebookFigure(Figure):
    """A notebook draws a plain `Figure` only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width_in: float, height_in: float) -> Figure:
    return _NotebookFigure(figsize=(width_in, height_in), layout="constrained", dpi=130)


def source_of(solution: Solution, aperture: Aperture | None) -> tuple[Aperture, Complexes]:
    """The aperture, and what each of its elements radiates of each stream."""
    aperture = aperture or solution.aperture
    if solution.precoders is None:
        raise InvalidError("this solution has no precoders, so there is no field to draw")
    if aperture is None:
        raise InvalidError("this solution names no aperture, so its field cannot be drawn")
    if (emission := emission_of(solution, aperture)) is None:
        raise InvalidError("this solution has no weights, so its field cannot be drawn")
    return aperture, emission


def stream_labels(solution: Solution) -> list[str]:
    """A control character in a name would make an SVG file malformed."""
    return [printable(name) for name in stream_names(solution)]
