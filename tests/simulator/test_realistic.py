from dataclasses import fields, replace

import numpy as np
import pytest

from dmactl.config.simulator import SimulatorSettings
from dmactl.model import Aperture
from dmactl_simulator import Element, Imperfections, Layout, RealisticAntenna, SimulatedAntenna
from dmactl_simulator.realistic import air_paths

LAYOUT = Layout(**Aperture(strips=3, elements_per_strip=8).model_dump())
LOSSLESS = replace(LAYOUT, attenuation_per_m=0.0)
PATHS = np.array([LAYOUT.paths_to(place) for place in ([0.1, 0, 1], [-0.5, 0.2, 0.7])])
PERFECT = Imperfections(
    kappa=0,
    detuning_spread=0,
    gain_spread=0,
    loss_spread=0,
    chain_gain_spread_db=0,
    chain_phase_spread_deg=0,
    background_db=None,
    measurement_snr_db=None,
)
IDEAL = Element.ideal(256)


def tuned(antenna, seed=0):
    antenna.set_codes(np.random.default_rng(seed).integers(256, size=antenna.layout.shape))
    return antenna


def antenna_with(element=IDEAL, layout=LAYOUT, **effects):
    return tuned(RealisticAntenna(layout, element, replace(PERFECT, **effects)))


def guided_power(antenna, moments, feed):
    """What leaves by the two ends of every guide."""
    wave, kappa = antenna.layout.feed_wave, antenna.imperfections.kappa
    reflected = -kappa * (moments * wave).sum(axis=1)
    transmitted = np.eye(len(moments))[feed] - kappa * (moments / wave).sum(axis=1)
    return (np.abs(reflected) ** 2 + np.abs(transmitted) ** 2).sum()


def test_without_imperfections_it_is_the_papers_antenna():
    real, paper = antenna_with(), tuned(SimulatedAntenna(LAYOUT, 256))
    weights = (1j + np.exp(1j * (np.pi / 2 + 2 * np.pi * real.codes / 256))) / 2
    expected = (PATHS * LAYOUT.feed_wave * weights).sum(axis=-1)
    precoders = np.arange(6).reshape(3, 2) * (1 + 2j)
    for antenna in (real, paper):
        np.testing.assert_allclose(antenna.sound(PATHS), expected, rtol=1e-10)
    assert real.radiated_power_mw(precoders) == pytest.approx(paper.radiated_power_mw(precoders))


@pytest.mark.parametrize("kappa", [0.02, 0.1, 0.5])
@pytest.mark.parametrize("air", [0.0, 0.7])
def test_energy_is_conserved(kappa, air):
    antenna = antenna_with(layout=LOSSLESS, kappa=kappa, air_coupling=air, detuning_spread=0.5)
    for feed, moments in enumerate(antenna.moments()):
        flat = moments.ravel()
        conductance = np.eye(flat.size) + air * air_paths(LOSSLESS).real
        extracted = 2 * kappa * (1 - kappa) * (flat.conj() @ conductance @ flat).real
        assert guided_power(antenna, moments, feed) + extracted == pytest.approx(1, abs=1e-12)
        assert 0.01 < extracted < 1


@pytest.mark.parametrize("seed", range(5))
def test_the_default_antenna_never_gives_back_more_than_it_is_fed(seed):
    flaws = Imperfections(seed=seed, stuck_elements=2, dead_elements=2)
    antenna = tuned(RealisticAntenna(LOSSLESS, Element.varactor(), flaws), seed)
    assert all(0 < guided_power(antenna, m, feed) < 1 for feed, m in enumerate(antenna.moments()))


def test_a_strip_agrees_with_a_cascade_of_two_ports():
    kappa = 0.1
    antenna = antenna_with(kappa=kappa)
    step = LAYOUT.feed_wave[1]
    waves = np.array([1, 0], dtype=complex)  # forward and backward, past the last element
    for response in IDEAL.responses[antenna.codes[0]][::-1] / 1j:
        r, t = -kappa * response, 1 - kappa * response
        at_element = np.array([[1, -r], [r, t * t - r * r]]) / t @ waves
        waves = at_element * [1 / step, step]
    reflected = -kappa * (antenna.moments()[0, 0] * LAYOUT.feed_wave).sum()
    assert reflected == pytest.approx(at_element[1] / at_element[0])


def test_air_coupling_has_its_known_strength_and_crosses_strips():
    paths = np.abs(air_paths(LAYOUT))
    assert (paths[0, 1], paths[0, 8]) == pytest.approx((0.46, 0.32), abs=0.01)
    assert not antenna_with(kappa=0.05).moments()[0, 1].any()
    assert antenna_with(kappa=0.05, air_coupling=0.2).moments()[0, 1].all()


def test_the_varactor_has_a_limited_range_and_most_loss_at_low_bias():
    element = Element.varactor(varactor_loss=0)
    phase_deg = np.degrees(np.angle(element.responses))
    assert (np.diff(phase_deg) > 0).all()
    assert np.ptp(phase_deg) == pytest.approx(2 * np.degrees(np.arctan(3)))
    assert np.abs(element.responses - 0.5j) == pytest.approx(0.5)
    lossy = Element.varactor()
    assert (np.abs(lossy.responses - 0.5j) < 0.5).all()
    assert (np.diff(lossy.damping) < 0).all()


def test_a_resonance_is_as_wide_as_its_quality_factor_says():
    antenna = antenna_with(quality_factor=100)
    antenna.set_codes(np.zeros(LAYOUT.shape, dtype=int))
    power = [abs(antenna.moments(28e9 * ratio)[0, 0, 0]) ** 2 for ratio in (0.995, 1, 1.005)]
    assert power == pytest.approx([0.5, 1, 0.5], abs=0.01)


def test_a_measured_curve_is_reproduced_and_stays_passive():
    curve = np.linspace(0.4, 1, 9) * np.exp(1j * np.linspace(0, 6, 9))
    element = Element.from_curve(np.arange(9) * 10, curve)
    np.testing.assert_allclose(element.responses, curve)
    assert element.damping.min() >= 1
    assert element.rows_for(np.array([0, 14, 16, 80])).tolist() == [0, 1, 2, 8]


def test_stuck_elements_ignore_their_codes_and_dead_ones_are_silent():
    antenna = antenna_with(stuck_elements=3, dead_elements=2)
    first, second = (tuned(antenna, seed).moments().sum(axis=0) for seed in (1, 2))
    assert (antenna.stuck.sum(), antenna.dead.sum()) == (3, 2)
    assert ((first == second) == (antenna.stuck | antenna.dead)).all()
    assert ((first == 0) == antenna.dead).all()


def test_effects_are_seeded_and_do_not_disturb_one_another():
    def gains(**effects):
        return antenna_with(detuning_spread=0.5, **effects).strip_gains(PATHS)

    assert (gains() == gains()).all()
    assert (gains() != gains(seed=1)).all()
    chains = gains(chain_gain_spread_db=1, chain_phase_spread_deg=10) / gains()
    np.testing.assert_allclose(chains[0], chains[1])
    assert np.abs(chains - 1).min() > 1e-3


def test_drift_follows_the_clock():
    now_s = [0.0]
    flaws = replace(PERFECT, detuning_drift_per_hour=1, phase_drift_deg_per_hour=90)
    antenna = RealisticAntenna(LAYOUT, IDEAL, flaws, clock_s=lambda: now_s[0])
    before = antenna.strip_gains(PATHS)
    now_s[0] = 3600
    np.testing.assert_allclose(antenna.strip_gains(PATHS), before * 1j / (1 - 1j))


def test_noise_and_background_have_the_stated_levels():
    layout = replace(LAYOUT, strips=100)
    antenna = antenna_with(layout=layout, background_db=-10, measurement_snr_db=30)
    paths = layout.paths_to([0, 0, 2])[None]
    truth, error = np.array(
        [
            (
                tuned(antenna, seed).strip_gains(paths),
                antenna.sound(paths) - antenna.strip_gains(paths),
            )
            for seed in range(60)
        ]
    ).swapaxes(0, 1)
    signal = truth.var(axis=0).mean()
    assert 10 * np.log10(error.var(axis=0).mean() / signal) == pytest.approx(-30, abs=0.4)
    leak = np.mean(np.abs(error.mean(axis=0)) ** 2)
    assert 10 * np.log10(leak / signal) == pytest.approx(-10, abs=1.5)


def test_receiver_noise_falls_with_the_pilots():
    noise = antenna_with().receiver_noise(np.array([4.0, 400.0]), 4000, pilots=100)
    assert (np.abs(noise) ** 2).mean(axis=1) == pytest.approx([0.04, 4], rel=0.1)


def test_the_configuration_has_the_simulators_defaults():
    settings = SimulatorSettings(profile="realistic")
    assert Imperfections() == Imperfections(
        **{entry.name: getattr(settings, entry.name) for entry in fields(Imperfections)}
    )


@pytest.mark.parametrize("air_coupling", [None, 0.0, 0.5])
def test_strips_on_one_feed_share_its_wave_equally_and_in_phase(air_coupling):
    def build(feeds):
        layout = replace(LAYOUT, strips=6, feeds=feeds)
        if air_coupling is None:
            return tuned(SimulatedAntenna(layout, 256))
        return antenna_with(layout=layout, kappa=0.05, air_coupling=air_coupling, gain_spread=0.1)

    separate, shared = build(None), build(2)
    paths = shared.layout.paths_to([0.2, 0.1, 1])[None]
    precoders = np.array([[1, 2j], [3, -1]])
    by_strip = precoders.repeat(3, axis=0) / np.sqrt(3)
    np.testing.assert_allclose(shared.receive(paths, precoders), separate.receive(paths, by_strip))
    assert shared.radiated_power_mw(precoders) == pytest.approx(
        separate.radiated_power_mw(by_strip)
    )
    assert shared.sound(paths).shape == (1, 2)
