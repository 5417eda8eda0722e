"""How the GNU Radio blocks ask a dmactl daemon, and follow its events.

This folder stands alone, since GNU Radio usually has a Python of its own: it needs only numpy and
pyzmq.
"""

import json
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zmq
from gnuradio import gr

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5570"
RETRY_S = 0.25
Message = dict[str, Any]


class LinkError(Exception):
    """The daemon is silent, has stopped or has refused. `kind` is that of a refusal."""

    def __init__(self, message: str, kind: str = "") -> None:
        super().__init__(message)
        self.kind = kind


class Link:
    """One block's connection, and its log. `key` is a file from `dmactl keys add`, or empty."""

    def __init__(self, block: str, endpoint: str, timeout_s: float, key: str) -> None:
        self.endpoint, self.timeout_ms = endpoint, round(timeout_s * 1e3)
        self._key = _read_key(key) if key else None
        self.socket(zmq.REQ, endpoint).close()  # a bad endpoint fails here, not on a thread
        self._idle: list[zmq.Socket[bytes]] = []
        self._lock = threading.Lock()
        self._log, self._complaint = gr.logger(block), ""

    def ask(self, method: str, **params: Any) -> Any:
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        with self._lock:
            socket = self._idle.pop() if self._idle else self.socket(zmq.REQ, self.endpoint)
            socket.send_json(request)
            if not socket.poll(self.timeout_ms):
                socket.close()
                raise LinkError(f"no daemon answers at {self.endpoint}, or it needs a key")
            reply = json.loads(socket.recv())
            self._idle.append(socket)
        if error := reply.get("error"):
            raise LinkError(error["message"], error.get("data", {}).get("kind", ""))
        return reply["result"]

    def socket(self, kind: int, endpoint: str) -> "zmq.Socket[bytes]":
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        socket.linger, socket.sndtimeo, socket.ipv6 = 0, self.timeout_ms, "[" in endpoint
        if self._key is not None:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._key
        try:
            socket.connect(endpoint)
        except zmq.ZMQError:
            socket.close()
            raise ValueError(f"{endpoint!r} is not an endpoint like {DEFAULT_ENDPOINT}") from None
        return socket

    def complain(self, text: str) -> None:
        """Warn, unless that was the last warning too. An empty text says that all is well."""
        if text and text != self._complaint:
            self._log.warn(text)
        self._complaint = text


class Follower:
    """A thread that gives each event to `take`, and calls `lose` with the cause of any failure.

    At the start and after a gap, `take` gets the current solution as an `applied` event with the
    key `after_gap`.
    """

    def __init__(
        self, link: Link, take: Callable[[Message], None], lose: Callable[[Exception], None]
    ) -> None:
        self._link, self._take, self._lose = link, take, lose
        self.stopped = threading.Event()

    def start(self) -> None:
        self.stopped = threading.Event()
        threading.Thread(target=self._run, args=(self.stopped,), daemon=True).start()

    def _run(self, stopped: threading.Event) -> None:
        while not stopped.is_set():
            try:
                self._follow(stopped)
            except Exception as error:  # whatever it is, old precoders must not stay unnoticed
                if not stopped.is_set():
                    self._lose(error)
                    stopped.wait(RETRY_S)

    def _follow(self, stopped: threading.Event) -> None:
        link = self._link
        events = announced = link.ask("status")["events"]
        if announced.startswith(("tcp://0.0.0.0:", "tcp://[::]:")):
            is_tcp = link.endpoint.startswith("tcp://")
            host = link.endpoint.rpartition(":")[0] if is_tcp else "tcp://127.0.0.1"
            events = f"{host}:{announced.rpartition(':')[2]}"
        with link.socket(zmq.SUB, events) as socket:
            socket.subscribe(b"")
            if not socket.poll(link.timeout_ms):  # the daemon greets each subscriber
                raise LinkError(f"no events arrive from {events}")
            instance, sequence = "", 0
            while not stopped.is_set():
                if not socket.poll(link.timeout_ms):  # gone, or only set to a slow heartbeat
                    if link.ask("status")["events"] != announced:
                        return
                    continue
                event = json.loads(socket.recv())
                if event["kind"] == "stopping":
                    raise LinkError("the daemon was stopped")
                if event["instance"] == instance and event["sequence"] <= sequence:
                    continue  # `current` has covered it
                if (event["instance"], event["sequence"]) != (instance, sequence + 1):
                    event = link.ask("current") | {"kind": "applied", "after_gap": True}
                instance, sequence = event["instance"], event["sequence"]
                if not stopped.is_set():
                    self._take(event)


class Readings(Follower):
    """Follows which reading the daemon wants. `wanted` is as in the `reading` event, or None."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, self._note, self._forget)
        self.wanted: Message | None = None
        self.allows_data = False
        self.changed = threading.Event()

    def start(self) -> None:
        self.wanted, self.allows_data = None, False
        super().start()

    def _note(self, event: Message) -> None:
        kind, job = event["kind"], self.wanted and self.wanted["job"]
        if kind == "reading":
            self.wanted = event
        elif kind == "applied":
            self.allows_data = event["precoders"] is not None
            self.wanted = None
            for each in self._link.ask("status")["jobs"] if "after_gap" in event else []:
                self.wanted = self._wanted_by(each["job"]) or self.wanted
        elif kind == "job" and event["job"] == job and event["state"] != "running":
            self.wanted = None
        elif kind == "measured" and job:  # all that a loop says when it needs no trim
            self.wanted = self._wanted_by(job)
        self.changed.set()

    def _wanted_by(self, job: str) -> Message | None:
        status = self._link.ask("receiver.next", job=job, wait_s=0)
        wanted: Message | None = status["wanted"]
        return wanted and wanted | {"job": job, "command": status["command"]}

    def _forget(self, error: Exception) -> None:
        self.wanted = None
        self._link.complain(f"{error}; no pilots until it is back")


def complexes(values: Message) -> Any:
    """An array from the daemon's JSON."""
    return np.array(values["re"]) + 1j * np.array(values["im"])


def require_positive(**values: Any) -> None:
    for name, value in values.items():
        if not np.all(np.isfinite(value) & np.greater(value, 0)):
            raise ValueError(f"{name} must be above 0, not {value}")


def _read_key(path: str) -> list[bytes]:
    try:
        keys = json.loads(Path(path).expanduser().read_bytes())
        return [keys[name].encode() for name in ("public_key", "secret_key", "daemon_public_key")]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"cannot read {path} as a key from `dmactl keys add`") from None
