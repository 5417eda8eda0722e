"""A GNU Radio block that applies a dmactl daemon's current precoders.

It stands alone, since GNU Radio usually has a Python of its own: it needs only numpy and pyzmq.
"""

import json
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pmt  # type: ignore[import-not-found]
import zmq
from gnuradio import gr  # type: ignore[import-not-found]

_TAG = pmt.intern("dmactl_generation")
_RETRY_S = 0.25


class _Setting(NamedTuple):
    generation: int
    matrix: Any  # [feed][stream]; None for silence


_UNKNOWN = _Setting(-1, None)


class _UnreachableError(Exception):
    """The daemon is silent, has stopped or has refused."""


class Precoder(gr.sync_block):  # type: ignore[misc]
    """Output i is `scale` × Σ precoders[i][k] × input k. Precoders are in √mW.

    There is an output for each feed, so `strips` is `[aperture] feeds` where strips share one.
    The first sample under each generation has the tag `dmactl_generation`, on every output. The
    tag is -1, and the outputs zero, while no usable precoders are known. With `hold`, the last
    ones stay in use when the daemon has gone. `key` is a file from `dmactl keys add`.
    """

    def __init__(
        self,
        streams: int,
        strips: int,
        endpoint: str = "tcp://127.0.0.1:5570",
        *,
        scale: float = 1.0,
        timeout_s: float = 2.0,
        hold: bool = False,
        key: str = "",
    ) -> None:
        super().__init__("dmactl_precoder", [np.complex64] * streams, [np.complex64] * strips)
        # The default would put a copy of a burst's tag on each output for every input.
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._shape, self._scale, self._hold = (strips, streams), scale, hold
        self._endpoint, self._timeout_ms = endpoint, round(timeout_s * 1e3)
        self._key = _read_key(key) if key else None
        self._socket(zmq.REQ, endpoint).close()  # a bad endpoint fails here, not on the thread
        self._log, self._complaint = gr.logger("dmactl_precoder"), ""
        self._setting = _UNKNOWN  # replaced whole, so `work` needs no lock
        self._tagged: int | None = None
        self._stopped = threading.Event()

    def generation(self) -> int:
        """That of the next sample, or -1."""
        return self._setting.generation

    def start(self) -> bool:
        self._stopped, self._setting, self._tagged = threading.Event(), _UNKNOWN, None
        threading.Thread(target=self._run, args=(self._stopped,), daemon=True).start()
        return True

    def stop(self) -> bool:
        self._stopped.set()
        return True

    def work(self, inputs: list[Any], outputs: list[Any]) -> int:
        generation, matrix = self._setting
        count, offset = len(outputs[0]), self.nitems_written(0)
        passed = [(tag.offset, tag.key, tag.value) for tag in self.get_tags_in_window(0, 0, count)]
        if generation != self._tagged:
            passed.append((offset, _TAG, pmt.from_long(generation)))
            self._tagged = generation
        samples = None if matrix is None else matrix @ np.array([each[:count] for each in inputs])
        for strip, output in enumerate(outputs):
            output[:] = 0 if samples is None else samples[strip]
            for tag in passed:
                self.add_item_tag(strip, *tag)
        return count

    def _run(self, stopped: threading.Event) -> None:
        while not stopped.is_set():
            try:
                self._follow(stopped)
            except Exception as error:  # whatever it is, old precoders must not stay unnoticed
                if stopped.is_set():
                    return
                self._complain(f"{error}; {'holding' if self._hold else 'silent'} until it is back")
                if not self._hold:
                    self._setting = _UNKNOWN
                stopped.wait(_RETRY_S)

    def _follow(self, stopped: threading.Event) -> None:
        announced = self._ask("status")["events"]
        events = announced
        if announced.startswith(("tcp://0.0.0.0:", "tcp://[::]:")):
            is_tcp = self._endpoint.startswith("tcp://")
            host = self._endpoint.rpartition(":")[0] if is_tcp else "tcp://127.0.0.1"
            events = f"{host}:{announced.rpartition(':')[2]}"
        with self._socket(zmq.SUB, events) as socket:
            socket.subscribe(b"")
            if not socket.poll(self._timeout_ms):  # the daemon greets each subscriber
                raise _UnreachableError(f"no events arrive from {events}")
            instance, sequence = "", 0
            while not stopped.is_set():
                if not socket.poll(self._timeout_ms):  # gone, or only set to a slow heartbeat
                    if self._ask("status")["events"] != announced:
                        return
                    continue
                event = json.loads(socket.recv())
                if event["kind"] == "stopping":
                    raise _UnreachableError("the daemon was stopped")
                if event["instance"] == instance and event["sequence"] <= sequence:
                    continue  # `current` has covered it
                if (event["instance"], event["sequence"]) != (instance, sequence + 1):
                    event = self._ask("current") | {"kind": "applied"}
                instance, sequence = event["instance"], event["sequence"]
                if event["kind"] == "applied" and not stopped.is_set():
                    self._setting = self._setting_for(event["generation"], event["precoders"])

    def _setting_for(self, generation: int, precoders: dict[str, Any] | None) -> _Setting:
        if precoders is None:
            self._complain("")
            return _Setting(generation, None)
        given = np.array(precoders["re"]) + 1j * np.array(precoders["im"])
        (strips, streams), users = self._shape, given.shape[1]
        if len(given) != strips:
            self._complain(f"the antenna has feeds = {len(given)}, not {strips}; silent")
            return _UNKNOWN
        unserved = f"{users} users are being served, but only the first {streams} have an input"
        self._complain(unserved if users > streams else "")
        matrix = np.zeros(self._shape, dtype=np.complex64)
        matrix[:, :users] = self._scale * given[:, :streams]
        return _Setting(generation, matrix)

    def _ask(self, method: str) -> Any:
        with self._socket(zmq.REQ, self._endpoint) as socket:
            socket.send_json({"jsonrpc": "2.0", "id": 1, "method": method})
            if not socket.poll(self._timeout_ms):
                raise _UnreachableError(f"no daemon answers at {self._endpoint}, or it needs a key")
            reply = json.loads(socket.recv())
        if "error" in reply:
            raise _UnreachableError(reply["error"]["message"])
        return reply["result"]

    def _socket(self, kind: int, endpoint: str) -> "zmq.Socket[bytes]":
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        socket.linger, socket.sndtimeo, socket.ipv6 = 0, self._timeout_ms, "[" in endpoint
        if self._key is not None:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._key
        try:
            socket.connect(endpoint)
        except zmq.ZMQError:
            socket.close()
            raise ValueError(f"{endpoint!r} is not an endpoint like tcp://127.0.0.1:5570") from None
        return socket

    def _complain(self, text: str) -> None:
        if text and text != self._complaint:
            self._log.warn(text)
        self._complaint = text


def _read_key(path: str) -> list[bytes]:
    try:
        keys = json.loads(Path(path).expanduser().read_bytes())
        return [keys[name].encode() for name in ("public_key", "secret_key", "daemon_public_key")]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"cannot read {path} as a key from `dmactl keys add`") from None
