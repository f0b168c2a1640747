"""Measure the package beside its peers, and print Markdown tables.

Usage: python benchmarks/run.py [section ...]

Nothing else should run meanwhile. Each section runs in a process of its own.
"""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

SECTIONS = [
    "scoreboard",
    "true_error",
    "convergence",
    "dense",
    "grid",
    "surfaces",
    "condensates",
    "gates",
    "costs",
    "names",
    "constraints",
    "ensembles",
    "noise",
    "resources",
    "large",
    "workers",
]


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def main(chosen):
    if unknown := set(chosen) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}; there are {SECTIONS}.")
    packages = ", ".join(f"{p} {version(p)}" for p in ("qutip", "numba", "numpy", "pyfftw"))
    print(f"{processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}")
    for section in chosen or SECTIONS:
        # Only the workers' section measures the libraries' threads as they come.
        one_thread = {} if section == "workers" else {"OPENBLAS_NUM_THREADS": "1"}
        script = Path(__file__).with_name(f"{section}.py")
        sys.stdout.flush()
        subprocess.run([sys.executable, script], env={**os.environ, **one_thread}, check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
