"""A small coupled antenna for the solver's tests, and its physics written out a second way."""

import numpy as np

from dmactl import Aperture, CalibrationTable
from dmactl_calibration.network import Network
from tests.scenes import complex_normal, true_channels

COUPLED = Aperture(strips=4, elements_per_strip=5)  # not a multiple of the kernels' block


def coupled_table(aperture=COUPLED, states=32, seed=0):
    """Elements that differ a little, on guides that they load, and that couple through the air."""
    generator, count = np.random.default_rng(seed), aperture.strips * aperture.elements_per_strip
    strip, element = np.indices(aperture.shape).reshape(2, -1)
    apart = np.pi * np.hypot(strip[:, None] - strip, element[:, None] - element) + np.eye(count)
    along = aperture.guide()[abs(element[:, None] - element)] * (strip[:, None] == strip)
    exchange = -1j * (1.2j * np.exp(-1j * apart) / apart + 0.05 * along) * (1 - np.eye(count))
    own_feed = strip[:, None] // aperture.strips_per_feed == np.arange(aperture.feeds)
    feeds = own_feed * aperture.guide()[element, None] / aperture.strips_per_feed**0.5
    outlets = 1 + 0.1 * complex_normal(generator, count)
    spread = generator.uniform(0.7, 0.9, (*aperture.shape, 1))
    network = Network(exchange, feeds, outlets, aperture.guide())
    return CalibrationTable(CalibrationTable.ideal(states).response * spread, network=network)


def moments_of(table, states):
    """By the impedance form, with a huge load for an element that is off."""
    responses = np.take_along_axis(table.response, states[..., None], -1).ravel()
    loads = 1 / np.where(responses == 0, 1e-13, responses)
    network = table.network
    return network.outlets[:, None] * np.linalg.solve(
        np.diag(loads) + network.exchange, network.feeds
    )


def received_by(aperture, table, users, states, precoders):
    channels = true_channels(aperture, users).reshape(len(users), -1)
    return channels @ moments_of(table, states) @ precoders


def sinr_of(received, users):
    power = abs(received) ** 2
    wanted = np.diagonal(power, axis1=-2, axis2=-1)
    noise_mw = np.array([10 ** (user.noise_dbm / 10) for user in users])
    return 10 * np.log10(wanted / (power.sum(axis=-1) - wanted + noise_mw))


def power_through_the_sky_mw(aperture, emission):
    """The far field, integrated over the half space by Gauss-Legendre."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    cosines, turns = np.meshgrid((nodes + 1) / 2, np.arange(80) * np.pi / 40, indexing="ij")
    sines = np.sqrt(1 - cosines**2)
    points_m = 1e4 * np.stack([sines * np.cos(turns), sines * np.sin(turns), cosines], axis=-1)
    fields = aperture.channel(points_m).reshape(40, 80, -1) @ emission
    eirp_mw = (abs(fields) ** 2).sum(axis=-1) * (4e4 * np.pi / aperture.wavelength_m) ** 2
    return weights @ eirp_mw.mean(axis=1) / 4
