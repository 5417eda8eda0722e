"""The mapping diagrams (section IV), drawn with the mappings that the solver uses."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmactl.beamforming import mappings
from dmactl.model.schema import Complexes
from dmactl.study.figures.style import LOOKS, complex_plane, draw_circle, new_figure
from dmactl.study.results import Results, Row

_CENTERS = {"gmlch": 0.2 + 0.3j, **mappings.CENTERS}
_UNIT_WEIGHTS = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
# An example for ARLCH, which unlike the others takes notice of amplitudes.
_FREE_WEIGHTS = np.array([1.0, 1.25, 1.7, 1.3, 1.45, 0.8]) * np.exp(
    1j * np.radians([22, 50, 74, 101, 128, 160])
)


def mapping_rows() -> Iterator[Row]:
    for method, (ideal, mapped) in _examples().items():
        for before, after in zip(ideal.tolist(), mapped.tolist(), strict=True):
            yield {
                "method": method,
                "ideal_re": before.real,
                "ideal_im": before.imag,
                "weight_re": after.real,
                "weight_im": after.imag,
            }


def _examples() -> dict[str, tuple[Complexes, Complexes]]:
    fixed = {
        method: (_UNIT_WEIGHTS, mappings.gmlch(_UNIT_WEIGHTS, center))
        for method, center in _CENTERS.items()
    }
    return fixed | {"arlch": (_FREE_WEIGHTS, mappings.arlch(_FREE_WEIGHTS))}


def diagrams(results: Results, summary: list[Row]) -> dict[str, Figure]:
    return {"mappings": _fixed_centres(), "adaptive-radius": _adaptive_radius()}


def _fixed_centres() -> Figure:
    figure, examples = new_figure(2.55), _examples()
    grid = figure.subplots(1, len(_CENTERS), sharey=True)
    for letter, axes, (method, center) in zip("abcd", grid, _CENTERS.items(), strict=True):
        ideal, mapped = examples[method]
        _plane(axes, f"({letter}) {LOOKS[method].label}, centre ({center.real:g}, {center.imag:g})")
        draw_circle(axes, 0, 1, color="0.6", linewidth=0.6, linestyle=":")
        _join(axes, np.full_like(ideal, center), ideal, "0.7")
        _dots(axes, ideal, "Ideal weight, at unit modulus", "o", "black", "white")
        _dots(axes, mapped, "Mapped to the Lorentzian circle", "o", "#0072B2")
        _dots(axes, np.array([center]), "Mapping centre", "x", "#D55E00")
    grid[0].set_ylabel("Imaginary part")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _adaptive_radius() -> Figure:
    ideal, adapted = _examples()["arlch"]
    diameter = float(np.vdot(adapted, ideal).real / np.vdot(adapted, adapted).real)  # eq. 32
    nearest = mappings.on_circle(np.angle(ideal - 0.5j))
    figure = new_figure(3.0)
    several, fitted, scaled = figure.subplots(1, 3, sharex=True, sharey=True)
    _plane(several, "(a) Circles of diameter D")
    for size in (0.5, 1, 1.5, 2):
        draw_circle(several, 0.5j * size, size / 2, color="0.45", linewidth=0.7)
        several.text(0, size + 0.02, f"D = {size:g}", ha="center", va="bottom", fontsize=6.5)
    _dots(several, ideal, "", "o", "black", "white")
    several.set(ylabel="Imaginary part", ylim=(-0.1, 2.2))
    _plane(fitted, f"(b) ARLCH fits D = {diameter:.2f}")
    draw_circle(fitted, 0.5j * diameter, diameter / 2, color="#D55E00", linewidth=0.7)
    _join(fitted, ideal, nearest, "#0072B2")
    _join(fitted, ideal, diameter * adapted, "#D55E00")
    _dots(fitted, ideal, "Ideal weight", "o", "black", "white")
    _plane(scaled, "(c) Scaled back to D = 1")
    for axes, size in ((fitted, diameter), (scaled, 1)):
        _dots(axes, nearest, "Nearest point with D = 1", "s", "#0072B2", "white")
        _dots(axes, size * adapted, "ARLCH", "o", "#D55E00")
    figure.legend(*fitted.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _plane(axes: Axes, title: str) -> None:
    complex_plane(axes, lorentzian=True)
    axes.set_title(title, loc="left")
    axes.set_xlabel("Real part")


def _join(axes: Axes, starts: Complexes, ends: Complexes, color: str) -> None:
    axes.plot([starts.real, ends.real], [starts.imag, ends.imag], color=color, linewidth=0.5)


def _dots(
    axes: Axes, points: Complexes, label: str, marker: str, color: str, face: str | None = None
) -> None:
    axes.plot(points.real, points.imag, marker, color=color, mfc=face, markersize=4, label=label)
