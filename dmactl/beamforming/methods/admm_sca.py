"""The paper's baseline, ADMM-SCA: a reconstruction from the paper's description of it.

Its authors' code is not public. As described, it replaces steps 5 to 7 of Algorithm 1: ADMM finds
unit-modulus weights t that meet the targets, and only then are they shifted to q = (j + t)/2.
The start, the penalty and the stopping rule are dmactl's own choices.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmactl.beamforming.mappings import on_circle
from dmactl.beamforming.methods.alternation import alternate
from dmactl.beamforming.options import Engine
from dmactl.beamforming.precoding.problem import Problem
from dmactl.beamforming.programs.convex_step import CvxpyStep, NewtonStep
from dmactl.beamforming.programs.relaxation import reduce_weights
from dmactl.beamforming.task import Design, Task
from dmactl.model.schema import Complexes

# Where v = t and the targets are slack, y = -2t/ρ, so t = exp(j arg(v + y)) holds only if ρ > 2.
_PENALTY = 6.0
_PENALTY_GROWTH = 1.1  # the circle is not convex, and with a fixed penalty ADMM may cycle
AGREEMENT = 1e-3  # root mean square of v - t, and of the last change in t
_MAX_STEPS = 60


class Iterate(NamedTuple):
    copy: Complexes  # t, [feed][element]
    residual: float  # the larger of the two that `AGREEMENT` bounds


def admm_sca(task: Task) -> Design | None:
    problem = task.as_in_the_paper

    def step(weights: Complexes, precoders: Complexes) -> Complexes:
        # The shift spoils the nulls that ADMM places, so its last iterate need not be its best.
        iterates = admm_iterates(problem, weights, precoders, task.options.engine)
        shifted = (on_circle(np.angle(iterate.copy)) for iterate in iterates)
        return min(shifted, key=lambda each: problem.least_cost(problem.moments(each)))

    return alternate(task, step, quantize=task.options.quantize)


def admm_iterates(
    problem: Problem, weights: Complexes, precoders: Complexes, engine: Engine = "fast"
) -> Iterator[Iterate]:
    """ADMM on free weights v, a unit-modulus copy t and a scaled dual y.

    `weights` must meet the targets under `precoders`: the first tangents are taken there. With
    power ‖b∘v‖², the penalty is (ρ/2)‖b∘(v - t + y)‖². So ρ has no unit, and the convex step is a
    projection of b∘(t - y)·ρ/(2 + ρ) that moves it within the K² dimensions that users receive.
    """
    reduction = reduce_weights(problem, precoders)
    amplitudes = reduction.amplitudes
    project = (NewtonStep if engine == "fast" else CvxpyStep)(reduction.links, problem.targets)
    reduce = reduction.basis.conj().T * amplitudes
    inverse = np.divide(1, amplitudes, out=np.zeros_like(amplitudes), where=amplitudes > 0)
    expand = reduction.basis * inverse[:, None]

    # There is no copy to agree with yet, so the first convex step minimises power alone.
    reduced = reduce @ weights.ravel()
    reduced = project(np.zeros_like(reduced), reduced)
    free = expand @ reduced
    copy = _unit(free)
    yield Iterate(copy.reshape(problem.shape), _rms(free - copy))
    dual, penalty = np.zeros_like(copy), _PENALTY
    for _ in range(_MAX_STEPS):
        centre = (copy - dual) * (penalty / (2 + penalty))
        reduced_centre = reduce @ centre
        reduced = project(reduced_centre, reduced)
        free = centre + expand @ (reduced - reduced_centre)
        previous, copy = copy, _unit(free + dual)
        dual = (dual + free - copy) / _PENALTY_GROWTH
        penalty *= _PENALTY_GROWTH
        residual = max(_rms(free - copy), _rms(copy - previous))
        yield Iterate(copy.reshape(problem.shape), residual)
        if residual < AGREEMENT:
            return


def _unit(values: Complexes) -> Complexes:
    size = np.abs(values)
    return np.divide(values, size, out=np.full_like(values, 1j), where=size > 0)


def _rms(values: Complexes) -> float:
    return float(np.sqrt(np.vdot(values, values).real / len(values)))
