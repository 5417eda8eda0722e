"""Direct search over the table's own states: no relaxation, and nothing lost to rounding."""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np

from dmactl.beamforming.search.base import Found, Search
from dmactl.beamforming.search.choice import search_for
from dmactl.beamforming.task import Design, PreparedAntenna, Task
from dmactl.model import Aperture
from dmactl.model.schema import Integers
from dmactl_calibration import CalibrationTable

_RETRIES_IF_INFEASIBLE = 4
_LIMITED_SWEEPS = 20
# If the old pattern needs this many times the tracked power, the users have jumped, not drifted.
_JUMP_RATIO = 1.5
_CHAINS = 2  # with a budget, searches that run side by side; the kernels release the GIL


def search(task: Task) -> Design | None:
    antenna = task.antenna if task.options.quantize else _continuous_circle(task.antenna.aperture)
    searcher = search_for(task.problem, antenna, task.deadline_s)
    generator = np.random.default_rng(task.options.seed)
    confined = task.start is not None and task.options.max_changes is not None
    if task.start is None:
        found = _from_nothing(searcher, generator)
    elif confined:
        found = searcher.descend(task.start, np.zeros(_LIMITED_SWEEPS), task.options.max_changes)
    else:
        found = _tracked(searcher, generator, task.start)
    history = found.powers.tolist()
    if task.deadline_s is not None and not confined:
        found = _spend_budget(searcher, generator, found)
        history.append(found.power)
    moments = antenna.moments(found.states)
    precoders = task.precoders(moments)
    if precoders is None:
        return None
    return Design(precoders, moments, found.states if task.options.quantize else None, history)


@lru_cache(maxsize=8)
def _continuous_circle(aperture: Aperture) -> PreparedAntenna:
    """Steps of 0.005°, which cost about 1e-9 of the power."""
    return PreparedAntenna(aperture, CalibrationTable.ideal(2**16))


def _from_nothing(searcher: Search, generator: np.random.Generator) -> Found:
    found = searcher.fresh(generator)
    for _ in range(_RETRIES_IF_INFEASIBLE):
        if found.power == np.inf:
            found = searcher.fresh(generator)
    history = found.powers
    for _ in range(searcher.kicks if searcher.has_few_states else 0):
        if searcher.time_left_s > 0:
            found = searcher.kicked(found, generator)
            history = np.append(history, found.power)
    return Found(found.states, history)


def _tracked(searcher: Search, generator: np.random.Generator, start: Integers) -> Found:
    found = searcher.tracked(start)
    if found.powers[0] < _JUMP_RATIO * found.power and not searcher.clings:
        return found
    return min(found, _from_nothing(searcher, generator), key=lambda each: each.power)


def _spend_budget(searcher: Search, generator: np.random.Generator, found: Found) -> Found:
    optimum, proved = searcher.proved_optimum(found)
    found = min(optimum, found, key=lambda each: each.power)
    if proved:
        return found

    def chain(own: np.random.Generator) -> Found:
        best, restart_until_s = found, 0.8 * searcher.time_left_s
        while searcher.time_left_s > max(restart_until_s, 0):
            best = min(best, searcher.fresh(own), key=lambda each: each.power)
        while searcher.time_left_s > 0:
            best = searcher.kicked(best, own)
        return best

    with ThreadPoolExecutor(_CHAINS) as pool:
        return min(pool.map(chain, generator.spawn(_CHAINS)), key=lambda each: each.power)
