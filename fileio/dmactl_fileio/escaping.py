"""Escaping a user's text, so that it cannot forge a line or steer a terminal."""


def printable(text: object) -> str:
    """The text on one line, with line breaks and terminal escapes made visible."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))
