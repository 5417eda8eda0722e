"""Receivers that a test plays itself, from the paper's equations and not from the simulator."""

import numpy as np

from dmactl import Aperture

APERTURE = {"strips": 4, "elements_per_strip": 6}
DESK_M, DOOR_M = [0.15, 0.02, 0.4], [-0.1, -0.2, 0.5]
LEVELS, MOST_DRIVE_MW = 16, 2.0
NOISE = 10 ** (-75 / 20)
SECTIONS = {
    "aperture": APERTURE,
    "calibration": {"ideal_states": LEVELS},
    "amplifiers": {"max_total_drive_mw": MOST_DRIVE_MW},
}


class Radios:
    """A receiver function. `echo` adds a late path and a leak, which no position would predict."""

    def __init__(self, places_m, echo=0.0, clocked=True, aperture=APERTURE, levels=LEVELS):
        self.aperture, self.levels, self.clocked = Aperture(**aperture), levels, clocked
        self.solutions, self.random = [], np.random.default_rng(1)
        self.direct = self.aperture.channel(places_m)
        self.late = echo * self.aperture.channel(np.array(places_m)[:, [1, 0, 2]] * [-2, 1, 1])
        leaks = self.random.normal(size=(len(places_m), 2 * self.aperture.feeds)).view(complex)
        self.leaks = echo * np.abs(self.direct).mean() * leaks

    def gains(self, states, offset_hz=0.0):
        weights = (1j + np.exp(2j * np.pi * states / self.levels + 0.5j * np.pi)) / 2
        channels = self.direct + self.late * np.exp(-2j * np.pi * offset_hz * 8e-9)
        by_strip = (channels * self.aperture.guide() * weights).sum(axis=-1)
        by_feed = by_strip.reshape(len(channels), self.aperture.feeds, -1)
        return self.leaks + by_feed.sum(axis=-1) / np.sqrt(by_feed.shape[-1])

    def heard(self, solution):
        if solution.offsets_hz is None:
            return self.gains(solution.states) @ solution.precoders
        by_tone = [self.gains(solution.states, offset_hz) for offset_hz in solution.offsets_hz]
        return np.array(by_tone) @ solution.tone_precoders

    def __call__(self, solution):
        self.solutions.append(solution)
        turns = self.random.random((len(self.direct), 1)) * (not self.clocked)
        return self.heard(solution) * np.exp(2j * np.pi * turns)

    def sinr_db(self, solution):
        power = np.abs(self.heard(solution) / NOISE) ** 2
        wanted = np.diagonal(power, axis1=-2, axis2=-1)
        return 10 * np.log10(wanted / (power.sum(axis=-1) - wanted + 1))
