"""What analysers and meters share: borrowing an instrument, and giving its set-up back."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.errors import DriverError, LinkTimeoutError, ProtocolError
from dmactl_drivers.links import Link, get_in_step

# SCPI sends 9.9e37 and its like for "not a number".
LARGEST_READING = 1e30

log = logging.getLogger(__name__)


class Instrument(ABC):
    """Constructing one touches no hardware. `close` puts back whatever `open` changed."""

    noun: ClassVar[str]

    def __init__(self, link: Link) -> None:
        self.link = link
        self.identity = ""
        self._in_doubt = False

    def open(self) -> None:
        self.link.open()
        try:
            self.identity, self._in_doubt = "", False
            self.identity = self._greet()
            with self._exchange():
                self._set_up()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        try:
            if self.link.is_open and self.identity:
                with self._exchange():
                    self._restore()
        except DriverError as error:
            log.warning("the %s's own set-up could not be restored: %s", self.noun, error)
        finally:
            self.link.close()

    @abstractmethod
    def _greet(self) -> str:
        """Get in step, change nothing, and return the identity."""

    @abstractmethod
    def _set_up(self) -> None: ...

    @abstractmethod
    def _restore(self) -> None:
        """Undo `_set_up`, however far that got."""

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        """After a failure, or bytes that nobody asked for, an old answer may be on its way."""
        if self._in_doubt or self.link.read_pending().strip():
            self._regain_step()
        self._in_doubt = True
        yield
        self._in_doubt = False

    def _regain_step(self) -> None:
        self.link.resynchronise()
        if (identity := self._greet()) != self.identity:
            raise self._fault(f"is now {identity!r:.100}, but was {self.identity!r:.100}")

    def _fault(self, text: str) -> ProtocolError:
        return ProtocolError(f"the {self.noun} at {self.link.settings.address} {text}")

    def _numbers(self, words: Iterable[str]) -> NDArray[np.float64]:
        try:
            return np.array([float(word) for word in words])
        except ValueError as error:
            raise self._fault(f"sent something other than numbers ({error!s:.80})") from None

    def _whole_number(self, word: str) -> int:
        number = self._numbers([word])[0]
        if not 0 <= number < 256:
            raise self._fault(f"sent {word!r:.40} where a small whole number belongs")
        return int(number)


class TextInstrument(Instrument):
    """One whose settings are set by `HEADER value` and read by `HEADER?`."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._undo: list[str] = []

    @abstractmethod
    def _check_errors(self, doing: str) -> None:
        """Raise `ProtocolError` if the instrument has refused anything since the last check."""

    def _greet(self) -> str:
        return get_in_step(self.link, lambda: self.link.query("*IDN?"))

    def _ask(self, query: str, timeout_s: float | None = None) -> str:
        try:
            return self.link.query(query, timeout_s)
        except LinkTimeoutError:
            # A refused query gets no reply at all; the reason waits in the instrument.
            self._regain_step()
            self._check_errors(query)
            raise

    def _ask_number(self, query: str) -> float:
        return float(self._numbers([self._ask(query)])[0])

    def _tell(self, command: str) -> None:
        self.link.write_line(command)
        self._check_errors(command)

    def _wait_until_done(self, timeout_s: float | None = None) -> None:
        if (done := self._ask("*OPC?", timeout_s)).lstrip("+") != "1":
            raise self._fault(f"answered *OPC? with {done!r:.40}")

    def _borrow(self, settings: dict[str, object]) -> None:
        """Change the settings that are not None. Those borrowed last are put back first."""
        wanted = {header: value for header, value in settings.items() if value is not None}
        # All are read before any is set, since setting one end of a sweep can push the other.
        found = {header: self._ask(f"{header}?") for header in wanted}
        changed = [header for header in wanted if found[header] != str(wanted[header])]
        self._undo[:0] = [f"{header} {found[header]}" for header in changed]
        for header in changed:
            self._tell(f"{header} {wanted[header]}")

    def _restore(self) -> None:
        undo, self._undo = self._undo, []
        for command in undo:
            self.link.write_line(command)
        if undo:
            self._check_errors("its earlier settings")
