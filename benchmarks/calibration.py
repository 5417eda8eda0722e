"""How well a fitted table predicts the simulated antenna, and what users then receive.

python -m benchmarks.calibration [--antennas N] [--scenes N] [--case WORD]
"""

import argparse
import resource
import time
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.report import machine
from dmactl.beamforming.solver import Solver
from dmactl.errors import InfeasibleError
from dmactl.model import Aperture, User
from dmactl_calibration import CalibrationTable
from dmactl_calibration.fitting.fit import fit_table
from dmactl_calibration.plans import make_plan
from dmactl_calibration.readings import Readings
from dmactl_simulator import Element, Imperfections, Layout, RealisticAntenna

APERTURE = Aperture()
LAYOUT = Layout(**APERTURE.model_dump())
TARGET_DB = 30.0
USER_COUNTS = (2, 4, 8)
VARACTOR = Element.varactor()


@dataclass(frozen=True)
class Case:
    name: str
    flaws: Imperfections = field(default_factory=Imperfections)
    element: Element = VARACTOR
    datasheet: Element = VARACTOR
    plan: str = "random"
    readings_per_element: int = 8
    probe_m: tuple = (0.0, 0.0, 1.0)
    probe_error_m: float = 0.0


CASES = (
    Case("Defaults"),
    Case("4 readings for each element", readings_per_element=4),
    Case("Measurement SNR 30 dB", Imperfections(measurement_snr_db=30)),
    Case("Air coupling 0.1", Imperfections(air_coupling=0.1)),
    Case("Air coupling 0.5", Imperfections(air_coupling=0.5)),
    Case("4 stuck and 4 dead elements", Imperfections(stuck_elements=4, dead_elements=4)),
    Case(
        "Drift of 0.2 in detuning and 10°",
        Imperfections(detuning_drift_per_hour=0.2, phase_drift_deg_per_hour=10),
    ),
    Case("Ideal element", element=Element.ideal(256), datasheet=Element.ideal(256)),
    Case("Wrong datasheet", element=Element.varactor(max_bias_v=6, reach=4.5, varactor_loss=0.6)),
    Case("Started from the ideal table", datasheet=Element.ideal(256)),
    Case("Probe 5 mm from where it is said to be", probe_error_m=0.005),
    Case("Plan `single`", plan="single"),
    Case("Plan `together`, probe in the beam", plan="together", probe_m=(-0.59, 0.0, 0.81)),
)


def measure(case, seed):
    """An antenna and its readings, taken over one simulated hour."""
    now_s = [0.0]
    flaws = replace(case.flaws, seed=seed)
    antenna = RealisticAntenna(LAYOUT, case.element, flaws, clock_s=lambda: now_s[0])
    nominal = CalibrationTable(case.datasheet.responses)
    plan = make_plan(
        case.plan, nominal, LAYOUT.shape, readings_per_element=case.readings_per_element, seed=seed
    )
    readings = Readings(plan, nominal, APERTURE.model_dump(), [list(case.probe_m)])
    paths = LAYOUT.paths_to(np.add(case.probe_m, [case.probe_error_m, 0, 0]))[None]
    for index, states in enumerate(plan.states):
        now_s[0] += 3600 / len(plan.states)
        antenna.set_codes(states)
        readings.record(index, list(range(LAYOUT.strips)), antenna.sound(paths), now_s[0])
    return antenna, readings


def worst_sinr_db(antenna, table, user_count, scenes):
    """The worst user's SINR in the simulator, for each of the paper's random scenes."""
    solver = Solver(APERTURE, table)
    generator = np.random.default_rng([antenna.imperfections.seed, user_count])
    worst = []
    for _ in range(scenes):
        ranges_m = generator.uniform(0.1, 1, user_count) * APERTURE.fraunhofer_distance_m
        users = [
            User(sinr_db=TARGET_DB, range_m=range_m, theta_deg=generator.uniform(-85, 85))
            for range_m in ranges_m
        ]
        try:
            solution = solver.solve(users)
        except InfeasibleError:
            worst.append(-np.inf)
            continue
        antenna.set_codes(solution.states)
        paths = np.array([LAYOUT.paths_to(user.location_m) for user in users])
        power_mw = np.abs(antenna.receive(paths, solution.precoders)) ** 2
        wanted_mw = np.diag(power_mw)
        unwanted_mw = power_mw.sum(axis=1) - wanted_mw + 10 ** (users[0].noise_dbm / 10)
        worst.append(10 * np.log10((wanted_mw / unwanted_mw).min()))
    return worst


def sinr_cells(pairs, scenes):
    cells = []
    for count in USER_COUNTS:
        worst = [worst_sinr_db(antenna, table, count, scenes) for antenna, table in pairs]
        cells.append(f"{np.median(worst):.1f}")
    return " | ".join(cells)


def fault_summary(pairs):
    planted = found = named = false = 0
    for antenna, table in pairs:
        truth = {"dead": antenna.dead, "stuck": antenna.stuck}
        planted += sum(mask.sum() for mask in truth.values())
        for kind, mask in truth.items():
            for place in map(tuple, table.notes[f"{kind}_elements"]):
                faulty = antenna.dead[place] or antenna.stuck[place]
                found, named, false = found + faulty, named + mask[place], false + (not faulty)
    return np.array([planted, found, named, false])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--antennas", type=int, default=5, help="seeds for each case")
    parser.add_argument("--scenes", type=int, default=20, help="scenes for each antenna")
    parser.add_argument("--case", default="", help="only the cases whose name holds this")
    options = parser.parse_args()
    print("| Case | Held-out error, dB: median (worst) | 2 users | 4 users | 8 users |")
    print("|---|---|---|---|---|")
    faults, slowest_s = np.zeros(4, dtype=int), 0.0
    for case in (case for case in CASES if options.case in case.name):
        runs = [measure(case, seed) for seed in range(options.antennas)]
        if case is CASES[0]:
            pairs = [(antenna, readings.table) for antenna, readings in runs]
            print(f"| Defaults, not calibrated | | {sinr_cells(pairs, options.scenes)} |")
        pairs = []
        for antenna, readings in runs:
            started_s = time.perf_counter()
            pairs.append((antenna, fit_table(readings, APERTURE.channel([case.probe_m]))))
            slowest_s = max(slowest_s, time.perf_counter() - started_s)
        faults += fault_summary(pairs)
        errors_db = [table.notes["fit_error_db"] for _, table in pairs]
        error = f"{np.median(errors_db):.1f} ({max(errors_db):.1f})"
        print(f"| {case.name} | {error} | {sinr_cells(pairs, options.scenes)} |", flush=True)
    print("\nFaults: {} planted, {} found, {} of them rightly named; {} false.".format(*faults))
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print("\n| Slowest fit, s | Peak memory of this script, MB | Machine |\n|---|---|---|")
    print(f"| {slowest_s:.1f} | {peak_mb:.0f} | {machine('numpy')} |")


if __name__ == "__main__":
    main()
