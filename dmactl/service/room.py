"""How many requests may be in progress. A lane counts its own and earlier lanes', never later."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from dmactl.errors import LimitError
from dmactl.service.lanes import Lane
from dmactl.service.transport.encoding import MOST_REPLY_MB
from dmactl.service.transport.sockets import Message

_MOST_IN_BATCHES_MB = MOST_REPLY_MB // 2
_SPARE_QUEUES = 8  # what is let past a full queue has a limit too


class Room:
    def __init__(self) -> None:
        self.in_lane: Counter[Lane] = Counter()
        self.batched_bytes: Counter[bool] = Counter()  # by whether the key is read-only
        self._held_back = 0

    @contextmanager
    def holding_back(self, lane: Lane) -> Iterator[None]:
        """A read that waits for its own connection takes no room from other connections."""
        self.in_lane[lane] -= 1
        self._held_back += 1
        try:
            yield
        finally:
            self.in_lane[lane] += 1
            self._held_back -= 1

    def check(
        self, lane: Lane, message: Message, queue: int, *, is_quick: bool, is_batched: bool
    ) -> None:
        own, spare = len(message.peer.requests), _SPARE_QUEUES * queue
        ahead = sum(count for other, count in self.in_lane.items() if other <= lane)
        has_control_key = message.public_key is not None and not message.is_read_only
        if is_quick:
            is_full = own >= spare
        elif lane and own:
            is_full = max(ahead, own) >= queue or self._held_back >= spare
        elif lane is Lane.READ or (lane and has_control_key):  # such as the holder
            is_full = ahead >= spare
        else:
            is_full = ahead >= queue
        if is_full:
            raise LimitError(
                f"limits.queue = {queue} requests are already in progress; wait for their replies",
                limit="queue",
            )
        if is_batched and self.batched_bytes[message.is_read_only] > _MOST_IN_BATCHES_MB * 1e6:
            raise LimitError(
                f"the batches in progress already have {_MOST_IN_BATCHES_MB} MB of replies; send "
                "this request by itself",
                limit="reply_mb",
            )
