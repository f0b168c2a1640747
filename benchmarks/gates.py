"""Gates, mixed states and long steps, beside NumPy, qutip-qtrl and JAX."""

import importlib
import sys
from functools import partial

import cases
import numpy as np
from harness import HERE, gradient_seconds, peer, seconds, table, use_one_core
from peers import common

sys.path.append(str(HERE / "peers"))
with_numpy = importlib.import_module("with_numpy")
ANGLES = 0.01, 0.3, 3, 30, 3000
MICRO = 1e6 / common.GATE_STEPS


def ours(*case, **keywords):
    problem, field = cases.gate(*case, **keywords)
    return MICRO * gradient_seconds(problem, 4, field)


def beside_peers():
    for name, case in common.GATES.items():
        problem, field = cases.gate(*case)
        H, controls, c_ops = common.system(*case[0])
        first, numpy, jax = ours(*case), np.inf, np.inf
        if not c_ops:
            arrays = H, np.array(controls), field, case[2], np.eye(len(H), case[1]) + 0j
            J = with_numpy.value_and_grad(*arrays)[0]
            assert abs(problem.value_and_grad(field)[0] - J) < 1e-9
            numpy, jax = MICRO * with_numpy.gate(*case), MICRO * peer("jax", "gate", *case)
        qtrl = MICRO * peer("qtrl", "gate", *case)
        own = min(first, ours(*case))
        used = problem.optimize(guess=field, options={"max_iter": 0}).stats["propagator"]
        yield name, used, own, numpy, qtrl, jax, min(numpy, qtrl, jax) / own


def whole_gates():
    """Yield NumPy's time over ours for each angle. They take turns, against drift."""
    for levels in (8, 16, 24, 32, 40, 48, 56, 64, 96, 128):
        leads = []
        for angle in ANGLES:
            problem, field = cases.gate(("full", levels), levels, angle, 30)
            H, controls, _ = common.system("full", levels)
            arrays = H, np.array(controls), field, angle, np.eye(levels) + 0j
            in_numpy = partial(with_numpy.value_and_grad, *arrays)
            turns = [(seconds(in_numpy), gradient_seconds(problem, 1, field)) for _ in range(4)]
            leads.append(float(np.divide(*np.min(turns, axis=0))))
        yield levels, *leads


def beside_one_ket():
    for system, kets, step in [
        (("full", 2), 2, 0.3),
        (("full", 3), 2, 0.3),
        (("full", 16), 3, 0.3),
        (("full", 64), 2, 0.3),
        (("transmons", 2, 4), 5, 1),
        (("spins", 9), 2, 0.2),
    ]:
        steps = 20000 if system[1] == 2 == len(system) else 200
        turns = [
            [
                ours(system, count, step, steps=steps, mixed=m)
                for count, m in ((1, False), (kets, False), (kets, True))
            ]
            for _ in range(3)
        ]
        one, many, mixed = np.min(turns, axis=0).tolist()
        yield str(system), kets, many / one, mixed / one


use_one_core()
header = ["case", "propagator", "ours, µs a step", "NumPy", "qutip-qtrl", "JAX", "lead"]
table("One value and gradient", header, beside_peers())
table("A whole gate, beside NumPy", ["levels", *(f"angle {a:g}" for a in ANGLES)], whole_gates())
table("Beside one ket", ["system", "kets", "their time", "that of their mixture"], beside_one_ket())
