"""A throwaway daemon for a demo."""

import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from dmactl.client import Client
from dmactl.service.system.process import DaemonProcess


@contextmanager
def demo_daemon(**sections: Any) -> Iterator[Client]:
    """A client of a daemon on free loopback ports. Nothing is left of it afterwards."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    print(
        "Starting a daemon on the simulator (the first start compiles the solver) ...", flush=True
    )
    service = {"commands": "tcp://127.0.0.1:*", "events": "tcp://127.0.0.1:*"}
    with tempfile.TemporaryDirectory(prefix="dmactl-demo-") as folder:
        path = Path(folder, "dmactl.toml")
        path.write_text(tomli_w.dumps(sections | {"service": service}))
        with (
            DaemonProcess(path, Path(folder, "daemon.log")) as daemon,
            Client(daemon.endpoint, timeout_s=600) as client,
        ):
            yield client
