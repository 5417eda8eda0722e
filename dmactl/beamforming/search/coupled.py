"""The search on an antenna whose elements all couple, at one frequency or across a band.

Each sweep costs about the cube of the number of elements, so its schedules are short.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmactl.beamforming.kernels.coupled_sweep import Air, Precoded, Tuning, sweep_coupled
from dmactl.beamforming.kernels.duality import solve_tones
from dmactl.beamforming.kernels.network import BLOCK, Floats, retune
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.search.base import MOST_SEARCHED_TONES, Found, Search
from dmactl.beamforming.task import PreparedAntenna
from dmactl.model.antenna import field_overlaps
from dmactl.model.schema import Complexes, Integers, Reals

# Overshoots. A sweep for radiated power takes half as long again as one for drive, so it has fewer.
_FOR_DRIVE = np.array([0.85, 0.85, 0.8, 0.8, 0.75, 0.7, 0.65, 0.6, 0.55, 0.5, 0.35, 0.05])
_FOR_RADIATION = np.array([0.3, 0.5, 0.6, 0.6, 0.5, 0.4, 0.25, 0.0])
_TRACKING = np.array([0.15])  # a second sweep gains about 0.03 dB
_FEW_STATES_SWEEPS = 8  # it ends sooner, once no element moves


class CoupledSearch(Search):
    clings = False  # a second search for each step would cost more than it finds

    def __init__(
        self, problem: Problem, antenna: PreparedAntenna, deadline_s: float | None
    ) -> None:
        super().__init__(problem, antenna.palette, deadline_s)
        network = antenna.table.network
        assert network is not None
        self.problem, self.outlets = problem.thinned(MOST_SEARCHED_TONES), network.outlets.copy()
        elements = len(network.feeds)
        self.kicks = int(np.clip(3 * (256 / elements) ** 2, 1, 16))
        self.channels = self.problem.channels.reshape(-1, elements)  # [tone·user][element]
        parts = [network.exchange, network.feeds, (self.channels * network.outlets).T]
        # Whole vectors in every row keep the kernels' loops from having a slow tail.
        padding = np.zeros((elements, -sum(part.shape[1] for part in parts) % BLOCK))
        self.all_off = _split(np.hstack([*parts, padding]), np.float32)
        self.overlaps = np.zeros((0, 0), dtype=np.float32)
        if problem.radiation_price:
            priced = problem.radiation_price * field_overlaps(antenna.aperture)
            self.overlaps = priced.astype(np.float32)

    def fresh(self, generator: np.random.Generator) -> Found:
        schedule = _FOR_RADIATION if self.problem.radiation_price else _FOR_DRIVE
        if self.has_few_states:
            schedule = np.zeros(_FEW_STATES_SWEEPS)
        return self.descend(self._random_states(generator), schedule)

    def tracked(self, start: Integers) -> Found:
        return self.descend(start, np.zeros(2) if self.has_few_states else _TRACKING)

    def descend(self, start: Integers, schedule: Reals, max_changes: int | None = None) -> Found:
        walk = _CoupledWalk(self, start.ravel().copy(), max_changes is not None)
        return self._follow(walk, schedule, max_changes)

    def _scrambled(self, states: Integers, generator: np.random.Generator) -> Integers:
        """Often nearly all of it: here a small kick only falls back where it came from."""
        chosen = generator.random(states.shape) < generator.uniform(0.3, 1)
        return np.where(chosen, self._random_states(generator), states)


class _CoupledWalk:
    def __init__(self, search: CoupledSearch, states: Integers, locked: bool) -> None:
        self._search, self.states = search, states
        responses = search.palette.responses[np.arange(len(states)), states]
        self._tuning = Tuning(
            search.all_off.copy(), states, responses, np.full(len(states), locked)
        )
        retune(self._tuning.matrix, responses)
        self._uplink = np.zeros((len(search.channels) // search.users, search.users))

    def evaluate(self) -> tuple[float, float]:
        search, problem, uplink = self._search, self._search.problem, self._uplink
        elements, feeds = len(self.states), problem.shape[0]
        waves = _joined(self._tuning.matrix[:, :, elements : elements + feeds])
        moments = (search.outlets * self._tuning.responses)[:, None] * waves
        gains = (search.channels @ moments).reshape(*uplink.shape, feeds)
        if problem.leaks is not None:
            gains += problem.leaks
        metric, overlapped = np.diag(problem.drive_prices + 0j), np.zeros((0, 2, 0), np.float32)
        if len(search.overlaps):
            by_feed = _split(moments.T, np.float32)
            overlapped = (by_feed.reshape(-1, elements) @ search.overlaps).reshape(by_feed.shape)
            metric += moments.conj().T @ _joined(overlapped).T
        # Single precision leaves this much error in the metric, and a dead feed would be singular.
        metric.flat[:: feeds + 1] += 1e-7 * metric.trace().real / feeds + 1e-100
        adjoint, beam_powers = gains.conj().swapaxes(1, 2), np.empty_like(uplink)
        grams = gains @ (np.linalg.inv(metric) @ adjoint)
        feasible = solve_tones(grams, problem.targets, uplink, beam_powers)
        inverses = np.linalg.inv(metric + adjoint @ (uplink[..., None] * gains))
        self._air = Air(search.overlaps, search.outlets, overlapped)
        self._precoded = Precoded(
            _split(gains, np.float64),
            _split(inverses.swapaxes(1, 2), np.float64),
            uplink,
            uplink * np.sqrt(beam_powers),
        )
        power = float(uplink.sum()) / len(uplink)
        return power if feasible else np.inf, power

    def sweep(self, overshoot: float, unlock_gain: float, unlocks: int) -> int:
        arrays = self._tuning, self._precoded, self._air, self._search.palette
        return sweep_coupled(*arrays, overshoot, unlock_gain, unlocks)


def _split(values: NDArray[Any], kind: type[np.floating]) -> Any:
    """`[...][n]` as `[...][re, im][n]`."""
    parts = np.empty((*values.shape[:-1], 2, values.shape[-1]), dtype=kind)
    parts[..., 0, :], parts[..., 1, :] = values.real, values.imag
    return parts


def _joined(parts: Floats) -> Complexes:
    values = np.empty((len(parts), parts.shape[2]), dtype=np.complex128)
    values.real, values.imag = parts[:, 0], parts[:, 1]
    return values
