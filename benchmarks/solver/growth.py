"""How time and memory grow with elements, users and states."""

import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.report import print_table
from benchmarks.solver.scenes import paper_users, timed, warm_solver
from dmactl import Aperture

SIZES = [  # strips, elements, users, states
    (16, 16, 8, 256),
    (16, 160, 8, 256),
    (160, 16, 8, 256),
    (16, 16, 8, 16),
    (16, 16, 8, 65536),
    (64, 64, 1, 256),
    (64, 64, 4, 256),
    (64, 64, 16, 256),
    (128, 128, 32, 256),
    (128, 128, 32, 65536),
]


def _measure(size):
    strips, elements, count, states = size
    aperture = Aperture(strips=strips, elements_per_strip=elements)
    solver, generator = warm_solver(aperture, states), np.random.default_rng(0)
    scenes = [paper_users(aperture, count, generator) for _ in range(3 if count > 16 else 15)]
    times_ms = [timed(solver.solve, users)[1] for users in scenes]
    tracemalloc.start()
    solver.solve(scenes[0])
    working_mb = tracemalloc.get_traced_memory()[1] / 1e6
    # getrusage would report the parent's peak, which a child inherits.
    peak_mb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
    figures = f"{np.median(times_ms):.3g}", f"{working_mb:.3g}", f"{peak_mb:.0f}"
    return [f"{strips} × {elements}", count, states, *figures]


def growth(suite):
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(_measure, SIZES))
    headers = ["Aperture", "Users", "States", "Median ms", "Working MB", "Whole process MB"]
    print_table("Growth of the direct search", headers, rows)
