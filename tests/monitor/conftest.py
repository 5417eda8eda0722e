import pytest

from tests.monitor.support import RunningMonitor


@pytest.fixture(scope="session")
def monitor(shared_daemon):
    arguments = ("--connect", shared_daemon.endpoint, "--allow-host", "bench.example")
    with RunningMonitor("monitor", "--allow-control", *arguments) as running:
        yield running
