"""1D grids, beside bare FFTs and JAX."""

import time

import cases
import numpy as np
from harness import fft_seconds, peer, table, use_one_core

import qutip_tdoct as tdoct

STEPS = 80000


def rows():
    for points in (512, 2048):
        for target in ("occupations", "density"):
            bare = 4 * fft_seconds((points,))
            tdoct.optimize_td_target(
                **cases.hydrogen(points, 8000, target), options={"max_iter": 1}
            )
            start = time.perf_counter()
            result = tdoct.optimize_td_target(
                **cases.hydrogen(points, STEPS, target),
                e_ops=[tdoct.models.hydrogen_1d(points).mu],
                options={"method": "monotonic", "max_iter": 8},
            )
            rest = time.perf_counter() - start - result.history.seconds[-1]
            ours = np.diff(result.history.seconds).min() / STEPS
            jax = peer("jax", "grid", points, STEPS, target) / STEPS
            figures = 1e6 * ours, 1e6 * bare, ours / bare, 1e6 * jax, jax / ours
            yield points, target, *figures, rest / (ours * STEPS)


use_one_core()
table(
    "One iteration on a grid",
    [
        "points",
        "target",
        "µs a step",
        "4 FFTs",
        "over FFTs",
        "JAX",
        "JAX over ours",
        "set-up, iterations",
    ],
    rows(),
)
