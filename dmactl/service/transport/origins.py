"""Which connections belong to one client, for `newest_only` from a client that gives no name.

A connection is a client of its own, unless it is one of the Python `Client`'s, which opens one for
each thread. That begins its ids with a token. The first release's numbered all its requests in one
series instead, and opened a socket only when its others were busy, so a new connection of that
kind is taken to belong to the one client whose series it continues.
"""

import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from dmactl.service.transport.peers import Peer

_PYTHON_CLIENT = re.compile(rb'\{"jsonrpc":"2\.0","id":(?:"([0-9a-f]{32})-|(\d{1,15}),"method":")')
_MOST_OUT_OF_ORDER = 32  # threads take their numbers in one order, and arrive in another


@dataclass(eq=False)
class _Series:
    sender: str
    numbers: deque[int] = field(default_factory=lambda: deque(maxlen=4 * _MOST_OUT_OF_ORDER))


def origin_of(
    peer: Peer, sender: str, body: bytes | memoryview, connected: Callable[[], list[Peer]]
) -> object:
    """`body` came from a REQ socket."""
    if not (match := _PYTHON_CLIENT.match(body)):
        return peer
    if match[1]:
        return bytes(match[1])
    number = int(match[2])
    if peer.origin is None:
        peer.origin = _continued_by(number, sender, connected()) or _Series(sender)
    peer.origin.numbers.append(number)
    return peer.origin


def _continued_by(number: int, sender: str, peers: list[Peer]) -> _Series | None:
    """None if in doubt: it is better to cancel nothing than another client's request."""
    idle = {peer.origin for peer in peers if not peer.requests}
    ranks = {
        series: (series in idle, step)
        for series in {peer.origin for peer in peers if peer.origin}
        if series.sender == sender and number not in series.numbers
        if (step := abs(number - max(series.numbers))) <= _MOST_OUT_OF_ORDER
    }
    best = [series for series, rank in ranks.items() if rank == min(ranks.values())]
    return best[0] if len(best) == 1 else None
