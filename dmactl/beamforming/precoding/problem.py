"""The power-minimisation problem (eq. 12), with each channel divided by its user's noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmactl.beamforming.precoding.min_power import min_power_precoders
from dmactl.model import Aperture, User
from dmactl.model.schema import Complexes, Reals
from dmactl.model.sinr import radiation_per_strip
from dmactl.model.users import channels_of, linear_targets, noise_amplitudes


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Σ_i cost_i Σ_m |w[i, m]|² subject to the targets.

    cost_i = `radiation_price` · z_i + `drive_prices[i]`, where z_i is what strip i radiates for a
    unit precoder. The paper's objective, radiated power, has prices 1 and 0.
    """

    channels: Complexes  # [user][strip][element], over the noise amplitude
    guide: Complexes  # [element]
    targets: Reals  # [user], linear
    drive_prices: Reals  # [strip]
    radiation_price: float = 1.0

    @classmethod
    def of(cls, aperture: Aperture, users: Sequence[User]) -> "Problem":
        # Unscaled, the problem is so badly conditioned that solvers answer wrongly at 30 dB.
        channels = channels_of(aperture, users)
        channels *= (1 / noise_amplitudes(users))[:, None, None]
        return cls(channels, aperture.guide(), linear_targets(users), np.zeros(aperture.strips))

    @property
    def shape(self) -> tuple[int, int]:
        return self.channels.shape[1], self.channels.shape[2]

    @property
    def user_count(self) -> int:
        return len(self.targets)

    def scaled(self, fraction: float) -> "Problem":
        """The same users, with this fraction of their targets."""
        return replace(self, targets=self.targets * fraction)

    def strip_gains(self, weights: Complexes) -> Complexes:
        """Gain from each strip's feed to each user, `[user][strip]`."""
        return np.asarray(np.vecdot((self.guide * weights).conj(), self.channels))

    def strip_costs(self, weights: Complexes) -> Reals:
        return self.radiation_price * radiation_per_strip(self.guide, weights) + self.drive_prices

    def cost(self, weights: Complexes, precoders: Complexes | None) -> float:
        """The objective; infinite without precoders."""
        if precoders is None:
            return np.inf
        return float((self.strip_costs(weights) @ np.abs(precoders) ** 2).sum())

    def precoders(self, weights: Complexes) -> Complexes | None:
        """The best precoders for these weights, `[strip][user]`; None if none meet the targets."""
        gains, costs = self.strip_gains(weights), self.strip_costs(weights)
        return min_power_precoders(gains, costs, self.targets)

    def digital_precoders(self) -> Complexes | None:
        """The same with an RF chain on every element, `[element][user]`: the lower bound."""
        gains = self.channels.reshape(self.user_count, -1)
        return min_power_precoders(gains, np.ones(gains.shape[1]), self.targets)
