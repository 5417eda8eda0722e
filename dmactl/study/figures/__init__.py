"""Drawing a study's results, and saving the pictures.

Each study in the catalogue names one function here. It takes the results and their summary, and
returns matplotlib figures by file name.
"""

from importlib import import_module
from pathlib import Path

import matplotlib

from dmactl.study.results import Results, Row

_TIMELESS = {"CreationDate": None}  # so that the same results give the same file


def save_figures(results: Results, summary: list[Row], folder: Path) -> list[Path]:
    """Write each as PNG and PDF, and return the PNG files."""
    module, function = results.settings.definition.figure.split(".")
    draw = getattr(import_module(f"{__name__}.{module}"), function)
    pictures = []
    with matplotlib.rc_context(
        {
            "font.size": 8,
            "axes.titlesize": 8,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "grid.color": "0.9",
            "grid.linewidth": 0.5,
            "legend.frameon": False,
            "legend.handlelength": 3,
            "lines.linewidth": 1.1,
            "lines.markersize": 4.5,
            "savefig.pad_inches": 0.03,
            "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        }
    ):
        for name, figure in draw(results, summary).items():
            pictures.append(folder / f"{name}.png")
            figure.savefig(pictures[-1], dpi=300, bbox_inches="tight")
            figure.set_layout_engine("none")  # laying it out is most of the time
            figure.savefig(folder / f"{name}.pdf", metadata=_TIMELESS, bbox_inches="tight")
    return pictures
