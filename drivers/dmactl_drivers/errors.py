"""The exceptions that links and drivers raise."""


class DriverError(Exception):
    """A device or its link failed. The message names the cause and, if known, the remedy."""


class LinkError(DriverError):
    """The link could not be opened, or was lost. It is closed, and may be opened again."""


class LinkTimeoutError(DriverError):
    """A deadline passed. The answer may yet come, so resynchronise before trusting the next."""


class ProtocolError(DriverError):
    """The device refused a command, or its answer was not the one expected."""


class MismatchError(ProtocolError):
    """The device answered clearly, and is not what was configured. Asking again will not help."""


class SetupError(ValueError):
    """The boards, wiring, limits and table do not fit together. Nothing was sent."""
