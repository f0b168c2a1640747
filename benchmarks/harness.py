"""Timing, peers and tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyfftw

import qutip_tdoct as tdoct

HERE = Path(__file__).parent
PEERS = {
    "jax": ["jax", "dynamiqs"],
    "qtrl": ["qutip-qtrl", "matplotlib"],
    "filters": ["filter_functions"],
    "rydopt": ["rydopt"],
    "krotov": ["krotov", "qutip<5", "numpy<2", "scipy<1.13", "matplotlib"],
}


def use_one_core():
    """Pin this process, and with it the peers that it starts."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def peer(name, function, *arguments):
    """Call a function of peers/with_NAME.py in that peer's own environment."""
    home = HERE.parent / f".venv-{name}"
    python = home / "bin" / "python"
    if not (home / ".ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PEERS[name]], check=True)
        (home / ".ready").touch()
    command = [python, HERE / "peers" / f"with_{name}.py", function, *map(json.dumps, arguments)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def iteration_seconds(case, repeats, **options):
    """Return the best time of one iteration of the paper's scheme, all included."""
    usual = {"method": "monotonic", "max_iter": repeats + 1, "tol": 0, "check_step": False}
    history = tdoct.optimize_td_target(**case, options=usual | options).history
    return np.diff(history.seconds)[1:].min()


def gradient_seconds(problem, repeats, field=None):
    """Return the best time of one value and gradient, under a field that changes each time."""
    field = problem.guess_controls if field is None else field
    fields = [field * (1 + 1e-3 * k) for k in range(repeats + 1)]
    return min([seconds(lambda f=f: problem.value_and_grad(f)) for f in fields][1:])


def fft_seconds(shape):
    """Return the time of one bare transform, with FFTW's best plan and no call overhead."""
    import numba

    from qutip_tdoct._numerics.compiled import fourier
    from qutip_tdoct._numerics.compiled.fourier import to_momentum, to_position

    @numba.njit
    def pairs(plans, count):
        for _ in range(count):
            to_momentum(plans)
            to_position(plans)

    count, times = 2 + 10**5 // np.prod(shape), []
    for _ in range(5):  # The planner measures, so its plans vary.
        pyfftw.forget_wisdom()
        plans = fourier.plan(shape)
        times += [seconds(lambda plans=plans: pairs(plans, count)) for _ in range(300)]
    return min(times) / (2 * count)


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value):
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,g}" if abs(value) >= 1e-3 else f"{value:.1e}"
    return str(value)
