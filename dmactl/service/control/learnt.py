"""Learnt users: from readings to the store, and from a name to a channel under the table in force.

Everywhere else a learnt user is only its name. Its channel is looked up for each solve, so that
neither the history nor a stored beam can bring an old one back.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dmactl.errors import InvalidError, StaleError, StorageError
from dmactl.learning import Readings
from dmactl.learning.channels import UNRELATED_DB, enough_patterns
from dmactl.model import User
from dmactl.model.antenna import AntennaModel
from dmactl.service.control.calls import Call
from dmactl.service.control.controller import Controller
from dmactl.service.control.sizes import check_channels
from dmactl.service.lanes import LANE, Lane
from dmactl.service.storage.learnt import Learnt, LearntStore
from dmactl.service.worker import learning
from dmactl.service.worker.handle import Worker
from dmactl.solution import Solution

_OTHER_ANTENNA = "was measured on an antenna with another aperture, boards or wiring"
_LISTING_S = 20.0  # what is learnt by then is kept, so the next listing goes on from there


class LearntUsers:
    def __init__(
        self, controller: Controller, store: LearntStore, learner: Worker, readers_learner: Worker
    ) -> None:
        self._controller, self._store, self.learner = controller, store, learner
        self._readers_learner, self._listing = readers_learner, asyncio.Lock()

    @property
    def model(self) -> AntennaModel:
        return AntennaModel(self._controller.config.aperture, self._controller.table)

    async def check_room(self, names: Sequence[str], patterns: int, tones: int) -> None:
        """Refuse, before a reading is taken, what could not be stored."""
        aperture = self._controller.config.aperture
        # 16 bytes for each complex value, and for each element's code with its bias.
        values = (patterns + tones) * math.prod(aperture.shape) + patterns * tones * aperture.feeds
        await asyncio.to_thread(self._store.check_room, names, 16 * values)

    async def learn(
        self, model: AntennaModel, readings: Readings, names: Sequence[str], source: str
    ) -> list[tuple[Learnt, dict[str, Any]]]:
        """Each user, with its own part of the readings, whose states are of the model's table."""
        table, time_s = model.table, time.time()
        sent: dict[str, Any] = {
            "codes": table.codes_for(readings.states),
            "bias_v": table.bias_for(readings.states),
        }
        found = await self.learner.run(
            learning.learn,
            names=names,
            heard=_heard(readings),
            states=readings.states,
            states_of=table.identifier,
            **sent,
        )
        for name, result in zip(names, found, strict=True):
            # Too few patterns are the caller's choice. With enough, this is noise or a wrong log.
            report = result["report"]
            if (
                report["patterns"] >= enough_patterns(model, readings)
                and report["error_db"] >= UNRELATED_DB
            ):
                raise InvalidError(f"{name}: {report['warnings'][0]}. No user was stored")
        origin = {
            "antenna": self._controller.antenna,
            "source": source,
            "offsets_hz": readings.offsets_hz,
        }
        return [
            (
                _learnt(name, time_s, origin, result),
                sent | {"heard": _heard(readings.of_receiver(index))},
            )
            for index, (name, result) in enumerate(zip(names, found, strict=True))
        ]

    async def keep(self, call: Call, users: Sequence[tuple[Learnt, dict[str, Any]]]) -> list[Any]:
        """Store all or none, and return their entries of `listed`."""
        self._controller.check_guards(call)
        await self._controller.replies.stored_with(call, lambda: self._store.put(users))
        return [self._entry(user.measured_unix_s, user.summary) for user, _ in users]

    async def listed(self) -> list[dict[str, Any]]:
        """With their figures under the table in force, as far as a short wait allows."""
        entries = await self._stored()
        table = self._controller.table.identifier
        if outdated := [e for e in entries if e["obstacle"] is None and e["table"] != table]:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LISTING_S), self._listing:
                    for entry in outdated:
                        await self._bring_up_to_date(entry)
        for entry in outdated:
            if entry["table"] != table:
                entry["warnings"].append(f"these figures are of the earlier table {entry['table']}")
        return entries

    async def _bring_up_to_date(self, entry: dict[str, Any]) -> None:
        try:
            user = await self._current(entry["name"])
        except InvalidError as error:
            entry["obstacle"] = str(error)
        else:
            entry |= self._entry(user.measured_unix_s, user.summary)

    async def _stored(self) -> list[dict[str, Any]]:
        return [self._entry(*each) for each in await asyncio.to_thread(self._store.summaries)]

    def _entry(self, time_s: float, summary: dict[str, Any]) -> dict[str, Any]:
        is_ours = summary["antenna"] == self._controller.antenna
        return {key: value for key, value in summary.items() if key != "antenna"} | {
            "measured_unix_s": time_s,
            "age_s": time.time() - time_s,
            "obstacle": None if is_ours else _OTHER_ANTENNA,
        }

    async def look_up(self, users: Sequence[User]) -> list[Learnt | None]:
        """What is stored for each learnt user, under the table in force."""
        found: list[Learnt | None] = []
        for index, user in enumerate(users):
            try:
                if user.learnt is not None and user.channel is not None:
                    raise InvalidError("cannot go with a channel")
                found.append(None if user.learnt is None else await self._current(user.learnt))
                if (last := found[-1]) is not None:  # before the others are read
                    tones = len(last.summary["offsets_hz"] or [0])
                    check_channels(self._controller.config, len(users), tones)
            except InvalidError as error:
                field = f"users[{index}].learnt"
                raise InvalidError(f"{field}: {error}", **error.data | {"field": field}) from None
        return found

    async def estimates(self, users: Sequence[User]) -> list[dict[str, Any] | None] | None:
        """For a stored beam, which needs no channels: a user that is no longer stored has none."""
        if not any(user.learnt for user in users):
            return None
        known = {entry["name"]: entry["estimate"] for entry in await self._stored()}
        return [known.get(user.learnt) for user in users]

    async def _current(self, name: str) -> Learnt:
        user = await asyncio.to_thread(self._store.get, name)
        if user.summary["antenna"] != self._controller.antenna:
            raise InvalidError(f"{name!r} {_OTHER_ANTENNA}; sound it again")
        if user.summary["table"] == self._controller.table.identifier:
            return user
        old, readings = await asyncio.to_thread(self._store.with_readings, name)
        refusal = f"{name!r} cannot be learnt again under the table in force, so sound it anew"
        learner = self.learner if LANE.get() is Lane.CONTROL else self._readers_learner
        try:
            (result,) = await learner.run(learning.learn, names=[name], **readings)
        except InvalidError as error:
            raise InvalidError(f"{refusal}: {error}") from None
        user = _learnt(name, old.measured_unix_s, old.summary, result)
        if user.summary["error_db"] >= UNRELATED_DB > old.summary["error_db"]:
            raise InvalidError(f"{refusal}: this table does not explain its readings")
        with suppress(StorageError):  # it can be learnt again next time
            await asyncio.to_thread(self._store.update, user)
        return user


def with_channels(users: Sequence[User], found: Sequence[Learnt | None]) -> list[User]:
    """The users as the solver takes them."""
    return [
        user
        if learnt is None
        else user.model_copy(
            update={
                "channel": learnt.channel,
                "leak": learnt.leak,
                "offsets_hz": (tones := learnt.summary["offsets_hz"]) and list(tones),
            }
        )
        for user, learnt in zip(users, found, strict=True)
    ]


def with_estimates(solution: Solution, found: Sequence[Learnt | None]) -> Solution:
    """Add where the learnt users seem to be, and what their learning warned of."""
    learnt = [each for each in found if each is not None]
    if not learnt:
        return solution
    if solution.table is not None and {each.summary["table"] for each in learnt} != {
        solution.table
    }:
        raise StaleError("the table was replaced meanwhile; ask again")
    warnings = [f"{each.name}: {text}" for each in learnt for text in each.summary["warnings"]]
    return replace(
        solution,
        estimates=[None if each is None else each.summary["estimate"] for each in found],
        warnings=[*solution.warnings, *warnings],
    )


def _learnt(name: str, time_s: float, origin: dict[str, Any], result: dict[str, Any]) -> Learnt:
    summary = origin | result["report"] | {"table": result["table"]}
    return Learnt(name, time_s, summary, result["channel"], result["leak"])


def _heard(readings: Readings) -> dict[str, Any]:
    return {key: value for key, value in vars(readings).items() if key != "states"}
