"""The search on a coupled antenna and across a band, beside L-BFGS and a matrix inversion."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import minimize

from benchmarks.report import print_table
from benchmarks.solver.scenes import geometric_mean, timed
from dmactl import Aperture, CalibrationTable, Solver, User
from dmactl.beamforming.precoding.min_power import solve_precoder
from dmactl.beamforming.precoding.problem import Problem
from dmactl.model.antenna import field_overlaps
from dmactl.model.metrics import unit_basis
from dmactl.study.coupling import coupled_table
from tests.support import RunningDaemon

_EFFICIENCY, _STATES, _SCENES = 0.8, 256, 5
_REFERENCE_BUDGET_MS = 1500


def _table(aperture):
    return coupled_table(aperture, CalibrationTable.ideal(_STATES), _EFFICIENCY)


def _users(count, generator):
    places = generator.uniform((0.5, -60, -15), (2.3, 60, 15), (count, 3)).tolist()
    return [User(range_m=r, theta_deg=t, phi_deg=p, sinr_db=30) for r, t, p in places]


def _inversion_ms():
    matrix = np.random.default_rng(0).normal(size=(256, 256, 2)) @ [1, 1j]
    return np.median([timed(np.linalg.inv, matrix)[1] for _ in range(30)])


def lbfgs_power_mw(solver, users, objective, iterations=100):
    """L-BFGS on the Lorentzian phases of the same model, with an adjoint gradient, then rounded."""
    problem, network = Problem.of(solver.aperture, users, objective), solver.table.network
    channels, overlaps = problem.channels.reshape(len(users), -1), field_overlaps(solver.aperture)
    identity = np.eye(len(overlaps))

    def log_power(phases):
        turning = np.exp(1j * phases) / 2
        responses = turning + 0.5j
        factors = lu_factor(identity + network.exchange * responses, check_finite=False)
        waves = lu_solve(factors, network.feeds)
        moments = np.ascontiguousarray(responses[:, None] * waves)
        overlapped = problem.radiation_price * (overlaps @ moments.view(float)).view(complex)
        basis = unit_basis(moments.conj().T @ overlapped + np.diag(problem.drive_prices))
        gains = channels @ moments
        solved = solve_precoder(gains @ basis, np.ones(basis.shape[1]), problem.targets)
        if solved is None:
            return 100.0, 0 * phases
        precoders, uplink = basis @ solved[0], solved[1]
        received = gains @ precoders
        received.flat[:: len(received) + 1] /= -problem.targets
        by_field = (
            channels.T @ (uplink[:, None] * received.conj()) + (overlapped @ precoders).conj()
        )
        adjoint = by_field - network.exchange @ lu_solve(factors, responses[:, None] * by_field, 1)
        by_response = (adjoint * (waves @ precoders)).sum(axis=1)
        return np.log(uplink.sum()), -2 / uplink.sum() * (by_response * turning).imag

    start = np.random.default_rng(0).uniform(0, 2 * np.pi, len(overlaps))
    found = minimize(log_power, start, jac=True, method="L-BFGS-B", options={"maxiter": iterations})
    states = np.round((found.x - np.pi / 2) * _STATES / (2 * np.pi)).astype(int) % _STATES
    return problem.least_cost(solver.antenna.moments(states))


def against_lbfgs(suite):
    solver, generator, rows = Solver(Aperture(), _table(Aperture())), np.random.default_rng(0), []
    solver.warm_up()
    for objective in ("radiated", "drive"):
        for count in (1, 4, 8):
            runs = []
            for users in [_users(count, generator) for _ in range(_SCENES)]:
                ours, ours_ms = timed(solver.solve, users, objective=objective)
                peer_mw, peer_ms = timed(lbfgs_power_mw, solver, users, objective)
                long = solver.solve(users, objective=objective, budget_ms=_REFERENCE_BUDGET_MS)
                ours_mw, long_mw = (getattr(each, f"{objective}_power_mw") for each in (ours, long))
                best_mw = min(long_mw, peer_mw)
                runs.append((ours_ms, ours_mw / best_mw, peer_ms, peer_mw / best_mw))
            ours_ms, ours, peer_ms, peer = np.transpose(runs)
            cells = [f"{np.median(ours_ms):.0f}", _db(ours), f"{np.median(peer_ms):.0f}", _db(peer)]
            rows.append([objective, count, *cells])
    headers = ["Objective", "Users", "`direct`, ms", "dB over best", "L-BFGS, ms", "dB over best"]
    print_table("Coupled 16 × 16 antenna", headers, rows)


def _db(ratios):
    return f"{10 * np.log10(geometric_mean(ratios)):.2f}"


def round_trips(suite):
    rows = []
    for name, table in (("coupled", _table(Aperture())), ("paper's", CalibrationTable.ideal(256))):
        with tempfile.TemporaryDirectory() as folder:
            table.save(Path(folder, "table.npz"))
            running = RunningDaemon(folder, {"calibration": {"table": "table.npz"}})
            try:
                rows += [[name, *row] for row in _round_trips(running.client)]
            finally:
                running.stop()
    headers = ["Antenna", "Objective", "Users", "One tone", "Tracking", "8 tones", "`trim`, 64"]
    print_table("Median round trip of the Python client, in ms", headers, rows)
    print(f"One numpy.linalg.inv of a complex 256 × 256 matrix: {_inversion_ms():.1f} ms\n")


def _round_trips(client):
    generator = np.random.default_rng(1)
    for objective, count in (("radiated", 1), ("radiated", 8), ("drive", 8)):
        runs = []
        for users in [_users(count, generator) for _ in range(9)]:
            fresh_ms = timed(client.reconfigure, users, objective=objective)[1]
            moved = [user.model_copy(update={"theta_deg": user.theta_deg + 0.1}) for user in users]
            track_ms = timed(client.reconfigure, moved, objective=objective, track=True)[1]
            band = {"objective": objective, "offsets_hz": np.linspace(-44e6, 44e6, 8)}
            band_ms = timed(client.reconfigure, users, **band)[1]
            wide = client.reconfigure(users, **band | {"offsets_hz": np.linspace(-49e6, 49e6, 64)})
            # As if every user heard exactly its target, and no interference.
            received = np.tile(10 ** (-45 / 20) * np.eye(count) + 0j, (len(wide.offsets_hz), 1, 1))
            received += 1e-5 * generator.normal(size=received.shape)
            runs.append((fresh_ms, track_ms, band_ms, timed(client.trim, received)[1]))
        yield [objective, count, *(f"{ms:.1f}" for ms in np.median(runs, axis=0))]


def growth(suite):
    rows, generator = [], np.random.default_rng(2)
    sizes = [(8, 8, 0), (16, 16, 0), (16, 32, 0), (32, 32, 0), (16, 16, 16), (16, 16, 256)]
    for strips, elements, tones in sizes:
        aperture = Aperture(strips=strips, elements_per_strip=elements)
        solver, users = Solver(aperture, _table(aperture)), _users(4, generator)
        solver.warm_up()
        band = np.linspace(-50e6, 50e6, tones) if tones else None
        took_ms = np.median([timed(solver.solve, users, offsets_hz=band)[1] for _ in range(3)])
        tracemalloc.start()
        solver.solve(users, offsets_hz=band)
        working_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append([f"{strips} × {elements}", tones or 1, f"{took_ms:.0f}", f"{working_mb:.1f}"])
    headers = ["Aperture", "Tones", "Median ms", "Working MB"]
    print_table("Growth of the coupled search, for 4 users", headers, rows)
