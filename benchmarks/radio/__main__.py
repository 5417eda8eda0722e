"""Four users over 100 MHz in the simulator's room, measured from a flowgraph's samples.

Every reading goes through the flowgraph, and every step is a command as a user would type it.
"""

import argparse
import json
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.radio.link import TONES_HZ, print_speeds, running_link, sinr_db
from benchmarks.report import machine, print_table
from tests.support import RunningDaemon, run_cli

TARGET_DB = 25
PLACES_M = {
    "desk": [0.45, 0.1, 0.9],
    "door": [-0.6, -0.15, 1.1],
    "shelf": [-0.1, 0.3, 0.7],
    "window": [0.2, -0.4, 1.3],
}
NAMES = list(PLACES_M)
PERIODS = 8  # of 250 symbols


def command(daemon, *words):
    started_s = time.monotonic()
    done = run_cli(*words, "--connect", daemon.endpoint, "--json", timeout_s=3600)
    assert done.returncode == 0, done.stderr + done.stdout
    print(f"{time.monotonic() - started_s:6.1f} s  dmactl {' '.join(map(str, words))}", flush=True)
    return json.loads(done.stdout)


@contextmanager
def simulator(folder, **backend):
    folder.mkdir()
    receivers = [{"name": name, "position_m": place_m} for name, place_m in PLACES_M.items()]
    daemon = RunningDaemon(folder, {"backend": backend | {"receivers": receivers}})
    try:
        yield daemon
    finally:
        daemon.stop()


def calibrate(folder, table, **antenna):
    """In an empty room, as in a chamber, with the first receiver as the probe."""
    with simulator(folder, **antenna) as daemon:
        with running_link(folder, daemon.endpoint, 16, NAMES[:1]):
            probe = "--probe-position-m", ",".join(map(str, PLACES_M[NAMES[0]]))
            size = "--readings-per-element", 24
            command(daemon, "calibration", "measure", "--source", "receiver", *probe, *size)
        command(daemon, "calibration", "fit", "--output", table)


def serve(folder, table, **backend):
    """For each step: its title, the solution, and the symbols received and sent."""
    users = [word for name in NAMES for word in ("--user", f"learnt={name}")]
    with (
        simulator(folder, **backend) as daemon,
        running_link(folder, daemon.endpoint, 16, NAMES) as link,
    ):

        def step(title):
            solution = daemon.client.current()
            return title, solution, *link.equalised(solution.generation, PERIODS)

        if table is not None:
            command(daemon, "calibration", "load", table)
        for title, tones in (("One precoder", []), ("64 tones", [f"--offsets-hz={TONES_HZ}"])):
            command(daemon, "sound", *NAMES, "--source", "receiver", *tones)
            command(daemon, "reconfigure", *users, "--sinr-db", TARGET_DB)
            if tones:
                yield step(f"{title}, sounded")
            command(daemon, "close-loop", "--source", "receiver")
            yield step(f"{title}, loop closed")


def row(title, solution, received, sent):
    by_subcarrier_db = sinr_db(received, sent, axis=1)
    return [
        title,
        f"{solution.sinr_db.min():.1f}",
        *(f"{value:.2f}" for value in sinr_db(received, sent)),
        f"{by_subcarrier_db.min():.1f} to {by_subcarrier_db.max():.1f}",
        f"{solution.drive_power_mw:.3g}",
    ]


def draw(steps, path):
    figure = Figure(figsize=(8.4, 4.7), layout="constrained", dpi=100)
    figure.suptitle("QPSK on 208 subcarriers over 100 MHz, in GNU Radio (simulated room)")
    grid = figure.subplots(len(steps), len(NAMES), sharex=True, sharey=True)
    for panels, (title, _, received, sent), colour in zip(grid, steps, ("C3", "C0"), strict=True):
        figures_db = sinr_db(received, sent)
        for panel, name, own, figure_db in zip(panels, NAMES, received, figures_db, strict=True):
            panel.plot(own[:20].real, own[:20].imag, ".", color=colour, markersize=1.5, alpha=0.4)
            panel.set_title(f"{name}: {figure_db:.1f} dB", size=10)
            panel.set(xlim=(-1.7, 1.7), ylim=(-1.7, 1.7), aspect="equal")
            panel.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        panels[0].set_ylabel(title.replace(", ", ",\n"))
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", default="coupled", choices=["ideal", "realistic", "coupled"])
    parser.add_argument("--seed", type=int, default=0, help="Of the antenna.")
    parser.add_argument("--rooms", type=int, nargs="+", default=[0], help="Their seeds.")
    parser.add_argument("--uncalibrated", action="store_true")
    parser.add_argument("--picture", type=Path, help="Draw the first room's constellations.")
    parser.add_argument("--speed", action="store_true", help="Only time the blocks.")
    given = parser.parse_args()
    print(machine("numpy"), flush=True)
    if given.speed:
        with tempfile.TemporaryDirectory() as scratch, simulator(Path(scratch, "speed")) as daemon:
            users = [{"position_m": place_m, "sinr_db": TARGET_DB} for place_m in PLACES_M.values()]
            daemon.client.reconfigure(users, offsets_hz=np.linspace(-50e6, 50e6, 64))
            print_speeds(daemon.endpoint)
        return
    antenna, worst_db = {"profile": given.profile, "seed": given.seed}, 0.0
    with tempfile.TemporaryDirectory() as scratch:
        table = None if given.uncalibrated else Path(scratch, "table.npz")
        if table is not None:
            calibrate(Path(scratch, "chamber"), table, **antenna)
        for room in given.rooms:
            steps = list(serve(Path(scratch, f"room{room}"), table, room={"seed": room}, **antenna))
            headers = ["Precoders", "Predicted", *NAMES, "Single subcarriers", "Drive, mW"]
            title = f"Room {room}: SINR in dB from the error vector"
            print_table(title, headers, [row(*step) for step in steps])
            if given.picture and room == given.rooms[0]:
                draw([steps[0], steps[-1]], given.picture)
            worst_db = max(worst_db, np.abs(sinr_db(*steps[-1][2:]) - TARGET_DB).max())
    print(f"\nThe furthest user is {worst_db:.2f} dB from the target; the limit is 1 dB.")
    raise SystemExit(int(worst_db > 1))


if __name__ == "__main__":
    main()
