"""Hard limits: a cap on leakage beside SLSQP, and how their cost grows with the steps."""

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import qutip
from harness import peer, seconds, table, use_one_core

import qutip_tdoct as tdoct


def capped_gate(steps, cap=0.01, **limits):
    a = qutip.destroy(5)
    return tdoct.Problem(
        -0.2 * np.pi * a.dag() ** 2 * a**2,
        [qutip.basis(5, 0), qutip.basis(5, 1)],
        np.linspace(0, 10, steps + 1),
        None,
        tdoct.quadratures(a, alpha=0, bounds=(-0.4 * np.pi, 0.4 * np.pi), **limits),
        final_target=tdoct.follow_gate(qutip.sigmax()),
        constraints=tdoct.Constraint(qutip.qdiags([0, 0, 1, 1, 1.0], 0), at_most=cap)
        if cap
        else None,
    )


def beside_slsqp(sizes):
    for steps, cap in sizes:
        problem = capped_gate(steps, cap)
        result = problem.optimize()
        ours = min(seconds(lambda s=steps, c=cap: capped_gate(s, c).optimize()) for _ in range(5))
        theirs = peer("jax", "capped_gate", problem.guess_controls.tolist(), cap)
        errors = 1 - result.J1, theirs["error"], theirs["leakage"]
        yield steps, cap, *errors, ours, theirs["seconds"], theirs["seconds"] / ours


def slewed_qubit(steps, **limits):
    drive = tdoct.Control(qutip.sigmax(), alpha=0.01, bounds=(-0.2, 0.2), **limits)
    tlist = np.linspace(0, 40, steps + 1)
    return tdoct.Problem(0.2 * qutip.sigmaz(), qutip.basis(2, 0), tlist, qutip.basis(2, 1), drive)


def iteration(problem, most):
    """Return the mean time of the first iterations from the guess, and their peak memory."""
    options = {"max_iter": most, "tol": 0, "starts": 1, "check_step": False}
    histories = [problem.optimize(options=options).history for _ in range(3)]  # One may compile.
    tracemalloc.start()
    problem.optimize(options=options)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return min(float(one.seconds[-1]) / (len(one.J) - 1) for one in histories), peak


def growth():
    field_limits = {"slew": 0.1, "ends": (0, 0), "area": 0.9}
    gate = partial(capped_gate, cap=None)
    for name, make, limits, most, sizes in [
        ("gate, a cap on leakage", gate, {"cap": 0.01}, 20, (1000, 10000)),
        ("gate, slew, area and ends", gate, field_limits, 20, (100, 1000, 10000)),
        ("qubit, slew", slewed_qubit, {"slew": 0.05}, 10, (200, 2000, 20000)),
    ]:
        for steps in sizes:
            plain, plain_peak = iteration(make(steps), most)
            limited, peak = iteration(make(steps, **limits), most)
            yield name, steps, 1e3 * plain, 1e3 * limited, limited / plain, plain_peak, peak


use_one_core()
warnings.simplefilter("ignore", tdoct.AccuracyWarning)
sizes = [(49, 0.02), (49, 0.01)] + [(500, 0.01)] * ("quick" not in sys.argv)
table(
    "A cap on leakage",
    ["steps", "cap", "gate error", "SLSQP's", "its leakage", "ours, s", "SLSQP, s", "ratio"],
    beside_slsqp(sizes),
)
table(
    "An iteration, beside one under bounds alone",
    ["further limits", "steps", "without, ms", "with, ms", "ratio", "without, MB", "with, MB"],
    growth(),
)
