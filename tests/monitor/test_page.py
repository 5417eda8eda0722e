"""The page in headless Chromium."""

import socket

import numpy as np
import pytest

from dmactl import CalibrationTable, Client
from dmactl.files.keys import KeyFolder
from dmactl.testbed.emulation import Emulation
from tests.monitor.support import CHROMIUM, DRIVER, RunningMonitor, set_size, start_chromium
from tests.support import SMALL_APERTURE, users_at, wait_until
from tests.testbed import benches

webdriver = pytest.importorskip("selenium.webdriver", reason="needs selenium (the extra `test`)")
pytestmark = pytest.mark.slow
MARKUP = '<img src=x onerror="document.title=1">' + "W" * 100


@pytest.fixture(scope="module")
def browser():
    if not (CHROMIUM and DRIVER):
        pytest.skip("needs Chromium (Debian: chromium, chromium-driver)")
    with start_chromium() as started:
        yield started


@pytest.fixture
def page(browser, monitor, client):
    """Open on two users."""
    set_size(browser, 1360, 960)
    browser.get(monitor.url)
    browser.get_log("browser")
    show(browser, client.reconfigure(users_at(-30, 25)))
    yield browser
    assert [entry for entry in browser.get_log("browser") if entry["source"] != "network"] == []
    browser.get("about:blank")


def find(page, selector):
    return page.find_element("css selector", selector)


def texts(page, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
    return page.execute_script(script, selector)


def show(page, solution):
    wait_until(lambda: texts(page, "#generation") == [str(solution.generation)])


def colour_under(page, user):
    return page.execute_script(
        """const field = document.getElementById("field"), box = field.getBoundingClientRect();
        const at = document.querySelectorAll(".marker")[arguments[0]].getBoundingClientRect();
        const x = (at.x + at.width / 2 - box.x) / box.width * field.width;
        const y = (at.y + at.height / 2 - box.y) / box.height * field.height;
        return [...field.getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3)];""",
        user,
    )


def test_it_shows_the_daemons_figures_and_each_beam_on_its_user(page, client, monitor):
    solution = client.current()
    assert texts(page, "#sinr td.number") == ["20.0", "20.0", "–"] * 2
    assert texts(page, "#gap") == [f"{solution.gap_to_bound_db:.2f} dB"]
    assert texts(page, "#links .lamp") == ["simulator up"]
    (red, _, blue), (other_red, _, other_blue) = colour_under(page, 0), colour_under(page, 1)
    assert blue > max(2 * red, 60) and other_red > max(2 * other_blue, 60)
    find(page, "#sinr button").send_keys(webdriver.Keys.ENTER)
    assert max(colour_under(page, 1)) < 40

    louder = [user | {"noise_dbm": -72} for user in solution.users]
    client.trim(client.measure().received, users=louder)
    wait_until(lambda: len(texts(page, "#sinr td.short.old")) == 2)
    job = client.call("close_loop", source="receiver")["job"]
    wait_until(lambda: "close_loop" in find(page, "#jobs").text)
    client.cancel_job(job)
    wait_until(lambda: texts(page, "#jobs") == ["None"])
    loaded = page.execute_script("return performance.getEntriesByType('resource').map(e => e.name)")
    assert loaded and all(url.startswith(monitor.url) for url in loaded)


def test_names_stay_text_and_fit_a_narrow_screen(page, client):
    with Client(client.endpoint, name=MARKUP) as named, named.lease(MARKUP):
        show(page, named.reconfigure([users_at(60)[0] | {"name": MARKUP}]))
        wait_until(lambda: MARKUP in texts(page, "#lease")[0])
        for selector in (".marker", "#sinr button", "#changes tr"):
            assert MARKUP in texts(page, selector)[0]
        assert texts(page, "img") == []
        for width in (1360, 800, 340):
            set_size(page, width, 700)
            assert page.execute_script("return document.documentElement.scrollWidth") <= width
            cut_off = "return [...document.querySelectorAll('#changes td, #lease')]"
            assert not page.execute_script(f"{cut_off}.some((e) => e.scrollWidth > e.clientWidth)")


def test_dragging_and_the_keyboard_move_the_beam(page, client):
    marker = find(page, ".marker")
    metres_a_pixel = (
        float(texts(page, "#ring-labels span")[-1][:-2]) / find(page, "#room").rect["height"]
    )
    drag = webdriver.ActionChains(page, duration=20).click_and_hold(marker)
    drag.move_by_offset(30, 20).move_by_offset(30, 20).release().perform()
    x_m, z_m = -0.5 + 60 * metres_a_pixel, 0.75**0.5 - 40 * metres_a_pixel

    def reaches(x_m, z_m):
        place = pytest.approx([x_m, 0, z_m], abs=0.005)
        wait_until(lambda: client.current().users[0].get("position_m") == place)

    reaches(x_m, z_m)
    show(page, client.current())
    red, _, blue = colour_under(page, 0)
    assert blue > max(2 * red, 60)
    marker.send_keys(webdriver.Keys.ARROW_UP * 3)
    reaches(x_m, z_m + 0.06 * metres_a_pixel * find(page, "#room").rect["height"])
    assert page.switch_to.active_element == marker


def test_learnt_users_are_marked_as_estimates_and_the_one_beside_them_moves(page, client, monitor):
    aperture, places_m = client.current().aperture, {"near": [0.02, 0, 0.05], "far": [-6, 0, 6]}

    def receiver(solution):
        moments = CalibrationTable.ideal(256).weights(solution.states) * aperture.guide()
        return (aperture.channel(list(places_m.values())) * moments).sum(
            axis=-1
        ) @ solution.precoders

    client.sound(receiver, names=list(places_m))
    learnt = [{"learnt": name, "sinr_db": 10} for name in places_m]
    show(page, client.reconfigure([*learnt, *users_at(-5)]))
    near, far, given = page.find_elements("css selector", ".marker")
    assert texts(page, ".marker span") == ["≈ near", "≈ far", "user 2"]
    assert [each.get_attribute("data-kind") for each in (near, far)] == ["estimate", "direction"]
    assert "estimated θ -45.0°" in far.get_attribute("title")
    assert not near.is_enabled()
    assert "is an estimate" in monitor.request("/page/move", {"user": 0, "x_m": 0, "z_m": 1})[1]
    given.send_keys(webdriver.Keys.ARROW_RIGHT)
    wait_until(lambda: "position_m" in client.current().users[2])
    assert client.current().users[0]["learnt"] == "near"
    client.safe()
    client.delete_learnt_users(list(places_m))


def test_a_lease_stops_a_move_but_not_the_safe_button(page, client):
    with client.lease("the night run"):
        marker = find(page, ".marker")
        place = marker.rect
        marker.send_keys(webdriver.Keys.ARROW_LEFT)
        wait_until(lambda: "the night run" in texts(page, "#refusal")[0] and marker.rect == place)
        find(page, "#safe").send_keys(webdriver.Keys.ENTER)
        wait_until(find(page, "#silent").is_displayed)
    assert client.current().precoders is None


def test_read_only_with_a_key_through_a_crash_and_a_restart(browser, start_daemon, tmp_path):
    key = tmp_path / "page.key"
    KeyFolder(tmp_path / "keys").add("page", "control", key)
    with socket.create_server(("127.0.0.1", 0)) as finder:
        endpoint = f"tcp://127.0.0.1:{finder.getsockname()[1]}"
    sections = {"access": {"keys_dir": "keys"}, "service": {"commands": endpoint}}
    daemon = start_daemon(aperture=SMALL_APERTURE, **sections)
    with (
        Client(endpoint, key=key) as client,
        RunningMonitor("monitor", "--connect", endpoint, env={"DMACTL_KEY": str(key)}) as monitor,
    ):
        browser.get(monitor.url)
        served = client.reconfigure(users_at(10))
        show(browser, served)
        assert not find(browser, "#safe").is_displayed()
        assert not find(browser, ".marker").is_enabled()
        assert monitor.request("/page/safe", {})[0] == 403
        assert monitor.request("/page/move", {"user": 0, "x_m": 0, "z_m": 1})[0] == 403
        assert client.current().generation == served.generation

        daemon.process.kill()
        wait_until(lambda: "Daemon gone" in find(browser, "#problem").text)
        assert monitor.request("/metrics")[1].endswith("dmactl_up 0.0\n")
        start_daemon(aperture=SMALL_APERTURE, **sections)
        show(browser, client.safe())
        wait_until(lambda: not find(browser, "#problem").is_displayed())
    wait_until(lambda: "Monitor gone" in find(browser, "#problem").text)


def test_an_unplugged_board_and_a_stopped_daemon_show(browser, start_daemon, tmp_path):
    board = benches.native("left", outputs=24)
    with Emulation(benches.config_of(board), tmp_path) as emulation:
        address = emulation.config.backend.boards[0].address
        daemon = start_daemon(**benches.sections(board | {"address": address}, emulated=True))
        with RunningMonitor("monitor", "--connect", daemon.endpoint) as monitor:
            browser.get(monitor.url)
            wait_until(lambda: texts(browser, "#links .good") == ["left up"])
            assert "emulated hardware" in find(browser, "#antenna").text
            emulation.ports["left"].unplug()
            wait_until(lambda: texts(browser, "#links .bad") == ["left DOWN"])
            wait_until(find(browser, "#unknown").is_displayed)
            wait_until(lambda: 'link_up{link="left"} 0' in monitor.request("/metrics")[1])
            daemon.stop()
            wait_until(lambda: "Daemon gone" in find(browser, "#problem").text)


def test_it_draws_each_users_sinr_across_the_band(page, client):
    assert not find(page, "#band").is_displayed()
    solution = client.reconfigure(users_at(-30, 25), offsets_hz=[-2e7, 0, 1e7])
    heard = np.multiply.outer([10, 10, 1], np.eye(2)) * 10 ** (-75 / 20)  # 20, 20 and 0 dB
    show(page, client.trim(heard + 0j, max_added_db=40))
    assert texts(page, "#band-first, #band-last") == ["-20 MHz", "10 MHz"]
    assert texts(page, "#band-high, #band-low") == ["21 dB", "-1 dB"]
    dots = find(page, "#band-plot .dots").get_attribute("d").replace("h0", "").split("M")[1:]
    assert len(dots) == len(solution.offsets_hz)
    assert [float(value) for value in dots[-1].split()] == pytest.approx([100, 100 * 21 / 22])
