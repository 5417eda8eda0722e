"""The power-minimisation problem (eq. 12), with each channel divided by its user's noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmactl.beamforming.precoding.min_power import min_power_precoders
from dmactl.model import Aperture, User
from dmactl.model.antenna import IndependentMoments, Moments, feed_wave
from dmactl.model.channels import channels_of
from dmactl.model.schema import Complexes, Reals
from dmactl.model.users import linear_targets, noise_amplitudes


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Σ_i cost_i Σ_m |w[i, m]|² subject to the targets.

    cost_i = `radiation_price` · z_i + `drive_prices[i]`, where z_i is what feed i radiates for a
    unit precoder. The paper's objective, radiated power, has prices 1 and 0.

    The strips of a feed are laid end to end, so the searches and the paper's programs see one
    strip for each feed.
    """

    channels: Complexes  # [user][feed][element], over the noise amplitude
    guide: Complexes  # [element]
    targets: Reals  # [user], linear
    drive_prices: Reals  # [feed]
    radiation_price: float = 1.0

    @classmethod
    def of(cls, aperture: Aperture, users: Sequence[User]) -> "Problem":
        # Unscaled, the problem is so badly conditioned that solvers answer wrongly at 30 dB.
        channels = channels_of(aperture, users).reshape(len(users), aperture.feeds, -1)
        channels *= (1 / noise_amplitudes(users))[:, None, None]
        return cls(channels, feed_wave(aperture), linear_targets(users), np.zeros(aperture.feeds))

    @property
    def shape(self) -> tuple[int, int]:
        """The feeds, and the elements on each."""
        return self.channels.shape[-2], self.channels.shape[-1]

    @property
    def user_count(self) -> int:
        return len(self.targets)

    def scaled(self, fraction: float) -> "Problem":
        """The same users, with this fraction of their targets."""
        return replace(self, targets=self.targets * fraction)

    def moments(self, weights: Complexes) -> Moments:
        """Of the paper's antenna, for weights that need not be in any table."""
        return IndependentMoments(self.guide, weights)

    def gains(self, moments: Moments) -> Complexes:
        """From each feed to each user, `[user][feed]`."""
        return moments.gains(self.channels)

    def costs(self, moments: Moments) -> Reals:
        return self.radiation_price * moments.radiation + self.drive_prices

    def cost(self, moments: Moments, precoders: Complexes | None) -> float:
        """The objective; infinite without precoders."""
        if precoders is None:
            return np.inf
        return float((self.costs(moments) @ np.abs(precoders) ** 2).sum())

    def precoders(self, moments: Moments) -> Complexes | None:
        """The best precoders for a pattern, `[feed][user]`; None if none meet the targets."""
        return min_power_precoders(self.gains(moments), self.costs(moments), self.targets)

    def least_cost(self, moments: Moments) -> float:
        return self.cost(moments, self.precoders(moments))

    def digital_precoders(self) -> Complexes | None:
        """The same with an RF chain on every element, `[element][user]`: the lower bound."""
        gains = self.channels.reshape(self.user_count, -1)
        return min_power_precoders(gains, np.ones(gains.shape[1]), self.targets)
