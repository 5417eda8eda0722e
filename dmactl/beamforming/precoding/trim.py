"""Correcting the precoders from what the users measured, with the states left alone.

Under precoders W the users measured Y. Under WT they will receive YT, whatever the antenna and
the room really do, so T is the precoder for the channel Y. A user's own phase reference turns one
row of Y, and so changes no SINR. Each tone of a band is corrected by itself.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.beamforming.precoding.band_limits import fit_to_caps
from dmactl.beamforming.precoding.cone import Caps, Program, solve_cone
from dmactl.beamforming.precoding.constrained import highest_fraction
from dmactl.beamforming.precoding.diagnosis import shortfall_error
from dmactl.beamforming.precoding.min_power import min_power_precoders, precoders_in_basis
from dmactl.errors import InfeasibleError, InvalidError, LimitError
from dmactl.model import Amplifiers, Aperture, User
from dmactl.model.antenna import AntennaModel
from dmactl.model.metrics import feed_powers, root_of
from dmactl.model.patterns import checked_received
from dmactl.model.prediction import transmission
from dmactl.model.schema import Complexes, Reals
from dmactl.model.sinr import sinr_db, sinr_keys
from dmactl.model.solution import sent_precoders
from dmactl.model.tones import with_smooth_phases
from dmactl.model.users import linear_targets, noise_amplitudes
from dmactl.solution import Solution

_SINGULAR = 1e-5  # smallest singular value of the measurement, with each row scaled to 1
_ABSURD_DB = 30.0  # a user that hears this much more than planned has the wrong units
_DRIFT_DB = 1.0


def trim(
    antenna: AntennaModel,
    amplifiers: Amplifiers,
    solution: Solution,
    users: Sequence[User],
    received: Complexes,
    *,
    max_added_db: float,
    best_effort: bool,
) -> Solution:
    aperture, band = antenna.aperture, solution.offsets_hz
    moments, old = antenna.moments_of(solution), sent_precoders(solution)
    if moments is None or old is None:
        raise InvalidError("there are no precoders to trim; reconfigure first")
    if len(users) != old.shape[-1]:
        raise InvalidError(
            f"users: give one for each of the {old.shape[-1]} streams", field="users"
        )
    received = checked_received(received, solution, len(users))
    measured, targets = received / noise_amplitudes(users)[:, None], linear_targets(users)
    focused = _strengths(aperture, users) * (solution.radiated_power_mw or np.inf)
    _check_plausible(measured, targets, focused)

    costs = np.ones(old.shape[-2]) if solution.objective == "drive" else moments.radiation
    # Work in the basis of the old precoders' span in which cost is a plain norm.
    triangle = np.asarray(np.linalg.qr(root_of(costs) @ old, mode="r"))
    pivots = np.abs(triangle.diagonal(axis1=-2, axis2=-1))
    if (
        triangle.shape[-2] < len(users)
        or (pivots.min(axis=-1) <= 1e-12 * pivots.max(axis=-1)).any()
    ):
        raise InvalidError("the streams share their beams, so a trim cannot separate them")
    inverse = np.linalg.inv(triangle)
    basis, gains = old @ inverse, measured @ inverse
    caps = Caps.of(amplifiers, aperture)
    fraction, x = _solve(basis, gains, targets, caps)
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
    if (margin_db := _margin_for_noise_db(solution, measured)) > 0:
        room_db = -10 * math.log10(max(caps.load(basis @ x), 1e-30))
        margin_db = max(min(margin_db, room_db, max_added_db - added_db) - 1e-9, 0)
        x, added_db = x * 10 ** (margin_db / 20), added_db + margin_db
    precoders = basis @ x if band is None else with_smooth_phases(band, basis @ x)
    sent = transmission(aperture, moments, precoders, band, amplifiers)
    if solution.worst_case_sinr_db is not None:
        sent["warnings"].append(
            "a trim serves the channel as measured, and drops the promise across errors"
        )
    return replace(
        solution,
        generation=None,
        users=[user.summary() for user in users],
        added_power_db=added_db,
        best_effort=fraction < 1,
        target_fraction=fraction,
        worst_case_sinr_db=None,
        robustness_cost_db=None,
        convergence_mw=None,
        **sent | sinr_keys(gains @ x) | sinr_keys(measured, "measured_"),
    )


def _margin_for_noise_db(solution: Solution, measured: Complexes) -> float:
    """What the noise of this measurement will cost a band, if an earlier trim lets us tell.

    A trimmed solution measures short of its prediction by two equal parts: the noise of the
    measurement that trimmed it, and that of this one. The new precoders will carry one such part.
    One tone has too few values to tell that from drift, and a large shortfall is drift.
    """
    if solution.added_power_db is None or solution.tone_sinr_db is None or len(measured) < 2:
        return 0.0
    shortfall_db = float((solution.tone_sinr_db - sinr_db(measured)).mean())
    return shortfall_db / 2 if shortfall_db < _DRIFT_DB else 0.0


def _strengths(aperture: Aperture, users: Sequence[User]) -> Reals:
    """What each user would get, over its noise, of 1 mW focused on it. Unknown is infinite."""
    strengths = np.full(len(users), np.inf)
    for index, user in enumerate(users):
        if user.location_m is not None:
            strengths[index] = np.linalg.norm(aperture.channel(user.location_m)) ** 2
        elif user.channel is not None:
            strengths[index] = np.linalg.norm(user.channel) ** 2 / len(user.offsets_hz or [0])
    return np.asarray(strengths / noise_amplitudes(users) ** 2)


def _check_plausible(measured: Complexes, targets: Reals, focused: Reals) -> None:
    levels = np.linalg.norm(measured, axis=-1)
    if not levels.all():
        raise InvalidError(f"{_row_at(levels == 0)}: is all zero", field="received")
    # One user may hear far more than planned, as interference from a far user's strong stream.
    # But not all of them at once, and none more than if all the power were focused on it.
    over_plan = (levels**2).min(axis=-1, keepdims=True) / (1 + targets.max())
    excess_db = 10 * np.log10(np.maximum(over_plan, levels**2 / (1 + focused)))
    if excess_db.max() > _ABSURD_DB:
        raise InvalidError(
            f"{_row_at(excess_db)}: is at least {excess_db.max():.0f} dB above what was "
            "planned; it must be in √mW, on the same scale as noise_dbm",
            field="received",
        )
    least = np.linalg.svd(measured / levels[..., None], compute_uv=False)[..., -1]
    if least.min() < _SINGULAR:
        raise InvalidError(
            f"{_row_at(-least)}: is singular, so the users cannot be told apart; check for a "
            "repeated row or a stream that was not sent",
            field="received",
        )


def _row_at(badness: NDArray[Any]) -> str:
    """The part of `received` where this is greatest."""
    place = np.unravel_index(badness.argmax(), badness.shape)
    return "received" + "".join(f"[{index}]" for index in place)


def _solve(
    basis: Complexes, gains: Complexes, targets: Reals, caps: Caps
) -> tuple[float, Complexes]:
    """The fraction of the targets that fits, and x. The precoders are `basis @ x`."""
    free = min_power_precoders(gains, np.ones(len(targets)), targets)
    if free is None:
        raise InfeasibleError("received: no precoders meet the targets on this measurement")
    if caps.load(basis @ free) <= 1:
        return 1.0, free

    def attempt(fraction: float, least_load: bool = True) -> Complexes | None:
        if basis.ndim == 3:
            return _band_within_caps(basis, gains, targets * fraction, caps, least_load)
        users, scales = np.arange(len(targets)), np.linalg.norm(free, axis=0) * math.sqrt(fraction)
        no_errors, energy = np.zeros(len(users)), np.ones(len(basis))
        program = Program(basis, gains, users, targets * fraction, no_errors, energy, scales)
        return solve_cone(program, caps, least_load=least_load)

    if (x := attempt(1.0, least_load=False)) is not None:
        return 1.0, x
    found = highest_fraction(attempt, lambda x: caps.load(basis @ x))
    if found is None:
        raise InfeasibleError("received: no precoders fit the amplifiers on this measurement")
    return found


def _band_within_caps(
    basis: Complexes, gains: Complexes, targets: Reals, caps: Caps, least_load: bool
) -> Complexes | None:
    adjoint, identity = basis.conj().swapaxes(1, 2), np.eye(len(targets))

    def solve(prices: Reals) -> tuple[Complexes, float] | None:
        root = np.linalg.cholesky(identity + adjoint @ (prices[:, None] * basis), upper=True)
        x = precoders_in_basis(gains, np.linalg.inv(root).astype(np.complex128), targets)
        return None if x is None else (basis @ x, float(feed_powers(x).sum()))

    fitted = fit_to_caps(solve, caps, least_load=least_load)
    return None if fitted is None else np.linalg.pinv(basis) @ fitted[0]
