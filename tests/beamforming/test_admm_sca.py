"""ADMM-SCA: its convex step against cvxpy, and the ADMM around it."""

import numpy as np
import pytest

from dmactl import Aperture, CalibrationTable, Solver, User
from dmactl.beamforming.mappings import on_circle
from dmactl.beamforming.methods.admm_sca import AGREEMENT, admm_iterates
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.programs.convex_step import CvxpyStep, NewtonStep
from dmactl.beamforming.programs.relaxation import reduce_weights
from dmactl.model.sinr import sinr_db
from tests.support import SMALL_APERTURE, users_at


def random_start(angles_deg, target_db=20.0, **aperture):
    users = [User(**user) for user in users_at(*angles_deg, sinr_db=target_db)]
    problem = Problem.of(Aperture(**aperture), users)
    weights = on_circle(np.random.default_rng(3).uniform(0, 2 * np.pi, problem.shape))
    return problem, weights, problem.precoders(problem.moments(weights))


@pytest.mark.parametrize(
    ("angles_deg", "target_db"),
    [((40,), 30.0), ((-20, 35), 30.0), ((-60, -10, 25, 70), 10.0), ((15, 15), -6.0)],
)
def test_convex_step_matches_cvxpy(angles_deg, target_db):
    problem, weights, precoders = random_start(angles_deg, target_db)
    reduction = reduce_weights(problem, precoders)
    start = reduction.basis.conj().T @ (reduction.amplitudes * weights.ravel())
    ours = NewtonStep(reduction.links, problem.targets)
    reference = CvxpyStep(reduction.links, problem.targets)
    noise = np.random.default_rng(0).normal(size=(len(start), 2)) @ [1, 1j]
    # In turn, so that each starts from the multipliers of a different problem.
    for centre in (0 * start, 3 * start, noise * np.abs(start).mean(), -start):
        error = np.linalg.norm(ours(centre, start) - reference(centre, start))
        assert error < 1e-3 * np.linalg.norm(start)


def test_reduced_step_is_the_program_over_every_element():
    import cvxpy as cp

    problem, weights, precoders = random_start((-20, 35), **SMALL_APERTURE)
    links = np.einsum("kil,l,im->kmil", problem.channels, problem.guide, precoders).reshape(
        2, 2, -1
    )
    amplitudes = np.outer(np.linalg.norm(precoders, axis=1), np.abs(problem.guide)).ravel()
    amplitudes /= amplitudes.mean()

    def convex_step(tangent_at, penalty, toward):
        v, constraints = cp.Variable(weights.size, complex=True), []
        for user in (0, 1):
            signal = links[user, user] @ tangent_at
            tangent = 2 * cp.real(signal.conjugate() * links[user, user] @ v) - abs(signal) ** 2
            constraints.append(tangent / 100 - cp.abs(links[user, 1 - user] @ v) ** 2 >= 1)
        power, gap = (cp.sum_squares(cp.multiply(amplitudes, each)) for each in (v, v - toward))
        cp.Problem(cp.Minimize(power + penalty / 2 * gap), constraints).solve(solver=cp.CLARABEL)
        return v.value

    first = convex_step(weights.ravel(), 0, 0)
    second = convex_step(first, 6, first / np.abs(first))
    iterates = admm_iterates(problem, weights, precoders)
    for free in (first, second):
        np.testing.assert_allclose(next(iterates).copy.ravel(), free / np.abs(free), atol=2e-3)


@pytest.mark.parametrize("angles_deg", [(-20, 35), (-60, -10, 25, 70)])
def test_admm_ends_on_unit_weights_that_meet_the_targets(angles_deg):
    problem, weights, precoders = random_start(angles_deg, 30.0)
    first, *_, last = admm_iterates(problem, weights, precoders)
    assert last.residual < AGREEMENT < first.residual
    np.testing.assert_allclose(np.abs(last.copy), 1)
    assert sinr_db(problem.gains(problem.moments(first.copy)) @ precoders).min() < 29
    assert sinr_db(problem.gains(problem.moments(last.copy)) @ precoders).min() > 29.9


def test_a_strip_with_no_signal_keeps_finite_weights():
    problem, weights, _ = random_start((-20, 35))
    weights[3] = 0
    *_, last = admm_iterates(problem, weights, problem.precoders(problem.moments(weights)))
    assert last.residual < AGREEMENT
    np.testing.assert_allclose(np.abs(last.copy), 1)


def test_engines_agree():
    solver = Solver(Aperture(strips=2, elements_per_strip=6))
    fast, reference = (
        solver.solve(users_at(30), method="admm-sca", quantize=False, engine=engine)
        for engine in ("fast", "cvxpy")
    )
    assert fast.radiated_power_mw == pytest.approx(reference.radiated_power_mw, rel=1e-3)


def test_daemon_applies_states_that_meet_the_targets(client):
    solution = client.reconfigure(users_at(-20, 35), method="admm-sca", convergence=True)
    np.testing.assert_allclose(
        solution.weights, CalibrationTable.ideal(256).weights(solution.states)
    )
    np.testing.assert_allclose(solution.sinr_db, 20, atol=1e-6)
    assert solution.radiated_power_mw == pytest.approx(solution.convergence_mw.min())
    lcush = client.plan(users_at(-20, 35), method="lcush")  # which the paper says it resembles
    assert solution.radiated_power_mw == pytest.approx(lcush.radiated_power_mw, rel=0.25)
