"""Sweeps to come within 1e-6 of the optimum."""

import warnings

import cases
import numpy as np
from harness import table, use_one_core

import qutip_tdoct as tdoct

FAMILIES = [
    "running",
    "final-time",
    "three controls",
    "alpha = 0",
    "coarse steps",
    "bounds",
    "units of 1e9",
]


def solve(case, method, **options):
    options = {"method": method, "tol": 1e-11, "max_iter": 3000, **options}
    return tdoct.optimize_td_target(**case, options=options)


def reach(result, optimum, column="sweeps"):
    near = np.flatnonzero(optimum - 1e-6 <= result.history.J)
    values = getattr(result.history, column)
    if len(near):
        return values[near[0]].item()
    return f"stops at J = {result.J:.3f}" if result.converged else f"over {values[-1]:.0f}"


def papers_cases():
    for name, case, most in [
        ("two-level V", cases.two_level(), 20000),
        ("two-level step", cases.two_level("step", 8000), 20000),
        ("hydrogen V", cases.hydrogen(256, 8000), 1000),
    ]:
        solve(case, "auto", max_iter=1)
        results = [
            solve(case, "auto"),
            solve(case, "lbfgs"),
            solve(case, "monotonic", max_iter=most),
        ]
        optimum = max(result.J for result in results)
        counts = [reach(result, optimum) for result in results]
        yield name, f"{optimum:.6f}", *counts, *(reach(r, optimum, "seconds") for r in results)


def random_families():
    for family in FAMILIES:
        ratios, higher, lower = [], 0, 0
        for seed in range(20):
            case = cases.random_problem(seed, family)
            auto, lbfgs = solve(case, "auto"), solve(case, "lbfgs")
            ratios.append(reach(auto, auto.J) / reach(lbfgs, lbfgs.J))
            higher += auto.J > lbfgs.J + 1e-6
            lower += auto.J < lbfgs.J - 1e-6
        yield family, np.median(ratios), max(ratios), higher, lower


use_one_core()
warnings.simplefilter("ignore", tdoct.AccuracyWarning)  # One family has coarse steps on purpose.
methods = ["auto", "lbfgs", "monotonic"]
table(
    "The paper's cases",
    ["case", "optimum", *(f"{m}, {unit}" for unit in ("sweeps", "s") for m in methods)],
    papers_cases(),
)
table(
    "Sweeps of auto over those of lbfgs, on 20 random problems a family",
    ["family", "median", "worst", "auto ends higher", "auto ends lower"],
    random_families(),
)
