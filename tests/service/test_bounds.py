"""Queues, files, results and logs have bounds, and odd stored text breaks no later reply."""

import asyncio
import logging
import os
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import psutil
import pytest
import zmq

from dmactl import Client
from dmactl.config.service import Limits
from dmactl.errors import LimitError
from dmactl.service.control.calls import Call
from dmactl.service.control.turns import Turns
from dmactl.service.jobs.registry import Jobs
from dmactl.service.system.logs import ImpatientHandler
from dmactl.service.transport import jsonrpc
from dmactl.service.transport.events import Events
from dmactl.service.transport.peers import MOST_UNREAD_MB, Peers
from tests.support import SMALL_APERTURE, RunningDaemon, send, wait_until

_SMALL_BOUNDS = """import resource, sys
if "serve" in sys.orig_argv:
    from dmactl.service import daemon
    from dmactl.service.storage import beams
    beams.MOST_WHOLE_MB, daemon._SETTLING_S = 0.002, 0
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
"""


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    """A daemon whose fixed bounds are quick to reach."""
    folder = tmp_path_factory.mktemp("tight")
    (folder / "sitecustomize.py").write_text(_SMALL_BOUNDS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        running = RunningDaemon(folder, {"aperture": SMALL_APERTURE})
    yield running
    running.stop()


def test_beams_too_large_for_one_reply_are_exported_in_parts(tight, tmp_path):
    client, names = tight.client, [f"part/{n}" for n in range(7)]
    for state, name in enumerate(names):
        client.save_beam(name, states=np.full((4, 6), state))
    with pytest.raises(LimitError, match="take a part"):
        client.call("beams.export", names=names[:4])
    assert client.export_beams(tmp_path / "all.csv") == names
    client.delete_beams("part/")
    client.import_beams(tmp_path / "all.csv")
    assert [client.apply_beam(name).states[0, 0] for name in names] == [*range(7)]
    client.save_beam("huge", states=np.zeros((4, 6), int), precoders=np.zeros((4, 100)))
    with pytest.raises(LimitError):
        client.export_beams(tmp_path / "huge.csv", "huge")


def test_leaked_connections_keep_nobody_from_sending_safe(tight):
    with ExitStack() as leaked:
        for _ in range(70):
            leaked.enter_context(Client(tight.endpoint, timeout_s=20)).status()
        assert leaked.enter_context(Client(tight.endpoint, timeout_s=20)).safe().precoders is None


def test_a_daemon_that_stays_up_starts_its_planner_and_decoder_unasked(tight):
    def workers():
        return sorted(each.cmdline()[-1] for each in psutil.Process(tight.process.pid).children())

    wait_until(lambda: workers() == ["decoder", "solver", "solver"])


def test_readings_too_large_for_a_command_are_refused_unread(tight):
    client, folder = tight.client, tight.config_path.parent / "state" / "readings"
    folder.mkdir(exist_ok=True)
    with (folder / "huge.jsonl").open("wb") as sparse:
        sparse.truncate(3 * 10**9)
    for method, key in (("readings", "readings"), ("fit", "readings"), ("measure", "resume")):
        with pytest.raises(LimitError, match="huge have 3000 MB"):
            client.call(f"calibration.{method}", **{key: "huge"})
    assert "3000 MB" in client.call("calibration.list")["readings"][0]["error"]
    (folder / "huge.jsonl").unlink()


def test_a_tables_odd_text_breaks_no_later_reply(tight):
    client, odd = tight.client, "a\ud800\0"
    table = replace(client.table(), origin=odd, notes={odd: [2**70, odd]})
    client.load_table(table)
    assert client.status()["table"]["origin"] == "a\\ud800\0"
    assert client.call("calibration.table")["notes"] == {"a\\ud800\0": [str(2**70), "a\\ud800\0"]}
    assert client.table().notes == table.notes
    assert client.history_entry(client.current().generation)["command"] == "calibration.load"


def test_small_replies_count_towards_what_stalled_clients_may_hold(caplog):
    reply, context = bytes(30_000), zmq.Context.instance()
    with ExitStack() as stack:
        server = stack.enter_context(context.socket(zmq.ROUTER))
        peers = stack.enter_context(closing(Peers(server)))
        server.linger, port = 0, server.bind_to_random_port("tcp://127.0.0.1")
        for _ in range(2 * MOST_UNREAD_MB * 10**6 // (900 * len(reply))):
            stalled = stack.enter_context(context.socket(zmq.DEALER))
            stalled.linger, stalled.rcvhwm, stalled.rcvbuf = 0, 1, 4096
            stalled.connect(f"tcp://127.0.0.1:{port}")
            send(stalled, 1, "status")
            address, request = server.recv_multipart(copy=False)
            peer = peers.sender_of(request)
            for _ in range(900):
                peers.send([address.bytes], reply, peer)
    assert "dropped a client" in caplog.text


def test_finished_jobs_with_huge_results_are_forgotten_sooner():
    async def kept(count, values):
        jobs = Jobs(Events(lambda body: None), Turns())
        for _ in range(count):
            job = jobs.start(Call("fit", "ana"), lambda job: asyncio.sleep(0, np.empty(values)))
            await asyncio.wait([job.call.task])
        assert jobs.kept()[-1] is job
        return len(jobs.kept())

    assert (asyncio.run(kept(40, 1)), asyncio.run(kept(5, 4_000_000))) == (32, 2)


def test_a_log_that_nobody_reads_loses_lines_and_says_so():
    reading, writing = os.pipe()
    handler = ImpatientHandler(writing)
    for _ in range(200):
        handler.emit(logging.makeLogRecord({"msg": "x" * 999}))
    kept = os.read(reading, 2**20).count(b"\n")
    handler.emit(logging.makeLogRecord({"msg": "heard"}))
    assert os.read(reading, 999) == b"%d entries are lost, as nothing read this log\nheard\n" % (
        200 - kept
    )
    os.close(reading)
    os.close(writing)


@pytest.mark.parametrize("text", [b"[" * 40, b'\\"' + b"[" * 40, b"[" * 40 + b"\\n"])
def test_brackets_inside_text_are_no_nesting(text):
    assert len(jsonrpc.decode(b'["%s",[1]]' % text, Limits())) == 2
    with pytest.raises(LimitError, match="nested"):
        jsonrpc.decode(b'["%s",%s]' % (text, b"[" * 40 + b"]" * 40), Limits())
