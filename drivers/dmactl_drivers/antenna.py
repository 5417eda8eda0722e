"""Driving several boards as one antenna. After a failed write it reports what each holds."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl_drivers.boards import BoardSettings, Values
from dmactl_drivers.connection import Connection, Delivery
from dmactl_drivers.errors import DriverError, SetupError
from dmactl_drivers.outputs import BiasRules, Codes, make_outputs
from dmactl_drivers.wiring import BoardWiring


class PatternError(DriverError):
    """A pattern did not arrive. `holds` has "previous", "new" or "unknown" for each board."""

    def __init__(self, message: str, holds: dict[str, str]) -> None:
        super().__init__(message)
        self.holds = holds


_HOLDS = {
    "previous": "holds the previous pattern",
    "new": "holds the new pattern, as there was none before it",
    "unknown": "is in an unknown state",
}


class Antenna:
    """Constructing one touches no hardware. Call `open`, `write` and `close` from one thread."""

    def __init__(
        self,
        boards: Mapping[str, BoardSettings],
        wiring: Mapping[str, BoardWiring],
        shape: tuple[int, int],
        rules: BiasRules,
        poll_s: float = 1.0,
        wire_log_dir: Path | None = None,
    ) -> None:
        self.shape = shape
        self.connections = [
            Connection(
                settings,
                make_outputs(name, settings, wiring[name], rules, shape),
                None if wire_log_dir is None else wire_log_dir / f"{name}.log",
            )
            for name, settings in boards.items()
        ]
        self._poll_s = poll_s
        self._pool = ThreadPoolExecutor(len(boards), thread_name_prefix="board")

    def check_table(self, codes: Codes, bias_v: Values | None, has_codes: bool) -> list[str]:
        """Raise `SetupError` unless every state can be sent; otherwise return any warnings.

        `codes` and `bias_v` are each `[state]` or `[strip][element][state]`.
        """
        by_state = self._by_state(codes), None if bias_v is None else self._by_state(bias_v)
        return [
            warning
            for connection in self.connections
            for warning in connection.outputs.check_table(*by_state, has_codes)
        ]

    def open(self) -> None:
        """Connect to every board that is there, and keep trying the others."""
        with self._locked():
            self._on_each(Connection.restore)
        for connection in self.connections:
            name = f"watch-{connection.name}"
            threading.Thread(None, connection.watch, name, (self._poll_s,), daemon=True).start()

    def write(self, codes: Codes, bias_v: Values | None) -> Delivery:
        """Return once every board has the pattern. Otherwise go back, and raise `PatternError`."""
        return self.write_values(self._values(codes, bias_v))

    def write_values(self, values: Mapping[str, Values]) -> Delivery:
        """As `write`, given each board's values, which must have been checked."""
        asked_at = time.monotonic()
        with self._locked():
            # A board that was tried while we waited for its lock is not waited for again.
            failures = {
                each.name: each.health.detail
                for each in self.connections
                if each.board is None and each.unreachable_at > asked_at
            }
            if not failures and len(self.connections) > 1:
                failures = self._on_each(lambda each: each.stage(values[each.name]))
            if not failures:
                failures = self._on_each(lambda each: each.write(values[each.name]))
            if failures:
                self._on_each(
                    lambda each: each.restore() if each.unreachable_at < asked_at else None
                )
                raise self._pattern_error(failures, values)
            for connection in self.connections:
                connection.accept(values[connection.name])
            return self.delivery()

    def resume(self, codes: Codes, bias_v: Values | None) -> None:
        """Give the pattern to the boards that are there now, and to the others when they are."""
        values = self._values(codes, bias_v)
        self._on_each(lambda each: self._resume(each, values[each.name]))

    def forget(self) -> None:
        """Stop vouching for the last pattern. The outputs stay as they are."""
        with self._locked():
            for connection in self.connections:
                connection.accept(None)

    def delivery(self) -> Delivery:
        """The least that is known of any board."""
        known = {connection.health.delivery for connection in self.connections}
        weakest_first: tuple[Delivery, ...] = ("unknown", "unconfirmed", "acknowledged")
        return next(delivery for delivery in weakest_first if delivery in known)

    def close(self) -> None:
        """Let go of the boards, leaving their outputs as they are."""
        closing = [threading.Thread(target=each.close) for each in self.connections]
        for thread in closing:
            thread.start()
        for thread in closing:
            thread.join()
        self._pool.shutdown()

    @staticmethod
    def _resume(connection: Connection, values: Values) -> None:
        with connection.lock:
            connection.wanted = values
            if connection.board is not None:
                connection.restore()

    def _values(self, codes: Codes, bias_v: Values | None) -> dict[str, Values]:
        for given in (codes, bias_v):
            if given is not None and given.shape != self.shape:
                raise SetupError(f"the pattern has shape {given.shape}, not {self.shape}")
        flat = codes.ravel(), None if bias_v is None else bias_v.ravel()
        return {each.name: each.outputs.values_for(*flat) for each in self.connections}

    def _by_state(self, column: NDArray[Any]) -> NDArray[Any]:
        states = column.shape[-1]
        return np.broadcast_to(column, (*self.shape, states)).reshape(-1, states).T

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with ExitStack() as stack:
            for connection in self.connections:
                stack.enter_context(connection.lock)
            yield

    def _on_each(self, step: Callable[[Connection], None]) -> dict[str, str]:
        """Run a step on all boards at once, and return what went wrong with each."""

        def outcome(connection: Connection) -> str | None:
            try:
                step(connection)
            except DriverError as error:
                return str(error)
            return None

        alone = len(self.connections) == 1
        outcomes = (map if alone else self._pool.map)(outcome, self.connections)
        pairs = zip(self.connections, outcomes, strict=True)
        return {each.name: failure for each, failure in pairs if failure is not None}

    def _pattern_error(
        self, failures: dict[str, str], values: Mapping[str, Values]
    ) -> PatternError:
        holds = {}
        states = []
        for each in self.connections:
            if each.held is not None and each.held is each.wanted:
                holds[each.name] = "previous"
            else:
                holds[each.name] = "new" if each.held is values[each.name] else "unknown"
            state = f"{each.name} {_HOLDS[holds[each.name]]}"
            if each.board is None and each.wanted is not None:
                state += ", and gets the previous pattern when it is back"
            elif each.held is not None and each.board and not each.board.acknowledges:
                state += " (unconfirmed)"
            states.append(state)
        causes = ". ".join(f"{name}: {cause}" for name, cause in failures.items())
        message = f"the pattern was not applied. {causes}. Now {'; '.join(states)}"
        return PatternError(message, holds)
