"""The cost model of the backends in a basis, beside the clock."""

import sys
from unittest import mock

import cases
import numpy as np
from harness import gradient_seconds, table, use_one_core
from peers import common

from qutip_tdoct._propagation.kernels import choice

CASES = [  # Beside the gates' cases: sizes and angles between and beyond them.
    (("full", n), kets, step)
    for n, many in ((4, 4), (9, 4), (32, 32), (128, 16))
    for kets in (1, many)
    for step in (0.1, 10, 3000)
] + [(("spins", 8), 2, 0.2), (("spins", 7), 32, 2), (("transmons", 2, 6), 4, 10)]


def rows():
    named = [*common.GATES.values(), *CASES]
    for system, kets, step in named[:: int(sys.argv[1]) if sys.argv[1:] else 1]:
        steps = 400 if system[0] == "full" and system[1] < 20 else 40
        problem, field = cases.gate(system, kets, step, steps)
        dynamics = problem._discrete.system.dynamics
        found, timed = choice.candidates(dynamics, np.full(steps, float(step)), field, room=1e9), []
        for one in [one for one in found if one.cost < 3 * found[0].cost]:
            with mock.patch(
                "qutip_tdoct._propagation.sweeper.candidates", lambda *_, one=one: [one]
            ):
                timed.append(
                    (
                        one,
                        gradient_seconds(cases.gate(system, kets, step, steps)[0], 3, field)
                        / steps,
                    )
                )
        text = "; ".join(f"{c.propagator}: {c.cost / 1e3:.3g} / {1e6 * t:.3g}" for c, t in timed)
        yield f"{system}, {kets} kets, step {step:g}", text, timed[0][1] / min(t for _, t in timed)


use_one_core()
table("The cost model", ["case", "µs a step: estimated / measured", "chosen over best"], rows())
