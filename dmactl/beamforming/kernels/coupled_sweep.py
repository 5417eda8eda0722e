"""One sweep of the direct search on a coupled antenna, across one tone or several.

With the uplink powers Λ held, the cost falls as Σ ρ_k² g_k S⁻¹ g_kᴴ rises, where g_k is user k's
row of the gains G, S = Z + GᴴΛG, Z is the metric of the objective, and ρ_k = λ_k √M_k.

A step τ of one element (see `network`) adds τ u vᵀ to G and τ p vᵀ to the moments, so S changes by
rank two. With R from `field_overlaps`, priced, and the moments m, let

    y = GᴴΛu + mᴴRp     x = S⁻¹v̄     z = S⁻¹y     ω = ρ·conj(Gx)     e = ρ·(u - Gz)
    a = Σ ω e           s = vᵀx      κ = vᵀz      h = uᴴΛu + pᴴRp - yᴴz

Then the cost falls by

    (2 Re(τ a conj(1 + τκ)) - |τ|² (h‖ω‖² - s‖e‖²)) / (|1 + τκ|² + |τ|² s h)

In the change δ of the element's response this is again a ratio of two quadratics, which is scanned
over its states. Tones add their numerators, and share the mean of their denominators.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmactl.beamforming.kernels.compiler import inlined, kernel, power
from dmactl.beamforming.kernels.network import (
    BLOCK,
    Floats,
    Pending,
    catch_up,
    close_block,
    entry,
    open_block,
    pending_for,
)
from dmactl.beamforming.kernels.palette import Palette, best_ratio
from dmactl.model.schema import Complexes, Integers, Reals


class Tuning(NamedTuple):
    matrix: Floats  # [H V U], with U's columns as [tone][user]
    states: Integers  # [element]
    responses: Complexes  # [element]: α
    locked: NDArray[np.bool_]  # [element]: may change only by being unlocked


class Precoded(NamedTuple):
    """The last axis is the feed, and is preceded by re and im."""

    gains: Reals  # [tone][user]: G
    inverses: Reals  # [tone][column]: S⁻¹, column by column
    uplink: Reals  # [tone][user] alone: λ
    strengths: Reals  # [tone][user] alone: ρ


class Air(NamedTuple):
    """What radiated power needs. For drive power alone, `overlaps` is empty."""

    overlaps: Floats  # [element][element]: R, times the price of radiation
    outlets: Complexes  # [element]
    overlapped: Floats  # [feed][re, im][element]: Rm


class _Step(NamedTuple):
    """One element's terms, for each tone."""

    waves: Complexes  # [feed]: v
    spill: Complexes  # [feed]: mᴴRp
    vectors: Reals  # [tone][x, z, y][re, im][feed]
    terms: Complexes  # [tone][κ, s, h]


@kernel
def sweep_coupled(
    tuning: Tuning,
    precoded: Precoded,
    air: Air,
    palette: Palette,
    overshoot: float,
    unlock_gain: float,
    unlocks: int,
) -> int:
    """Visit each element once. The last three arguments and the result are as for `sweep`."""
    matrix, states, responses, locked = tuning
    elements, _, width = matrix.shape
    tones, _, _, feeds = precoded.gains.shape
    radiating = len(air.overlaps) > 0
    pending = pending_for(width + 2 * elements * radiating)
    rows = pending.rows
    step = _Step(
        np.empty(feeds, dtype=np.complex128),
        np.zeros(feeds, dtype=np.complex128),
        np.empty((tones, 3, 2, feeds)),
        np.empty((tones, 3), dtype=np.complex128),
    )
    for first in range(0, elements, BLOCK):
        open_block(matrix, first, pending)
        if radiating:
            _add_fields(tuning, air, first, pending)
        count = 0
        for row in range(min(BLOCK, elements - first)):
            element = first + row
            catch_up(pending, count, first, row)
            own, response = entry(rows, row, element), responses[element]
            for feed in range(feeds):
                step.waves[feed] = entry(rows, row, elements + feed)
            own_power = _spill(air, rows, row, width, step.spill) if radiating else 0.0
            rise, bend, lean, spread = _ratio(
                precoded, step, rows, row, elements + feeds, own, own_power
            )
            slot = best_ratio(palette.features, element, response, rise, bend, lean, spread)
            if slot < 0:
                continue
            change = palette.responses[element, palette.states[element, slot]] - response
            if overshoot > 0:  # the state whose τ is nearest to a longer step
                aim = (change / (1 + change * own) / (1 - overshoot)).conjugate()
                bend_to_aim = 2 * (aim * own.conjugate()).real - 1
                further = best_ratio(
                    palette.features, element, response, 2 * aim, bend_to_aim, 2 * own, power(own)
                )
                slot = further if further >= 0 else slot
            state = palette.states[element, slot]
            change = palette.responses[element, state] - response
            if change == 0:
                continue
            if locked[element]:
                saving = (rise * change).real + bend * power(change)
                saving /= 1 + (lean * change).real + spread * power(change)
                if unlocks == 0 or saving < unlock_gain * tones:
                    continue
                locked[element] = False
                unlocks -= 1
            states[element], responses[element] = state, palette.responses[element, state]
            tau = change / (1 + change * own)
            _take(precoded, step, rows, row, elements + feeds, tau)
            if radiating:
                _radiate(air, step, rows, row, width + elements, tau)
            pending.steps[count], pending.changed[count] = tau, row
            count += 1
        close_block(matrix, pending, count)
    return unlocks


@kernel
def _add_fields(tuning: Tuning, air: Air, first: int, pending: Pending) -> None:
    """Extend the block's rows with p = outlets · (e_n - α·h), and then with Rp."""
    elements, _, width = tuning.matrix.shape
    rows, fields = pending.rows, np.zeros((2 * BLOCK, elements), dtype=np.float32)
    scaled = np.empty((2, elements), dtype=np.float32)
    for column in range(elements):
        factor = -air.outlets[column] * tuning.responses[column]
        scaled[0, column], scaled[1, column] = factor.real, factor.imag
    for row in range(min(BLOCK, elements - first)):
        for j in range(np.uint64(elements)):
            fields[2 * row, j] = scaled[0, j] * rows[row, 0, j] - scaled[1, j] * rows[row, 1, j]
            fields[2 * row + 1, j] = scaled[0, j] * rows[row, 1, j] + scaled[1, j] * rows[row, 0, j]
        fields[2 * row, first + row] += air.outlets[first + row].real
        fields[2 * row + 1, first + row] += air.outlets[first + row].imag
    overlapped = np.dot(fields, air.overlaps)
    at_field, at_overlap = np.uint64(width), np.uint64(width + elements)
    for line in range(2 * BLOCK):
        for j in range(np.uint64(elements)):
            rows[line >> 1, line & 1, at_field + j] = fields[line, j]
            rows[line >> 1, line & 1, at_overlap + j] = overlapped[line, j]


@kernel
def _spill(air: Air, rows: Floats, row: int, at: int, spill: Complexes) -> float:
    """Set mᴴRp, and return pᴴRp. The row has p from column `at`."""
    overlapped = air.overlapped
    elements, start, total = np.uint64(overlapped.shape[2]), np.uint64(at), np.float32(0)
    for feed in range(len(spill)):
        real = imaginary = np.float32(0)
        for j in range(elements):
            along, across = rows[row, 0, start + j], rows[row, 1, start + j]
            real += overlapped[feed, 0, j] * along + overlapped[feed, 1, j] * across
            imaginary += overlapped[feed, 0, j] * across - overlapped[feed, 1, j] * along
        spill[feed] = complex(real, imaginary)
    for part in range(2):
        for j in range(elements):
            total += rows[row, part, start + j] * rows[row, part, start + elements + j]
    return float(total)


@kernel
def _radiate(air: Air, step: _Step, rows: Floats, row: int, at: int, tau: complex) -> None:
    """Rm += τ Rp vᵀ. The row has Rp from column `at`."""
    overlapped, start = air.overlapped, np.uint64(at)
    for feed in range(len(overlapped)):
        factor = tau * step.waves[feed]
        real, imaginary = np.float32(factor.real), np.float32(factor.imag)
        for j in range(np.uint64(overlapped.shape[2])):
            along, across = rows[row, 0, start + j], rows[row, 1, start + j]
            overlapped[feed, 0, j] += real * along - imaginary * across
            overlapped[feed, 1, j] += real * across + imaginary * along


@kernel
def _ratio(
    precoded: Precoded, step: _Step, rows: Floats, row: int, at: int, own: complex, own_power: float
) -> tuple[complex, float, complex, float]:
    """A change δ saves (Re(rise·δ) + bend·|δ|²) / (1 + Re(lean·δ) + spread·|δ|²).

    The row has u from column `at`; `own` is H[n][n], and `own_power` is pᴴRp.
    """
    gains, inverses, uplink, strengths = precoded
    waves, spill, vectors, terms = step
    tones, users, _, feeds = gains.shape
    rise, bend, lean, spread = 0j, 0.0, 0j, 0.0
    for tone in range(tones):
        for feed in range(feeds):
            vectors[tone, 2, 0, feed], vectors[tone, 2, 1, feed] = (
                spill[feed].real,
                spill[feed].imag,
            )
            vectors[tone, 0, 0, feed] = vectors[tone, 0, 1, feed] = 0
            vectors[tone, 1, 0, feed] = vectors[tone, 1, 1, feed] = 0
        h = own_power
        for user in range(users):
            u = entry(rows, row, at + tone * users + user)
            h += uplink[tone, user] * power(u)
            u *= uplink[tone, user]
            for feed in range(feeds):
                along, across = gains[tone, user, 0, feed], gains[tone, user, 1, feed]
                vectors[tone, 2, 0, feed] += along * u.real + across * u.imag
                vectors[tone, 2, 1, feed] += along * u.imag - across * u.real
        for column in range(feeds):
            v, y = waves[column].conjugate(), _part(vectors, tone, 2, column)
            for feed in range(feeds):
                along, across = inverses[tone, column, 0, feed], inverses[tone, column, 1, feed]
                vectors[tone, 0, 0, feed] += along * v.real - across * v.imag
                vectors[tone, 0, 1, feed] += along * v.imag + across * v.real
                vectors[tone, 1, 0, feed] += along * y.real - across * y.imag
                vectors[tone, 1, 1, feed] += along * y.imag + across * y.real
        s, kappa = 0.0, 0j
        for feed in range(feeds):
            z = _part(vectors, tone, 1, feed)
            s += (waves[feed] * _part(vectors, tone, 0, feed)).real
            kappa += waves[feed] * z
            h -= (_part(vectors, tone, 2, feed).conjugate() * z).real
        a, omega_power, e_power = 0j, 0.0, 0.0
        for user in range(users):
            gx = gz = 0j
            for feed in range(feeds):
                gain = complex(gains[tone, user, 0, feed], gains[tone, user, 1, feed])
                gx += gain * _part(vectors, tone, 0, feed)
                gz += gain * _part(vectors, tone, 1, feed)
            omega = strengths[tone, user] * gx.conjugate()
            e = strengths[tone, user] * (entry(rows, row, at + tone * users + user) - gz)
            a, omega_power, e_power = a + omega * e, omega_power + power(omega), e_power + power(e)
        h = max(h, 0.0)
        terms[tone, 0], terms[tone, 1], terms[tone, 2] = kappa, s, h
        rise += 2 * a
        bend += 2 * (a * (own + kappa).conjugate()).real - h * omega_power + s * e_power
        lean += 2 * (own + kappa) / tones
        spread += (power(own + kappa) + s * h) / tones
    return rise, bend, lean, spread


@inlined
def _part(vectors: Reals, tone: int, which: int, feed: int) -> complex:
    return complex(vectors[tone, which, 0, feed], vectors[tone, which, 1, feed])


@kernel
def _take(precoded: Precoded, step: _Step, rows: Floats, row: int, at: int, tau: complex) -> None:
    """Update G, and S⁻¹ by Woodbury's identity, for the step that `_ratio` looked at."""
    gains, inverses, _, _ = precoded
    _, _, vectors, terms = step
    tones, users, _, feeds = gains.shape
    at_waves = np.uint64(at - feeds)
    for tone in range(tones):
        for user in range(users):
            u = tau * entry(rows, row, at + tone * users + user)
            for j in range(np.uint64(feeds)):
                along, across = rows[row, 0, at_waves + j], rows[row, 1, at_waves + j]
                gains[tone, user, 0, j] += along * u.real - across * u.imag
                gains[tone, user, 1, j] += along * u.imag + across * u.real
        kappa, s, h = terms[tone, 0], terms[tone, 1].real, terms[tone, 2].real
        scale = 1 / (power(1 + tau * kappa) + power(tau) * s * h)
        cross = tau.conjugate() * (1 + tau * kappa) * scale
        xx, zz = power(tau) * h * scale, -power(tau) * s * scale
        for column in range(feeds):
            x = _part(vectors, tone, 0, column).conjugate()
            z = _part(vectors, tone, 1, column).conjugate()
            of_x, of_z = xx * x + cross * z, cross.conjugate() * x + zz * z
            for feed in range(feeds):
                change = _part(vectors, tone, 0, feed) * of_x + _part(vectors, tone, 1, feed) * of_z
                inverses[tone, column, 0, feed] -= change.real
                inverses[tone, column, 1, feed] -= change.imag
