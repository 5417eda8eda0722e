"""An RF switch that connects the analyser to one strip at a time."""

import time
from collections.abc import Sequence

from dmactl_drivers.analysers.error_queue import check_error_queue
from dmactl_drivers.errors import LinkTimeoutError, ProtocolError
from dmactl_drivers.links import Link

PLACEHOLDER = "{channel}"


class Switch:
    """Sends `command` with a strip's channel in place of `{channel}`, and waits for the contact.

    A switch that answers each command must give `reply`. Any other is asked `*OPC?`, and for its
    errors.
    """

    def __init__(
        self, link: Link, command: str, channels: Sequence[int], reply: str | None, settle_s: float
    ) -> None:
        self.link = link
        self._commands = [command.replace(PLACEHOLDER, str(channel)) for channel in channels]
        self._reply = reply
        self._settle_s = settle_s
        self._selected: int | None = None

    def open(self) -> None:
        self._selected = None
        self.link.open()
        if self._reply is None:
            self.link.write_line("*CLS")

    def close(self) -> None:
        self.link.close()

    def select(self, strip: int) -> None:
        if strip == self._selected:
            return
        self._selected = None
        try:
            self._send(self._commands[strip])
        except LinkTimeoutError:
            self.link.resynchronise()
            raise
        time.sleep(self._settle_s)
        self._selected = strip

    def _send(self, command: str) -> None:
        self.link.write_line(command)
        if self._reply is None:
            self.link.query("*OPC?")
            check_error_queue(self.link, "switch", command)
        elif (reply := self.link.read_line()) != self._reply:
            raise ProtocolError(
                f"the switch at {self.link.settings.address} answered {command} with "
                f"{reply!r:.60}, not {self._reply!r}"
            )
