"""The MATLAB client against the real daemon, in GNU Octave."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
import zmq

from tests.support import FIXTURES, ROOT, raw_request, run_cli

CLIENT = ROOT / "dmactl" / "integrations" / "matlab"
JEROMQ = Path("/usr/share/java/jeromq.jar")


def octave(script):
    return ["octave", "--no-window-system", "--quiet", "--norc", "--no-history", "--eval", script]


def printed(script):
    done = subprocess.run(octave(script), capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.fixture(scope="module")
def _with_octave():
    if not shutil.which("octave") or printed("disp(numel(pkg('list', 'zeromq')))") != ["1"]:
        pytest.skip("needs GNU Octave and its zeromq package (Debian: octave, octave-zeromq)")


@pytest.mark.slow
@pytest.mark.usefixtures("_with_octave")
@pytest.mark.parametrize("transport", ["zeromq", "jeromq"])
def test_the_client_in_octave(small_daemon, transport):
    if transport == "jeromq" and not (
        JEROMQ.exists() and Path("/usr/lib/jvm/default-java").exists()
    ):
        pytest.skip("needs JeroMQ and Java (Debian: libjeromq-java, default-jre-headless)")
    with zmq.Context() as context, context.socket(zmq.REP) as late:
        late.linger, late.rcvtimeo = 0, 120_000
        with context.socket(zmq.REP) as finder:
            late_endpoint = f"tcp://127.0.0.1:{finder.bind_to_random_port('tcp://127.0.0.1')}"
        script = (
            f"addpath('{CLIENT}'); endpoint = '{small_daemon.endpoint}'; "
            f"late_endpoint = '{late_endpoint}'; transport = '{transport}'; "
            + f"javaaddpath('{JEROMQ}'); " * (transport == "jeromq")
            + f"source('{Path(__file__).with_name('client_checks.m')}')"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(octave(script), **pipes) as process:
            try:
                assert process.stdout.readline() == "dmactl:timeout\n"
                late.bind(late_endpoint)
                while late.poll(400):
                    assert late.recv_json()["method"] != "apply", "it was delivered late"
                    late.send_json({"result": None})
                process.stdin.close()
                while (method := late.recv_json()["method"]) != "status":
                    assert method != "apply", "it was delivered late"
                    late.send_json({"result": None})
                late.send_json({"result": method})
                assert process.stdout.readline() == "passed\n"
                assert process.wait(120) == 0
            finally:
                process.kill()


@pytest.mark.usefixtures("_with_octave")
def test_a_key_admits_octave_and_it_exits_after_a_refusal(keyed_daemon):
    endpoint, key = keyed_daemon
    script = (
        f"addpath('{CLIENT}'); disp(DmactlClient('{endpoint}', 'Key', '{key}').safe().delivery)"
    )
    script += (
        f"; try, DmactlClient('{endpoint}', 'TimeoutS', 0.2).safe(); "
        "catch failure, disp(failure.identifier), end"
    )
    assert printed(script) == ["acknowledged", "dmactl:timeout"]


@pytest.mark.usefixtures("_with_octave")
def test_a_saved_solution_loads_as_plain_variables():
    script = (
        f"s = load('{FIXTURES / 'solution_v1.mat'}'); disp(class(s.states));"
        "disp(s.users{1}.name);"
        "printf('%d ', size(s.precoders), iscomplex(s.precoders), s.aperture.strips, s.sinr_db)"
    )
    kind, name, *numbers = printed(script)
    assert (kind, name) == ("double", "desk")
    assert [*map(float, numbers)] == pytest.approx([4, 2, 1, 4, 20, 15])


def test_the_daemon_takes_json_as_matlab_writes_it(small_daemon):
    """Bare lists of one, flat columns, [] for what is unset, and exponents in whole numbers."""
    requests = [
        '"method":"status","params":[]',
        '"method":"plan","params":{"seed":1.0E+6,"users":{"range_m":1,"theta_deg":0,"sinr_db":9,'
        '"position_m":[],"name":[]}}',
        f'"method":"apply","params":{{"states":{json.dumps([[1] * 6] * 4)},'
        '"precoders":{"re":[1E-5,0,0,0],"im":[0,0,0,-0]}}',
    ]
    bodies = [f'{{"jsonrpc":"2.0","id":1,{request}}}'.encode() for request in requests]
    status, plan, applied = (raw_request(small_daemon.endpoint, body)["result"] for body in bodies)
    assert status["backend"] == "simulator"
    assert plan["sinr_db"] == pytest.approx([9])
    assert applied["precoders"]["re"] == [[1e-5], [0], [0], [0]]


def test_the_command_line_names_the_folder():
    assert Path(run_cli("files", "matlab").stdout.strip(), "DmactlClient.m").is_file()
