"""Flowgraphs that answer the daemon by themselves, under GNU Radio's own Python."""

import os
import subprocess

import numpy as np
import pytest

from benchmarks.radio.link import GRCC, radio_python, running_link, sinr_db
from dmactl import Client
from dmactl.errors import CancelledError
from dmactl.files.keys import KeyFolder
from dmactl_calibration.readings import readings_from_bytes
from tests.service.lab import APERTURE, DESK_M, DOOR_M, Radios
from tests.support import ROOT, RunningDaemon, run_cli, wait_until

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(GRCC is None, reason="needs GNU Radio (Debian: gnuradio)"),
]
PLACES_M = {"desk": DESK_M, "door": DOOR_M, "shelf": [-0.2, 0.2, 0.4], "window": [0.1, -0.3, 0.3]}
OWN = {"source": "receiver", "wait_s": 200}


def receivers(*names):
    return [{"name": name, "position_m": PLACES_M[name]} for name in names]


@pytest.fixture(scope="module")
def chamber(tmp_path_factory):
    """An empty room, whose channel `Radios` knows. Yields a client, and its key file."""
    folder = tmp_path_factory.mktemp("chamber")
    KeyFolder(folder / "keys").add("bench", "control", key := folder / "bench.key")
    sections = {"aperture": APERTURE, "backend": {"receivers": receivers("desk", "door")}}
    running = RunningDaemon(folder, sections | {"access": {"keys_dir": "keys"}})
    with Client(running.endpoint, key=key) as client:
        yield client, str(key)
    running.stop()


def test_four_users_get_their_targets_on_every_subcarrier_of_a_room(start_daemon, tmp_path):
    """A small form of `benchmarks.radio`."""
    backend = {"profile": "realistic", "room": {}, "receivers": receivers(*PLACES_M)}
    client = start_daemon(aperture={"strips": 6, "elements_per_strip": 4}, backend=backend).client
    names, tones_hz = list(PLACES_M), np.linspace(-50.4e6, 50.4e6, 24)
    options = {"sent_scale": 0.2, "heard_scale": 3000, "pilots": 300}
    with running_link(tmp_path, client.endpoint, 6, names, **options) as link:
        client.sound(names=names, offsets_hz=tones_hz, patterns=10, **OWN)
        sounded = client.reconfigure([{"learnt": name, "sinr_db": 25} for name in names])
        assert client.measure().measured_sinr_db.min() < 20  # the antenna is not calibrated
        loop = client.close_loop(**OWN)
        assert loop.converged and loop.generation > sounded.generation
        symbols = link.equalised(loop.generation, periods=1)
    assert sinr_db(*symbols) == pytest.approx([25] * 4, abs=0.5)
    assert sinr_db(*symbols, axis=1).min() > 23  # 249 symbols spread by 0.3 dB


def test_late_samples_on_another_carrier_still_count_for_their_own_pattern(chamber, tmp_path):
    client, key = chamber
    # Eight frames that were heard under the last pattern are always still on their way.
    radios = {"heard_delay": 100_001, "offset_hz": 3e5, "key": key}
    with running_link(tmp_path, client.endpoint, 4, ["door", "desk"], **radios):
        with pytest.raises(CancelledError, match=r"'desk' is -(300|299)... Hz off the carrier"):
            client.sound(names=["desk"], **OWN)
        with pytest.raises(CancelledError, match=r"the flowgraph has \['door', 'desk'\]"):
            client.sound(names=["attic"], **OWN)
        client.sound(names=["desk", "door"], patterns=10, shared_clock=False, drive_mw=100, **OWN)
    client.reconfigure([{"learnt": name, "sinr_db": 25} for name in ("desk", "door")])
    assert client.measure().measured_sinr_db == pytest.approx([25, 25], abs=0.3)


def test_pilots_displace_data_and_stop_at_safe_and_a_null_is_read_as_faint(chamber, tmp_path):
    client, key = chamber

    def levels_db(generation):
        """Of the quietest and the loudest stretch, over the noise."""
        power_mw = np.abs(link.samples(generation, 20_000)[0].reshape(-1, 200)) ** 2
        return np.sort(10 * np.log10(power_mw.mean(axis=1)) + 75)[[0, -1]]

    with running_link(tmp_path, client.endpoint, 4, ["desk"], key=key, sent_delay=9000) as link:
        serving = client.reconfigure({"position_m": DESK_M, "sinr_db": 30})
        watching = client._control("close_loop", watch_s=1000, **OWN)["job"]
        wait_until(lambda: client.call("job.status", job=watching)["result"]["converged"])
        assert levels_db(serving.generation) == pytest.approx([30, 30], abs=3)  # data is back
        with client.lease("not the flowgraph"):  # so the reading stays wanted
            client._control("close_loop", **OWN)
            wait_until(lambda: "leased to 'not the flowgraph'" in link.log())
            assert levels_db(serving.generation) == pytest.approx([1, 30], abs=2)
            assert levels_db(client.safe().generation) == pytest.approx([1, 1], abs=2)
        client.save_beam("sweep/1", serving)
        client.save_beam("sweep/2", states=serving.states, precoders=1e-4 * serving.precoders)
        served_dbm, faint_dbm = client.sweep_beams("sweep/", **OWN).power_dbm
        assert served_dbm == pytest.approx(-45, abs=0.05) and faint_dbm < -90
        assert "reading 2 is too weak to find" in link.log()


def test_the_example_calibrates_from_the_command_line_with_a_key_and_a_lease(
    chamber, tmp_path, monkeypatch
):
    client, key = chamber
    assert run_cli("files", "gnuradio", "--output", tmp_path / ".grc_gnuradio").returncode == 0
    place = {"cwd": tmp_path, "env": os.environ | {"HOME": str(tmp_path)}}
    example = ROOT / "examples" / "gnuradio" / "link.grc"
    subprocess.run([GRCC, "-o", tmp_path, example], check=True, timeout=240, **place)
    options = ["--endpoint", client.endpoint, "--key", key]
    probes = ["--probe-position-m", ",".join(map(str, DESK_M)), "--readings-per-element", 3]
    with client.lease("example"):
        monkeypatch.setenv("DMACTL_KEY", key)
        monkeypatch.setenv("DMACTL_LEASE", client._lease)
        command = [*radio_python(), "link.py", *options, "--lease", client._lease]
        with subprocess.Popen(command, **place) as flowgraph:
            try:
                own = ["--source", "receiver", "--drive-mw", 10, "--connect", client.endpoint]
                done = run_cli("calibration", "measure", *probes, *own)
            finally:
                flowgraph.kill()
    assert done.returncode == 0, done.stderr
    readings = readings_from_bytes(client.call("calibration.readings")["content"].encode())
    true = np.array([*map(Radios([DESK_M], levels=256).gains, readings.plan.states)])
    np.testing.assert_allclose(readings.gains, true, atol=3e-3 * np.abs(true).max())
