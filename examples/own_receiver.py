"""Close the loop from your own receiver. Replace `sound` with your radios.

python examples/own_receiver.py [ENDPOINT]
"""

import sys

import numpy as np

from dmactl import Client, Solution, User

users = [User(range_m=0.8, theta_deg=angle, sinr_db=25) for angle in (-35, 20)]
random = np.random.default_rng(0)
pilots = np.exp(2j * np.pi * np.outer(range(len(users)), range(256)) / 256)  # [stream][sample]


def sound(solution: Solution, strip_samples: np.ndarray) -> np.ndarray:
    """Send `[strip][sample]`; return `[user][sample]` in √mW. Here, radios with phase errors."""
    aperture = solution.aperture
    paths = aperture.channel([user.location_m for user in users])
    gains = (paths * aperture.guide() * solution.weights).sum(axis=2)
    chains = 0.8 * np.exp(0.4j * np.sin(np.arange(aperture.strips) ** 2))
    heard = gains * chains @ strip_samples
    noise = random.normal(size=heard.shape) + 1j * random.normal(size=heard.shape)
    return heard + noise * 10 ** (users[0].noise_dbm / 20) / np.sqrt(2)


def receiver(solution: Solution) -> np.ndarray:
    """Each stream's amplitude at each user, from orthogonal pilots."""
    return sound(solution, solution.precoders @ pilots) @ pilots.conj().T / pilots.shape[1]


with Client(*sys.argv[1:], name="own_receiver") as client:
    client.reconfigure(users)
    report = client.close_loop(receiver)
for index, sinr_db in enumerate(report.measured_sinr_db):
    print(f"Round {index}: worst user measured {sinr_db.min():.1f} dB")
print(report.message)
