"""CURVE key files: small JSON objects, with the keys in ZeroMQ's Z85 text form.

The daemon's folder holds `daemon.secret`, and one `NAME.public` for each client that it admits.
A client's file holds all that it needs: its own pair, and the daemon's public key.
"""

import json
import os
import re
import stat
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import zmq

from dmactl.errors import InvalidError
from dmactl_fileio.text import read_text
from dmactl_fileio.versions import check_version

FORMAT_VERSION = 1
_DAEMON_FILE = "daemon.secret"
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
_NAME = re.compile(r"\w[\w.-]{0,39}")


@dataclass(frozen=True, repr=False)
class DaemonKey:
    public_key: str
    secret_key: str


@dataclass(frozen=True, repr=False)
class ClientKey:
    public_key: str
    secret_key: str
    daemon_public_key: str


@dataclass(frozen=True)
class Grant:
    """What the daemon knows of a client."""

    public_key: str
    role: str  # "control" or "read-only"


_Record = TypeVar("_Record", DaemonKey, ClientKey, Grant)
_FORMATS = {DaemonKey: "dmactl-daemon-key", ClientKey: "dmactl-client-key", Grant: "dmactl-grant"}


def read_client_key(path: str | Path) -> ClientKey:
    return _read(Path(path).expanduser(), ClientKey)


class KeyFolder:
    """The folder that `access.keys_dir` names."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def daemon_key(self) -> DaemonKey:
        path = self.path / _DAEMON_FILE
        if not path.exists():
            raise InvalidError(f"access.keys_dir: there is no {path}; run `dmactl keys add NAME`")
        if path.stat().st_mode & stat.S_IRWXO:
            raise InvalidError(f"{path} is open to every user of this machine; run chmod o= on it")
        return _read(path, DaemonKey)

    def grants(self) -> tuple[dict[str, Grant], list[str]]:
        """The clients by name, and the fault in each file that cannot be read and admits nobody."""
        grants, faults = {}, []
        for path in sorted(self.path.glob("*.public")):
            try:
                grants[path.stem] = _read(path, Grant)
            except InvalidError as error:
                faults.append(str(error))
        return grants, faults

    def add(self, name: str, role: str, client_file: Path) -> None:
        """Admit a new client and write its file. The first one also makes the daemon's key."""
        grant_file = self._grant_file(name)
        if grant_file.exists():
            raise InvalidError(f"there is already a key named {name}; revoke it, or choose another")
        if client_file.exists():
            raise InvalidError(f"{client_file} exists; give another --output")
        if not self.path.exists():
            self.path.mkdir(parents=True, mode=0o700)
            if self._is_shared():
                self.path.chmod(stat.S_ISGID | 0o750)
        mode = 0o640 if self._is_shared() else 0o600
        if not (self.path / _DAEMON_FILE).exists():
            _write(self.path / _DAEMON_FILE, DaemonKey(*_new_pair()), mode)
        public, secret = _new_pair()
        _write(client_file, ClientKey(public, secret, self.daemon_key().public_key), 0o600)
        try:
            _write(grant_file, Grant(public, role), mode)
        except OSError:
            client_file.unlink()
            raise

    def revoke(self, name: str) -> None:
        try:
            self._grant_file(name).unlink()
        except FileNotFoundError:
            raise InvalidError(f"there is no key named {name}; see `dmactl keys list`") from None

    def _is_shared(self) -> bool:
        """The set-group-ID bit marks a folder that root writes and the service's group reads."""
        return bool(self.path.stat().st_mode & stat.S_ISGID)

    def _grant_file(self, name: str) -> Path:
        if not _NAME.fullmatch(name):
            raise InvalidError(f"a key's name is up to 40 letters, digits, . _ and -, not {name!r}")
        return self.path / f"{name}.public"


def _new_pair() -> tuple[str, str]:
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def _write(path: Path, record: DaemonKey | ClientKey | Grant, mode: int) -> None:
    content = {"format": _FORMATS[type(record)], "version": FORMAT_VERSION} | asdict(record)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(json.dumps(content, indent=2) + "\n")
    path.chmod(mode)


def _read(path: Path, kind: type[_Record]) -> _Record:
    content: Any
    try:
        content = json.loads(read_text(path, InvalidError))
    except InvalidError:
        raise
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != _FORMATS[kind]:
        raise InvalidError(f"{path}: not a {_FORMATS[kind]} file, as `dmactl keys add` writes")
    check_version(content.get("version"), FORMAT_VERSION, InvalidError, path)
    values = {entry.name: content.get(entry.name) for entry in fields(kind)}
    for name, value in values.items():
        if not (value in ("control", "read-only") if name == "role" else _is_key(value)):
            raise InvalidError(f"{path}: {name} is damaged; make a new key with `dmactl keys add`")
    record = kind(**values)  # type: ignore[arg-type]
    if not isinstance(record, Grant) and not _is_pair(record.public_key, record.secret_key):
        raise InvalidError(f"{path}: its two keys are not a pair; make a new one")
    return record


def _is_key(value: Any) -> bool:
    return isinstance(value, str) and _Z85_KEY.fullmatch(value) is not None


def _is_pair(public: str, secret: str) -> bool:
    try:
        return zmq.curve_public(secret.encode()) == public.encode()
    except zmq.ZMQError:
        return False
