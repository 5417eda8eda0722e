"""Imports run one way, as docs/architecture.md says."""

import ast
import subprocess
import sys

import pytest

from tests.support import ROOT

OUTER = {
    "dmactl_drivers": ROOT / "drivers",
    "dmactl_calibration": ROOT / "calibration",
    "dmactl_simulator": ROOT / "simulator",
}
APPLICATIONS = {"cli", "service", "study", "monitor"}
HARDWARE = {"dmactl_drivers", "dmactl_simulator"}
FORBIDDEN = {
    "model": APPLICATIONS | {"beamforming", "client", "config", "plots"},
    "beamforming": APPLICATIONS | {"client", "config", "plots"},
    "client": APPLICATIONS | {"beamforming"},
    "config": APPLICATIONS,
    "plots": APPLICATIONS,
    "service": APPLICATIONS - {"service"},
    "study": APPLICATIONS - {"study"},
    "monitor": APPLICATIONS - {"monitor"},
}


def imports_in(folder):
    files = list(folder.rglob("*.py"))
    assert files
    for path in files:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path, [*node.module.split("."), each.name]) for each in node.names)


@pytest.mark.parametrize("package", OUTER)
def test_outer_packages_stand_alone(package):
    others = {"dmactl", *OUTER} - {package}
    assert not [found for found in imports_in(OUTER[package] / package) if found[1][0] in others]


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_layers_import_only_downward(layer):
    for path, name in imports_in(ROOT / "dmactl" / layer):
        assert not (name[0] == "dmactl" and FORBIDDEN[layer] & set(name[1:2])), path
        assert not (layer in ("model", "beamforming") and name[0] in HARDWARE), path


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
