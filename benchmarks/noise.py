"""The sensitivity to 1/f noise, beside the filter_functions package."""

import numpy as np
import qutip
from harness import gradient_seconds, peer, table, use_one_core
from peers import common

import qutip_tdoct as tdoct


def rows():
    for name, label in [
        ("qubit", "a qubit, 50 steps"),
        ("four", "4 levels, 2 controls, 100 steps"),
    ]:
        H, controls, field, dt, noise, spectrum = common.noisy_gate(name)
        problem = tdoct.Problem(
            qutip.Qobj(H),
            [qutip.basis(len(H), k) for k in range(len(H))],
            dt * np.arange(field.shape[1] + 1),
            tdoct.sensitivity(qutip.Qobj(noise), spectrum),
            list(map(qutip.Qobj, controls)),
            alpha=0,
        )
        value, gradient = problem.value_and_grad(field)
        ours = gradient_seconds(problem, 30, field)
        theirs, their_value, their_gradient = peer("filters", "noisy_gate", name)
        errors = (
            abs(value / their_value - 1),
            abs(gradient - their_gradient).max() / abs(gradient).max(),
        )
        yield label, 1e3 * ours, 1e3 * theirs, theirs / ours, *errors


use_one_core()
header = ["case", "ours, ms", "filter_functions", "ratio", "the values differ by", "the gradients"]
table("One value and gradient at 200 frequencies", header, rows())
