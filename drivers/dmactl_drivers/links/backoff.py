"""How long to wait before trying a failed link again."""


class Backoff:
    """Delays that double up to a ceiling, low enough that a replugged device is soon found."""

    def __init__(self, first_s: float = 0.05, longest_s: float = 2.0) -> None:
        self._first_s = self._next_s = first_s
        self._longest_s = longest_s

    def next_delay_s(self) -> float:
        delay_s = self._next_s
        self._next_s = min(2 * delay_s, self._longest_s)
        return delay_s

    def reset(self) -> None:
        self._next_s = self._first_s
