"""What `sound` and `focus` take beyond the receiver's own time. The socket's time is included.

python -m benchmarks.sounding [--repeats N]
"""

import argparse
import time

import numpy as np

from benchmarks.report import machine, print_table
from benchmarks.solver.scenes import paper_users
from dmactl import Aperture
from dmactl.cli.start.demos.stage import demo_daemon
from dmactl.model.antenna import AntennaModel

USERS, PATTERNS, READINGS = 8, 32, 192
NAMES = [f"user {index}" for index in range(USERS)]
ONE_BIT = {"strips": 8, "elements_per_strip": 12, "feeds": 1}
OFFSETS_HZ = np.linspace(-43.75e6, 43.75e6, 8)


class TimedReceivers:
    """They hear what the table in force predicts, with 1 % of noise, and count their own time."""

    def __init__(self, client, count):
        aperture, self.random = Aperture(**client.status()["aperture"]), np.random.default_rng(0)
        users = paper_users(aperture, count, self.random)
        self.channels = aperture.channel([user.location_m for user in users])
        self.model, self.spent_s = AntennaModel(aperture, client.table()), 0.0

    def __call__(self, solution):
        started_s = time.perf_counter()
        sent = solution.precoders if solution.offsets_hz is None else solution.tone_precoders
        heard = self.model.moments(solution.states).gains(self.channels) @ sent
        heard *= 1 + 0.01 * self.random.normal(size=heard.shape)
        self.spent_s += time.perf_counter() - started_s
        return heard

    def power_dbm(self, solution):
        return 20 * np.log10(np.abs(self(solution)[0, 0]))

    def row(self, name, call, repeats, per=1):
        times_ms = []
        for _ in range(repeats + 1):
            self.spent_s, started_s = 0.0, time.perf_counter()
            call()
            times_ms.append((time.perf_counter() - started_s - self.spent_s) * 1e3 / per)
        return [name, f"{np.median(times_ms[1:]):.3g}", f"{times_ms[0]:.3g}"]


def sounding_rows(client, table, repeats):
    receivers = TimedReceivers(client, USERS)
    for how, options in (
        ("", {}),
        (", no shared clock", {"shared_clock": False}),
        (", 8 tones", {"offsets_hz": OFFSETS_HZ}),
    ):

        def sound(options=options):
            client.sound(receivers, NAMES, patterns=PATTERNS, **options)

        yield receivers.row(f"`sound`, {table}{how}", sound, repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    with demo_daemon(backend={"profile": "coupled"}) as client:
        rows = list(sounding_rows(client, "independent strips", repeats))
        client.measure_calibration(readings_per_element=16)
        client.load_table(client.fit_calibration(model="aperture"))
        rows += sounding_rows(client, "coupled", repeats)
    with demo_daemon(aperture=ONE_BIT, calibration={"ideal_states": 2}) as client:
        receiver = TimedReceivers(client, 1)

        def focus():
            client.focus(receiver.power_dbm, READINGS)

        rows.append(receiver.row("`focus`, each reading", focus, repeats, per=READINGS))
    title = (
        f"`sound`: {USERS} users, {PATTERNS} patterns, 16 × 16. `focus`: {READINGS} readings, 96 "
        f"one-bit elements. A daemon's first call starts its learner. {machine('numpy', 'pyzmq')}"
    )
    print_table(title, ["Call", "Median, ms", "First, ms"], rows)


if __name__ == "__main__":
    main()
