"""Eight users, an unknown coupled antenna and an unknown room: calibrate, sound, serve, trim."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dmactl.cli.common import print_table
from dmactl.cli.display import describe_aperture
from dmactl.cli.start.demos.stage import demo_daemon
from dmactl.client import Client, Measurement
from dmactl.model import User
from dmactl.solution import Solution

_TARGET_DB = 30.0
_RANGES_M = (2.0, 0.6, 1.9, 0.4, 1.5, 0.5, 2.0, 1.6)
_ANGLES_DEG = (-60, -43, -26, -9, 6, 22, 40, 58)
_USERS = [
    User(name=name, range_m=range_m, theta_deg=theta_deg, sinr_db=_TARGET_DB)
    for name, range_m, theta_deg in zip("ABCDEFGH", _RANGES_M, _ANGLES_DEG, strict=True)
]
_NAMES = [str(user.name) for user in _USERS]
_COLOURS = ("#c0504d", "#d9822b", "#d9c02b", "#2e8b57")
_SIMULATOR = {
    "profile": "coupled",
    "room": {"at_probes": False},  # as if calibrated in a chamber, or with a time gate
    "receivers": [{"name": user.name, "position_m": user.location_m} for user in _USERS],
}


@dataclass(frozen=True)
class _Step:
    title: str
    basis: str
    solution: Solution
    measurement: Measurement


def run(picture: Path, strips: int = 16, elements: int = 16) -> None:
    with demo_daemon(
        aperture={"strips": strips, "elements_per_strip": elements}, backend=_SIMULATOR
    ) as client:
        aperture = describe_aperture(client.status()["aperture"])
        print(f"\nEight users want {_TARGET_DB:g} dB each, from {aperture}.")
        print(
            "The simulated elements differ and all couple, and the room has echoes.\n", flush=True
        )
        steps = _tell(client)
    print("\nSINR in dB. Measured values come from the simulator, with 100 pilots.\n")
    print_table(["step", "predicted", *_NAMES, "worst measured", "drive mW"], [*map(_row, steps)])
    _draw(steps, f"{strips} × {elements}", picture)
    print(f"\nSaved the figure to {picture}")


def _tell(client: Client) -> list[_Step]:
    print("1. Solving on the element's datasheet and the users' true places ...", flush=True)
    client.reconfigure(_USERS)
    steps = [_measured(client, "Uncalibrated", "datasheet, true places")]

    print("2. Calibrating with one probe, and solving again ...", flush=True)
    readings = client.measure_calibration(readings_per_element=24)["taken"]
    client.load_table(client.fit_calibration())
    client.reconfigure(_USERS)
    steps.append(_measured(client, "Calibrated", f"from {readings} readings"))

    print("3. Forgetting the places, and learning the users from what they hear ...", flush=True)
    patterns = client.sound(names=_NAMES)[_NAMES[0]]["patterns"]
    client.reconfigure([User(learnt=name, sinr_db=_TARGET_DB) for name in _NAMES])
    steps.append(_measured(client, "Sounded", f"{patterns} patterns, no places"))

    print("4. Closing the loop on what the users receive ...", flush=True)
    loop = client.close_loop()
    print(f"   {loop.message}")
    basis = f"{loop.trims} {'trim' if loop.trims == 1 else 'trims'} of the precoders"
    return [*steps, _measured(client, "Trimmed", basis)]


def _measured(client: Client, title: str, basis: str) -> _Step:
    return _Step(title, basis, client.current(), client.measure())


def _row(step: _Step) -> list[str]:
    measured_db = step.measurement.measured_sinr_db
    values_db = [np.asarray(step.solution.sinr_db).min(), *measured_db, measured_db.min()]
    drive = f"{step.solution.drive_power_mw:.3g}"
    return [step.title.lower(), *(f"{value:.1f}" for value in values_db), drive]


def _draw(steps: list[_Step], size: str, picture: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12.5, 6.2), layout="constrained", dpi=120)
    figure.suptitle(
        f"Eight users, a {_TARGET_DB:g} dB target, a coupled {size} antenna in a room (simulated)",
        fontsize=14,
        fontweight="bold",
    )
    top, bottom = figure.subplots(2, len(steps), sharey="row", height_ratios=(1.1, 1))
    places = np.arange(len(_USERS))
    for index, step in enumerate(steps):
        bars, grid, measured_db = top[index], bottom[index], step.measurement.measured_sinr_db
        drawn = bars.bar(_NAMES, measured_db, color=_COLOURS[index])
        bars.bar_label(drawn, fmt="%.0f", fontsize=8, padding=-12, color="black")
        bars.axhline(_TARGET_DB, color="black", linestyle="--", linewidth=1)
        bars.set_title(
            f"{index + 1}. {step.title}: worst {measured_db.min():.1f} dB\n{step.basis}", size=11
        )
        bars.set_xlabel("User")
        bars.spines[["top", "right"]].set_visible(False)
        over_noise_db = 20 * np.log10(np.abs(step.measurement.received)) - _USERS[0].noise_dbm
        image = grid.imshow(over_noise_db, cmap="magma", vmin=-20, vmax=_TARGET_DB, aspect="auto")
        grid.set_xticks(places, _NAMES)
        grid.set_yticks(places, _NAMES)
        grid.set_xlabel("Stream meant for")
    top[0].set_ylabel("Measured SINR (dB)")
    top[0].text(-0.4, _TARGET_DB + 0.6, "target")
    top[0].set_ylim(top=_TARGET_DB + 4)
    bottom[0].set_ylabel("Received by")
    figure.colorbar(image, ax=bottom, label="Power over noise (dB)", pad=0.015)
    figure.savefig(picture)
