"""Three clients do things in random order, and a small model says what each may do.

The model knows who holds the lease, which jobs and plans run, whether anything is transmitted and
which beams are stored. After every step, the daemon must have answered and must stand as it says.
"""

import os
import random
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import zmq

from benchmarks.faults.access import plain_socket
from dmactl import Client
from dmactl.errors import DmactlError
from dmactl.files.keys import KeyFolder, read_client_key
from tests.support import SMALL_APERTURE, RunningDaemon, users_at, wait_until

ROLES = {"ana": "control", "bo": "control", "display": "read-only"}
SECTIONS = {"aperture": SMALL_APERTURE, "access": {"keys_dir": "keys"}}
JOBS = {
    "beams.step": {"names": ["first"], "dwell_s": 3600},
    "sound": {"names": ["desk"], "source": "receiver", "wait_s": 3600},
    "close_loop": {"source": "receiver", "watch_s": 3600, "tolerance_db": 30, "wait_s": 3600},
}
WEIGHTS = {
    **{"acquire": 10, "renew": 4, "release": 5, "expire": 2, "forget": 8, "change": 14, "trim": 10},
    **{"start": 16, "cancel": 6, "safe": 5, "save": 4, "plan": 2, "leave": 2, "step_clock": 4},
}
STEPS_FOR_EACH_RESTART = 80
_PATIENCE_S = 20
_SHIFTED_CLOCK = """import time
real = time.time
time.time = lambda: real() + float(open({offset!r}).read())
"""


@dataclass
class _Job:
    command: str
    owner: str
    token: str | None
    was_transmitting: bool


class Lab:
    """Each action is a method that takes the client's name."""

    def __init__(self, folder: Path, seed: int, stack: ExitStack) -> None:
        self.folder, self.random, self.stack = folder, random.Random(seed), stack
        self.lease, self.holder, self.is_transmitting = None, None, True
        self.jobs, self.beams, self.plans = {}, {"first"}, []
        self.tokens, self.generation, self.outcomes = dict.fromkeys(ROLES), 0, Counter()
        for name, role in ROLES.items():
            KeyFolder(folder / "keys").add(name, role, folder / f"{name}.key")
        (folder / "clock").mkdir()
        shim = _SHIFTED_CLOCK.format(offset=str(folder / "offset"))
        (folder / "clock" / "sitecustomize.py").write_text(shim)
        self.step_clock("")
        self._start_daemon()
        self.clients["ana"].reconfigure(users_at(0))
        self.clients["ana"].save_beam("first")

    def _start_daemon(self) -> None:
        with mock.patch.dict(os.environ, PYTHONPATH=str(self.folder / "clock")):
            self.daemon = RunningDaemon(self.folder, SECTIONS)
        self.stack.callback(self.daemon.stop)
        keys = {name: self.folder / f"{name}.key" for name in ROLES}
        self.clients = {
            name: self.stack.enter_context(Client(self.daemon.endpoint, key=key))
            for name, key in keys.items()
        }

    def send(self, who: str, method: str, refusal: str | None, **params) -> dict | None:
        """The result, or None if it was refused as the model says."""
        expected = "forbidden" if ROLES[who] == "read-only" else refusal
        try:
            result = self.clients[who].call(method, **{"lease": self.tokens[who]} | params)
            kind = None
        except DmactlError as error:
            result, kind = None, error.kind
        assert kind == expected, f"{who}'s {method} gave {kind}, not {expected}"
        self.outcomes[kind or "accepted"] += 1
        return result

    def _leased(self, who: str) -> str | None:
        return None if self.tokens[who] == self.lease else "leased"

    def _barred(self, who: str) -> str | None:
        is_busy = any(job.command != "close_loop" for job in self.jobs.values())
        return self._leased(who) or ("busy" if is_busy else None)

    def _end_jobs(self, ends) -> None:
        for identifier, job in list(self.jobs.items()):
            if ends(job):
                del self.jobs[identifier]
                if job.command == "sound":
                    self.is_transmitting = job.was_transmitting

    def _pass_lease(self, token: str | None, holder: str | None) -> None:
        self._end_jobs(lambda job: job.token is not None)
        self.lease, self.holder = token, holder

    def _changed(self, is_transmitting: bool) -> None:
        self._end_jobs(lambda job: job.command == "close_loop")
        self.is_transmitting = is_transmitting

    def acquire(self, who: str) -> None:
        take_over = self.random.random() < 0.5
        refusal = "leased" if self.lease and not take_over else None
        asked = {"holder": who, "ttl_s": 1800, "take_over": take_over}
        if granted := self.send(who, "lease.acquire", refusal, **asked):
            self.tokens[who] = granted["lease"]
            self._pass_lease(granted["lease"], who)

    def renew(self, who: str) -> None:
        if self.tokens[who]:
            self.send(who, "lease.renew", self._leased(who))

    def release(self, who: str) -> None:
        refusal = self._leased(who) if self.lease else None
        if self.tokens[who] and self.send(who, "lease.release", refusal) is not None:
            self._pass_lease(None, None)

    def expire(self, who: str) -> None:
        if self.tokens[who] and self.send(who, "lease.renew", self._leased(who), ttl_s=0.05):
            self._pass_lease(None, None)

    def forget(self, who: str) -> None:
        if self.tokens[who] != self.lease:
            self.tokens[who] = None

    def change(self, who: str) -> None:
        if self.send(who, "reconfigure", self._barred(who), users=users_at(0)):
            self._changed(True)

    def trim(self, who: str) -> None:
        refusal = self._barred(who) or (None if self.is_transmitting else "invalid")
        received = {"re": [[10 ** (-55 / 20)]], "im": [[0.0]]}  # on target
        if result := self.send(who, "trim", refusal, received=received):
            is_round = any(job.token == self.tokens[who] for job in self.jobs.values())
            assert ("loop" in result) == is_round, f"{who}'s trim went to the wrong place"
            if not is_round:
                self._changed(True)

    def start(self, who: str) -> None:
        command = self.random.choice(sorted(JOBS))
        has_nothing = command == "close_loop" and not self.is_transmitting
        refusal = self._barred(who) or ("invalid" if has_nothing else None)
        if started := self.send(who, command, refusal, **JOBS[command]):
            job = _Job(command, who, self.tokens[who], self.is_transmitting)
            self._changed(command != "sound")
            self.jobs[started["job"]] = job
            if command != "close_loop":
                wait_until(lambda: self.clients[who].status()["generation"] > self.generation)

    def cancel(self, who: str) -> None:
        for identifier, job in list(self.jobs.items()):
            is_own = (job.owner, job.token) == (who, self.tokens[who])
            if self.send(who, "job.cancel", None if is_own else self._leased(who), job=identifier):
                self._end_jobs(lambda each: True)

    def safe(self, who: str) -> None:
        if self.send(who, "safe", None):
            self.jobs, self.is_transmitting = {}, False
            for link in self.plans:
                assert link.recv_json()["error"]["message"] == "cancelled by safe"
            self.leave(who)

    def save(self, who: str) -> None:
        name, states = f"beam {len(self.beams)}", [[0] * 6] * 4
        if self.send(who, "beams.save", self._leased(who), name=name, states=states):
            self.beams.add(name)

    def plan(self, who: str) -> None:
        key = read_client_key(self.folder / f"{who}.key")
        link = self.stack.enter_context(plain_socket(zmq.DEALER, self.daemon.endpoint, key))
        params = {"users": users_at(-20, 20), "budget_ms": 590e3}
        link.send_json({"jsonrpc": "2.0", "id": 1, "method": "plan", "params": params})
        self.plans.append(link)

    def leave(self, who: str) -> None:
        while self.plans:
            self.plans.pop().close()

    def step_clock(self, who: str) -> None:
        (self.folder / "next").write_text(str(self.random.uniform(-1e5, 1e5)))
        (self.folder / "next").replace(self.folder / "offset")

    def restart(self, who: str) -> None:
        is_sounding = any(job.command == "sound" for job in self.jobs.values())
        if is_crash := self.random.random() < 0.6:
            self.daemon.process.kill()
        self.leave(who)
        self.daemon.stop()
        self._end_jobs(lambda job: True)
        self.is_transmitting &= not (is_crash and is_sounding)
        self.step_clock(who)
        self._start_daemon()

    def check(self) -> None:
        reader = self.clients["display"]
        expected = self.holder, set(self.jobs), len(self.plans), self.is_transmitting, 0

        def found() -> tuple:
            status = reader.status()
            assert status["generation"] >= self.generation, "the generation went back"
            self.generation, jobs = status["generation"], {job["job"] for job in status["jobs"]}
            holder = status["lease"] and status["lease"]["holder"]
            is_transmitting = reader.current().precoders is not None
            return holder, jobs, len(status["plans"]), is_transmitting, len(status["warnings"])

        try:
            wait_until(lambda: found() == expected, _PATIENCE_S)
        except AssertionError:
            raise AssertionError(f"the daemon has {found()}, and the model {expected}") from None
        assert found() == expected
        assert {beam["name"] for beam in reader.beams()} == self.beams


def run(folder: Path, count: int, seed: int) -> tuple[dict, list[str]]:
    steps, faults = [], []
    with ExitStack() as stack:
        lab = Lab(folder, seed, stack)
        try:
            for index in range(1, count + 1):
                (who,) = lab.random.choices(list(ROLES), [4, 4, 1])
                (action,) = lab.random.choices(list(WEIGHTS), list(WEIGHTS.values()))
                steps.append((who, action if index % STEPS_FOR_EACH_RESTART else "restart"))
                getattr(lab, steps[-1][1])(who)
                lab.check()
        except AssertionError as error:
            faults.append(f"step {len(steps)}: {error}; the last steps were {steps[-12:]}")
        if "Traceback" in (log := lab.daemon.log()):
            faults.append(f"the log has a traceback: {log[log.index('Traceback') :][:3000]}")
    restarts = sum(action == "restart" for _, action in steps)
    return {"steps": len(steps), "restarts": restarts} | dict(lab.outcomes), faults
