"""Random scenes, and the model written out again so that solutions can be checked against it."""

import numpy as np

from dmactl import Aperture, User
from dmactl_simulator import Layout

SMALL = Aperture(strips=4, elements_per_strip=6)


def random_users(seed, count, sinr_db=(0, 30), **keys):
    generator = np.random.default_rng(seed)
    return [
        User(
            range_m=generator.uniform(0.2, 2),
            theta_deg=generator.uniform(-70, 70),
            phi_deg=generator.uniform(-90, 90),
            sinr_db=generator.uniform(*sinr_db),
            noise_dbm=generator.uniform(-85, -70),
            **keys,
        )
        for _ in range(count)
    ]


def complex_normal(generator, *shape):
    return (generator.normal(size=shape) + 1j * generator.normal(size=shape)) / np.sqrt(2)


def true_channels(aperture, users):
    """From the simulator's physics, which shares no code with the solver's."""
    layout = Layout(**aperture.model_dump())
    return np.array([layout.paths_to(user.location_m) for user in users])


def delivered(aperture, users, weights, precoders, channels=None):
    """SINR in dB, radiated power in mW, and the received matrix."""
    channels = true_channels(aperture, users) if channels is None else channels
    along_m = np.arange(aperture.elements_per_strip) * aperture.element_spacing_m
    guide = np.exp(-along_m * (aperture.attenuation_per_m + 1j * aperture.propagation_rad_per_m))
    shared = aperture.strips // len(precoders)
    field = np.einsum("l,il,im->ilm", guide, weights, precoders.repeat(shared, 0) / shared**0.5)
    received = np.einsum("kil,ilm->km", channels, field)
    power = np.abs(received) ** 2
    noise_mw = np.array([10 ** (user.noise_dbm / 10) for user in users])
    leaked = (power * (1 - np.eye(len(users)))).sum(axis=1)
    return 10 * np.log10(power.diagonal() / (leaked + noise_mw)), (abs(field) ** 2).sum(), received


def targets_db(users):
    return np.array([user.sinr_db for user in users])
