"""The Gross-Pitaevskii equation, beside the linear problem and a JAX scan."""

import numpy as np
from harness import gradient_seconds, peer, table, use_one_core
from peers import common

import qutip_tdoct as tdoct


def rows():
    for name, (shape, steps) in common.CONDENSATES.items():
        grid = tdoct.Grid(*((-10, 10, n) for n in shape))
        field = common.condensate_field(steps)[None]
        V = grid.potential(lambda *x: sum(one**2 for one in x) / 2)
        psi0 = grid.ket(np.exp(-V.diag().real))
        tlist = common.CONDENSATE_STEP * np.arange(steps + 1)
        problems = [
            tdoct.Problem(H, psi0, tlist, None, grid.position(), final_target=psi0, alpha=0)
            for H in (
                grid.kinetic() + V,
                [grid.kinetic() + V, grid.interaction(common.CONDENSATE_G)],
            )
        ]
        turns = [[gradient_seconds(one, 10, field) for one in problems] for _ in range(5)]
        (linear, ours), (jax, J) = np.min(turns, axis=0), peer("jax", "condensate", name)
        assert abs(problems[1].value_and_grad(field)[0] - J) < 1e-9
        yield name, 1e6 * ours / steps, ours / linear, jax / ours


use_one_core()
table(
    "One value and gradient",
    ["grid", "µs a step", "over the linear problem", "JAX over ours"],
    rows(),
)
