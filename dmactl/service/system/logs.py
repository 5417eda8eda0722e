"""Log lines that read well in a terminal or the journal, and that no client's text can forge."""

import logging
import os
import select
import sys
from contextlib import suppress

from dmactl_fileio.escaping import printable

_LONGEST_LINE = 2000  # the journal would split a much longer one, and start a new line mid-text
_PATIENCE_MS = 20
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


def one_line(text: str) -> str:
    """Escaped, and cut to a length that the journal keeps whole."""
    return printable(text[:_LONGEST_LINE]) + ("..." if len(text) > _LONGEST_LINE else "")


class LineFormatter(logging.Formatter):
    """One line for each record. A traceback follows it, behind a bar."""

    def __init__(self, for_journal: bool) -> None:
        super().__init__()
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        if self._for_journal:  # which adds the time, and reads the priority from this prefix
            prefix = f"<{_PRIORITIES.get(record.levelno, 2)}>"
        else:
            prefix = f"{self.formatTime(record)} {record.levelname} "
        lines = [record.getMessage()]
        if record.exc_info:
            lines += [f"| {line}" for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(prefix + one_line(line) for line in lines)


class ImpatientHandler(logging.Handler):
    """A paused terminal, or a pipe that nobody reads, loses lines instead of stopping the loop."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor, self._room, self._lost = descriptor, select.poll(), 0
        self._room.register(descriptor, select.POLLOUT)

    def emit(self, record: logging.LogRecord) -> None:
        text = f"{self.format(record)}\n"
        if self._lost:
            text = f"{self._lost} entries are lost, as nothing read this log\n{text}"
        rest = text.encode(errors="backslashreplace")
        with suppress(OSError):
            while rest and self._room.poll(0 if self._lost else _PATIENCE_MS):
                rest = rest[os.write(self._descriptor, rest[: select.PIPE_BUF]) :]
        self._lost = self._lost + 1 if rest else 0


def log_to_stderr() -> None:
    stream = os.fstat(sys.stderr.fileno())
    handler = ImpatientHandler(sys.stderr.fileno())
    is_journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    handler.setFormatter(LineFormatter(is_journal))
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)
