"""Hard limits: a cap on leakage beside SLSQP, and how their cost grows with the steps."""

import sys
import tracemalloc
import warnings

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


def growth():
    field_limits = {"slew": 0.1, "ends": (0, 0), "area": 0.9}
    for name, cap, limits in [
        ("bounds alone", None, {}),
        ("a cap on leakage", 0.01, {}),
        ("slew, area and ends", None, field_limits),
    ]:
        found = []
        capped_gate(1000, cap, **limits).optimize(
            options={"max_iter": 2}
        )  # It may have to compile.
        for steps in (1000, 10000):
            problem, options = capped_gate(steps, cap, **limits), {"max_iter": 20, "tol": 0}
            history = problem.optimize(options=options).history
            tracemalloc.start()
            problem.optimize(options=options)
            found.append(
                (
                    history.seconds[-1] / (len(history.J) - 1),
                    tracemalloc.get_traced_memory()[1] / 1e6,
                )
            )
            tracemalloc.stop()
        (time, memory), (later_time, later_memory) = found
        yield name, time, later_time, later_time / time, memory, later_memory, later_memory / memory


use_one_core()
warnings.simplefilter("ignore", tdoct.AccuracyWarning)
sizes = [(49, 0.02), (49, 0.01)] + [(500, 0.01)] * ("quick" not in sys.argv)
table(
    "A cap on leakage",
    ["steps", "cap", "gate error", "SLSQP's", "its leakage", "ours, s", "SLSQP, s", "ratio"],
    beside_slsqp(sizes),
)
table(
    "An iteration at 1,000 and 10,000 steps",
    ["limits", "s", "s", "ratio", "MB", "MB", "ratio"],
    growth(),
)
