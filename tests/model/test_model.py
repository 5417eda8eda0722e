import numpy as np
import pytest

from dmactl import Aperture, Solution, Solver, User
from dmactl.errors import InvalidError
from dmactl.model.channels import channels_of
from dmactl.model.field import emission_of, received_power_mw
from dmactl.model.schema import parse
from tests.scenes import SMALL, random_users, true_channels


def test_one_element_follows_friis_with_a_lagging_phase():
    aperture = Aperture(strips=1, elements_per_strip=1)
    distance_m = 100.25 * aperture.wavelength_m
    expected = np.sqrt(6) * aperture.wavelength_m / (4 * np.pi * distance_m) * -1j
    assert aperture.channel([0, 0, distance_m])[0, 0] == pytest.approx(expected)


def test_channels_agree_with_the_simulators_own_physics():
    users = random_users(1, 5)
    assert np.allclose(channels_of(SMALL, users), true_channels(SMALL, users), rtol=1e-9, atol=0)


def test_elements_run_along_x_and_strips_along_y():
    strongest = np.abs(SMALL.channel([0.02, -0.02, 0.01])).argmax()
    assert np.unravel_index(strongest, SMALL.shape) == (0, 5)


@pytest.mark.parametrize(
    ("theta_deg", "phi_deg", "expected"),
    [(30, None, (1, 0, 3**0.5)), (-30, 0, (-1, 0, 3**0.5)), (30, 90, (0, 1, 3**0.5))],
)
def test_angles(theta_deg, phi_deg, expected):
    user = User(range_m=2, theta_deg=theta_deg, phi_deg=phi_deg, sinr_db=0)
    assert user.location_m == pytest.approx(expected)


@pytest.mark.parametrize("exponent", [0, 2])
def test_nothing_reaches_behind_the_antenna(exponent):
    assert not Aperture(gain_exponent=exponent).channel([[0, 0, -1], [1, 0, 0]]).any()


def test_the_papers_fraunhofer_distance():
    assert Aperture().fraunhofer_distance_m == pytest.approx(2.409, abs=1e-3)


def test_another_frequency_needs_its_own_guide_and_scales_the_spacing():
    with pytest.raises(InvalidError, match="attenuation_per_m and propagation_rad_per_m"):
        parse(Aperture, {"frequency_hz": 10e9})
    aperture = Aperture(frequency_hz=10e9, attenuation_per_m=0, propagation_rad_per_m=0)
    assert aperture.element_spacing_m == aperture.strip_spacing_m == aperture.wavelength_m / 2


def test_the_three_ways_to_place_a_user_give_one_answer():
    polar = User(range_m=1, theta_deg=25, phi_deg=40, sinr_db=15)
    placed = User(position_m=polar.location_m, sinr_db=15)
    measured = User(channel=SMALL.channel(polar.location_m), sinr_db=15)
    powers = [Solver(SMALL).solve(user).radiated_power_mw for user in (polar, placed, measured)]
    assert powers == pytest.approx([powers[0]] * 3, rel=1e-9)


def test_the_beam_peaks_where_it_was_steered():
    aperture = Aperture()
    solution = Solver().solve({"range_m": 1, "theta_deg": -25, "sinr_db": 20})
    angles = np.radians(np.arange(-60, 60, 0.5))
    arc = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    radiated = emission_of(solution, aperture)
    power_mw = received_power_mw(aperture, radiated, arc)[:, 0]
    assert np.degrees(angles[power_mw.argmax()]) == pytest.approx(-25, abs=1)
    assert 10 * np.log10(power_mw[70]) == pytest.approx(-75 + 20)


def test_a_solution_ignores_keys_from_a_later_version():
    solution = Solution.from_dict({"states": [[1, 2]], "novelty": 1, "precoders": None})
    assert solution.states.tolist() == [[1, 2]]
    assert solution.precoders is None
