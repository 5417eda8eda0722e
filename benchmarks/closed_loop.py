"""What trims deliver on the realistic antenna and what they cost, all through the socket.

python -m benchmarks.closed_loop [--scenes N] [--only sinr|timing]
"""

import argparse
import time

import numpy as np

from benchmarks.report import machine, print_table
from benchmarks.solver.scenes import paper_users
from dmactl import Aperture
from dmactl.cli.start.demos.stage import demo_daemon
from dmactl.errors import DmactlError

USERS = 8
PILOTS = 100
NOISELESS_PILOTS = 10**9
REPEATS = 300


def observe(client, first):
    """The worst user as measured and as it truly is, and the power added since `first`."""
    now = client.current()
    return [
        client.measure(pilots=PILOTS).measured_sinr_db.min(),
        client.measure(pilots=NOISELESS_PILOTS).measured_sinr_db.min(),
        10 * np.log10(now.radiated_power_mw / first.radiated_power_mw),
    ]


def run_scene(client, users):
    """Each step is judged on a fresh measurement, never on one that a trim or the loop used."""
    first = client.reconfigure(users)
    steps, setbacks = {"no trim": observe(client, first)}, []
    for name in ("one `trim`", "two `trim`s"):
        try:
            client.trim(client.measure(pilots=PILOTS).received)
        except DmactlError as error:
            setbacks.append(str(error))
        steps[name] = observe(client, first)
    client.reconfigure(users)
    loop = client.close_loop(max_rounds=3, pilots=PILOTS)
    steps["`close_loop`, two trims at most"] = observe(client, first)
    if not loop.converged:
        setbacks.append(f"{loop.outcome} after {loop.measured_sinr_db.min(axis=1).round(1)} dB")
    return steps, loop.converged, setbacks


def sinr_rows(client, table, scenes):
    runs = [run_scene(client, users) for users in scenes]
    for step in runs[0][0]:
        measured, true, added = np.array([steps[step] for steps, _, _ in runs]).T
        cells = [f"{np.median(each):.2f} ({each.min():.2f})" for each in (measured, true)]
        yield [table, step, *cells, f"{np.median(added):.2f} ({added.max():.2f})"]
    converged = sum(run[1] for run in runs)
    print(f"{table}: close_loop converged in {converged} of {len(runs)} scenes.")
    for index, (_, _, setbacks) in enumerate(runs):
        if setbacks:
            print(f"{table}, scene {index}: {setbacks[0]}")


def sinr_table(client, scenes):
    rows = list(sinr_rows(client, "datasheet", scenes))
    client.measure_calibration()
    client.load_table(client.fit_calibration())
    rows += sinr_rows(client, "calibrated", scenes)
    headers = ["Table", "Step", "Measured, dB", "Delivered, dB", "Power added, dB"]
    print_table(f"Worst of {USERS} users over {len(scenes)} scenes: median (worst)", headers, rows)


def timing_row(name, prepare, command):
    times_ms = []
    for _ in range(REPEATS):
        argument, started_s = prepare(), time.perf_counter()
        command(argument)
        times_ms.append((time.perf_counter() - started_s) * 1e3)
    return [name, *(f"{value:.2f}" for value in np.percentile(times_ms, [50, 99]))]


def timing_table(client, users):
    client.reconfigure(users[:1])
    client.save_beam("one")
    client.reconfigure(users)
    client.save_beam("eight")
    rows = [
        timing_row("`trim`, eight users", lambda: client.measure().received, client.trim),
        timing_row("`beams.apply`, one user", lambda: "one", client.apply_beam),
        timing_row("`beams.apply`, eight users", lambda: "eight", client.apply_beam),
    ]
    title = f"Round trips from the Python client, 16 × 16 simulator; {machine('numpy', 'pyzmq')}"
    print_table(title, ["Command", "Median, ms", "99th percentile, ms"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=50)
    parser.add_argument("--only", choices=("sinr", "timing"))
    options = parser.parse_args()
    generator = np.random.default_rng(0)
    scenes = [paper_users(Aperture(), USERS, generator) for _ in range(options.scenes)]
    with demo_daemon(backend={"profile": "realistic"}) as client:
        if options.only != "timing":
            sinr_table(client, scenes)
        if options.only != "sinr":
            timing_table(client, scenes[0])


if __name__ == "__main__":
    main()
