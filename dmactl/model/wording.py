"""Counts in words, for messages."""


def counted(count: int, noun: str) -> str:
    """Such as "1 strip" or "8 strips"."""
    return f"{count} {noun}{'s' * (count != 1)}"
