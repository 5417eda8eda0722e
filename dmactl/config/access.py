"""The `[access]` section."""

import ipaddress
from typing import Self

from pydantic import Field, model_validator

from dmactl.config.base import ConfigPath, Section
from dmactl.model.schema import Flag


class AccessSettings(Section):
    """Who may connect. An address other than loopback needs one of these keys."""

    keys_dir: ConfigPath | None = Field(
        None, description="Admit only the clients whose keys `dmactl keys add` put in this folder."
    )
    open: Flag = Field(
        False, description="Let anyone who can reach the address control the antenna, with no key."
    )

    @model_validator(mode="after")
    def _is_open_or_keyed(self) -> Self:
        if self.open and self.keys_dir is not None:
            raise ValueError("give keys_dir or open = true, not both")
        return self


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach the endpoint."""
    if endpoint.startswith("ipc://"):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0]
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:  # "*", an interface or a host name
        return False
