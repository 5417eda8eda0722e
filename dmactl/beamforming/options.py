"""What a request may say about how it is solved."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from dmactl.model.schema import ComplexArray, Flag, Number, Schema, WholeNumber
from dmactl.model.tones import Offsets

# Methods that yield states, and so can be applied.
Method = Literal["direct", "arlch", "lceh", "lcush", "lcph", "gmlch", "admm-sca"]
PlanOnly = Literal["unrestricted", "digital"]
Engine = Literal["fast", "cvxpy"]


def _inside_disc(center: tuple[float, float]) -> tuple[float, float]:
    if abs(complex(*center) - 0.5j) > 0.5 + 1e-9:
        raise ValueError("must lie in the Lorentzian disc: within 0.5 of [0, 0.5]")
    return center


Center = Annotated[tuple[Number, Number], AfterValidator(_inside_disc)]


class SolveOptions(Schema):
    """The same options give the same answer, unless they ask for tracking or a time budget."""

    method: Literal[Method, PlanOnly] | None = Field(
        None, description="Default: `[solver] method`. The last two can be planned, not applied."
    )
    engine: Engine = Field(
        "fast", description="`cvxpy` solves the paper's programs as written; small antennas only."
    )
    seed: WholeNumber = Field(0, ge=0, lt=2**63, description="Seeds the random start.")
    quantize: Flag = Field(
        True, description="False plans on the continuous Lorentzian circle, as the paper does."
    )
    center: Center | None = Field(
        None, description="Mapping centre `[x, y]` for `gmlch`, inside the Lorentzian disc."
    )
    objective: Literal["radiated", "drive"] = Field(
        "radiated", description="Minimise what is radiated, or what the amplifiers supply."
    )
    offsets_hz: Offsets | None = Field(
        None,
        description="Serve these tones, from the carrier, each with precoders of its own. Default: "
        "the tones that the users were learnt on, if any.",
    )
    best_effort: Flag = Field(
        False, description="If the targets are out of reach, serve the highest common fraction."
    )
    convergence: Flag = Field(
        False, description="Return the power after each iteration, in `convergence_mw`."
    )
    budget_ms: Number | None = Field(
        None, gt=0, le=3.6e6, description="Keep searching for this long, for less power (`direct`)."
    )
    track: Flag = Field(
        False, description="Start from the current pattern: the users have moved little (`direct`)."
    )
    max_changes: WholeNumber | None = Field(
        None, ge=0, lt=2**31, description="With `track`, change at most this many elements."
    )


class TrimOptions(Schema):
    received: ComplexArray = Field(
        description="`[user][stream]` in √mW, measured under the current precoders; with tones, "
        "`[tone][user][stream]`. Each user may have its own phase reference, on each tone."
    )
    max_added_db: Number = Field(
        20.0, ge=0, le=60, description="Refuse to add more power than this, over all trims so far."
    )
    best_effort: Flag | None = Field(
        None, description="Within the limits, serve what can be served. Default: as the solution."
    )
