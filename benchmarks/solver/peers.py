"""Simple optimisers to compare the direct search with, such as a user might write."""

import numpy as np
from scipy.optimize import minimize

from dmactl.beamforming.precoding.problem import Problem

_INFEASIBLE_LOG_POWER = 100.0


def numpy_precoder(gains, costs, targets):
    """The exact precoder by duality, from a zero-forcing start, as plain NumPy would have it."""
    matched = (gains / costs).conj().T
    gram, identity = gains @ matched, np.eye(len(targets))
    uplink = targets * np.linalg.inv(gram).diagonal().real
    for _ in range(30):
        root = np.sqrt(uplink)
        errors = np.linalg.inv(identity + root[:, None] * gram * root)
        own = errors.diagonal().real
        residual = np.log((1 / own - 1) / targets)
        if np.abs(residual).max() < 1e-6:
            break
        jacobian = (np.diag(own) - np.abs(errors) ** 2) / (own * (1 - own))[:, None]
        uplink = uplink * np.exp(-np.linalg.solve(jacobian, residual))
    beams = matched @ (root[:, None] * errors)
    balance = -(np.abs(gains @ beams) ** 2)
    balance.flat[:: len(balance) + 1] /= -targets
    powers = np.linalg.solve(balance, np.ones(len(targets)))
    return (beams * np.sqrt(powers), uplink) if powers.min() > 0 else None


def lbfgs_power_mw(aperture, users, states, solve_precoder, iterations=100, seed=0):
    """SciPy's L-BFGS on the Lorentzian phases, rounded to an ideal table, then the precoder again.

    It has an analytic gradient, SciPy's default stopping rule, and dmactl's channel code.
    """
    problem = Problem.of(aperture, users)
    links, guide_power = problem.channels * problem.guide, np.abs(problem.guide) ** 2
    flat_links = np.ascontiguousarray(links.swapaxes(0, 1))  # [strip][user][element]

    def log_power(phases):
        turning = np.exp(1j * phases.reshape(problem.shape)) / 2
        weights = turning + 0.5j
        gains = (flat_links @ weights[:, :, None])[:, :, 0].T
        costs = (weights.real**2 + weights.imag**2) @ guide_power
        solved = solve_precoder(gains, costs, problem.targets)
        if solved is None:
            return _INFEASIBLE_LOG_POWER, np.zeros_like(phases)
        precoders, uplink = solved
        # By the envelope theorem, the gradient is the Lagrangian's at fixed precoders.
        received = gains @ precoders
        received.flat[:: len(received) + 1] /= -problem.targets
        by_gain = (uplink[:, None] * received.conj()) @ precoders.T
        drive = (precoders.real**2 + precoders.imag**2).sum(axis=1)
        by_weight = (by_gain.T[:, None, :] @ flat_links)[:, 0]
        by_weight += np.outer(drive, guide_power) * weights.conj()
        power_mw = costs @ drive
        return np.log(power_mw), (-2 / power_mw * (by_weight * turning).imag).ravel()

    start = np.random.default_rng(seed).uniform(0, 2 * np.pi, links[0].size)
    found = minimize(log_power, start, jac=True, method="L-BFGS-B", options={"maxiter": iterations})
    steps = np.round((found.x - np.pi / 2) * states / (2 * np.pi)).reshape(problem.shape)
    weights = 0.5j * (1 + np.exp(2j * np.pi * steps / states))
    weights[np.abs(weights) < 1e-12] = 0
    return problem.least_cost(problem.moments(weights))
