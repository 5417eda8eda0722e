"""The plots show the right numbers in the right places."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dmactl import Aperture, Solution, Solver, plots
from dmactl.errors import InvalidError
from tests.support import FIXTURES, run_cli, users_at

NAME = "<b>$x^</b>"


@pytest.fixture(scope="module")
def solution():
    return Solver().solve([users_at(-25, range_m=20)[0] | {"name": NAME}, *users_at(40)])


def test_the_near_field_at_a_user_is_its_target_above_the_noise():
    near = Solver().solve(users_at(-25, 40))
    for axes, angle in zip(plots.near_field(near).axes, np.radians([-25, 40]), strict=False):
        (image,) = axes.images
        left, right, _, top = image.get_extent()
        rows, columns = image.get_array().shape
        column = int((math.sin(angle) - left) / (right - left) * columns)
        row = int(math.cos(angle) / top * rows)
        assert image.get_array()[row, column] == pytest.approx(-75 + 20, abs=0.5)


def test_the_far_field_obeys_friis(solution):
    theta_deg, eirp_dbm = plots.far_field(solution).axes[0].lines[0].get_data()
    loss_db = 20 * math.log10(4 * math.pi * 20 / solution.aperture.wavelength_m)
    assert np.interp(-25, theta_deg, eirp_dbm) - loss_db == pytest.approx(-75 + 20, abs=0.1)
    assert theta_deg[eirp_dbm.argmax()] == pytest.approx(-25, abs=2)


def test_a_cut_across_the_strips_of_a_digital_array_finds_its_user():
    user = {"range_m": 50, "theta_deg": 30, "phi_deg": 90, "sinr_db": 10}
    digital = Solver(Aperture()).solve([user], method="digital")
    pattern, mark = plots.far_field(digital, phi_deg=90).axes[0].lines
    assert pattern.get_xdata()[pattern.get_ydata().argmax()] == pytest.approx(30, abs=0.5)
    assert mark.get_xdata()[0] == pytest.approx(30)
    assert len(plots.far_field(digital).axes[0].lines) == 1


def test_weights_lie_on_the_circle_and_states_are_as_set(solution):
    axes = plots.weights(solution).axes[0]
    points = axes.collections[0].get_offsets().data @ [1, 1j]
    assert np.array_equal(points, solution.weights.ravel())
    assert np.abs(np.r_[points, axes.lines[0].get_xydata() @ [1, 1j]] - 0.5j) == pytest.approx(0.5)
    assert np.array_equal(plots.states(solution).axes[0].images[0].get_array(), solution.states)


def test_a_notebook_gets_pictures_and_tables_with_names_as_text(solution):
    assert plots.far_field(solution)._repr_png_().startswith(b"\x89PNG")
    html = replace(solution, measured_sinr_db=np.array([17.25, 18]))._repr_html_()
    assert "<td>&lt;b&gt;$x^&lt;/b&gt;</td>" in html
    assert "<td>20.00</td><td>20.00</td><td>17.25</td>" in html
    assert "transmit nothing" in Solution()._repr_html_()


@pytest.mark.parametrize("name", sorted({*plots.__all__} - {"focusing"}))
def test_nothing_to_draw_is_an_error(name):
    with pytest.raises(InvalidError, match="has no"):
        getattr(plots, name)(Solution())


def test_the_command_line_saves_from_the_daemon_and_plots_from_a_file(client, tmp_path):
    served = client.reconfigure(users_at(-20, 30))
    assert client.safe().aperture == served.aperture == Aperture()
    earlier = ("--generation", served.generation, "--connect", client.endpoint)
    assert run_cli("save", "a.npz", *earlier, cwd=tmp_path).returncode == 0
    assert np.array_equal(Solution.load(tmp_path / "a.npz").precoders, served.precoders)
    saved = ("--solution", FIXTURES / "solution_v1_reply.json")
    assert run_cli("plot", "far-field", *saved, cwd=tmp_path).returncode == 0
    assert (tmp_path / "far-field.png").read_bytes().startswith(b"\x89PNG")
    refused = run_cli("plot", "near-field", "--connect", client.endpoint, cwd=tmp_path)
    assert refused.returncode == 1 and "no precoders" in refused.stderr


@pytest.fixture(scope="module")
def learnt():
    """Users at -25° and 40°, as if learnt: one with a range, one without; and one with neither."""
    solved = Solver().solve(users_at(-25, 40, 5))
    estimates = [
        {"range_m": 1.0, "theta_deg": -25.0, "phi_deg": 0.0, "share": 0.8},
        {"range_m": None, "theta_deg": 40.0, "phi_deg": 0.0, "share": 0.7},
        None,
    ]
    users = [{"learnt": name, "sinr_db": 20.0} for name in ("desk", "door", "attic")]
    return replace(solved, users=users, estimates=estimates)


def test_learnt_users_are_drawn_as_estimates(learnt):
    own, other = plots.near_field(learnt).axes[:2]
    diamond, ray = own.lines
    assert diamond.get_xydata()[0] == pytest.approx([-0.4226, 0.9063], abs=1e-4)
    assert math.degrees(math.atan2(*ray.get_xydata()[1])) == pytest.approx(40)
    assert [text.get_text() for text in own.texts] == ["desk (estimated place)", "door"]
    assert [text.get_text() for text in other.texts] == ["desk", "door (estimated direction)"]
    labels = [text.get_text() for text in plots.far_field(learnt).legends[0].texts]
    assert labels == ["desk (estimated -25.0°)", "door (estimated 40.0°)", "attic"]


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_estimates_are_saved_with_a_solution(learnt, tmp_path, suffix):
    learnt.save(path := tmp_path / f"learnt{suffix}")
    assert Solution.load(path).estimates == learnt.estimates
    replace(learnt, estimates=[{"theta_deg": "left"}, None, None]).save(path)
    with pytest.raises(InvalidError, match=r"estimates\[0\]"):
        Solution.load(path)


def test_a_focus_shows_each_reading_and_the_highest_so_far():
    each, highest = plots.focusing([-60, -52, -57, -49]).axes[0].lines
    assert each.get_xydata().tolist() == [[1, -60], [2, -52], [3, -57], [4, -49]]
    assert highest.get_ydata().tolist() == [-60, -52, -52, -49]
    with pytest.raises(InvalidError, match="powers_dbm"):
        plots.focusing([])


def test_the_band_shows_what_was_predicted_and_measured_on_each_tone():
    solver, users = Solver(), users_at(-30, 25)
    with pytest.raises(InvalidError, match="offsets_hz"):
        plots.band(solver.solve(users))
    heard = np.multiply.outer([10, 1, 10], np.eye(2)) * 10 ** (-75 / 20)
    trimmed = solver.trim(solver.solve(users, offsets_hz=[2e7, -1e7, 0]), users, heard + 0j)
    _, predicted, measured = plots.band(trimmed).axes[0].lines[:3]
    assert predicted.get_xydata() == pytest.approx(np.array([[-10, 20], [0, 20], [20, 20]]))
    assert measured.get_ydata() == pytest.approx([0, 20, 20], abs=1e-9)
