"""Two workers beside one, and threaded FFTs."""

from functools import partial

import cases
import numpy as np
from harness import iteration_seconds, seconds, table

import qutip_tdoct as tdoct


def scans():
    case = cases.hydrogen(512, 20000)
    problems = [
        tdoct.Problem(**{**case, "controls": (0.93 + k / 50) * case["controls"]}) for k in range(8)
    ]
    problems[0].optimize(options={"max_iter": 1})
    for function in (tdoct.optimize_each, tdoct.optimize_ensemble):
        # They take turns, against a drift in the machine's speed.
        runs = [
            partial(function, problems, options={"map": engine, "max_iter": 15})
            for engine in ("serial", "parallel")
        ]
        one, two = np.mean([list(map(seconds, runs)) for _ in range(3)], axis=0)
        yield function.__name__, one, two, one / two


def threads():
    for points in (128, 256, 512):
        case = cases.plane(points, 200)
        case["tlist"] = case["tlist"] / 10
        one, two = (iteration_seconds(case, 5, num_cpus=count) for count in (1, 2))
        yield f"{points} x {points}", one, two, one / two


if __name__ == "__main__":
    table("Eight grid problems", ["call", "one worker, s", "two, s", "ratio"], scans())
    table("FFT threads, 200 steps", ["grid", "one, s", "up to two, s", "ratio"], threads())
