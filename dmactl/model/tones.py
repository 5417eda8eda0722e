"""Tones: the frequencies across a band at which channels are known and precoders are solved."""

from typing import Annotated

from pydantic import AfterValidator, Field

from dmactl.model.schema import BareOrList, Number

MOST_TONES = 256


def _distinct(offsets_hz: list[float]) -> list[float]:
    if len(set(offsets_hz)) < len(offsets_hz):
        raise ValueError("holds the same tone twice")
    return offsets_hz


Offsets = Annotated[
    list[Annotated[Number, Field(ge=-1e12, le=1e12)]],
    Field(min_length=1, max_length=MOST_TONES),
    BareOrList,
    AfterValidator(_distinct),
]
