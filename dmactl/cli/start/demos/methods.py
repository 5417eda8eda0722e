"""Four users on the paper's antenna, served by each method."""

from pathlib import Path

from dmactl.cli.common import print_table
from dmactl.cli.display import describe_aperture, print_users
from dmactl.cli.start.demos.stage import demo_daemon
from dmactl.model import Aperture, User
from dmactl.solution import Solution

_USERS = [
    User(name="A", range_m=0.45, theta_deg=-42, sinr_db=20),
    User(name="B", range_m=0.30, theta_deg=-12, sinr_db=25),
    User(name="C", range_m=0.55, theta_deg=15, sinr_db=30),
    User(name="D", range_m=0.38, theta_deg=48, sinr_db=20),
]
_METHODS = ("direct", "arlch", "lceh", "lcush", "lcph")


def run(picture: Path) -> None:
    with demo_daemon() as client:
        aperture = Aperture(**client.status()["aperture"])
        plans = [client.plan(_USERS, method=method) for method in _METHODS]
        client.reconfigure(_USERS)
        client.measure()
        served = client.current()
    print(f"\nFour users, served by {describe_aperture(aperture.model_dump())}.")
    print("Measured values come from the simulator, which sees only the codes.\n")
    print_users(served)
    print("\nThe same targets by each method, on 256 states. All but direct are the paper's.\n")
    headers = ["method", "radiated mW", "× fully digital", "drive mW", "solve ms"]
    print_table(headers, [_row(plan) for plan in plans])
    from dmactl.plots import near_field

    near_field(served, aperture).savefig(picture)
    print(f"\nSaved the beams to {picture}")


def _row(plan: Solution) -> list[str | None]:
    return [
        plan.method,
        f"{plan.radiated_power_mw:.4f}",
        f"{10 ** ((plan.gap_to_bound_db or 0) / 10):.2f}",
        f"{plan.drive_power_mw:.3g}",
        f"{plan.timing_ms['solve']:.1f}",
    ]
