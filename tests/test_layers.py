"""Imports run one way, as docs/architecture.md says, and no folder grows past a glance.

Every import counts: at the top of a file, inside a function, or only for type checking.
"""

import ast
import subprocess
import sys
from collections import Counter, defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.support import ROOT

FILEIO = "dmactl_fileio"
PACKAGES = {
    "dmactl": ROOT,
    "dmactl_calibration": ROOT / "calibration",
    "dmactl_drivers": ROOT / "drivers",
    "dmactl_simulator": ROOT / "simulator",
    FILEIO: ROOT / "fileio",
}
HARDWARE = {"dmactl_drivers", "dmactl_simulator"}
# Each part of dmactl may import only those on earlier lines. A new folder must be given a place.
LAYERS = [
    {"_version", "errors", "wire"},
    {"model"},
    {"files"},
    {"solution"},
    {"beamforming", "learning", "client", "plots"},
    {"config"},
    {"testbed"},
    {"service", "study", "monitor", "integrations", "testing"},
    {"cli"},
    {"__main__"},
]
WITHOUT_HARDWARE = {"model", "beamforming", "learning"}
MOST_IN_A_FOLDER, MOST_LOOSE = 16, 4


def modules_under(package, root):
    """Each module's name, as a tuple, and its file."""
    for path in (root / package).rglob("*.py"):
        name = path.relative_to(root).with_suffix("").parts
        yield (name[:-1] if name[-1] == "__init__" else name), path


def import_graph(modules):
    """For each module, those among `modules` that it imports."""
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                origin = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                for alias in node.names:
                    target = (*origin, *alias.name.split("."))
                    graph[name] |= {target if target in modules else target[:-1]} & modules.keys()
    return graph


def between_folders(graph):
    """The same imports, each as one between two entries of the folder that holds both ends."""
    coarse = defaultdict(set)
    for name, targets in graph.items():
        for target in targets:
            pairs = enumerate(zip(name, target, strict=False), start=1)
            if depth := next((index for index, (a, b) in pairs if a != b), None):
                coarse[name[:depth]].add(target[:depth])
    return coarse


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " <- ".join(map(".".join, error.args[1]))
    return None


@cache
def project_modules():
    return dict(each for entry in PACKAGES.items() for each in modules_under(*entry))


@cache
def project_graph():
    return import_graph(project_modules())


def imports_from(*prefix):
    graph = project_graph()
    assert prefix in graph
    return [(name, to) for name in graph if name[: len(prefix)] == prefix for to in graph[name]]


def test_no_modules_import_each_other_in_a_circle():
    assert circle_in(project_graph()) is None


def test_no_folders_import_each_other_in_a_circle():
    assert circle_in(between_folders(project_graph())) is None


def test_circles_are_found_inside_functions_and_type_checks_and_across_folders(tmp_path):
    def graph_of(package, **files):
        for name, text in files.items():
            path = tmp_path / package / f"{name.replace('_', '/')}.py"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return import_graph(dict(modules_under(package, tmp_path)))

    hidden = graph_of("p", a="def f():\n import p.b", b="if TYPE_CHECKING:\n from p.a import f")
    assert circle_in(hidden)
    crossed = graph_of("q", x_a="from q.y import b", x_d="", y_b="", y_c="from q.x.d import e")
    assert circle_in(crossed) is None
    assert circle_in(between_folders(crossed))


@pytest.mark.parametrize("package", sorted(PACKAGES.keys() - {"dmactl"}))
def test_outer_packages_use_nothing_but_fileio(package):
    assert not [pair for pair in imports_from(package) if pair[1][0] not in (package, FILEIO)]


def test_layers_import_only_downward():
    height = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    assert {name[1] for name in project_graph() if name[0] == "dmactl" and name[1:]} <= {*height}
    upward = [
        (name, target)
        for name, target in imports_from("dmactl")
        if name[1:] and target[1:] and target[0] == "dmactl" and name[1] != target[1]
        if height[target[1]] >= height[name[1]]
    ]
    assert not upward


def test_the_numerics_know_no_hardware():
    pairs = [pair for pair in imports_from("dmactl") if WITHOUT_HARDWARE & {*pair[0][1:2]}]
    assert pairs
    assert not [pair for pair in pairs if pair[1][0] in HARDWARE]


def test_only_the_command_line_knows_the_whole_daemon():
    daemon = ("dmactl", "service", "daemon")
    assert {name[1] for name, target in imports_from("dmactl") if target == daemon} == {"cli"}


def test_folders_stay_small():
    paths = [path for path in project_modules().values() if not path.name.startswith("_")]
    counts = Counter(path.parent for path in paths)
    assert counts[ROOT / "dmactl"] <= MOST_LOOSE
    assert not {folder: count for folder, count in counts.items() if count > MOST_IN_A_FOLDER}


def test_the_command_line_and_client_load_no_heavy_library():
    script = (
        "import sys, dmactl.cli, dmactl.client; dmactl.cli.build_app();"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "zmq" in loaded
    assert not {"numba", "scipy", "cvxpy", "matplotlib", "pyvisa", "skrf", "pandas"} & set(loaded)


def test_listing_the_commands_does_not_even_load_numpy():
    script = "import sys, dmactl.cli; dmactl.cli.build_app(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
