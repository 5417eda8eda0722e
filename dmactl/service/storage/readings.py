"""Raw readings under the state directory. Clients know them by name, never by path."""

import codecs
import secrets
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from dmactl.errors import InvalidError, LimitError, StorageError
from dmactl_calibration import TableError
from dmactl_calibration.readings import Readings, ReadingsFile

ReadingsName = Annotated[str, Field(strict=True, pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,79}$")]
_SUFFIX = ".jsonl"
_PART_BYTES = 2**16
_MOST_RESUMED_MB = 100  # in the daemon's own process
_MOST_MB = 2000  # in a worker


class ReadingsStore:
    """Its methods block on the disk, so call them off the daemon's loop."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "readings"

    def names(self) -> list[str]:
        """Oldest first, by when a reading was last added."""
        with storage_errors():
            paths = sorted(self._folder.glob(f"*{_SUFFIX}"), key=lambda p: p.stat().st_mtime_ns)
        return [path.stem for path in paths]

    def latest(self) -> str:
        if names := self.names():
            return names[-1]
        raise InvalidError("there are no readings yet; run a calibration measurement first")

    def create(self, readings: Readings) -> ReadingsFile:
        name = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"
        with storage_errors():
            self._folder.mkdir(exist_ok=True)
            return ReadingsFile.create(self._folder / f"{name}{_SUFFIX}", readings)

    def reopen(self, name: str) -> ReadingsFile:
        with storage_errors(name):
            return ReadingsFile(self.path(name, _MOST_RESUMED_MB))

    def text(self, name: str, most_mb: int) -> Generator[str, None, None]:
        """A part at a time, and no further than the file went at first: a job may be adding."""
        path = self.path(name, most_mb)
        with storage_errors(name), path.open("rb") as file:
            left, decoder = path.stat().st_size, codecs.getincrementaldecoder("utf-8")("replace")
            while part := file.read(min(left, _PART_BYTES)):
                left -= len(part)
                yield decoder.decode(part, final=not left)

    def path(self, name: str, most_mb: int = _MOST_MB) -> Path:
        """Of readings that exist, and are no larger than this."""
        if not (path := self._folder / f"{name}{_SUFFIX}").is_file():
            raise InvalidError(f"there are no readings named {name!r}; calibration.list has them")
        with storage_errors():
            size_mb = path.stat().st_size / 1e6
        if size_mb > most_mb:
            raise LimitError(
                f"the readings {name} have {size_mb:.0f} MB, over the {most_mb} that this command "
                f"takes; their file is readings/{path.name} in the state folder, and in a backup",
                limit="readings_mb",
            )
        return path


def summarise(name: str | None, readings: Readings) -> dict[str, Any]:
    return {
        "readings": name,
        "plan": readings.plan.kind,
        "created": readings.created,
        "instrument": readings.instrument,
        "probe_position_m": readings.probes_m[0],
        "probes_m": readings.probes_m,
        "shared_clock": readings.shared_clock,
        "taken": int(readings.taken.sum()),
        "planned": readings.time_s.size,
        "drift_db": readings.drift_db(),
    }


@contextmanager
def storage_errors(name: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot use the readings in the state directory: {error.strerror or error}"
        ) from error
    except TableError as error:
        raise InvalidError(f"{name}: {error}") from None
