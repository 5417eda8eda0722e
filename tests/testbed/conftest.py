from contextlib import ExitStack, closing

import pytest

from dmactl.testbed.backends.hardware import HardwareBackend
from dmactl.testbed.emulation import Emulation
from tests.testbed.benches import config_of


@pytest.fixture
def bench(tmp_path):
    """`bench(*boards, **keys)` gives an emulation and a backend on it, not yet opened."""
    with ExitStack() as stack:

        def build(*boards, **keys):
            emulation = stack.enter_context(Emulation(config_of(*boards, **keys), tmp_path))
            return emulation, stack.enter_context(closing(HardwareBackend(emulation.config)))

        yield build
