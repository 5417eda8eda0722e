"""`focus` beside flip-and-keep and a codebook sweep, and the time that learning takes.

python -m benchmarks.focus [--scenes N] [--only focus|learning]

The antenna is the simulator's `coupled` one, in its room, and the table is only the datasheet's.
"""

import argparse
import time
from dataclasses import replace

import numpy as np

from benchmarks.report import machine, print_table
from dmactl import Aperture, CalibrationTable
from dmactl.learning import Focus, checked_readings, learn_channels, sounding_patterns
from dmactl.learning.paths import strongest_path, wavefronts
from dmactl.learning.steering import Steering
from dmactl.model.antenna import AntennaModel
from dmactl.model.users import location_of
from dmactl_calibration.network import Network
from dmactl_simulator import CoupledAntenna, CoupledImperfections, Element, Layout
from dmactl_simulator.echoes import Room
from dmactl_simulator.realistic import air_paths

APERTURE = Aperture(strips=8, elements_per_strip=12, feeds=1)
ELEMENTS = 96
READINGS = (48, 96, 192, 384)
JITTER_DB = 0.5
ONE = np.ones(1, dtype=complex)
FOCUS_SECONDS = []


def random_place_m(generator):
    keys = {"range_m": (0.5, 2), "theta_deg": (-50, 50), "phi_deg": (-90, 90)}
    return location_of({key: generator.uniform(*span) for key, span in keys.items()})


class Scene:
    def __init__(self, levels, seed):
        element = Element.varactor(levels, 15.0, 1.5 if levels == 2 else 3.0, 0.2, 50.0)
        layout = Layout(**APERTURE.model_dump())
        self.antenna = CoupledAntenna(layout, element, CoupledImperfections(seed=seed))
        self.model = AntennaModel(APERTURE, CalibrationTable(element.responses))
        self.levels, self.generator = levels, np.random.default_rng(seed)
        place_m = random_place_m(self.generator)
        self.paths, self.leaks = Room(seed, 6, leak_db=-25).links_to(self.antenna.layout, [place_m])

    def true_dbm(self, states):
        self.antenna.set_codes(states.reshape(APERTURE.shape))
        return 20 * np.log10(np.abs(self.antenna.strip_gains(self.paths) + self.leaks).item())

    def read_dbm(self, states):
        return self.true_dbm(states) + self.generator.normal(0, JITTER_DB)


def focus(scene, readings):
    search = Focus(scene.model, readings)
    while not search.is_done:
        started_s = time.process_time()
        states, _ = search.next_pattern()
        FOCUS_SECONDS.append(time.process_time() - started_s)
        search.tell(scene.read_dbm(states))
    return search.best()[0]


def flip_and_keep(scene, readings):
    """Change one element after another, and keep the change if the reading rises."""
    best = sounding_patterns(scene.model, 8)[0].ravel()
    others = sounding_patterns(scene.model, readings, seed=1).reshape(readings, -1)
    best_dbm = scene.read_dbm(best)
    for index in range(readings - 1):
        tried, element = best.copy(), index % ELEMENTS
        tried[element] = 1 - best[element] if scene.levels == 2 else others[index, element]
        if (heard_dbm := scene.read_dbm(tried)) > best_dbm:
            best, best_dbm = tried, heard_dbm
    return best


def codebook_sweep(scene, readings):
    """Try the table's beams toward evenly spread directions, and keep the strongest."""
    order = np.arange(readings) + 0.5
    directions = np.sqrt(order / readings) * np.exp(1j * np.pi * (3 - 5**0.5) * order) * 0.85
    waves = wavefronts(APERTURE, np.c_[directions.real, directions.imag, np.zeros(readings)])
    steering = Steering(scene.model)
    return max((steering.best(np.r_[wave, 0], ONE)[0] for wave in waves), key=scene.read_dbm)


def best_known_dbm(scene, starts):
    """Climb without jitter from the best of these, one element at a time, until nothing gains."""
    best = max(starts, key=scene.true_dbm).ravel().copy()
    best_dbm, before_dbm = scene.true_dbm(best), -np.inf
    while best_dbm > before_dbm + 0.02:
        before_dbm = best_dbm
        for element in range(ELEMENTS):
            for state in range(scene.levels):
                tried = best.copy()
                tried[element] = state
                if (heard_dbm := scene.true_dbm(tried)) > best_dbm:
                    best, best_dbm = tried, heard_dbm
    return best_dbm


def compare(scenes):
    methods = {"`focus`": focus, "Flip and keep": flip_and_keep, "Codebook sweep": codebook_sweep}
    rows = []
    for levels in (2, 8):
        losses_db = []
        for scene in (Scene(levels, seed) for seed in range(scenes)):
            found = [method(scene, count) for method in methods.values() for count in READINGS]
            best_dbm = best_known_dbm(scene, found)
            losses_db.append([best_dbm - scene.true_dbm(states) for states in found])
        medians_db = np.median(losses_db, axis=0).reshape(len(methods), -1)
        for name, each in zip(methods, medians_db, strict=True):
            rows.append([levels, name, *(f"{loss_db:.1f}" for loss_db in each)])
    title = "Median loss against the best pattern known, dB, by readings"
    print_table(title, ["States", "Method", *READINGS], rows)
    print(f"\n`focus` took {np.mean(FOCUS_SECONDS) * 1e3:.1f} ms of CPU a reading.")


def learning():
    aperture, generator = Aperture(), np.random.default_rng(0)
    layout, names = Layout(**aperture.model_dump()), [f"user {index}" for index in range(8)]
    feeds = np.kron(layout.divider, aperture.guide()[:, None])
    network = Network(0.8 * air_paths(layout), feeds, np.ones(256), aperture.guide())
    responses = np.broadcast_to(-1j * CalibrationTable.ideal(64).response, (16, 16, 64))
    model = AntennaModel(aperture, CalibrationTable(responses, network=network))
    states = sounding_patterns(model, 32)
    places_m = [random_place_m(generator) for _ in names]
    paths, leaks = Room(0, 6, leak_db=-25).links_to(layout, places_m)
    gains = np.array([model.moments(each).gains(paths, leaks) for each in states])
    rows = []
    for shared_clock, tones in ((True, 1), (False, 1), (True, 64), (True, 256)):
        noise = generator.normal(size=(32, tones, 8, 16, 2)) @ [1, 1j]
        heard = gains[:, None] + 0.01 * gains.std() * noise
        keys = {"received": heard, "offsets_hz": range(tones), "shared_clock": shared_clock}
        seconds = []
        for _ in range(3):
            started_s = time.process_time()
            learn_channels(model, checked_readings(model, names, states, **keys), names)
            seconds.append(time.process_time() - started_s)
        rows.append(["yes" if shared_clock else "no", tones, f"{np.median(seconds):.2f}"])
    title = "Learning 8 users from 32 patterns on a coupled 16 × 16"
    print_table(title, ["Shared clock", "Tones", "CPU s"], rows)
    misses_deg = []
    for seed in range(200):
        place_m = np.array(random_place_m(generator))
        found = strongest_path(aperture, Room(seed, 6).paths_to(layout, place_m))
        toward = np.array(location_of(vars(replace(found, range_m=1.0))))
        misses_deg.append(np.degrees(np.arccos(toward @ place_m / np.linalg.norm(place_m))))
    median_deg, worst_deg = np.quantile(misses_deg, [0.5, 1])
    print(f"\nThe strongest path, in 200 rooms: {median_deg:.2f}° off, at worst {worst_deg:.2f}°.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenes", type=int, default=12)
    parser.add_argument("--only", choices=["focus", "learning"])
    arguments = parser.parse_args()
    print(machine("numpy"))
    if arguments.only != "learning":
        compare(arguments.scenes)
    if arguments.only != "focus":
        learning()


if __name__ == "__main__":
    main()
