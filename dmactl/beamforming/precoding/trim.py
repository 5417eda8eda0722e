"""Correcting the precoders from what the users measured, with the states left alone.

Under precoders W the users measured Y. Under WT they will receive YT, whatever the antenna and
the room really do, so T is the precoder for the channel Y. A user's own phase reference turns one
row of Y, and so changes no SINR.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmactl.beamforming.precoding.cone import Caps, Program, solve_cone
from dmactl.beamforming.precoding.constrained import highest_fraction
from dmactl.beamforming.precoding.diagnosis import shortfall_error
from dmactl.beamforming.precoding.min_power import min_power_precoders
from dmactl.beamforming.precoding.problem import Problem
from dmactl.errors import InfeasibleError, InvalidError, LimitError
from dmactl.model import User
from dmactl.model.antenna import AntennaModel
from dmactl.model.prediction import transmission
from dmactl.model.schema import Complexes, Reals, with_shape
from dmactl.model.sinr import sinr_db
from dmactl.model.users import linear_targets, noise_amplitudes
from dmactl.solution import Solution

_SINGULAR = 1e-5  # smallest singular value of the measurement, with each row scaled to 1
_ABSURD_DB = 30.0  # a user that hears this much more than planned has the wrong units


def trim(
    antenna: AntennaModel,
    caps: Caps,
    solution: Solution,
    users: Sequence[User],
    received: Complexes,
    *,
    max_added_db: float,
    best_effort: bool,
) -> Solution:
    aperture, moments, old = antenna.aperture, antenna.moments_of(solution), solution.precoders
    if moments is None or old is None:
        raise InvalidError("there are no precoders to trim; reconfigure first")
    if len(users) != old.shape[1]:
        raise InvalidError(f"users: give one for each of the {old.shape[1]} streams", field="users")
    received = with_shape(received, (len(users), len(users)), "received", "[user][stream]")
    measured, targets = received / noise_amplitudes(users)[:, None], linear_targets(users)
    strengths = np.linalg.norm(Problem.of(aperture, users).channels, axis=(1, 2)) ** 2
    _check_plausible(measured, targets, strengths * (solution.radiated_power_mw or np.inf))

    radiation = moments.radiation
    costs = np.ones(len(old)) if solution.objective == "drive" else radiation
    # Work in the basis of the old precoders' span in which cost is a plain norm.
    triangle = np.linalg.qr(np.sqrt(costs)[:, None] * old, mode="r")
    if len(triangle) < len(users) or np.linalg.cond(triangle) > 1e12:
        raise InvalidError("the streams share their beams, so a trim cannot separate them")
    inverse = np.linalg.inv(triangle)
    fraction, x = _solve(old @ inverse, measured @ inverse, targets, radiation, caps)
    if fraction < 1 and not best_effort:
        raise shortfall_error("the amplifiers' limits do not allow this correction", fraction)

    growth = np.vdot(x, x).real / np.vdot(triangle, triangle).real
    added_db = (solution.added_power_db or 0.0) + 10 * math.log10(growth)
    if added_db > max_added_db:
        raise LimitError(
            f"received: meeting the targets would add {added_db:.1f} dB of power, over "
            f"max_added_db = {max_added_db:g}; check the measurement's units (√mW) and the order "
            "of its users",
            limit="max_added_db",
            added_power_db=added_db,
        )
    sent = transmission(aperture, moments, old @ inverse @ x)
    if solution.worst_case_sinr_db is not None:
        sent["warnings"].append(
            "a trim serves the channel as measured, and drops the promise across errors"
        )
    return replace(
        solution,
        generation=None,
        users=[user.summary() for user in users],
        sinr_db=sinr_db(measured @ inverse @ x),
        measured_sinr_db=sinr_db(measured),
        added_power_db=added_db,
        best_effort=fraction < 1,
        target_fraction=fraction,
        worst_case_sinr_db=None,
        robustness_cost_db=None,
        convergence_mw=None,
        **sent,
    )


def _check_plausible(measured: Complexes, targets: Reals, focused: Reals) -> None:
    levels = np.linalg.norm(measured, axis=1)
    if not levels.all():
        raise InvalidError(f"received[{levels.argmin()}]: is all zero", field="received")
    # One user may hear far more than planned, as interference from a far user's strong stream.
    # But not all of them at once, and none more than if all the power were focused on it.
    over_plan_db = 10 * np.log10(levels**2 / (1 + targets.max()))
    excess_db = np.maximum(over_plan_db.min(), 10 * np.log10(levels**2 / (1 + focused)))
    if excess_db.max() > _ABSURD_DB:
        raise InvalidError(
            f"received[{excess_db.argmax()}]: is at least {excess_db.max():.0f} dB above what was "
            "planned; it must be in √mW, on the same scale as noise_dbm",
            field="received",
        )
    if np.linalg.svd(measured / levels[:, None], compute_uv=False)[-1] < _SINGULAR:
        raise InvalidError(
            "received: is singular, so the users cannot be told apart; check for a repeated row "
            "or a stream that was not sent",
            field="received",
        )


def _solve(
    basis: Complexes, gains: Complexes, targets: Reals, radiation: Reals, caps: Caps
) -> tuple[float, Complexes]:
    users = len(targets)
    free = min_power_precoders(gains, np.ones(users), targets)
    if free is None:
        raise InfeasibleError("received: no precoders meet the targets on this measurement")
    if caps.load(basis @ free) <= 1:
        return 1.0, free
    scales = np.linalg.norm(free, axis=0)
    program = Program(basis, gains, np.arange(users), targets, np.zeros(users), radiation, scales)
    if (x := solve_cone(program, caps)) is not None:
        return 1.0, x

    def attempt(fraction: float) -> Complexes | None:
        lowered = replace(program, targets=targets * fraction, scales=scales * math.sqrt(fraction))
        return solve_cone(lowered, caps, least_load=True)

    found = highest_fraction(attempt, lambda x: caps.load(basis @ x))
    if found is None:
        raise InfeasibleError("received: no precoders fit the amplifiers on this measurement")
    return found
