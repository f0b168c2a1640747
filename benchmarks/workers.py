"""Two workers beside one, and threaded FFTs."""

from functools import partial

import cases
import numpy as np
from harness import iteration_seconds, seconds, table
from peers import common

import qutip_tdoct as tdoct


def scans():
    case = cases.hydrogen(512, 10000)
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
        one, two = np.mean([list(map(seconds, runs)) for _ in range(2)], axis=0)
        yield function.__name__, one, two, one / two


def threads():
    for points in (128, 256, 512):
        case = cases.plane(points, 200)
        case["tlist"] = case["tlist"] / 10
        one, two = (iteration_seconds(case, 5, num_cpus=count) for count in (1, 2))
        yield f"{points} x {points}", one, two, one / two


def gates():
    for name, (system, kets, step) in common.GATES.items():
        problem, field = cases.gate(system, kets, step, steps=150)
        if problem._discrete.system.dynamics.size < 64 * 16 and step < 100:
            continue
        runs = [
            problem.optimize(guess=field, options={"max_iter": 4, "num_cpus": count})
            for count in (1, 2) * 3
        ]
        times = [(np.diff(r.history.seconds) / np.diff(r.history.sweeps)).min() for r in runs]
        one, two = 2 * np.reshape(times, (3, 2)).min(axis=0)
        if one > 0.05:
            yield name, one, two, one / two, abs(runs[0].J - runs[1].J)


if __name__ == "__main__":
    table("An iteration of a gate", ["case", "one, s", "two, s", "ratio", "J differs by"], gates())
    table("Eight grid problems", ["call", "one worker, s", "two, s", "ratio"], scans())
    table("FFT threads, 200 steps", ["grid", "one, s", "up to two, s", "ratio"], threads())
