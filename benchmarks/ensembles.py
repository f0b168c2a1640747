"""Ensembles of small systems, beside NumPy and JAX that are vectorised over the members."""

import importlib
import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import qutip
from harness import HERE, peer, seconds, table, use_one_core
from peers import common

import qutip_tdoct as tdoct

sys.path.append(str(HERE / "peers"))
with_numpy = importlib.import_module("with_numpy")


def broadband(phase_only=False, count=500):
    Ix, Iy, Iz = (2 * np.pi * op for op in qutip.jmat(0.5))
    tlist, phase = common.BROADBAND_STEP * np.arange(common.BROADBAND_STEPS + 1), common.chirp()
    up, inverted, problems = qutip.basis(2, 0), -qutip.sigmaz(), []
    for offset, s in zip(*common.spins(count), strict=True):
        if phase_only:
            H = [offset * Iz, [s * common.RF * Ix, "cos(phi)"], [s * common.RF * Iy, "sin(phi)"]]
            controls, guess = "phi", phase
        else:
            H, guess = offset * Iz, common.RF * np.array([np.cos(phase), np.sin(phase)])
            controls = tdoct.quadratures(np.pi * s * qutip.sigmam(), max_amplitude=common.RF)
        problems.append(
            tdoct.Problem(H, up, tlist, None, controls, final_target=inverted, alpha=0, guess=guess)
        )
    return problems


def gates(levels):
    drifts, controls, count, field, dt = common.gate_ensemble(levels)
    kets, tlist = [qutip.basis(levels, k) for k in range(count)], dt * np.arange(field.shape[1] + 1)
    shared = {"final_target": tdoct.follow_gate(np.eye(count)), "alpha": 0, "guess": field}
    return [
        tdoct.Problem(qutip.Qobj(H), kets, tlist, None, list(map(qutip.Qobj, own)), **shared)
        for H, own in zip(drifts, controls, strict=True)
    ]


def iteration(problems, **options):
    """Return the time of an iteration of two sweeps, with all its bookkeeping, and the first J."""
    options = {"max_iter": 30, "tol": 0, "check_step": False, **options}
    history = tdoct.optimize_ensemble(problems, options=options).history
    times = np.diff(history.seconds)[np.diff(history.sweeps) == 2]
    return np.percentile(times, 10), history.J[0]


CASES = {
    "broadband inversion, 500 spins": (broadband, "broadband", False),
    "the same by its phase alone": (broadband, "broadband", True),
    "50 members, a gate on 2 of 3 levels": (gates, "gate_ensemble", 3),
    "50 members, a gate on 4 levels": (gates, "gate_ensemble", 4),
}


def on_two_cores():
    cases = {name: build(argument) for name, (build, _, argument) in CASES.items()}
    cases |= {"2,000 spins": broadband(count=2000), "5,000 spins": broadband(count=5000)}
    for name, problems in {**cases, "500 members, a gate on 4 levels": 10 * gates(4)}.items():
        turns = [[iteration(problems, num_cpus=count)[0] for count in (1, 2)] for _ in range(5)]
        one, two = 1e3 * np.min(turns, axis=0)
        yield name, one, two, one / two


def beside_peers():
    for name, (build, function, argument) in CASES.items():
        problems = build(argument)
        in_numpy = partial(getattr(with_numpy, function), argument)
        # They take turns, against a drift in the machine's speed.
        turns = [
            (iteration(problems), in_numpy(), peer("jax", function, argument)) for _ in range(4)
        ]
        times, values = np.transpose(turns)
        assert np.ptp(values) < 1e-9
        ours, numpy, jax = 1e3 * times.min(axis=1)
        yield name, ours, numpy, jax, min(numpy, jax) / ours


def whole_runs():
    for name, (build, _, argument) in list(CASES.items())[:2]:
        building = min(seconds(lambda b=build, a=argument: b(a)) for _ in range(3))
        problems, began = build(argument), time.perf_counter()
        result = tdoct.optimize_ensemble(problems)
        history, whole = result.history, time.perf_counter() - began
        rest, whole = whole - history.seconds[-1], building + whole
        assert result.J >= common.BROADBAND_GOAL
        yield name, building, rest, whole, (building + rest) / whole, f"{result.J:.6f}"


def memory():
    problems = broadband(count=5000)
    for allowed in (None, 2e7):
        peaks = []
        tracemalloc.start()
        options = {"max_iter": 5, "max_memory": allowed}
        options["callback"] = lambda _, peaks=peaks: peaks.append(
            tracemalloc.get_traced_memory()[1]
        )
        result = tdoct.optimize_ensemble(problems, options=options)
        yield allowed, peaks[-1] / 1e6, tracemalloc.get_traced_memory()[1] / 1e6, result.J
        tracemalloc.stop()


warnings.simplefilter("ignore", tdoct.AccuracyWarning)
table("An iteration on two cores", ["case", "one, ms", "two, ms", "ratio"], on_two_cores())
use_one_core()
table("One value and gradient", ["case", "ours, ms", "NumPy", "JAX", "lead"], beside_peers())
header = ["case", "building, s", "result and checks", "all of it", "their share", "J"]
table("The whole inversion", header, whole_runs())
table("5,000 spins", ["max_memory", "peak in the run, MB", "with the result", "J"], memory())
