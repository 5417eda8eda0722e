"""The clients that the daemon admits, and CURVE on its sockets."""

import logging
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from dmactl.files.keys import KeyFolder

_log = logging.getLogger(__name__)
_DOMAIN = "dmactl"
_ZAP_ENFORCE_DOMAIN = 93  # libzmq accepts it, but pyzmq counts it among the drafts


class Gate:
    """Lets in only the keys of one folder. Call `close` before the context ends."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys_dir: Path) -> None:
        self._folder = KeyFolder(keys_dir)
        self._daemon_key = self._folder.daemon_key()
        self._clients: dict[str, tuple[str, bool]] = {}
        self._last_refused = b""
        self.read_keys()
        self._authenticator = ThreadAuthenticator(context, log=_quiet_logger())
        self._authenticator.start()
        self._authenticator.configure_curve_callback(_DOMAIN, self)

    def protect(self, socket: zmq.Socket[bytes]) -> None:
        socket.curve_secretkey = self._daemon_key.secret_key.encode()
        socket.curve_server = True
        # With these two, a missing authenticator refuses every key instead of accepting it.
        socket.zap_domain = _DOMAIN.encode()
        socket.set(_ZAP_ENFORCE_DOMAIN, 1)

    def read_keys(self) -> bool:
        """Take up the folder's present keys, and return whether any has been revoked."""
        grants, self.faults = self._folder.grants()
        for fault in self.faults:
            _log.error("%s", fault)
        clients = {
            grant.public_key: (name, grant.role == "control") for name, grant in grants.items()
        }
        revoked = bool(self._clients.keys() - clients.keys())
        self._clients = clients
        _log.info("keys admitted: %s", ", ".join(grants) or "none")
        return revoked

    def client(self, public_key: str) -> tuple[str, bool] | None:
        """A key's name and whether it may control; None if it is not admitted now."""
        return self._clients.get(public_key)

    def callback(self, domain: str, key: bytes) -> bool:
        """The authenticator asks this, from its own thread, for each new connection."""
        admitted = key.decode() in self._clients
        if not admitted and key != self._last_refused:  # a refused client keeps trying
            self._last_refused = key
            _log.warning("refused a connection with the unknown key %s", key.decode())
        return admitted

    def close(self) -> None:
        self._authenticator.stop()


def _quiet_logger() -> logging.Logger:
    logger = logging.getLogger("zmq.auth")
    logger.setLevel(logging.WARNING)
    return logger
