"""Opening the monitor's port, and running its web server until interrupted."""

import ipaddress
import socket
from collections.abc import Collection

import uvicorn

from dmactl.client import Client
from dmactl.errors import InvalidError
from dmactl.monitor.app import build_app

_ANSWER_WITHIN_S = 2.0


class Monitor:
    """Binds at once, so `url` can be opened before `serve` begins. Port 0 takes a free one."""

    def __init__(
        self,
        host: str,
        port: int,
        *,
        allow_control: bool = False,
        allowed_hosts: Collection[str] = (),
    ) -> None:
        self._allow_control, self._hosts = allow_control, [host, *allowed_hosts]
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            bound = ipaddress.ip_address(address[0])
            if allow_control and not bound.is_loopback:
                raise InvalidError(
                    "--allow-control: the page has no login, so it takes control on loopback only. "
                    "Leave out --host, and reach it through an SSH tunnel"
                )
            self._listener = socket.create_server((str(bound), port), family=family)
        except OSError as error:
            raise InvalidError(
                f"cannot listen on {host} port {port}: {error.strerror}; give another --host or "
                "--port"
            ) from None
        # Accepted sockets inherit this; without it each small reply waits for a delayed ACK.
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        name = "localhost" if bound.is_unspecified else f"[{host}]" if ":" in host else host
        self.url = f"http://{name}:{self._listener.getsockname()[1]}/"

    def serve(self, client: Client) -> None:
        """Takes the client over, and returns or raises on SIGINT and SIGTERM."""
        client.name, client.timeout_s = "dmactl monitor", _ANSWER_WITHIN_S
        config = uvicorn.Config(
            build_app(client, self._hosts, self._allow_control),
            log_level="warning",
            ws="none",
            timeout_graceful_shutdown=3,
        )
        with self._listener:
            uvicorn.Server(config).run([self._listener])
