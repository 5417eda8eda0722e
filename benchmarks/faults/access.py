"""Clients with no key, an unknown key and a read-only key send every command that alters anything.

The requests go out on plain sockets, so that no check in the Python client can stand in the way.
"""

import json
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import zmq

from dmactl import Client
from dmactl.files.keys import ClientKey, KeyFolder, read_client_key
from tests.support import SMALL_APERTURE, RunningDaemon, users_at

_STATES = [[1] * SMALL_APERTURE["elements_per_strip"]] * SMALL_APERTURE["strips"]
_PARAMS = {
    "apply": {"states": _STATES},
    "reconfigure": {"users": users_at(10)},
    "history.apply": {"generation": 0},
    "lease.acquire": {"holder": "stranger"},
}


def plain_socket(kind: int, endpoint: str, key: ClientKey | None) -> zmq.Socket:
    link = zmq.Context.instance().socket(kind)
    link.linger, link.rcvtimeo, link.sndtimeo = 0, 60_000, 0
    if key is not None:
        link.curve_publickey, link.curve_secretkey = (
            key.public_key.encode(),
            key.secret_key.encode(),
        )
        link.curve_serverkey = key.daemon_public_key.encode()
    if kind == zmq.SUB:
        link.subscribe(b"")
    link.connect(endpoint)
    return link


def run(folder: Path, count: int, seed: int) -> tuple[dict, list[str]]:
    for name, role in (("owner", "control"), ("reader", "read-only")):
        KeyFolder(folder / "keys").add(name, role, folder / f"{name}.key")
    reader = read_client_key(folder / "reader.key")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    keys = {
        "no key": None,
        "unknown key": replace(reader, public_key=public, secret_key=secret),
        "read-only key": reader,
    }
    with ExitStack() as stack:
        daemon = RunningDaemon(folder, {"aperture": SMALL_APERTURE, "access": {"keys_dir": "keys"}})
        stack.callback(daemon.stop)
        owner = stack.enter_context(Client(daemon.endpoint, key=folder / "owner.key"))
        methods = owner.call("rpc.discover")["methods"]
        altering = [method["name"] for method in methods if method["tags"] != [{"name": "read"}]]
        ears = {
            who: stack.enter_context(plain_socket(zmq.SUB, daemon.events_endpoint, key))
            for who, key in keys.items()
        }
        figures, faults, senders = Counter(), [], []
        for _ in range(count):
            for name in altering:
                request = {"jsonrpc": "2.0", "id": 1, "method": name, "params": _PARAMS.get(name)}
                for who, key in keys.items():
                    link = plain_socket(zmq.REQ, daemon.endpoint, key)
                    figures[f"{who}: commands tried"] += 1
                    with suppress(zmq.Again):  # the daemon has already ended the handshake
                        link.send(json.dumps(request).encode())
                    if key is not reader:
                        senders.append(stack.enter_context(link))
                        continue
                    with link:
                        reply = json.loads(link.recv())
                    if reply.get("error", {}).get("data", {}).get("kind") != "forbidden":
                        faults.append(f"{name} with a read-only key gave {reply!r:.200}")
            generation = owner.apply(_STATES).generation
            while json.loads(ears["read-only key"].recv()).get("generation") != generation:
                pass
            figures["answers to no key or an unknown key"] += sum(map(_waiting, senders))
            while senders:
                senders.pop().close()
        for who in ("no key", "unknown key"):
            figures[f"{who}: events heard"] = _waiting(ears[who])
        status = owner.status()
        figures["changes by the owner, all heard with the read-only key"] = count
        figures["changes by others"] = status["generation"] - count + bool(status["lease"])
    must_be_zero = ("answers to", "events heard", "by others")
    faults += [name for name, n in figures.items() if n and any(z in name for z in must_be_zero)]
    return dict(figures), faults


def _waiting(link: zmq.Socket) -> int:
    return 1 if link.poll(0) else 0
