import pytest

from tests.service.lab import SECTIONS
from tests.support import RunningDaemon


@pytest.fixture(scope="session")
def lab_daemon(tmp_path_factory):
    running = RunningDaemon(tmp_path_factory.mktemp("lab"), SECTIONS)
    yield running
    running.stop()


@pytest.fixture
def lab(lab_daemon):
    """The client of a small, shared daemon that is safe and has no learnt users."""
    client = lab_daemon.client
    client.safe()
    if names := list(client.learnt_users()):
        client.delete_learnt_users(names)
    return client
