"""The `[backend]` section for a simulated antenna."""

from typing import Literal

from pydantic import Field

from dmactl.config.base import Section


class SimulatorSettings(Section):
    """A simulated antenna inside the daemon."""

    kind: Literal["simulator"] = Field("simulator", description="Selects this backend.")
    profile: Literal["ideal"] = Field("ideal", description="The paper's antenna.")
