"""The minimum-power precoder (eq. 15) by uplink-downlink duality, on the users' Gram matrix A.

With E = (I + SAS)⁻¹ and S = diag(√λ), the uplink powers λ solve 1/E_kk - 1 = δ_k. The matrices
are K by K, where a LAPACK call costs more than its arithmetic, so the solves are written out.
"""

import numpy as np

from dmactl.beamforming.kernels.compiler import kernel, power
from dmactl.model.schema import Complexes, Reals

_NEWTON_STEPS = 200
_LARGEST_LOG_STEP = 4.0
# Beyond this uplink SNR the identity in I + SAS is lost to rounding: the targets are out of reach.
_LARGEST_UPLINK_SNR = 1e14
_STALLED_RESIDUAL = 1e-3


@kernel
def gram_matrix(gains: Complexes, costs: Reals, gram: Complexes) -> None:
    """A = Σ g gᴴ / cost over `gains[strip][user]`. Dead strips are left out."""
    strips, users = gains.shape
    gram[:] = 0
    for strip in range(strips):
        if costs[strip] > 0:
            for row in range(users):
                scaled = gains[strip, row] * (1 / costs[strip])
                for column in range(users):
                    gram[row, column] += scaled * gains[strip, column].conjugate()


@kernel
def error_covariance(gram: Complexes, uplink: Reals, errors: Complexes) -> bool:
    """E = (I + SAS)⁻¹ by Gauss-Jordan, which needs no pivoting on a positive definite matrix."""
    users = len(uplink)
    for row in range(users):
        for column in range(users):
            errors[row, column] = gram[row, column] * np.sqrt(uplink[row] * uplink[column])
        errors[row, row] = errors[row, row].real + 1
    for pivot in range(users):
        if not errors[pivot, pivot].real > 0.5:  # at least 1 in exact arithmetic
            return False
        scale = 1 / errors[pivot, pivot].real
        errors[pivot, pivot] = 1
        for column in range(users):
            errors[pivot, column] *= scale
        for row in range(users):
            if row != pivot:
                factor = errors[row, pivot]
                errors[row, pivot] = 0
                for column in range(users):
                    errors[row, column] -= factor * errors[pivot, column]
    return True


@kernel
def solve_m_matrix(matrix: Reals, vector: Reals) -> bool:
    """Solve in place. False unless all pivots are positive, as they are for an M-matrix."""
    size = len(vector)
    for pivot in range(size):
        if not matrix[pivot, pivot] > 0:
            return False
        for row in range(pivot + 1, size):
            factor = matrix[row, pivot] / matrix[pivot, pivot]
            vector[row] -= factor * vector[pivot]
            for column in range(pivot + 1, size):
                matrix[row, column] -= factor * matrix[pivot, column]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= matrix[row, column] * vector[column]
        vector[row] /= matrix[row, row]
    return True


@kernel
def solve_uplink(
    gram: Complexes, targets: Reals, uplink: Reals, errors: Complexes, tolerance: float
) -> bool:
    """Newton's method in log λ, from `uplink` where that is positive. False if infeasible.

    A may be singular. On success `errors` holds E, and the least total power is Σλ.
    """
    users = len(targets)
    residual, step = np.empty(users), np.zeros(users)
    jacobian = np.empty((users, users))
    for user in range(users):
        if not gram[user, user].real > 0:
            return False
        uplink[user] = max(uplink[user], targets[user] / gram[user, user].real)
    accepted, backtracks = np.inf, 0
    for _ in range(_NEWTON_STEPS):
        norm = 0.0 if error_covariance(gram, uplink, errors) else np.nan
        for user in range(users):
            residual[user] = np.log((1 / errors[user, user].real - 1) / targets[user])
            norm += residual[user] ** 2
        norm = np.sqrt(norm)
        if norm < tolerance:
            return True
        if not norm < accepted:
            backtracks += 1
            if accepted < _STALLED_RESIDUAL and norm < _STALLED_RESIDUAL and backtracks > 2:
                return True  # rounding has the last word; the downlink powers absorb the rest
            if backtracks > 20:
                return False
            for user in range(users):
                step[user] /= 2
                uplink[user] *= np.exp(-step[user])
            continue
        accepted, backtracks = norm, 0
        for row in range(users):
            error = errors[row, row].real
            if uplink[row] * gram[row, row].real > _LARGEST_UPLINK_SNR:
                return False
            for column in range(users):
                jacobian[row, column] = -power(errors[row, column])
            jacobian[row, row] = error * (1 - error)
            step[row] = -residual[row] * error * (1 - error)
        if not solve_m_matrix(jacobian, step):
            for user in range(users):  # the fixed-point step, which needs no Jacobian
                step[user] = -residual[user]
        longest = _LARGEST_LOG_STEP
        for user in range(users):
            longest = max(longest, abs(step[user]))
        for user in range(users):
            step[user] *= _LARGEST_LOG_STEP / longest
            uplink[user] *= np.exp(step[user])
    return False


@kernel
def solve_beams(
    gram: Complexes, targets: Reals, uplink: Reals, errors: Complexes, beam_powers: Reals
) -> bool:
    """`solve_uplink`, as exactly as a search needs it, and then the diagonal of M."""
    if not solve_uplink(gram, targets, uplink, errors, 1e-4):
        return False
    users = len(targets)
    balance = np.empty((users, users))
    for row in range(users):
        for column in range(users):
            balance[row, column] = -power(errors[row, column]) * uplink[column] / uplink[row]
        balance[row, row] = (1 - errors[row, row].real) ** 2 / targets[row]
        beam_powers[row] = 1
    return solve_m_matrix(balance, beam_powers)


@kernel
def downlink_powers(received: Complexes, targets: Reals, powers: Reals) -> bool:
    """The powers at which beams that arrive as `received[user][beam]` meet every target exactly."""
    users = len(targets)
    balance = np.empty((users, users))
    for row in range(users):
        for column in range(users):
            balance[row, column] = -power(received[row, column])
        balance[row, row] /= -targets[row]
        powers[row] = 1
    return solve_m_matrix(balance, powers)


@kernel
def solve_tones(grams: Complexes, targets: Reals, uplink: Reals, beam_powers: Reals) -> bool:
    """`solve_beams` on each tone; False if any is infeasible.

    Such a tone is given the powers that would serve each user alone, for a search to head for.
    """
    users, feasible = len(targets), True
    errors = np.empty((users, users), dtype=np.complex128)
    for tone in range(len(grams)):
        if not solve_beams(grams[tone], targets, uplink[tone], errors, beam_powers[tone]):
            feasible = False
            for user in range(users):
                strength = grams[tone, user, user].real
                uplink[tone, user] = targets[user] / strength if strength > 0 else 0
                beam_powers[tone, user] = targets[user]
    return feasible
