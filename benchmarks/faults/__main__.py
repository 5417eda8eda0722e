"""The service's fault runs: seeded, bounded, and on this machine's loopback only.

    python -m benchmarks.faults RUN [--count N] [--seed S]

Each prints its figures, and exits with 1 if it found a fault.
"""

import argparse
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.report import machine

FULL_COUNTS = {
    "kills": 200,
    "load": 100_000,
    "requests": 100_000,
    "parsers": 1_000,
    "access": 20,
    "latency": 2_000,
    "sharing": 4_000,
    "edges": 1_000,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=FULL_COUNTS)
    parser.add_argument("--count", type=int, help="default: the full run")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    run = import_module(f"benchmarks.faults.{arguments.run}").run
    with tempfile.TemporaryDirectory() as folder:
        count = arguments.count or FULL_COUNTS[arguments.run]
        figures, faults = run(Path(folder), count, arguments.seed)
    print(f"{machine('pyzmq')}, seed {arguments.seed}\n")
    print(f"| {arguments.run} | |\n|---|---|")
    for name, value in (figures | {"faults": len(faults)}).items():
        print(f"| {name} | {value} |")
    for fault in faults[:40]:
        print(f"\n{fault}")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
