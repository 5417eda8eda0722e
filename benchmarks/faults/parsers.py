"""Feeds each parser spoiled copies of good input, which it must accept or refuse cleanly.

Any other exception is a fault, and so is taking longer than `HANG_S`.
"""

import io
import re
import signal
import traceback
import warnings
import zipfile
from collections.abc import Callable
from contextlib import closing, redirect_stderr
from functools import partial
from pathlib import Path
from random import Random
from unittest import mock

import numpy as np
import tomli_w

from dmactl.cli.users import gather_users
from dmactl.config import Config, load_config
from dmactl.config.describing import Description
from dmactl.config.service import Limits, ServiceSettings
from dmactl.config.writing import commented
from dmactl.errors import DmactlError
from dmactl.files.keys import KeyFolder, read_client_key
from dmactl.model.schema import parse
from dmactl.service.storage.history import History
from dmactl.service.storage.store import FILE_NAME, Store
from dmactl.service.transport import jsonrpc
from dmactl.testbed.antenna import fingerprint
from dmactl.testbed.backends.hardware import load_wiring
from dmactl_calibration import CalibrationTable, TableError
from dmactl_calibration.importing.pipeline import import_table
from dmactl_calibration.importing.touchstone import read_touchstone
from dmactl_calibration.readings import readings_from_bytes
from dmactl_drivers.analysers import ANALYSERS, SweepSettings
from dmactl_drivers.boards import native_frames
from dmactl_drivers.boards.registry import find_driver
from dmactl_drivers.errors import DriverError, LinkTimeoutError
from dmactl_drivers.links import Link, LinkSettings
from dmactl_fileio.sheets import SheetError, write_sheet
from dmactl_simulator import Layout, SimulatedAntenna
from dmactl_simulator.emulators import Device
from dmactl_simulator.emulators.analysers import ANALYSER_EMULATORS, Bench, Probe
from dmactl_simulator.emulators.boards import find_emulator
from tests.support import FIXTURES
from tests.testbed.benches import BOARDS, sections

HANG_S = 30
_WORDS = [
    *(
        b"",
        b"0",
        b"-1",
        b"1e999",
        b"1e-999",
        b"nan",
        b"inf",
        b"9" * 20,
        b"9" * 5000,
        b"1,5",
        b"1_0",
    ),
    *(b"true", b"null", b"[]", b"{}", b'""', b'"', b"[" * 3000, b"\0", b"\xff", b"\\u0000", b"~x"),
    *(b"\r", b"\n", b";", b",", b"#", b"=", b"{0}", "²".encode(), "٣".encode(), b"\xef\xbb\xbf"),
]
_TOUCHSTONE = (
    b"! sweep\n[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
    b"[Number of Frequencies] 2\n[Reference] 50 50\n[Network Data]\n"
    b"27 0.1 0 0.5 0.1 0.5 0.1 0.1 0\n29 0.1 0 0.4 0.2 0.4 0.2 0.1 0\n[End]\n"
)
_USERS = b"name;range_m;theta_deg;sinr_db\ndesk;1,5;-20;15\ndoor;2;30,5;20\n"
_REQUEST = b'{"jsonrpc":"2.0","id":1,"method":"plan","params":{"users":[{"sinr_db":20.5}]}}'
Spoil = Callable[[bytes], bytes]


def spoil(random: Random, content: bytes) -> bytes:
    """One to three changes: to a word, a line, a byte or a span."""
    for _ in range(random.choice((1, 1, 2, 3))):
        start = random.randrange(len(content) + 1)
        end, new = start + random.choice((0, 1, 1, 4, 40)), random.choice(_WORDS)
        way = random.randrange(8)
        if way < 4 and (spans := [m.span() for m in re.finditer(rb"[\w.+-]+", content[:20000])]):
            start, end = random.choice(spans)
            new = content[slice(*random.choice(spans))] if way == 0 else new
        elif way == 4:
            end, new = start + 1, random.randbytes(1)
        elif way == 5 and (lines := content.splitlines(keepends=True)):
            at = random.randrange(len(lines))
            content = b"".join(
                [*lines[:at], *[lines[at]] * random.choice((0, 2)), *lines[at + 1 :]]
            )
            continue
        elif way == 6:
            end, new = len(content), b""
        content = content[:start] + new + content[end:]
    return content


def _inside_archive(spoiler: Spoil, content: bytes, random: Random) -> bytes:
    """Spoil one member and mend the checksums, or nothing would get past the unzipping."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        chosen = random.choice(old.namelist())
        for name in old.namelist():
            member = old.read(name)
            if name == chosen == "header.npy":
                text = spoiler(str(np.load(io.BytesIO(member))).encode()).decode("latin-1")
                np.save(stream := io.BytesIO(), np.array(text))
                member = stream.getvalue()
            elif name == chosen:
                member = spoiler(member)
            new.writestr(name, member)
    return result.getvalue()


class _SpoilingLink(Link):
    """Leads straight to an emulator, and spoils some of its answers. Silence takes no time."""

    def __init__(self, device: Device, line_end: bytes, spoiler: Spoil, random: Random) -> None:
        super().__init__(LinkSettings(f"fuzz-{id(self)}", 10**8, 5.0, line_end))
        self._device, self._spoiler, self._random = device, spoiler, random
        self._chance, self._pending = random.choice((0.03, 0.1, 0.3)), b""

    def _answer(self, data: bytes) -> None:
        is_spoiled = data and self._random.random() < self._chance
        self._pending += self._spoiler(data) if is_spoiled else data

    def _connect(self) -> None:
        self._answer(self._device.connected())

    def _disconnect(self) -> None:
        self._pending = b""

    def _send(self, data: bytes) -> None:
        self._answer(self._device.receive(data))

    def _receive(self, wait_s: float, end_byte: int | None) -> bytes:
        data, self._pending = self._pending or self._device.idle(), b""
        return data

    def _fill(self, deadline: float, end_byte: int | None) -> None:
        if not self._collect(0.0, end_byte):
            raise LinkTimeoutError("no answer")


def _board(keys: dict, spoiler: Spoil, random: Random) -> None:
    driver = find_driver(keys["driver"])
    settings = driver.Settings.model_validate(keys)
    device = find_emulator(keys["driver"])(settings.model_dump(), settings.output_count)
    with _SpoilingLink(device, driver.line_end_for(settings), spoiler, random) as link:
        board, values = driver(settings, link), np.arange(settings.output_count) % 2.0
        board.identify()
        board.write(values)
        board.verify(values)
        board.read_back(np.ones(len(values), dtype=bool))


def _analyser(name: str, spoiler: Spoil, random: Random) -> None:
    aperture = parse(Config, {"aperture": {"strips": 1, "elements_per_strip": 2}}).aperture
    antenna = SimulatedAntenna(Layout(**aperture.model_dump() | {"frequency_hz": 2.4e9}), 4)
    device = ANALYSER_EMULATORS[name](Bench(antenna, {1: 0}, {2: Probe((0, 0, 1))}))
    with closing(
        ANALYSERS[name](_SpoilingLink(device, b"\n", spoiler, random), SweepSettings(2.4e9))
    ) as vna:
        vna.open()
        assert np.isfinite(vna.read(2, 1)).all()


def _native_frame(spoiler: Spoil, random: Random) -> None:
    frame = native_frames.Frame(
        random.randrange(2**16), 0x80, random.randbytes(random.randrange(600))
    )
    if native_frames.decode(spoiler(native_frames.encode(frame)[1:-1])) != frame:
        raise DriverError("refused")


def _wiring(path: Path) -> None:
    load_wiring(parse(Config, sections("native", wiring=str(path))))


def _stored_state(path: Path) -> None:
    with closing(Store(path.parent, fsync=False)) as store:
        history = History(store, ServiceSettings())
        for summary in history.summaries(10, None):
            if change := history.get(summary["generation"]):
                history.table(change.table)
        store.setting("lease")


def _file_targets(folder: Path) -> dict[str, tuple[str, bytes, Callable[[Path], object]]]:
    KeyFolder(folder / "keys").add("a", "control", folder / "a.key")
    columns, rows = ["bias_v", "re", "im"], [[0, 0.1, 0.2], [5, 0.3, 0.4], [9, -0.2, 0.1]]
    for name in ("curve.xlsx", "curve.csv"):
        write_sheet(folder / name, columns, rows)
    write_sheet(
        folder / "wires.csv",
        ["strip", "element", "output"],
        [[*divmod(n, 6), n] for n in range(24)],
    )
    boards = [BOARDS[name] | {"address": f"/dev/{name}"} for name in ("native", "duke-a", "scpi")]
    hardware = sections(*boards, wire_log_dir="logs") | {"access": {"keys_dir": "keys"}}

    def configuration(path: Path) -> None:
        fingerprint(load_config(path))

    def sample(path: Path, read: Callable[[Path], object]) -> tuple:
        return f"sample{path.suffix}", path.read_bytes(), read

    users = partial(gather_users, [], defaults={})
    return {
        "configuration": ("a.toml", commented(Description().keys()).encode(), configuration),
        "configuration, hardware": ("a.toml", tomli_w.dumps(hardware).encode(), configuration),
        "request": (
            "a",
            _REQUEST,
            lambda p: jsonrpc.request_of(jsonrpc.decode(p.read_bytes(), Limits())),
        ),
        "key file": sample(folder / "a.key", read_client_key),
        "state file": (FILE_NAME, (FIXTURES / "state_v1.sqlite").read_bytes(), _stored_state),
        "table file": sample(FIXTURES / "table_v1.npz", CalibrationTable.load),
        "readings": sample(
            FIXTURES / "readings_v1.jsonl", lambda p: readings_from_bytes(p.read_bytes())
        ),
        "sheet, CSV": sample(folder / "curve.csv", import_table),
        "sheet, Excel": sample(folder / "curve.xlsx", import_table),
        "Touchstone": ("a.ts", _TOUCHSTONE, read_touchstone),
        "wiring": sample(folder / "wires.csv", _wiring),
        "users, CSV": ("users.csv", _USERS, users),
        "users, JSON": ("users.json", b'[{"position_m": [0, 0.1, 1], "sinr_db": 20}]', users),
    }


def _file(path: Path, content: bytes, read: Callable, spoiler: Spoil, random: Random) -> None:
    inside = content.startswith(b"PK") and random.random() < 0.8
    if path.name == FILE_NAME:  # in place, as on a disk; a shift would spoil every later page
        at = random.choice([m.start() for m in re.finditer(rb"[^\0]{8}", content)])
        content = content[:at] + spoiler(content[at : at + 8])[:8].ljust(8) + content[at + 8 :]
    else:
        content = _inside_archive(spoiler, content, random) if inside else spoiler(content)
    path.write_bytes(content)
    read(path)


def _hang(*_: object) -> None:
    raise KeyboardInterrupt(f"no result in {HANG_S} s")  # which no parser catches


def run(folder: Path, count: int, seed: int) -> tuple[dict, list[str]]:
    targets = {
        name: partial(_file, folder / file_name, content, read)
        for name, (file_name, content, read) in _file_targets(folder).items()
    }
    targets["native frame"] = _native_frame
    targets |= {f"replies, {name}": partial(_board, keys) for name, keys in BOARDS.items()}
    targets |= {f"replies, {name}": partial(_analyser, name) for name in ANALYSERS}
    figures, faults = {}, {}
    handler = signal.signal(signal.SIGALRM, _hang)
    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch("time.sleep"),  # the pauses that real instruments need
        redirect_stderr(io.StringIO()),  # notes and warnings about the spoiled input
    ):
        for name, target in targets.items():
            target(lambda content: content, Random(0))  # the sample itself is good
            refused = 0
            for index in range(count):
                random = Random(f"{seed} {name} {index}")
                signal.alarm(HANG_S)
                try:
                    target(partial(spoil, random), random)
                except (DmactlError, TableError, SheetError, DriverError):
                    refused += 1
                except (Exception, KeyboardInterrupt) as error:
                    frames = traceback.extract_tb(error.__traceback__)
                    ours = [frame for frame in frames if "site-packages" not in frame.filename]
                    place = next((f for f in reversed(ours) if "dmactl" in f.filename), frames[-1])
                    where = f"{Path(place.filename).name}:{place.lineno} {type(error).__name__}"
                    faults.setdefault(where, f"{name}, input {index}: {where}: {error!s:.200}")
                finally:
                    signal.alarm(0)
            figures[name] = f"{count} inputs, {refused} refused"
    signal.signal(signal.SIGALRM, handler)
    return {"parsers": len(targets)} | figures, list(faults.values())
