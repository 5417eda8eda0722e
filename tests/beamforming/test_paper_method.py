import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmactl import Aperture, CalibrationTable, Solver
from dmactl.beamforming import mappings
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.programs import reference, relaxation
from dmactl.beamforming.quantization import Quantizer
from dmactl.errors import LimitError
from tests.scenes import SMALL, complex_normal, delivered, random_users, targets_db

TINY = Aperture(strips=3, elements_per_strip=3)
PHASES = np.linspace(-np.pi, np.pi, 73)
IDEAL = 2.5 * np.exp(1j * PHASES)
seeds = st.integers(0, 10**6)


@settings(max_examples=15)
@given(seeds, st.integers(1, 3))
def test_the_reduced_program_matches_eq_21_as_written(seed, count):
    problem = Problem.of(TINY, random_users(seed, count))
    weights = mappings.on_circle(np.random.default_rng(seed).uniform(0, 7, TINY.shape))
    precoders = problem.precoders(problem.moments(weights))
    fast = relaxation.relaxed_weights(problem, precoders)
    literal = reference.relaxed_weights(problem, precoders)
    assert fast.power_mw == pytest.approx(literal.power_mw, rel=1e-4)
    assert fast.power_mw <= problem.cost(problem.moments(weights), precoders) * (1 + 1e-5)
    overlap = abs(np.vdot(fast.weights, literal.weights))
    assert overlap == pytest.approx(np.linalg.norm(literal.weights) ** 2, rel=1e-2)


def test_both_engines_give_the_same_design():
    users, solver = random_users(3, 2), Solver(Aperture(strips=2, elements_per_strip=3))
    fast, literal = (
        solver.solve(users, method="lceh", quantize=False, engine=engine, convergence=True)
        for engine in ("fast", "cvxpy")
    )
    # The iteration magnifies differences, so the first steps are the ones to compare closely.
    assert fast.convergence_mw[:4] == pytest.approx(literal.convergence_mw[:4], rel=1e-3)
    assert fast.radiated_power_mw == pytest.approx(literal.radiated_power_mw, rel=0.05)
    assert not literal.warnings
    assert literal.sinr_db == pytest.approx(targets_db(users), abs=1e-6)


@pytest.mark.parametrize("method", ["arlch", "digital"])
def test_the_reference_engine_refuses_the_papers_size(method):
    with pytest.raises(LimitError, match="GB of memory"):
        Solver().solve(random_users(0, 1), method=method, engine="cvxpy")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lcph", np.maximum(np.sin(PHASES), 0) * np.exp(1j * PHASES)),
        ("lceh", 0.5j + np.exp(1j * np.angle(np.exp(1j * PHASES) - 0.5j)) / 2),
        ("lcush", (1j + np.exp(1j * PHASES)) / 2),
    ],
)
def test_gmlch_reduces_to_the_named_mappings(name, expected):
    assert mappings.gmlch(IDEAL, mappings.CENTERS[name]) == pytest.approx(expected, abs=1e-9)


@given(st.floats(0, 0.5), st.floats(0, 7))
def test_gmlch_lands_on_the_circle_along_the_ray(radius, angle):
    center = 0.5j + radius * np.exp(1j * angle)
    mapped = mappings.gmlch(IDEAL, center)
    assert np.abs(mapped - 0.5j) == pytest.approx(0.5, abs=1e-7)
    along = (mapped - center) * (IDEAL / 2.5 - center).conj()
    assert along == pytest.approx(np.abs(along), abs=1e-7)


def test_arlch_recovers_weights_on_a_circle_of_any_diameter():
    weights = mappings.on_circle(np.linspace(0, 6, 40))
    assert mappings.arlch(7 * weights) == pytest.approx(weights, abs=1e-3)


@pytest.mark.parametrize("states", [2, 16, 256])
@pytest.mark.parametrize("method", ["arlch", "lceh", "lcush", "lcph"])
def test_figures_come_from_the_states_chosen(method, states):
    table, users = CalibrationTable.ideal(states), random_users(4, 2)
    solution = Solver(SMALL, table).solve(users, method=method, convergence=True)
    sinr, power_mw, _ = delivered(SMALL, users, table.response[solution.states], solution.precoders)
    assert sinr == pytest.approx(targets_db(users), abs=1e-6)
    assert solution.radiated_power_mw == pytest.approx(power_mw)
    assert solution.convergence_mw.min() == pytest.approx(power_mw)
    assert solution.drive_power_mw == pytest.approx((abs(solution.precoders) ** 2).sum() / 0.05)
    assert solution.digital_bound_mw <= power_mw


def test_gmlch_at_a_named_centre_is_that_method():
    solver, users = Solver(SMALL), random_users(5, 2)
    general = solver.solve(users, method="gmlch", center=(0, 0.5))
    assert (general.states == solver.solve(users, method="lceh").states).all()


@pytest.mark.parametrize("per_element", [False, True])
def test_a_tables_gain_and_phase_do_not_change_the_nearest_states(per_element):
    arc = CalibrationTable.ideal(64).response[np.r_[0:20, 45:64]]
    gains = complex_normal(np.random.default_rng(0), 4, 1, 1) * np.ones((4, 6, 1))
    table = CalibrationTable(arc * (gains if per_element else 0.3 * np.exp(2j)))
    states = np.random.default_rng(1).integers(len(arc), size=(4, 6))
    assert (Quantizer(table, 4).nearest_states(arc[states]) == states).all()


def test_a_one_bit_phase_table_uses_both_its_states():
    users = random_users(6, 2, sinr_db=(10, 10))
    solution = Solver(SMALL, CalibrationTable(np.array([1j, -1j]))).solve(users, method="lcush")
    assert set(solution.states.ravel()) == {0, 1}
