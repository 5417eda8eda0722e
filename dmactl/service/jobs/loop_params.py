"""What a closed loop is asked to do, and its bounds."""

from pydantic import Field

from dmactl.model.schema import Flag, Number, WholeNumber
from dmactl.model.users import Users
from dmactl.service.control.calls import ChangeParams
from dmactl.service.control.measuring import Pilots, Source

ROUNDS_KEPT = 100


class LoopParams(ChangeParams):
    source: Source | None = Field(
        None,
        description="`receiver` waits for your answers or `trim` calls. Default: the simulator, or "
        "else the analyser, or else `receiver`.",
    )
    users: Users | None = Field(
        None, description="Places and targets, after `apply`. Default: the users being served."
    )
    tolerance_db: Number = Field(
        0.5, ge=0, le=30, description="A target is met when the measurement is no further below."
    )
    max_rounds: WholeNumber = Field(
        5, ge=1, le=ROUNDS_KEPT, description="Measurements in a row; all but the last may trim."
    )
    max_added_db: Number = Field(
        20.0, ge=0, le=60, description="Add no more power than this, over all trims so far."
    )
    margin_db: Number | None = Field(
        None,
        ge=0,
        le=10,
        description="Aim this far above the targets. Default: what the noise of `pilots` costs in "
        "the simulator, otherwise 0.",
    )
    best_effort: Flag | None = Field(
        None, description="Within the limits, serve what can be served. Default: as the solution."
    )
    pilots: Pilots = 100
    watch_s: Number | None = Field(
        None,
        ge=0.01,
        le=86400,
        description="Once met, measure again this often and correct drift. Your `trim` calls "
        "may come sooner.",
    )
    wait_s: Number = Field(
        300.0,
        gt=0,
        le=86400,
        description="With `receiver`, give up after this long with no measurement.",
    )
