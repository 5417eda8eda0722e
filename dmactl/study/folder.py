"""A results folder: settings.json, and a journal with one line for each finished trial.

Tables and figures are made from these two, and are never read back.
"""

import codecs
import fcntl
import json
import platform
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import orjson

from dmactl._version import __version__
from dmactl.errors import BusyError, InvalidError
from dmactl.model.schema import parse
from dmactl.study.catalogue import STUDIES
from dmactl.study.settings import Settings
from dmactl.study.trials import Record, Trial
from dmactl_fileio.text import read_text
from dmactl_fileio.versions import check_version

FORMAT_VERSION = 2  # adds shared feeds, and the study of coupling
_FORMAT = "dmactl-study"
_RECORD_KEYS = {"value", "trial", "seed", "range_m", "theta_deg", "outcomes"}


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._settings_path = path / "settings.json"
        self._journal_path = path / "journal.jsonl"

    @property
    def holds_run(self) -> bool:
        return self._settings_path.exists()

    def inner_runs(self) -> list["Folder"]:
        """The runs that `dmactl study paper` has put in here."""
        return [inner for name in STUDIES if (inner := Folder(self.path / name)).holds_run]

    def settings(self) -> Settings:
        keys = self._header().get("settings")
        try:
            return parse(Settings, keys)
        except InvalidError as error:
            raise InvalidError(f"{self._settings_path}: {error}") from None

    def check(self, settings: Settings, *, extend: bool = False) -> None:
        """Raise `InvalidError` unless this run can start, or go on, here."""
        if not self.holds_run:
            ours = ("journal.jsonl", "trials.csv", "summary.csv", f"{settings.study}.png")
            if self.inner_runs() or any((self.path / name).exists() for name in ours):
                raise InvalidError(f"{self.path} holds other results; choose another --output")
            return
        stored, wanted = _flat(self.settings()), _flat(settings)
        changed = [key for key in wanted if stored[key] != wanted[key]]
        more_trials = changed == ["trials"] and wanted["trials"] > stored["trials"]
        if changed and not (extend and more_trials):
            shown = ["study"] if "study" in changed else changed
            differences = "; ".join(f"{key} is {stored[key]}, not {wanted[key]}" for key in shown)
            remedy = "give --extend to add trials" if more_trials else "repeat its command"
            raise InvalidError(
                f"{self.path} holds a run with other settings ({differences}); {remedy}, or "
                "choose another --output"
            )
        made_by = self._header().get("dmactl_version")
        if made_by != __version__ and self.missing(settings)[0]:
            raise InvalidError(
                f"{self.path} holds a run by dmactl {made_by}, whose results may differ from those "
                f"of {__version__}; go on with that version, or choose another --output"
            )

    @contextmanager
    def claimed(self, settings: Settings, *, extend: bool = False) -> Iterator[None]:
        """Keep other runs out, and leave the folder ready for `append`."""
        self.check(settings, extend=extend)
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / ".lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BusyError(f"another study is running in {self.path}; let it end") from None
            self.check(settings, extend=extend)  # another may have come and gone meanwhile
            if not self.holds_run or self.settings() != settings:
                self._write_header(settings)
            with self._journal_path.open("a+b") as journal:
                journal.seek(0)
                journal.truncate(sum(len(line) for line in journal if line.endswith(b"\n")))
            yield

    def append(self, records: Iterable[Record]) -> None:
        with self._journal_path.open("ab") as journal:
            for record in records:
                journal.write(orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE))
                journal.flush()

    def records(self) -> Iterator[Record]:
        """In the order they finished. A last line that a crash cut short is left out."""
        if not self._journal_path.exists():
            return
        settings = self.settings()
        with self._journal_path.open("rb") as journal:
            for number, line in enumerate(journal, 1):
                if not line.endswith(b"\n") or line.isspace():
                    continue
                try:
                    record = orjson.loads(line.removeprefix(codecs.BOM_UTF8))
                except orjson.JSONDecodeError:
                    record = None
                if not _belongs(record, settings):
                    raise InvalidError(
                        f"{self._journal_path}, line {number}: damaged, or not of these settings; "
                        "delete that line, and its trial will be solved again"
                    )
                yield record

    def missing(self, settings: Settings) -> tuple[int, Iterator[Trial]]:
        """How many trials are left, and which. Sweeping within each keeps the pace even."""
        done = {(record["value"], record["trial"]) for record in self.records()}
        trials = (
            Trial(settings, value, number)
            for number in range(settings.trials)
            for value in settings.values
            if (value, number) not in done
        )
        return settings.trials * len(settings.values) - len(done), trials

    def _header(self) -> dict[str, Any]:
        text = read_text(self._settings_path, InvalidError)
        try:
            header = json.loads(text)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise InvalidError(
                f"{self._settings_path} is damaged, or is not a study's; choose another --output"
            )
        stored = header.get("format_version")
        check_version(stored, FORMAT_VERSION, InvalidError, self._settings_path)
        return header

    def _write_header(self, settings: Settings) -> None:
        header = {
            "format": _FORMAT,
            "format_version": settings.format_version,
            "dmactl_version": __version__,
            "python_version": platform.python_version(),
            "libraries": {name: version(name) for name in ("numpy", "scipy", "numba")},
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "settings": settings.model_dump(),
        }
        draft = self.path / ".settings.json"
        draft.write_text(json.dumps(header, indent=2) + "\n")
        draft.replace(self._settings_path)


def _belongs(record: Any, settings: Settings) -> bool:
    try:
        return bool(
            record.keys() >= _RECORD_KEYS
            and record["value"] in settings.values
            and 0 <= record["trial"] < settings.trials
            and record["outcomes"].keys() == set(settings.methods)
        )
    except (AttributeError, TypeError):
        return False


def _flat(settings: Settings) -> dict[str, Any]:
    keys, aperture = settings.model_dump(exclude={"aperture"}), vars(settings.aperture)
    return keys | {f"aperture.{key}": value for key, value in aperture.items()}
