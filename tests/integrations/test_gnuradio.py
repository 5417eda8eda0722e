"""The precoder in real flowgraphs, under GNU Radio's own Python."""

import json
import os
import socket
import subprocess
import threading
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from benchmarks.radio.link import BLOCKS, GRCC, radio_python
from dmactl import Client
from dmactl_simulator import Layout, SimulatedAntenna
from tests.support import SMALL_APERTURE, run_cli, users_at

HERE = Path(__file__).parent
pytestmark = pytest.mark.skipif(GRCC is None, reason="needs GNU Radio (Debian: gnuradio)")


@contextmanager
def flowgraph(folder, **options):
    """Yields `reach(generation)`; afterwards also `spans`, `tags` and `log`."""
    folder.mkdir(exist_ok=True)
    options = {"streams": 2, "strips": 4, "timeout_s": 30} | options
    process = subprocess.Popen(
        [*radio_python(), "-B", HERE / "flowgraph.py", folder / "run.npz", json.dumps(options)],
        env=os.environ | {"PYTHONPATH": str(BLOCKS), "HOME": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )

    def reach(generation):
        print(generation, file=process.stdin, flush=True)
        while (line := process.stdout.readline()) != "reached\n":
            run.log += line
            assert line, run.log

    run = SimpleNamespace(reach=reach, log="")
    with process:
        try:
            yield run
            run.log += process.communicate(timeout=120)[0]
        finally:
            process.kill()
    assert process.returncode == 0, run.log
    with np.load(folder / "run.npz") as saved:
        sent, strips, tags = saved["sent"], saved["strips"], json.loads(str(saved["tags"]))
    assert all(sorted(each) == sorted(tags[0]) for each in tags)
    run.tags = sorted(tags[0])
    marks = [(offset, value) for offset, key, value in run.tags if key == "dmactl_generation"]
    assert marks[0][0] == 0
    run.spans = [
        SimpleNamespace(generation=generation, sent=sent[:, start:end], strips=strips[:, start:end])
        for (start, generation), (end, _) in pairwise([*marks, (None, None)])
    ]


def sinr_db_from_samples(span, solution):
    """Through the simulator's antenna and room, with noise, to a one-tap receiver at each user."""
    layout = Layout(**solution.aperture.model_dump())
    antenna = SimulatedAntenna(layout, 256)
    antenna.set_codes(solution.states)
    random, estimates_db = np.random.default_rng(1), []
    for user, sent in zip(solution.users, span.sent, strict=False):
        theta = np.radians(user["theta_deg"])
        paths = layout.paths_to(user["range_m"] * np.array([np.sin(theta), 0, np.cos(theta)]))
        noise = (
            [1, 1j] @ random.normal(0, 0.5**0.5, (2, sent.size)) * 10 ** (user["noise_dbm"] / 20)
        )
        heard = antenna.receive(paths[None], span.strips)[0] + noise
        gain = np.vdot(sent, heard) / sent.size
        estimates_db.append(10 * np.log10(abs(gain) ** 2 / np.var(heard - gain * sent)))
    return estimates_db


def test_each_users_sinr_in_the_samples_is_the_daemons(client, tmp_path):
    three = [*users_at(-35, sinr_db=10), *users_at(5, sinr_db=20), *users_at(12, sinr_db=30)]
    solutions = [client.reconfigure(three)]
    with flowgraph(tmp_path, endpoint=client.endpoint, streams=3, strips=16) as run:
        run.reach(solutions[0].generation)
        for change in (lambda: client.reconfigure(users_at(40, -10, sinr_db=25)), client.safe):
            solutions.append(change())
            run.reach(solutions[-1].generation)
    *before, first, second, safe = run.spans
    assert [span.generation for span in (first, second, safe)] == [s.generation for s in solutions]
    assert not any(span.strips.any() for span in (*before, safe))
    for span, solution in zip((first, second), solutions, strict=False):
        # Every sample from one tag to the next, so the switch falls exactly on the tag.
        expected = solution.precoders @ span.sent[: len(solution.users)]
        np.testing.assert_allclose(span.strips, expected, atol=1e-5 * np.abs(expected).max())
        estimates_db = sinr_db_from_samples(span, solution)
        print(span.sent.shape[1], "samples:", estimates_db - solution.sinr_db)
        assert estimates_db == pytest.approx(solution.sinr_db, abs=0.2)
    assert run.tags.count([7, "burst", 1]) == 1


@pytest.mark.slow
def test_each_subcarrier_gets_its_own_precoders_in_either_order(small_daemon, tmp_path):
    solution = small_daemon.client.reconfigure(users_at(20), offsets_hz=np.linspace(-4e8, 4e8, 9))
    script = f"""
import time
from dmactl_precoder import Precoder
from gnuradio import blocks, gr
for shifted in (True, False):
    bins = dict(fft_size=5, sample_rate_hz=1e9, shifted=shifted, timeout_s=30)
    graph, precoder = gr.top_block(), Precoder(1, 4, {small_daemon.endpoint!r}, **bins)
    graph.connect(blocks.vector_source_c([1] * 5, True, 5), precoder)
    for feed in range(4):
        graph.connect((precoder, feed), probe := blocks.probe_signal_vc(5))
    graph.start()
    while not all(probe.level()):
        time.sleep(0.01)
    graph.stop(); graph.wait(); print(*probe.level())
"""
    place = {"env": os.environ | {"PYTHONPATH": str(BLOCKS), "HOME": str(tmp_path)}, "timeout": 240}
    printed = subprocess.check_output([*radio_python(), "-Bc", script], text=True, **place)
    bins_hz = 2e8 * np.array([-2, -1, 0, 1, 2, 0, 1, 2, -2, -1])
    expected = solution.precoders_at(bins_hz)[:, 3, 0]
    np.testing.assert_allclose([*map(complex, printed.split())], expected, rtol=1e-5)


@pytest.mark.slow
def test_silent_while_the_daemon_is_gone_and_back_when_it_returns(start_daemon, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as finder:
        service = {"commands": f"tcp://127.0.0.1:{finder.getsockname()[1]}"}
    daemon = start_daemon(aperture=SMALL_APERTURE, service=service)
    solution = daemon.client.reconfigure(users_at(-30, 30))
    options = {"endpoint": daemon.endpoint, "timeout_s": 0.5}
    with (
        flowgraph(tmp_path / "silent", scale=0.5, **options) as run,
        flowgraph(tmp_path / "holding", hold=True, streams=1, **options) as held,
    ):
        held.reach(solution.generation)
        run.reach(solution.generation)
        daemon.process.kill()
        run.reach(-1)
        held.reach(solution.generation)
        start_daemon(aperture=SMALL_APERTURE, service=service)
        run.reach(solution.generation)
    assert {span.strips.any() for span in run.spans if span.generation == -1} == {False}
    last = [span for span in run.spans if span.generation != -1][-1]
    np.testing.assert_allclose(last.strips, 0.5 * solution.precoders @ last.sent, atol=1e-5)
    assert "silent until it is back" in run.log
    assert [span.generation for span in held.spans] in ([-1, 1], [1])
    kept = held.spans[-1]
    np.testing.assert_allclose(kept.strips, solution.precoders[:, :1] @ kept.sent, atol=1e-5)
    assert "holding" in held.log and "only the first 1 have an input" in held.log


@contextmanager
def lossy_relay(daemon):
    """The daemon as seen through a link that loses every `applied` event. Yields its endpoint."""
    done = threading.Event()
    with zmq.Context() as context:
        commands, outgoing, incoming = map(context.socket, (zmq.REP, zmq.PUB, zmq.SUB))
        for each in (commands, outgoing):
            each.bind("tcp://127.0.0.1:*")
        endpoint, events = commands.last_endpoint.decode(), outgoing.last_endpoint.decode()
        incoming.subscribe(b"")
        incoming.connect(daemon.events_endpoint)

        def relay():
            while not done.is_set():
                ready, _, _ = zmq.select([commands, incoming], [], [], 0.05)
                if commands in ready:
                    result = daemon.client.call(commands.recv_json()["method"])
                    commands.send_json({"result": result | {"events": events}})
                if incoming in ready and (event := incoming.recv_json())["kind"] != "applied":
                    outgoing.send_json(event)

        thread = threading.Thread(target=relay)
        thread.start()
        try:
            yield endpoint
        finally:
            done.set()
            thread.join()
            context.destroy(linger=0)


@pytest.mark.slow
def test_it_catches_up_after_missed_events(small_daemon, tmp_path):
    with lossy_relay(small_daemon) as endpoint, flowgraph(tmp_path, endpoint=endpoint) as run:
        run.reach(small_daemon.client.safe().generation)
        solution = small_daemon.client.reconfigure(users_at(-30, 30))
        run.reach(solution.generation)
    last = run.spans[-1]
    np.testing.assert_allclose(last.strips, solution.precoders @ last.sent, atol=1e-5)


@pytest.mark.slow
def test_companion_builds_a_flowgraph_that_runs_with_a_key(keyed_daemon, tmp_path):
    endpoint, key = keyed_daemon
    with Client(endpoint, key=key) as client:
        precoders = client.apply(np.zeros((4, 6)), [[0.1], [0.2j], [0.3], [-0.4j]]).precoders
    assert run_cli("files", "gnuradio", "--output", tmp_path / ".grc_gnuradio").returncode == 0
    text = (HERE / "companion.grc").read_text().replace("ENDPOINT", endpoint)
    (tmp_path / "companion.grc").write_text(text.replace("KEY", str(key)))
    place = {"cwd": tmp_path, "env": os.environ | {"HOME": str(tmp_path)}, "timeout": 240}
    subprocess.run([GRCC, "companion.grc"], check=True, **place)
    script = (
        "import companion, time; graph = companion.companion(); graph.start()\n"
        "while not graph.probe.level(): time.sleep(0.01)\n"
        "print(graph.probe.level()); graph.stop(); graph.wait()"
    )
    level = subprocess.check_output([*radio_python(), "-c", script], text=True, **place)
    assert complex(level.split()[-1]) == pytest.approx(precoders[3, 0])
