"""Fixtures that start real daemons on fresh endpoints, and the order of a parallel run."""

import fcntl
import gc
import os
from functools import cache
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from dmactl import Client
from tests.support import ROOT, RunningDaemon

gc.set_threshold(50_000)  # looking for garbage as often as Python likes slows every import
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

IS_ONE_OF_SEVERAL = "PYTEST_XDIST_WORKER" in os.environ
MOSTLY_WITHOUT_KERNELS = {"calibration", "drivers", "fileio", "learning", "simulator", "testbed"}


def needs_kernels(item):
    """A wrong guess costs only time."""
    folder = item.path.relative_to(ROOT / "tests").parts[0]
    names = {*vars(item.module), *item.fixturenames}
    return folder not in MOSTLY_WITHOUT_KERNELS or names & {"Solver", "start_daemon", "client"}


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """In a clean clone the first worker compiles the kernels, while the others do without."""
    if IS_ONE_OF_SEVERAL:
        waiting = [item.path for item in items if needs_kernels(item)]
        first, later = waiting[:1], set(waiting)
        items.sort(key=lambda item: (item.path not in first, item.path in later))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if IS_ONE_OF_SEVERAL and needs_kernels(item):
        compile_kernels()


@cache
def compile_kernels():
    """Once, and not in every process that finds them missing."""
    from dmactl import Solver
    from tests.coupled import COUPLED, coupled_table

    with Path(__file__).open() as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        Solver(COUPLED, coupled_table()).warm_up()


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
