"""Keeping one board connected, and restoring its pattern when it comes back."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dmactl_drivers.boards import Board, BoardSettings, Values
from dmactl_drivers.boards.registry import find_driver
from dmactl_drivers.errors import DriverError, LinkError, LinkTimeoutError, ProtocolError
from dmactl_drivers.links import Backoff, LinkSettings, get_in_step, make_link
from dmactl_drivers.outputs import Outputs

Delivery = Literal["acknowledged", "unconfirmed", "unknown"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Health:
    """A board's state, replaced whole so that any thread may read it."""

    healthy: bool = False
    detail: str = "not opened"
    delivery: Delivery = "unknown"
    identity: str | None = None
    reconnections: int = 0


class Connection:
    """Hold `lock` around every method but `watch` and `close`.

    `wanted` is the pattern that the antenna last accepted, which the board gets back after any
    mishap. `held` is what the board is known to have been given on this connection.
    """

    def __init__(self, settings: BoardSettings, outputs: Outputs, wire_log: Path | None) -> None:
        self.name, self.settings, self.outputs = outputs.name, settings, outputs
        self._driver = find_driver(settings.driver)
        self.link = make_link(
            LinkSettings(
                settings.address,
                settings.baud_rate,
                settings.timeout_s,
                self._driver.line_end_for(settings),
                settings.visa_library,
                wire_log,
                settings.flow_control,
                settings.command_pause_s,
            )
        )
        self.lock = threading.Lock()
        self.health = Health()
        self.board: Board[Any] | None = None
        self.wanted: Values | None = None
        self.held: Values | None = None
        self.unreachable_at = -np.inf
        self._last_sent: Values | None = None
        self._borrowed: dict[str, str] = {}
        self._is_asked = self._is_absent = False
        self._heard_at = -np.inf
        self._closing = threading.Event()
        self._needs_watcher = threading.Event()

    def connect(self) -> None:
        self._attempt(lambda board: None)

    def stage(self, values: Values) -> None:
        """Make sure that the board is there, and load what can be loaded ahead."""
        self._attempt(lambda board: None if self.outputs.ramps else board.stage(values))

    def write(self, values: Values) -> None:
        self._attempt(lambda board: self._move(board, values))

    def accept(self, values: Values | None) -> None:
        """Make `values` the pattern to keep."""
        self.wanted = values
        self._report()

    def restore(self) -> None:
        """Connect if need be, and put `wanted` back. A failure shows in `health`."""
        try:
            if self.wanted is None:
                self.connect()
            elif self.held is not self.wanted:
                self.write(self.wanted)
        except DriverError:
            return
        self._report()

    def watch(self, poll_s: float) -> None:
        """Until `close`: notice a lost or restarted board, and bring it back."""
        backoff = Backoff()
        while True:
            if self.board is not None:
                self._needs_watcher.wait(poll_s)
            else:
                self._closing.wait(backoff.next_delay_s())
            with self.lock:
                self._needs_watcher.clear()
                if self._closing.is_set():
                    return
                if self.board is not None and time.monotonic() - self._heard_at >= poll_s:
                    self._poll(self.board)
                if self.board is None:
                    self.restore()
                if self.board is not None:
                    backoff.reset()

    def close(self) -> None:
        self._closing.set()
        with self.lock:
            try:
                if self.board is not None:
                    self.board.give_back()
            except Exception as error:
                log.warning(
                    "%s: its own settings were not put back: %s", self.name, _in_words(error)
                )
            self._drop()
            self.health = replace(self.health, healthy=False, detail="closed", delivery="unknown")

    def _poll(self, board: Board[Any]) -> None:
        try:
            if self.held is not None:
                board.verify(self.held)
            else:
                self.link.read_pending()
        except Exception as error:
            self._fail(error)

    def _attempt(self, step: Callable[[Board[Any]], None]) -> None:
        """Run a step; if it fails on an old connection, run it once more on a new one."""
        if self.board is not None:
            try:
                return step(self._in_step(self.board))
            except Exception as error:
                log.warning("%s: %s; reconnecting", self.name, _in_words(error))
                self._drop()
        try:
            try:
                if self._closing.is_set():
                    raise LinkError("it is closed")
                self.link.open()
                self.board = self._greet()
            except Exception:
                self.unreachable_at = time.monotonic()
                raise
            step(self.board)
        except Exception as error:
            raise DriverError(self._fail(error)) from error

    def _in_step(self, board: Board[Any]) -> Board[Any]:
        """An old answer would be taken for the next one. It may also be a restart's banner."""
        if not (unasked := self.link.read_pending().strip()):
            return board
        if not self._is_asked:  # Only opening the port makes it say who it is.
            raise ProtocolError(f"it sent {unasked[:40]!r} unasked, so it may have restarted")
        self.held, self.board = None, self._greet()
        return self.board

    def _greet(self) -> Board[Any]:
        board = self._driver(self.settings, self.link)
        board.borrowed = self._borrowed
        deadline = time.monotonic() + self.settings.connect_timeout_s
        while True:
            try:
                identity = get_in_step(self.link, board.identify, deadline - time.monotonic())
                break
            except LinkTimeoutError as error:  # It may be starting up.
                if time.monotonic() > deadline or self._closing.is_set():
                    raise LinkTimeoutError(
                        f"{error}; check that it is on, and its driver, address and baud_rate"
                    ) from None
                self.link.resynchronise()
        self._is_asked = not self.link.listened_first
        self._confirm(_printable(identity))
        return board

    def _confirm(self, identity: str) -> None:
        expected, earlier = self.settings.identity, self.health.identity
        if expected is not None and expected not in identity:
            raise ProtocolError(
                f"it is {identity!r}, not {expected!r}; check the address and the cables"
            )
        if earlier is None:
            self.health = replace(self.health, identity=identity)
        elif identity == earlier:
            self.health = replace(self.health, reconnections=self.health.reconnections + 1)
        else:
            raise ProtocolError(
                f"it is now {identity!r}, but was {earlier!r}; put that one back, or restart "
                "dmactl to accept the change"
            )

    def _move(self, board: Board[Any], values: Values) -> None:
        rules = self.outputs.rules
        if self.outputs.ramps:
            for step in self._ramp(board, values):
                board.write(step)
                self._last_sent = step
                time.sleep(rules.step_delay_s)
        board.write(values)
        self.held = self._last_sent = values
        self._heard_at = time.monotonic()
        if rules.settle_s:
            time.sleep(rules.settle_s)

    def _ramp(self, board: Board[Any], values: Values) -> list[Values]:
        start = self.held if self.held is not None else board.read_back(self.outputs.wired)
        if start is not None:
            return list(self.outputs.ramp(start, values))
        # It cannot tell us, so begin by sending our best guess at where it stands.
        start = self.outputs.rest() if self._last_sent is None else self._last_sent
        return [start, *self.outputs.ramp(start, values)]

    def _report(self) -> None:
        if self.board is None:
            return
        delivery: Delivery = "unknown"
        if self.wanted is not None and self.held is self.wanted:
            delivery = "acknowledged" if self.board.acknowledges else "unconfirmed"
        self._is_absent = False
        if not self.health.healthy:
            log.info("%s: connected to %s", self.name, self.health.identity)
        detail = self.health.identity or ""
        self.health = replace(self.health, healthy=True, detail=detail, delivery=delivery)

    def _fail(self, error: Exception) -> str:
        self._drop()
        detail = _in_words(error)
        # A board that is lost, and then cannot be opened, has gone once.
        was_absent, self._is_absent = self._is_absent, isinstance(error, LinkError)
        if detail != self.health.detail and not (was_absent and self._is_absent):
            log.warning("%s: %s", self.name, detail)
        self.health = replace(self.health, healthy=False, detail=detail, delivery="unknown")
        return detail

    def _drop(self) -> None:
        self.board = self.held = None
        self._needs_watcher.set()
        self.link.close()


def _in_words(error: Exception) -> str:
    # Anything else is a fault in a driver, perhaps another package's. The board is still unknown.
    return _printable(str(error) if isinstance(error, DriverError) else f"driver fault: {error!r}")


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in text[:500])
