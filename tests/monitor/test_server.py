"""The monitor over HTTP, with a real daemon behind it."""

import base64
import json
import socket
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from tests.monitor.support import RunningMonitor
from tests.support import run_cli, users_at, wait_until

MOVE = {"user": 0, "x_m": 0.3, "z_m": 0.9}


def frame_of(monitor, solution):
    def newest():
        frame = monitor.frame()
        return frame["solution"]["generation"] == solution.generation and frame

    return wait_until(newest)


def metrics_of(monitor):
    from prometheus_client.parser import text_string_to_metric_families

    families = text_string_to_metric_families(monitor.request("/metrics")[1])
    samples = [sample for family in families for sample in family.samples]
    return {(each.name, *each.labels.values()): each.value for each in samples}


def test_the_field_has_each_users_power_where_it_stands(monitor, client):
    frame = frame_of(monitor, client.reconfigure(users_at(-30, 20)))
    room = frame["room"]
    levels = np.frombuffer(base64.b64decode(room["levels"]), np.uint8)
    power_dbm = np.interp(levels, (0, 255), (room["bottom_dbm"], room["top_dbm"]))
    power_dbm = power_dbm.reshape(2, room["rows"], room["columns"])
    for user, (x_m, _, z_m) in enumerate(frame["places_m"]):
        row, column = np.array([z_m, x_m + room["depth_m"]]) / room["depth_m"] * room["rows"]
        assert power_dbm[user, int(row), int(column)] == pytest.approx(-75 + 20, abs=1)
        assert power_dbm[1 - user, int(row), int(column)] < -70


def test_metrics_keep_predicted_and_measured_apart(monitor, client):
    name = 'a "b"\n} 1'
    users = [users_at(10)[0] | {"name": name}]
    solution, measured_db = client.reconfigure(users), client.measure().measured_sinr_db[0]
    wait_until(lambda: measured_db in metrics_of(monitor).values())
    metrics = metrics_of(monitor)
    assert all(key[0].startswith("dmactl_") for key in metrics)
    assert metrics["dmactl_up",] == metrics["dmactl_link_up", "simulator"] == 1
    assert metrics["dmactl_radiated_power_watts",] == solution.radiated_power_mw / 1e3
    by_name = {key[0]: value for key, value in metrics.items() if name in key}
    assert by_name == {
        "dmactl_sinr_target_db": 20,
        "dmactl_sinr_predicted_db": solution.sinr_db[0],
        "dmactl_sinr_measured_db": measured_db,
    }
    # What a trim was given describes the precoders before it.
    trimmed = client.trim(client.measure().received / 2)
    assert frame_of(monitor, trimmed)["measured"]["generation"] == solution.generation
    assert "dmactl_sinr_measured_db" not in {key[0] for key in metrics_of(monitor)}


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example"},
        {"Host": "localhost.other.example:80"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_other_sites_are_refused(monitor, client, headers):
    generation = client.current().generation
    for path, body in (("/", None), ("/metrics", None), ("/page/frame", None), ("/page/safe", {})):
        assert monitor.request(path, body, **headers)[0] == 403
    assert client.current().generation == generation


def test_its_own_names_are_accepted_but_not_a_form(monitor):
    for host in ("localhost:9", "[::1]:9", "Bench.example"):
        assert monitor.request("/", Host=host, Origin=f"http://{host}")[0] == 200
    assert monitor.request("/page/safe", {}, **{"Content-Type": "text/plain"})[0] == 403


def test_a_move_keeps_everything_else(monitor, client):
    users = [{"position_m": [0, 0.1, 1], "sinr_db": 12, "noise_dbm": -80}, *users_at(-40)]
    before = client.reconfigure(users, method="lceh")
    assert monitor.request("/page/move", MOVE)[0] == 200
    after = client.current()
    assert after.users == [users[0] | {"position_m": [0.3, 0.1, 0.9]}, before.users[1]]
    assert after.method == "lceh"


def test_a_move_that_cannot_be_made_says_why_and_changes_nothing(monitor, client):
    def refusal(body):
        generation = client.current().generation
        status, text = monitor.request("/page/move", body)
        assert 400 <= status < 500 and client.current().generation == generation
        return json.loads(text)["error"]

    assert "no longer being served" in refusal(MOVE)
    served = client.reconfigure(users_at(-30))
    assert "z_m" in refusal(MOVE | {"z_m": -1})
    assert "not valid JSON" in refusal(b"{")
    assert "too long" in refusal(b" " * 2000)
    with client.lease("the night run"):
        assert "the night run" in refusal(MOVE)
    measured = {"channel": served.aperture.channel([0.5, 0, 1]), "sinr_db": 9}
    client.reconfigure([*users_at(-30), measured])
    assert "measured channel" in refusal(MOVE)


def test_many_streams_make_a_coarser_picture_and_not_a_larger_one(monitor, client):
    served = client.current()
    frame = frame_of(monitor, client.apply(served.states, np.ones((served.aperture.feeds, 128))))
    room = frame["room"]
    assert len(base64.b64decode(room["levels"])) == 128 * room["rows"] * room["columns"] <= 10**6


def test_waiting_moves_have_a_limit_and_safe_passes_them(monitor, client):
    users = users_at(-30, 20)
    client.reconfigure(users)
    with ThreadPoolExecutor(18) as pool:
        solving = pool.submit(client.reconfigure, users, budget_ms=500e3)
        wait_until(lambda: client.status()["queued"])
        moves = [pool.submit(monitor.request, "/page/move", MOVE) for _ in range(17)]
        first = next(as_completed(moves)).result()
        assert monitor.request("/page/safe", {})[0] == 200
    assert "16 moves are already waiting" in first[1]
    assert solving.exception().kind == "cancelled"
    assert client.current().precoders is None


def test_stalled_browsers_hold_up_nobody_and_add_no_subscriber(monitor, client, shared_daemon):
    def links_to(endpoint):
        links = psutil.Process(monitor.process.pid).net_connections("tcp")
        return sum(endpoint.endswith(f":{link.raddr.port}") for link in links if link.raddr)

    frame_of(monitor, client.current())
    command_links = links_to(shared_daemon.endpoint)
    with ExitStack() as stack:
        for _ in range(10):
            stalled = stack.enter_context(socket.socket())
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            stalled.connect(("127.0.0.1", monitor.port))
            stalled.sendall(b"GET /page/frame HTTP/1.1\r\nHost: localhost\r\n\r\n" * 60)
        for angle in range(20):
            solution = client.reconfigure(users_at(angle, -40))
        changes = frame_of(monitor, solution)["changes"]
        assert [each["generation"] for each in changes] == [
            solution.generation - n for n in range(10)
        ]
        assert links_to(shared_daemon.events_endpoint) == 1
        assert links_to(shared_daemon.endpoint) <= command_links


def test_what_stops_it_starting_is_explained(monitor):
    assert "SSH tunnel" in run_cli("monitor", "--host", "0.0.0.0", "--allow-control").stderr
    assert "another --host or --port" in run_cli("monitor", "--port", monitor.port).stderr


def test_the_demos_users_move_and_it_leaves_nothing_behind():
    with RunningMonitor("demo", "--live", "--no-browser") as demo:
        first = wait_until(lambda: demo.frame()["places_m"])
        wait_until(lambda: (frame := demo.frame())["measured"] and frame["places_m"] != first)
        children = psutil.Process(demo.process.pid).children()
    assert children and not any(child.is_running() for child in children)
