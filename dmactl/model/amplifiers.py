"""What the amplifiers can supply."""

from typing import Annotated

import numpy as np
from pydantic import Field

from dmactl.errors import InvalidError, LimitError
from dmactl.model.aperture import Aperture
from dmactl.model.schema import BareOrList, Complexes, Number, Reals, Schema
from dmactl.model.wording import counted

_Milliwatts = Annotated[Number, Field(ge=1e-15, le=1e12)]


class Amplifiers(Schema):
    """Limits on mean drive power, Σ|w|² / `element_coupling`."""

    max_chain_drive_mw: Annotated[list[_Milliwatts], BareOrList] | None = Field(
        None, description="For each RF chain: one value for all, or a list with one for each feed."
    )
    max_total_drive_mw: _Milliwatts | None = Field(None, description="For all chains together.")

    @property
    def are_limited(self) -> bool:
        return self.max_chain_drive_mw is not None or self.max_total_drive_mw is not None

    def chain_limits_mw(self, feeds: int) -> Reals:
        """One for each feed; infinite where there is none."""
        limits = [np.inf] if self.max_chain_drive_mw is None else self.max_chain_drive_mw
        if len(limits) not in (1, feeds):
            raise InvalidError(
                f"max_chain_drive_mw has {len(limits)} values, but the antenna has "
                f"{counted(feeds, 'RF chain')}"
            )
        return np.broadcast_to(limits, feeds).astype(np.float64)

    def load(self, aperture: Aperture, precoders: Complexes) -> float:
        """The largest share of any limit that these precoders take."""
        drive_mw = aperture.drive_power_mw(precoders)
        total = drive_mw.sum() / (self.max_total_drive_mw or np.inf)
        return float(max((drive_mw / self.chain_limits_mw(len(drive_mw))).max(), total))

    def check(self, aperture: Aperture, precoders: Complexes | None) -> None:
        """Raise `LimitError` if these precoders ask for too much."""
        if precoders is None or not self.are_limited:
            return
        drive_mw, limits_mw = (
            aperture.drive_power_mw(precoders),
            self.chain_limits_mw(precoders.shape[-2]),
        )
        feed = int((drive_mw / limits_mw).argmax())
        if drive_mw[feed] > limits_mw[feed]:
            raise LimitError(
                f"precoders: feed {feed} would be driven with {drive_mw[feed]:.4g} mW, over "
                f"amplifiers.max_chain_drive_mw = {limits_mw[feed]:g}",
                limit="max_chain_drive_mw",
            )
        if drive_mw.sum() > (self.max_total_drive_mw or np.inf):
            raise LimitError(
                f"precoders: the total drive would be {drive_mw.sum():.4g} mW, over "
                f"amplifiers.max_total_drive_mw = {self.max_total_drive_mw:g}",
                limit="max_total_drive_mw",
            )
