import pytest

from dmactl.files.keys import KeyFolder
from tests.support import SMALL_APERTURE, RunningDaemon


@pytest.fixture(scope="session")
def small_daemon(tmp_path_factory):
    running = RunningDaemon(tmp_path_factory.mktemp("small"), {"aperture": SMALL_APERTURE})
    yield running
    running.stop()


@pytest.fixture(scope="session")
def keyed_daemon(tmp_path_factory):
    """Its endpoint, and a key file that it admits."""
    folder = tmp_path_factory.mktemp("keyed")
    KeyFolder(folder / "keys").add("bench", "control", folder / "bench.key")
    running = RunningDaemon(folder, {"aperture": SMALL_APERTURE, "access": {"keys_dir": "keys"}})
    yield running.endpoint, folder / "bench.key"
    running.stop()
