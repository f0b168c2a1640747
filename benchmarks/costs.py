"""The choice of a backend in a basis, beside the clock.

To see another processor's ratios, set NUMBA_CPU_NAME and OPENBLAS_CORETYPE, such as to haswell.
"""

from unittest import mock

import cases
import numpy as np
from harness import gradient_seconds, table, use_one_core
from peers import common

from qutip_tdoct._propagation import sweeper
from qutip_tdoct._propagation.kernels import choice

CASES = [  # Beside the gates' cases: sizes and angles between and beyond them.
    (("full", n), kets, step)
    for n, many in ((4, 4), (9, 4), (32, 32), (128, 16))
    for kets in (1, many)
    for step in (0.1, 10, 3000)
] + [(("spins", 8), 2, 0.2), (("spins", 7), 32, 2), (("transmons", 2, 6), 4, 10)]


def rows():
    for system, kets, step in [*common.GATES.values(), *CASES]:
        steps = 400 if system[0] == "full" and system[1] < 20 else 40
        problem, field = cases.gate(system, kets, step, steps)
        dynamics = problem._discrete.system.dynamics
        found = choice.candidates(dynamics, np.full(steps, float(step)), field, room=1e9)
        forced = {}
        for one in [one for one in found if one.cost < 4 * found[0].cost]:
            with mock.patch.object(sweeper, "candidates", lambda *_, one=one: [one]):
                forced[one.propagator] = cases.gate(system, kets, step, steps)[0]
                forced[one.propagator].value_and_grad(field)
        with mock.patch.object(sweeper, "_RACE_AFTER", np.inf):  # They take turns, against drift.
            turns = [[gradient_seconds(p, 1, field) for p in forced.values()] for _ in range(5)]
        seconds = dict(zip(forced, np.min(turns, axis=0) / np.min(turns), strict=True))
        with mock.patch.object(sweeper, "_RACE_AFTER", 1):  # As after a second of sweeps.
            gradient_seconds(problem, 1, field)
        raced = problem._landscape.evaluate(field).measurement.backends[0][1]
        yield f"{system}, {kets} kets, step {step:g}", raced, seconds[found[0][1]], seconds[raced]


use_one_core()
header = ["case", "chosen", "by the estimate, over the best", "by the clock"]
table("The choice of a backend", header, rows())
