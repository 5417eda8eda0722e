"""Lorentzian mappings: from ideal weights to the circle q = (j + exp(jΦ))/2 (section IV)."""

import numpy as np

from dmactl.model.schema import Complexes, Reals

CENTERS = {"lcph": 0j, "lceh": 0.5j, "lcush": 1j}
_ARLCH_TOLERANCE = 1e-4
_ARLCH_ITERATIONS = 100
_OFF = 1e-12


def on_circle(phase_rad: Reals) -> Complexes:
    """The Lorentzian weight at phase Φ (eq. 27)."""
    return _exactly_off((1j + np.exp(1j * phase_rad)) / 2)


def gmlch(ideal: Complexes, center: complex) -> Complexes:
    """Where the ray from `center` toward each unit-modulus weight leaves the disc (eq. 25 to 28).

    Eq. 26 prints sin(x_c) where sin(φ*) is meant.
    """
    toward = np.exp(1j * np.angle(ideal)) - center
    length = np.abs(toward)
    # Only j lies on both circles, and it maps to itself.
    direction = np.divide(toward, length, out=np.full_like(toward, 1j), where=length > _OFF)
    offset = center - 0.5j
    along = (direction * np.conj(offset)).real
    reach = np.sqrt(along**2 + max(0.25 - abs(offset) ** 2, 0.0)) - along
    return _exactly_off(center + reach * direction)


def arlch(ideal: Complexes) -> Complexes:
    """Fit the circle's diameter and the phases in turn (Algorithm 2)."""
    weights = on_circle(np.angle(ideal))
    error = 0.0
    for _ in range(_ARLCH_ITERATIONS):
        energy = np.vdot(weights, weights).real
        if energy == 0:
            break
        diameter = np.vdot(weights, ideal).real / energy  # eq. 32
        weights = on_circle(np.angle((ideal - 0.5j * diameter) * np.sign(diameter)))  # eq. 34
        previous, error = error, float(np.linalg.norm(ideal - diameter * weights)) ** 2
        if abs(error - previous) <= _ARLCH_TOLERANCE * error:
            break
    return weights


def _exactly_off(weights: Complexes) -> Complexes:
    # The circle's lowest point evaluates to 1e-16, which would keep a dead strip in use.
    return np.where(np.abs(weights) < _OFF, 0, weights)
