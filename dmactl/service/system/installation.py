"""The files of `systemd/`, filled in for this installation of dmactl."""

import re
import sys
from importlib.util import find_spec
from itertools import count
from pathlib import Path

from dmactl.errors import InvalidError
from dmactl.service.system.udev import port_rules

CONFIG_DIR = Path("etc/dmactl")
_UNITS = ("dmactl.service", "dmactl@.service")
_COPIED = {
    "dmactl.sysusers": "etc/sysusers.d/dmactl.conf",
    "dmactl.tmpfiles": "etc/tmpfiles.d/dmactl.conf",
    "60-dmactl.rules": "etc/udev/rules.d/60-dmactl.rules",
}
_PORT_RULES = "etc/udev/rules.d/99-dmactl-ports.rules"  # after the rules that make the names
_EXAMPLE_PYTHON = "/opt/dmactl/bin/python"
_HIDDEN_FROM_THE_SERVICE = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
_PACKAGES = ("dmactl", "dmactl_calibration", "dmactl_drivers", "dmactl_fileio", "dmactl_simulator")
_FIRST_PORT = 5570


def install(root: Path, antenna: str | None) -> list[Path]:
    """Write the files under `root`, and return them. An existing configuration is kept."""
    if antenna == "dmactl" or (
        antenna is not None and not re.fullmatch(r"(?a)\w[\w-]{0,39}", antenna)
    ):
        raise InvalidError("--antenna: use up to 40 letters, digits, _ and -, other than 'dmactl'")
    files = {root / target: _source(name) for name, target in _COPIED.items()}
    for name in _UNITS:
        files[root / "etc/systemd/system" / name] = unit(name, sys.executable, _code_folders())
    config = root / CONFIG_DIR / f"{antenna or 'dmactl'}.toml"
    files[root / _PORT_RULES] = port_rules(config.parent)
    if not config.exists():
        files[config] = _example_config(antenna, config.parent)
    for path, text in files.items():
        for folder in reversed(path.parents):
            if not folder.exists():
                folder.mkdir()
                folder.chmod(0o755)  # the service must read these, whatever root's umask is
        path.write_text(text, encoding="utf-8")
        path.chmod(0o644)
    return list(files)


def unit(name: str, python: str, code_folders: list[Path]) -> str:
    """A unit that runs this Python, and sees its code even where that is in a home folder."""
    hidden = [
        folder
        for folder in sorted(set(code_folders))
        if any(map(folder.is_relative_to, _HIDDEN_FROM_THE_SERVICE))
        and not any(parent in code_folders for parent in folder.parents)
    ]
    binds = "".join(f"BindReadOnlyPaths={_quoted(str(folder))}\n" for folder in hidden)
    text = _source(name).replace(_EXAMPLE_PYTHON, _quoted(python))
    return text.replace("ProtectHome=tmpfs\n", f"ProtectHome=tmpfs\n{binds}")


def _quoted(path: str) -> str:
    if not path.isprintable() or set(path) & set("\"'\\:$"):
        raise InvalidError(f"a unit cannot hold the path {path!r}; install dmactl in /opt/dmactl")
    return '"' + path.replace("%", "%%") + '"'


def _code_folders() -> list[Path]:
    origins = [spec.origin for spec in map(find_spec, _PACKAGES) if spec and spec.origin]
    return [Path(sys.prefix), Path(sys.base_prefix), *(Path(each).parent for each in origins)]


def _example_config(antenna: str | None, folder: Path) -> str:
    """With a state folder of its own, and ports that no other configuration here mentions."""
    others = "".join(path.read_text("latin-1") for path in folder.glob("*.toml"))
    port = next(p for p in count(_FIRST_PORT, 2) if not re.search(rf":({p}|{p + 1})\b", others))
    text = _source("dmactl.toml")
    text = text.replace(f":{_FIRST_PORT + 1}", f":{port + 1}").replace(
        f":{_FIRST_PORT}", f":{port}"
    )
    if antenna is not None:
        text = text.replace("lib/dmactl", f"lib/dmactl-{antenna}")
        text = text.replace("keys/dmactl", f"keys/{antenna}")
    return text


def _source(name: str) -> str:
    """A wheel has the folder inside the package, and a checkout has it beside."""
    package = Path(__file__).parents[2]
    folder = package / "systemd" if (package / "systemd").is_dir() else package.parent / "systemd"
    return (folder / name).read_text(encoding="utf-8")
