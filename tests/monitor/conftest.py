from importlib.util import find_spec

import pytest

from tests.monitor.support import RunningMonitor


@pytest.fixture(scope="session", autouse=True)
def _with_the_extra():
    if not all(map(find_spec, ("starlette", "uvicorn", "prometheus_client"))):
        pytest.skip("needs the extra `monitor`")


@pytest.fixture(scope="session")
def monitor(shared_daemon):
    arguments = ("--connect", shared_daemon.endpoint, "--allow-host", "bench.example")
    with RunningMonitor("monitor", "--allow-control", *arguments) as running:
        yield running
