"""The `[backend]` section for real boards."""

from typing import Literal

from pydantic import Field

from dmactl.config.base import Section


class HardwareSettings(Section):
    """Real boards."""

    kind: Literal["hardware"] = Field(description="Selects this backend.")
