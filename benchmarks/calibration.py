"""How well a fitted table predicts the simulated antenna, and what users then receive.

python -m benchmarks.calibration [--antennas N] [--scenes N] [--case WORD]
python -m benchmarks.calibration --growth 1024
"""

import argparse
import resource
import time
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.report import machine
from dmactl.beamforming.solver import Solver
from dmactl.errors import InfeasibleError
from dmactl.model import Aperture, User
from dmactl.testbed.fitting import fit_readings
from dmactl_calibration import CalibrationTable
from dmactl_calibration.fitting import fit  # noqa: F401 - its import is no part of a fit's time
from dmactl_calibration.plans import make_plan
from dmactl_calibration.readings import Readings
from dmactl_simulator import (
    CoupledAntenna,
    CoupledImperfections,
    Element,
    Imperfections,
    Layout,
    RealisticAntenna,
)

APERTURE = Aperture()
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
    probes_m: tuple = ((0.0, 0.0, 1.0),)
    probe_error_m: float = 0.0  # of the first
    shared_clock: bool = True
    model: str = "auto"
    aperture: Aperture = APERTURE


COUPLED = Case("Coupled", CoupledImperfections(), readings_per_element=24)
THREE_PROBES = replace(
    COUPLED, readings_per_element=8, probes_m=((0.0, 0.0, 1.0), (0.4, 0.1, 0.9), (-0.3, -0.2, 1.1))
)
FAULTS = {"stuck_elements": 4, "dead_elements": 4}
DRIFT = {"detuning_drift_per_hour": 0.2, "phase_drift_deg_per_hour": 10}
CASES = (
    Case("Realistic"),
    Case("4 readings for each element", readings_per_element=4),
    Case("Measurement SNR 30 dB", Imperfections(measurement_snr_db=30)),
    Case("4 stuck and 4 dead elements", Imperfections(**FAULTS)),
    Case("Drift of 0.2 in detuning and 10°", Imperfections(**DRIFT)),
    Case("Wrong datasheet", element=Element.varactor(max_bias_v=6, reach=4.5, varactor_loss=0.6)),
    Case("Started from the ideal table", datasheet=Element.ideal(256)),
    Case("Probe 5 mm from where it is said to be", probe_error_m=0.005),
    Case("Plan `single`", plan="single"),
    Case("Plan `together`, probe in the beam", plan="together", probes_m=((-0.59, 0.0, 0.81),)),
    COUPLED,
    replace(COUPLED, name="Coupled, told to fit strips", model="strips"),
    replace(COUPLED, name="Coupled, 8 readings for each element", readings_per_element=8),
    replace(COUPLED, name="Coupled, no shared clock", shared_clock=False),
    replace(
        COUPLED,
        name="Coupled, those faults and drift",
        flaws=CoupledImperfections(**FAULTS, **DRIFT),
    ),
    replace(THREE_PROBES, name="Coupled, three probes at 8, one 5 mm out", probe_error_m=0.005),
)
GROWTH = ((8, 8), (16, 16), (16, 32), (32, 32))


def measure(case, seed):
    """An antenna and its readings, taken over one simulated hour."""
    now_s, aperture, flaws = [0.0], case.aperture, replace(case.flaws, seed=seed)
    kind = CoupledAntenna if isinstance(flaws, CoupledImperfections) else RealisticAntenna
    antenna = kind(Layout(**aperture.model_dump()), case.element, flaws, lambda: now_s[0])
    nominal, size = CalibrationTable(case.datasheet.responses), case.readings_per_element
    plan = make_plan(case.plan, nominal, aperture.shape, readings_per_element=size, seed=seed)
    probes_m = [list(place) for place in case.probes_m]
    readings = Readings(
        plan, nominal, aperture.model_dump(), probes_m, shared_clock=case.shared_clock
    )
    true_m = np.array(probes_m)
    true_m[0, 0] += case.probe_error_m
    paths = np.array([antenna.layout.paths_to(place) for place in true_m])
    clocks = np.random.default_rng(seed)
    for index, states in enumerate(plan.states):
        now_s[0] += 3600 / len(plan.states)
        antenna.set_codes(states)
        turns = 0 if case.shared_clock else clocks.random((len(paths), 1))
        gains = antenna.sound(paths) * np.exp(2j * np.pi * turns)
        readings.record(index, list(range(aperture.feeds)), gains, now_s[0])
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
        paths = np.array([antenna.layout.paths_to(user.location_m) for user in users])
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


def print_accuracy(cases, antennas, scenes):
    print("| Case | Model | Held-out error, dB: median (worst) | 2 users | 4 users | 8 users |")
    print("|---|---|---|---|---|---|")
    faults, disagreeing = np.zeros(4, dtype=int), []
    for case in cases:
        runs = [measure(case, seed) for seed in range(antennas)]
        if case.name in ("Realistic", "Coupled"):
            pairs = [(antenna, readings.table) for antenna, readings in runs]
            print(f"| {case.name}, not calibrated | | | {sinr_cells(pairs, scenes)} |")
        pairs = [(antenna, fit_readings(readings, model=case.model)) for antenna, readings in runs]
        faults += fault_summary(pairs)
        notes = [table.notes for _, table in pairs]
        disagreeing += [case.name for each in notes if each["probes_agree"] is False]
        errors_db = [each["fit_error_db"] for each in notes]
        error = f"{np.median(errors_db):.1f} ({max(errors_db):.1f})"
        models = ", ".join(sorted({each["model"] for each in notes}))
        print(f"| {case.name} | {models} | {error} | {sinr_cells(pairs, scenes)} |", flush=True)
    print("\nFaults: {} planted, {} found, {} of them rightly named; {} false.".format(*faults))
    print(f"Fits that said the probes disagree: {dict(Counter(disagreeing))}")


def print_growth(most_elements):
    """The smallest first, since a process's peak memory only ever rises."""
    print(
        "| Antenna | Model | Held-out error, dB | CPU, s | Peak memory, MB |\n|---|---|---|---|---|"
    )
    sizes = [shape for shape in GROWTH if shape[0] * shape[1] <= most_elements]
    cases = [
        replace(COUPLED, aperture=Aperture(strips=strips, elements_per_strip=elements))
        for strips, elements in sizes
    ]
    for case in (CASES[0], *cases):
        readings = measure(case, seed=0)[1]
        started_s = time.process_time()
        with threadpool_limits(1):  # so that CPU time is what one idle core would take
            notes = fit_readings(readings).notes
        spent_s = time.process_time() - started_s
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        name = "{}, {} × {}".format(case.name, *case.aperture.shape)
        cells = f"{notes['model']} | {notes['fit_error_db']:.1f} | {spent_s:.1f} | {peak_mb:.0f}"
        print(f"| {name} | {cells} |", flush=True)
    print(f"\n{machine('numpy')}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--antennas", type=int, default=3, help="seeds for each case")
    parser.add_argument("--scenes", type=int, default=20, help="scenes for each antenna")
    parser.add_argument("--case", default="", help="only the cases whose name holds this")
    parser.add_argument("--growth", type=int, metavar="ELEMENTS", help="time fits up to this size")
    options = parser.parse_args()
    if options.growth:
        print_growth(options.growth)
    else:
        cases = [case for case in CASES if options.case in case.name]
        print_accuracy(cases, options.antennas, options.scenes)


if __name__ == "__main__":
    main()
