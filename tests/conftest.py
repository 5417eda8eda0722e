"""Fixtures that start real daemons on fresh endpoints."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from dmactl import Client
from tests.support import RunningDaemon

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture
def start_daemon(tmp_path):
    """`start_daemon(**sections)` gives a `RunningDaemon`. Those of one test share their state."""
    started = []

    def start(**sections):
        started.append(RunningDaemon(tmp_path, sections))
        return started[-1]

    yield start
    for running in started:
        running.stop()


@pytest.fixture(scope="session")
def shared_daemon(tmp_path_factory):
    """The paper's antenna on the simulator. A start costs a second, so prefer this one."""
    running = RunningDaemon(tmp_path_factory.mktemp("daemon"), {})
    yield running
    running.stop()


@pytest.fixture
def client(shared_daemon):
    with Client(shared_daemon.endpoint) as connected:
        connected.safe()
        yield connected


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """With DMACTL_NO_SKIPS set, as CI does, a test that lacks a system tool fails."""
    report = yield
    if report.skipped and os.environ.get("DMACTL_NO_SKIPS"):
        reason = str(report.longrepr)
        if "shared" not in reason:  # outside data is used only where it is present
            report.outcome, report.longrepr = "failed", f"skipped, which CI forbids: {reason}"
    return report
