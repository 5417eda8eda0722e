"""An RF switch that connects the analyser to one feed at a time."""

import time
from collections.abc import Sequence

from dmactl_drivers.analysers.instrument import TextInstrument
from dmactl_drivers.links import Link
from dmactl_drivers.scpi_text import check_error_queue

PLACEHOLDER = "{channel}"
_NAMELESS = "a switch that cannot be asked who it is"


class Switch(TextInstrument):
    """Sends `command` with a feed's channel in place of `{channel}`, and waits for the contact.

    A switch that answers each command must give `reply`. Any other is asked `*OPC?`, and for its
    errors. It stays at the last feed, since switches have no common way to say where they were.
    """

    noun = "switch"

    def __init__(
        self, link: Link, command: str, channels: Sequence[int], reply: str | None, settle_s: float
    ) -> None:
        super().__init__(link)
        self._commands = [command.replace(PLACEHOLDER, str(channel)) for channel in channels]
        self._reply = reply
        self._settle_s = settle_s
        self._selected: int | None = None

    def select(self, feed: int) -> None:
        if feed == self._selected:
            return
        self._selected, command = None, self._commands[feed]
        with self._exchange():
            self.link.write_line(command)
            if self._reply is None:
                self._wait_until_done()
                self._check_errors(command)
            elif (reply := self.link.read_line()) != self._reply:
                raise self._fault(f"answered {command} with {reply!r:.60}, not {self._reply!r}")
        time.sleep(self._settle_s)
        self._selected = feed

    def _greet(self) -> str:
        if self._reply is None:
            return super()._greet()
        self.link.drain()
        return _NAMELESS

    def _set_up(self) -> None:
        self._selected = None
        if self._reply is None:
            self.link.write_line("*CLS")

    def _check_errors(self, doing: str) -> None:
        check_error_queue(self.link, self.noun, doing)
