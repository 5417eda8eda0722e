"""The power-minimisation problem (eq. 12), with each channel divided by its user's noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmactl.beamforming.precoding.min_power import Engine, min_power_precoders
from dmactl.model import Aperture, User
from dmactl.model.antenna import IndependentMoments, Moments, feed_wave
from dmactl.model.channels import channels_of, leaks_of
from dmactl.model.metrics import Metric, plus_diagonal, power_in
from dmactl.model.schema import Complexes, Reals
from dmactl.model.users import linear_targets, noise_amplitudes


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `radiation_price` · radiated power + Σ `drive_prices[i]` |w[i, m]|², subject to the
    targets. The paper's objective has prices 1 and 0.

    The strips of a feed are laid end to end, so the searches and the paper's programs see one
    strip for each feed. With `offsets_hz`, channels, leaks, gains and precoders all have a leading
    axis of tones: every target holds on every tone, and the cost is the mean over them.
    """

    channels: Complexes  # [user][feed][element], over the noise amplitude
    guide: Complexes  # [element]
    targets: Reals  # [user], linear
    drive_prices: Reals  # [feed]
    radiation_price: float = 1.0
    leaks: Complexes | None = None  # [user][feed], over the noise amplitude
    offsets_hz: Reals | None = None

    @classmethod
    def of(
        cls,
        aperture: Aperture,
        users: Sequence[User],
        objective: str = "radiated",
        band: Reals | None = None,
    ) -> "Problem":
        channels, leaks = channels_of(aperture, users, band), leaks_of(aperture, users, band)
        channels = channels.reshape(*channels.shape[:-2], aperture.feeds, -1)
        # Unscaled, the problem is so badly conditioned that solvers answer wrongly at 30 dB.
        per_noise = (1 / noise_amplitudes(users))[:, None]
        channels *= per_noise[..., None]
        leaks = None if leaks is None else leaks * per_noise
        prices, radiation_price = np.zeros(aperture.feeds), 1.0
        if objective == "drive":
            prices, radiation_price = prices + 1 / aperture.element_coupling, 0.0
        elif leaks is not None:
            prices = _leaked_power(channels, leaks)
        targets = linear_targets(users)
        return cls(channels, feed_wave(aperture), targets, prices, radiation_price, leaks, band)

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

    def priced(self, prices: Reals) -> "Problem":
        """With a further price on each feed's Σ|w|²."""
        return replace(self, drive_prices=self.drive_prices + prices)

    def at_tones(self, index: Any) -> "Problem":
        """A band's problem on some of its tones or, for one index, at a single frequency."""
        assert self.offsets_hz is not None
        return replace(
            self,
            channels=self.channels[index],
            leaks=None if self.leaks is None else self.leaks[index],
            offsets_hz=self.offsets_hz[index] if np.ndim(index) else None,
        )

    def middle_tone(self) -> "Problem":
        if (band := self.offsets_hz) is None:
            return self
        return self.at_tones(np.abs(band - band.mean()).argmin())

    def thinned(self, count: int) -> "Problem":
        """On at most this many tones, each in the middle of an equal share of the band."""
        if (band := self.offsets_hz) is None or len(band) <= count:
            return self
        ranks = ((np.arange(count) + 0.5) * len(band) / count).astype(np.int64)
        return self.at_tones(band.argsort()[ranks])

    def moments(self, weights: Complexes) -> Moments:
        """Of the paper's antenna, for weights that need not be in any table."""
        return IndependentMoments(self.guide, weights)

    def gains(self, moments: Moments) -> Complexes:
        """From each feed to each user, `[user][feed]`."""
        return moments.gains(self.channels, self.leaks)

    def costs(self, moments: Moments) -> Metric:
        if not self.radiation_price:
            return self.drive_prices
        return plus_diagonal(self.radiation_price * moments.radiation, self.drive_prices)

    def cost(self, moments: Moments, precoders: Complexes | None) -> float:
        """The objective; infinite without precoders."""
        return np.inf if precoders is None else power_in(self.costs(moments), precoders)

    def precoders(self, moments: Moments, engine: Engine | None = None) -> Complexes | None:
        """The best precoders for a pattern, `[feed][user]`; None if none meet the targets."""
        return min_power_precoders(self.gains(moments), self.costs(moments), self.targets, engine)

    def least_cost(self, moments: Moments) -> float:
        return self.cost(moments, self.precoders(moments))

    def digital_precoders(
        self, basis: Complexes | None = None, engine: Engine | None = None
    ) -> Complexes | None:
        """The same with an RF chain on every element, `[element][user]`: the lower bound.

        With a `basis`, the elements send `basis @ x`, and x is returned. Its power is ‖x‖².
        """
        gains = self.channels.reshape(-1, self.shape[0] * self.shape[1])
        gains = (gains if basis is None else gains @ basis).reshape(*self.channels.shape[:-2], -1)
        return min_power_precoders(gains, np.ones(gains.shape[-1]), self.targets, engine)


def _leaked_power(channels: Complexes, leaks: Complexes) -> Reals:
    """What each feed's leak radiates, if it has the gain of one element.

    Were leaks free, the least radiation would be to switch every element off and serve the users
    through the leaks alone, on unbounded drive.
    """
    element_gains = (np.abs(channels) ** 2).mean(axis=(-2, -1))[..., None]
    powers = np.abs(leaks) ** 2 / np.where(element_gains > 0, element_gains, np.inf)
    return np.asarray(powers.reshape(-1, *leaks.shape[-2:]).mean(axis=0).max(axis=0))
