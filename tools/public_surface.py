"""Everything that programs may rely on, one name a line. Running this adds to the released list."""

import inspect
from pathlib import Path

from typer.main import get_command

import dmactl
from dmactl.cli import build_app
from dmactl.config import Config
from dmactl.service.commands import all_commands
from dmactl_drivers.boards.registry import BUILT_IN, find_driver
from tools.write_reference import models_in

RELEASED = Path(__file__).parent.parent / "tests" / "fixtures" / "public_surface.txt"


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


def arguments(owner):
    for name, method in inspect.getmembers(owner, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            for argument in inspect.signature(method).parameters:
                yield f"python {owner.__name__}.{name}({argument})"


def surface():
    names = {*flags("dmactl", get_command(build_app())), *keys("config ", Config)}
    names |= set(keys("user ", dmactl.User))
    names |= {f"solution {key}" for key in dmactl.Solution().to_dict()}
    for driver in BUILT_IN:
        names |= set(keys(f"driver {driver} ", find_driver(driver).Settings))
    for name, command in all_commands().items():
        names |= {f"socket {name}", *keys(f"socket {name} ", command.params)}
    return names | {*arguments(dmactl.Client), *arguments(dmactl.Solver)}


def released():
    return set(RELEASED.read_text().splitlines())


if __name__ == "__main__":
    RELEASED.write_text("\n".join(sorted(released() | surface())) + "\n")
