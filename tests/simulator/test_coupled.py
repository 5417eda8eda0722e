from dataclasses import asdict, replace

import numpy as np
import pytest

from dmactl.config.simulator import SimulatorSettings
from dmactl.errors import InvalidError
from dmactl.model import Aperture
from dmactl.model.schema import parse
from dmactl.testbed.backends.simulator import build_antenna
from dmactl_calibration import CalibrationTable
from dmactl_simulator import CoupledAntenna, CoupledImperfections
from dmactl_simulator.realistic import air_paths
from tests.simulator.test_realistic import (
    IDEAL,
    LAYOUT,
    LOSSLESS,
    PATHS,
    PERFECT,
    antenna_with,
    tuned,
)


def coupled_with(layout=LAYOUT, **effects):
    off = asdict(PERFECT) | {"end_reflection": 0, "placement_spread_wavelengths": 0}
    return tuned(CoupledAntenna(layout, IDEAL, CoupledImperfections(**off | effects)))


@pytest.mark.parametrize("frequency_hz", [None, 28.1e9])
def test_with_matched_guides_and_true_places_it_is_the_realistic_antenna(frequency_hz):
    effects = {"kappa": 0.05, "air_coupling": 0.8, "detuning_spread": 0.5}
    layout = replace(LAYOUT, feeds=1)
    ours, theirs = coupled_with(layout, **effects), antenna_with(layout=layout, **effects)
    for seed in (0, 1):
        np.testing.assert_allclose(
            tuned(ours, seed).sound(PATHS, frequency_hz),
            tuned(theirs, seed).sound(PATHS, frequency_hz),
        )


def test_what_the_feed_supplies_is_radiated_or_leaves_by_the_ends_of_the_guides():
    kappa = 0.1
    antenna = coupled_with(
        LOSSLESS, kappa=kappa, air_coupling=1, end_reflection=0.6, placement_spread_wavelengths=0.02
    )
    layout, moments = antenna.layout, antenna.moments()[0]
    beta, pitch_m = layout.propagation_rad_per_m, layout.element_spacing_m
    half_m, passes = 4 * pitch_m, np.sqrt(1 - 0.6**2)
    crossing, left = np.exp(-2j * beta * half_m), 0.0
    for strip, (near, far) in enumerate(antenna.end_reflections):
        along_m, supplied = (
            layout.positions_m[0, strip],
            (strip == 0) * np.exp(0.5j * beta * pitch_m),
        )
        back = -kappa * moments[strip] @ np.exp(-1j * beta * (half_m + along_m))
        on = -kappa * moments[strip] @ np.exp(-1j * beta * (half_m - along_m))
        at_near = at_far = 0
        for _ in range(200):
            at_far = on + crossing * (passes * supplied + near * at_near)
            at_near = back + crossing * far * at_far
        left += abs(passes * at_near - near.conjugate() * supplied) ** 2 + abs(passes * at_far) ** 2
    conductance = np.eye(moments.size) + air_paths(layout).real
    radiated = 2 * kappa * (1 - kappa) * np.vdot(moments, conductance @ moments.ravel()).real
    assert 0.2 < radiated < 0.9
    assert left + radiated == pytest.approx(1)


@pytest.mark.parametrize("gain_exponent", [2.0, 3.5])
def test_radiated_power_is_what_the_whole_sky_receives(gain_exponent):
    layout = replace(LAYOUT, gain_exponent=gain_exponent)
    antenna = coupled_with(layout, air_coupling=0.8, placement_spread_wavelengths=0.03)
    precoders, range_m = np.array([[1, 0], [1j, 2], [0.5, -1]]), 1e3
    nodes, shares = np.polynomial.legendre.leggauss(24)
    cosines, azimuths = np.meshgrid((nodes + 1) / 2, np.arange(40) * np.pi / 20)
    sines = np.sqrt(1 - cosines**2)
    sky = np.stack([sines * np.cos(azimuths), sines * np.sin(azimuths), cosines], -1).reshape(-1, 3)
    paths = np.array([antenna.layout.paths_to(range_m * ray) for ray in sky])
    heard_mw = (np.abs(antenna.receive(paths, precoders)) ** 2).sum(axis=1).reshape(40, 24)
    mean_mw = heard_mw.mean(axis=0) @ shares / 4  # over the sphere, half of which is dark
    collected_mw = mean_mw * (2 * layout.wavenumber_rad_per_m * range_m) ** 2
    assert antenna.radiated_power_mw(precoders) == pytest.approx(collected_mw, rel=1e-4)


def test_the_profile_has_its_own_defaults_and_keys():
    table, small = CalibrationTable.ideal(4), Aperture(strips=2, elements_per_strip=2)
    settings = SimulatorSettings(profile="coupled")
    assert build_antenna(settings, small, table).imperfections == CoupledImperfections()
    assert SimulatorSettings(profile="coupled", air_coupling=0).air_coupling == 0
    with pytest.raises(InvalidError, match='unless profile = "coupled"'):
        parse(SimulatorSettings, {"profile": "realistic", "end_reflection": 0.1})
    with pytest.raises(InvalidError, match="at most 1024 elements"):
        build_antenna(settings, Aperture(strips=33, elements_per_strip=32), table)
