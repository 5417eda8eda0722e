"""What every benchmark prints: the machine, and Markdown tables."""

import os
import platform
from importlib.metadata import version
from pathlib import Path


def machine(*packages):
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    parts = [names[0] if names else platform.machine(), f"{os.cpu_count()} cores"]
    parts += [platform.system(), f"Python {platform.python_version()}"]
    return ", ".join(parts + [f"{name} {version(name)}" for name in ("dmactl", *packages)])


def print_table(title, headers, rows):
    print(f"\n{title}\n")
    for cells in (headers, ["---"] * len(headers), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
