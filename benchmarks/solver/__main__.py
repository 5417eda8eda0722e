"""Runs the solver's benchmarks: all of them, or the sections that are named."""

import argparse
from pathlib import Path

from benchmarks.report import machine
from benchmarks.solver import comparison, coupled, daemon, growth, scenes

SECTIONS = {
    "methods": comparison.methods,
    "budget": comparison.budget,
    "literal": comparison.literal,
    "tracking": comparison.tracking,
    "constraints": comparison.constraints,
    "daemon": daemon.round_trips,
    "growth": growth.growth,
    "coupled": coupled.against_lbfgs,
    "coupled-daemon": coupled.round_trips,
    "coupled-growth": coupled.growth,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks.solver")
parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
parser.add_argument("--suite", type=Path, help="scenes with best-known powers; default: random")
parser.add_argument("--plot", type=Path, default=Path("results/power-against-time.png"))
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(SECTIONS):
    parser.error(f"no such section: {', '.join(unknown)}")

print(machine("numpy", "scipy", "numba", "cvxpy", "clarabel"))
suite = scenes.load_suite(arguments.suite) if arguments.suite else scenes.random_suite()
for name in arguments.sections or SECTIONS:
    curves = SECTIONS[name](suite)
    if name == "methods":
        comparison.plot(curves, arguments.plot)
