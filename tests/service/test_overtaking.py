"""A `safe` that comes after a change is recorded, but before it is announced."""

import asyncio
from contextlib import closing

import numpy as np

from dmactl.config import Config
from dmactl.model.schema import parse
from dmactl.service.control.calls import Call
from dmactl.service.control.controller import Controller
from dmactl.service.storage.store import Store
from dmactl.service.transport.events import Events
from dmactl.solution import Solution
from dmactl.testbed.antenna import configured_table
from dmactl.testbed.backends import make_backend
from tests.support import SMALL_APERTURE, wait_until


def test_the_history_then_has_no_precoders_either(tmp_path):
    async def scene(store):
        config = parse(Config, {"aperture": SMALL_APERTURE})
        table = configured_table(config)
        backend, events = make_backend(config, table), Events(lambda text: None)
        controller = Controller(config, table, backend, store, events)
        await controller.start()
        solution = Solution(states=np.ones((4, 6), int), precoders=np.ones((4, 1), complex))
        writing = asyncio.ensure_future(controller.commit(Call("apply", "ana"), solution))
        await asyncio.sleep(0)
        # The loop stands still meanwhile, so the commit cannot go on to announce it.
        wait_until(lambda: controller.history.latest().solution.precoders is not None)
        with controller.withdrawing(Call("safe", "bo")):
            reply = await writing
        await controller.close()
        return reply, controller.history.get(reply.generation).solution

    with closing(Store(tmp_path, fsync=False)) as store:
        reply, recorded = asyncio.run(scene(store))
    assert (reply.precoders, recorded.precoders) == (None, None)
    assert recorded.warnings == reply.warnings != []
