"""Byte streams to devices, through pyserial or pyvisa, with a deadline on every step.

A link knows no device's protocol. `make_link` chooses the kind from the address.
"""

from dmactl_drivers.links.backoff import Backoff
from dmactl_drivers.links.base import FlowControl, Link, LinkSettings
from dmactl_drivers.links.stepping import get_in_step

__all__ = [
    "Backoff",
    "FlowControl",
    "Link",
    "LinkSettings",
    "get_in_step",
    "is_visa_resource",
    "make_link",
]


def is_visa_resource(address: str) -> bool:
    # A URL may hold "::" in an IPv6 host, and ASRL resources may hold a URL.
    return address.upper().startswith("ASRL") or ("::" in address and "://" not in address)


def make_link(settings: LinkSettings) -> Link:
    """A link, not yet open, to a serial device, a pyserial URL or a VISA resource."""
    if is_visa_resource(settings.address):
        from dmactl_drivers.links.visa import VisaLink

        return VisaLink(settings)
    from dmactl_drivers.links.serial_port import SerialLink

    return SerialLink(settings)
