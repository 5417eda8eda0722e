"""The `[backend]` table for real boards."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from dmactl.config.base import ConfigPath, Section
from dmactl.model.schema import Number
from dmactl_drivers.boards import BoardSettings
from dmactl_drivers.boards.registry import BUILT_IN, find_driver


def _with_its_drivers_keys(board: Any) -> Any:
    if not isinstance(board, dict):
        return board
    if not isinstance(board.get("driver"), str):
        raise ValueError(f"needs a driver, such as {', '.join(BUILT_IN)}")
    return find_driver(board["driver"]).Settings.model_validate(board)


BoardEntry = Annotated[SerializeAsAny[BoardSettings], BeforeValidator(_with_its_drivers_keys)]


class HardwareSettings(Section):
    """Real boards, which together set every element."""

    kind: Literal["hardware"] = Field(description="Selects real boards.")
    boards: list[BoardEntry] = Field(
        min_length=1, description="One table for each board. Each driver adds keys of its own."
    )
    wiring: ConfigPath | None = Field(
        None,
        description="A table of strip, element, board and output. Default: elements fill the "
        "outputs in order, strip by strip.",
    )
    bias_limits_v: tuple[Number, Number] | None = Field(
        None,
        description="Lowest and highest bias that an element may get. Required if a board can "
        "put out either sign.",
    )
    max_step_v: Number | None = Field(
        None, ge=1e-3, description="Largest change of bias at once; larger ones become a ramp."
    )
    step_delay_s: Number = Field(0.0, ge=0, le=60, description="Pause after each step of a ramp.")
    settle_s: Number = Field(
        0.0, ge=0, le=60, description="Wait after a pattern has arrived, before answering."
    )
    poll_s: Number = Field(
        1.0, ge=0.01, le=3600, description="How often an idle board is checked for a restart."
    )
    wire_log_dir: ConfigPath | None = Field(
        None, description="A folder in which every byte to and from each board is logged."
    )
    emulated: bool = Field(
        False, strict=True, description="Set by `dmactl emulate`, so that status and page say so."
    )

    @property
    def named_boards(self) -> dict[str, BoardSettings]:
        return {board.name or f"board{index}": board for index, board in enumerate(self.boards)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bias_limits_v and self.bias_limits_v[0] >= self.bias_limits_v[1]:
            raise ValueError("bias_limits_v must be [lowest, highest]")
        if len({name.casefold() for name in self.named_boards}) < len(self.boards):
            raise ValueError("two boards have the same name")
        addresses = [board.address for board in self.boards]
        for address in addresses:
            if addresses.count(address) > 1:
                raise ValueError(f"two boards have the address {address}")
        return self
