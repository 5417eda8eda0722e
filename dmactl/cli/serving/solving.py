"""`dmactl plan` and `dmactl reconfigure`: solve for users, and apply the result or not."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmactl.cli.common import (
    AxesOption,
    JsonOption,
    VariableOption,
)
from dmactl.cli.connecting import connect, talks_to_daemon
from dmactl.cli.display import show_solution
from dmactl.cli.lists import parse_numbers
from dmactl.cli.receiving import TonesOption, tones_hz
from dmactl.errors import DmactlError, InvalidError, StaleError

if TYPE_CHECKING:
    from dmactl.client import Client
    from dmactl.solution import Solution

_METHODS = (
    "direct, arlch, lceh, lcush, lcph, gmlch or admm-sca; plan also takes unrestricted and digital."
)


def register(app: typer.Typer) -> None:
    example = "\n\nExample: `dmactl {} --user 1,-20 --user 0.8,35 --sinr-db 20`"
    for name, summary in (
        ("plan", "Solve for users, and touch nothing."),
        ("reconfigure", "Solve for users, and put the result on the antenna."),
    ):
        app.command(name, help=summary + example.format(name))(_command(name))


def _command(name: str) -> Callable[..., None]:
    @talks_to_daemon
    def run(
        user: Annotated[
            list[str] | None,
            typer.Option(
                "--user",
                "-u",
                metavar="RANGE_M,THETA_DEG",
                help="One user; repeat for more. Other keys may follow, as in "
                "`1.2,30,sinr_db=15,name=desk`, or stand alone: `x_m=0,y_m=0.1,z_m=1` or "
                "`learnt=desk`.",
            ),
        ] = None,
        users: Annotated[
            Path | None,
            typer.Option(help="A JSON, CSV or Excel file, or channels in .mat, .npy or .npz."),
        ] = None,
        variable: VariableOption = None,
        axes: AxesOption = None,
        sinr_db: Annotated[float | None, typer.Option(help="Target for users with none.")] = None,
        noise_dbm: Annotated[float | None, typer.Option(help="Noise for users with none.")] = None,
        method: Annotated[str | None, typer.Option(help=_METHODS)] = None,
        engine: Annotated[str | None, typer.Option(help="fast or cvxpy.")] = None,
        center: Annotated[str | None, typer.Option(metavar="X,Y", help="For gmlch.")] = None,
        seed: Annotated[int | None, typer.Option(help="Seeds the random start.")] = None,
        quantize: Annotated[
            bool, typer.Option(help="Use the table's states.", hidden=name != "plan")
        ] = True,
        objective: Annotated[str | None, typer.Option(help="radiated or drive.")] = None,
        offsets_hz: TonesOption = None,
        best_effort: Annotated[
            bool, typer.Option("--best-effort", help="Serve what can be served.")
        ] = False,
        budget_ms: Annotated[float | None, typer.Option(help="Search for this long.")] = None,
        track: Annotated[bool, typer.Option("--track", help="Start from this pattern.")] = False,
        max_changes: Annotated[
            int | None, typer.Option(help="With --track, change at most this many elements.")
        ] = None,
        measure: Annotated[
            bool,
            typer.Option(
                "--measure", help="Then measure what the users get.", hidden=name == "plan"
            ),
        ] = False,
        as_json: JsonOption = False,
    ) -> None:
        from dmactl.cli.users import gather_users
        from dmactl.files.plain_arrays import Choice
        from dmactl.files.users import ChannelLayout

        if measure and name == "plan":
            raise InvalidError("--measure: a plan is not on the antenna; use dmactl reconfigure")

        def aperture() -> Any:
            with connect() as client:
                return client.status()["aperture"]

        layout = ChannelLayout(aperture, Choice(variable, axes), tones_hz(offsets_hz))
        served = gather_users(
            user or [], users, {"sinr_db": sinr_db, "noise_dbm": noise_dbm}, layout
        )
        options: dict[str, Any] = {
            "method": method,
            "engine": engine,
            "center": center and parse_numbers("--center", center, "X,Y"),
            "seed": seed,
            "quantize": quantize,
            "objective": objective,
            "offsets_hz": tones_hz(offsets_hz),
            "best_effort": best_effort,
            "budget_ms": budget_ms,
            "track": track,
            "max_changes": max_changes,
        }
        with connect() as client:
            solution = getattr(client, name)(served, **options)
            show_solution(_measured(client, solution) if measure else solution, as_json)

    return run


def _measured(client: "Client", solution: "Solution") -> "Solution":
    try:
        measurement = client._control("measure")
        if measurement["generation"] != solution.generation:
            raise StaleError("another client changed the antenna meanwhile")
    except DmactlError as error:
        applied = f"generation {solution.generation} was applied, but not measured"
        raise type(error)(f"{applied}: {error}", **error.data) from None
    figures = {key: value for key, value in measurement.items() if key.startswith("measured_")}
    return solution.from_dict(solution.to_dict() | figures)
