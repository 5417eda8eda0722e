"""How large a solution or a calibration may be. The daemon's own process holds each whole."""

import math

from dmactl.config import Config
from dmactl.errors import LimitError

MOST_PRECODERS = 2**19
MOST_CHANNEL_VALUES = 2**22
_MOST_PATTERNS, _MOST_PLANNED_STATES, _MOST_GAINS = 2**16, 2**24, 2**21


def check_streams(config: Config, streams: int, tones: int) -> None:
    feeds = config.aperture.feeds
    if streams > max(config.limits.users, feeds):
        raise LimitError(
            f"precoders: {streams} streams are over limits.users = {config.limits.users}",
            limit="users",
        )
    # A measurement of the solution has a row for each stream, where precoders have one per feed.
    if tones > 1 and (values := tones * max(feeds, streams) * streams) > MOST_PRECODERS:
        raise LimitError(
            f"offsets_hz: {streams} streams on {tones} tones make {values} precoder values, over "
            f"{MOST_PRECODERS}; use fewer tones",
            limit="tones",
        )


def check_channels(config: Config, users: int, tones: int) -> None:
    """For channels that the daemon's own process must hold."""
    if (values := users * tones * math.prod(config.aperture.shape)) > MOST_CHANNEL_VALUES:
        raise LimitError(
            f"users: {users} on {tones} tones have {values} channel values on this antenna, over "
            f"{MOST_CHANNEL_VALUES}; use fewer users or tones",
            limit="channels",
        )


def check_plan(config: Config, patterns: int, probes: int) -> None:
    elements, gains = math.prod(config.aperture.shape), probes * config.aperture.feeds
    most = min(_MOST_PATTERNS, _MOST_PLANNED_STATES // elements, _MOST_GAINS // gains)
    if patterns > most:
        raise LimitError(
            f"the plan has {patterns} patterns, and at most {most} can be kept for this antenna "
            "and this many probes",
            limit="patterns",
        )
