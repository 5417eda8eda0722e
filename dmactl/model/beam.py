"""A stored beam: a pattern under a name, with all that is needed to use it again."""

import math
import unicodedata
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from dmactl.model.aperture import Aperture
from dmactl.model.schema import BareOrList, ComplexArray, IntegerArray, Name, Number, Schema
from dmactl.model.tones import Offsets
from dmactl.model.users import Users

# Of the daemon's records, and of CSV and MATLAB files. Version 2 adds shared feeds, tones, leaks
# and learnt users.
FORMAT_VERSION = 2
MOST_BEAMS = 10_000  # in one codebook, file or list
# What a beam keeps of a solution, beyond its pattern, precoders and users.
PREDICTIONS = ("method", "objective", "sinr_db", "target_fraction", "added_power_db")


def _tidy(name: str) -> str:
    if not name.isprintable() or name != name.strip():
        raise ValueError("must be printable, with no space at either end")
    return unicodedata.normalize("NFC", name)


def _not_a_group(name: str) -> str:
    if name.endswith("/"):
        raise ValueError("must not end in /, which selects a group of beams")
    return name


Selector = Annotated[Name, AfterValidator(_tidy)]
BeamName = Annotated[Selector, AfterValidator(_not_a_group)]


class Beam(Schema):
    """An import may leave out all but the name, and one of the states, codes and bias."""

    name: BeamName = Field(description="`scan/3` belongs to the group `scan/`.")
    aperture: Aperture | None = Field(None, description="The antenna that it was made for.")
    table: Name | None = Field(None, description="The table whose rows the states are.")
    states: IntegerArray | None = Field(None, description="`[strip][element]`.")
    codes: IntegerArray | None = Field(None, description="What the boards are sent for them.")
    bias_v: Annotated[list[Annotated[list[Number], BareOrList]], BareOrList] | None = Field(
        None, description="Their bias, if the table gives one. Alone, it picks the nearest states."
    )
    precoders: ComplexArray | None = Field(None, description="`[feed][stream]` in √mW.")
    offsets_hz: Offsets | None = Field(None, description="The tones, if it was solved for a band.")
    tone_precoders: ComplexArray | None = Field(None, description="`[tone][feed][stream]` in √mW.")
    users: Users | None = Field(None, description="One for each stream.")
    method: Name | None = Field(None, description="How it was solved.")
    objective: Literal["radiated", "drive"] | None = Field(None, description="What was minimised.")
    sinr_db: Annotated[list[Number], BareOrList] | None = Field(
        None, description="Each user's SINR, as predicted when it was saved."
    )
    target_fraction: Number | None = Field(None, gt=0, le=1, description="Under 1: best effort.")
    added_power_db: Number | None = Field(None, ge=-300, le=300, description="Added by trims.")

    @property
    def format_version(self) -> int:
        """The lowest that can hold it."""
        shares_feeds = self.aperture is not None and self.aperture.strips_per_feed > 1
        has_new_users = any(
            user.learnt or user.offsets_hz or user.leak is not None for user in self.users or ()
        )
        return 2 if shares_feeds or has_new_users or self.offsets_hz else 1

    def obstacle(self, aperture: Aperture, table: str) -> str | None:
        """Why it cannot be applied to this antenna under this table, if it cannot."""
        for key, made_for in vars(self.aperture or aperture).items():
            if not math.isclose(made_for, value := getattr(aperture, key), rel_tol=1e-6):
                return f"was made for {key} = {made_for:g}, but the antenna has {value:g}"
        if self.table not in (None, table):
            return (
                f"holds states of table {self.table}, but {table} is in force; load that table "
                "again, solve anew, or export the beam and import it by its codes"
            )
        return None
