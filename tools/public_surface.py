"""Everything that programs may rely on, one name a line. Running this adds to the released list."""

import inspect
import re
from dataclasses import fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name

from typer.main import get_command

import dmactl
import dmactl.errors
from dmactl.cli import build_app
from dmactl.config import Config
from dmactl.service.commands import all_commands
from dmactl_drivers.boards.registry import BUILT_IN, find_driver
from tools.write_reference import models_in

RELEASED = Path(__file__).parent.parent / "tests" / "fixtures" / "public_surface.txt"
INTEGRATIONS = Path(dmactl.__file__).parent / "integrations"

# What docs/python.md and docs/adding-a-driver.md offer, and the members that they name. A class's
# arguments, and a record's fields, count too. "*" is every public method.
OFFERED = {
    "dmactl:Aperture": "shape wavelength_m fraunhofer_distance_m guide channel drive_power_mw",
    "dmactl:Amplifiers": "",
    "dmactl:User": "location_m",
    "dmactl:CalibrationTable": "ideal load save weights state_count identifier",
    "dmactl:Solver": "*",
    "dmactl:Solution": "to_dict from_dict save load gap_to_bound_db precoders_at",
    "dmactl:Client": "* __enter__ __exit__",
    "dmactl.client:Measurement": "",
    "dmactl.client:LoopReport": "",
    "dmactl.client:FocusReport": "",
    "dmactl.client:Sweep": "",
    "dmactl.client:Subscription": "next close __enter__ __exit__ __iter__ __next__",
    "dmactl.client:Event": "solution",
    "dmactl.plots:near_field": "",
    "dmactl.plots:far_field": "",
    "dmactl.plots:focusing": "",
    "dmactl.plots:band": "",
    "dmactl.plots:weights": "",
    "dmactl.plots:states": "",
    "dmactl.errors:DmactlError": "kind",
    "dmactl.testing:check_driver": "",
    "dmactl_calibration.importing:import_table": "",
    "dmactl_calibration.importing:ImportOptions": "",
    "dmactl_calibration.importing:Dac": "",
    "dmactl_calibration.importing:TableWarning": "",
    "dmactl_calibration.export:export_table": "",
    "dmactl_drivers.boards:Board": "identify write read_back verify stage give_back "
    "acknowledges line_end",
    "dmactl_drivers.boards:DacSettings": "output_count",
    "dmactl_drivers.boards:SourceSettings": "output_count",
    "dmactl_drivers.boards:ProtocolError": "",
    "dmactl_drivers.links:Link": "write_line read_line query write read_until read_exactly",
    "dmactl_simulator.emulators:LineDevice": "answer",
    "dmactl_simulator.emulators.boards:BoardEmulator": "drive",
}
MADE_BY_DMACTL = ("Subscription", "Link")  # programs are handed these, and never construct them


def flags(prefix, command):
    yield prefix
    for param in command.params:
        yield from (f"{prefix} {flag}" for flag in param.opts if flag.startswith("-"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{prefix} {name}", inner)


def keys(prefix, model):
    for name, field in model.model_fields.items():
        yield f"{prefix}{name}"
        for inner in models_in(field.annotation):
            if inner is not dmactl.User:
                yield from keys(f"{prefix}{name}.", inner)


def call(label, function):
    yield label
    if inspect.isfunction(function) or inspect.ismethod(function):
        yield from (f"{label}({name})" for name in inspect.signature(function).parameters)


def python_names(path, members):
    owner, members = resolve_name(path), members.split()
    label = f"python {owner.__name__}"
    yield f"python {path}"
    if not inspect.isclass(owner):
        yield from call(label, owner)
        return
    if "*" in members:
        members.remove("*")
        members += [name for name in dir(owner) if not name.startswith("_")]
    if hasattr(owner, "model_fields"):
        yield from (f"{label}.{name}" for name in owner.model_fields)
    elif owner.__name__ not in MADE_BY_DMACTL:
        members.append("__init__")
    if is_dataclass(owner):
        yield from (f"{label}.{field.name}" for field in fields(owner))
    for name in members:
        if name.startswith("__") and name != "__init__":
            yield f"{label}.{getattr(owner, name).__name__}"
        else:
            yield from call(f"{label}.{name}", getattr(owner, name))


def integration_names():
    """Read from the sources, since neither MATLAB nor GNU Radio need be installed."""
    matlab = (INTEGRATIONS / "matlab" / "DmactlClient.m").read_text()
    public = matlab[: re.search(r"methods \(Access = private\)", matlab).start()]
    yield from (f"matlab {name}" for name in re.findall(r"function (?:.* = )?(\w+)\(", public))
    for block in INTEGRATIONS.glob("gnuradio/*.block.yml"):
        ids = re.findall(r"^- {?id: (\w+)", block.read_text(), re.MULTILINE)
        yield from (f"gnuradio {block.name.removesuffix('.block.yml')} {name}" for name in ids)


def error_classes():
    return [each for each in vars(dmactl.errors).values() if hasattr(each, "kind")]


def surface():
    names = {*flags("dmactl", get_command(build_app())), *keys("config ", Config)}
    names |= set(keys("user ", dmactl.User))
    names |= {f"solution {key}" for key in dmactl.Solution().to_dict()}
    for driver in BUILT_IN:
        names |= set(keys(f"driver {driver} ", find_driver(driver).Settings))
    for name, command in all_commands().items():
        names |= {f"socket {name}", *keys(f"socket {name} ", command.params)}
    for path, members in OFFERED.items():
        names |= set(python_names(path, members))
    names |= {f"error {error.__name__} {error.kind} {error.code}" for error in error_classes()}
    return names | set(integration_names())


def released():
    return set(RELEASED.read_text().splitlines())


if __name__ == "__main__":
    RELEASED.write_text("\n".join(sorted(released() | surface())) + "\n")
