from contextlib import ExitStack, closing

import pytest

from dmactl.emulation import Emulation
from dmactl.service.backends.hardware import HardwareBackend
from tests.hardware.benches import config_of


@pytest.fixture
def bench(tmp_path):
    """`bench(*boards, **keys)` gives an emulation and a backend on it, not yet opened."""
    with ExitStack() as stack:

        def build(*boards, **keys):
            emulation = stack.enter_context(Emulation(config_of(*boards, **keys), tmp_path))
            return emulation, stack.enter_context(closing(HardwareBackend(emulation.config)))

        yield build
