"""Textbook problems with default options, beside their known optima.

Usage: python benchmarks/scoreboard.py [tuning | held-out | name ...]

A run is *solved* if it meets any constraints, and J reaches the known value with at most 1.5 times
the known fluence. A warning beside it is false, unless the problem is marked as coarse or J1 has an
error above 1e-6 from its steps or its levels. Held-out problems are for the score alone: tune the
optimiser on the others.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from harness import table
from textbook import PROBLEMS, UNITS

import qutip_tdoct as tdoct


class Score(NamedTuple):
    name: str
    variant: int
    shortfall: float  # The known value less J.
    fluence: float  # Over the known one, or NaN.
    sweeps: int
    solved: bool
    behind: bool  # Whether "lbfgs" ends higher, or alone solves it.
    falsely_converged: bool
    falsely_warned: bool
    lbfgs_solved: bool
    lbfgs_sweeps: int


def run(case, **options):
    """Return the result, its fluence over the known one, whether it is solved, and any warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if isinstance(case.problems, list):
            result = tdoct.optimize_ensemble(
                case.problems, options=options, shared_angles=case.shared_angles
            )
        else:
            result = case.problems.optimize(options=options)
    fluence = result.fluence.sum() / (case.fluence or np.nan)
    solved = case.known - case.slack <= result.J and not fluence > 1.5
    solved &= all(one.met for one in result.constraints)
    is_exact = max(result.step_error or 0, result.cutoff_error or 0) <= 1e-6
    return result, fluence, solved, (is_exact and bool(caught)) or "Not converged" in result.message


def score(name, variant):
    entry = PROBLEMS[name]
    case = entry.make(UNITS[variant % len(UNITS)], *entry.variants[variant])
    result, fluence, solved, warned = run(case)
    other, _, other_solved, _ = run(case, method="lbfgs")
    return Score(
        name,
        variant,
        shortfall=case.known - result.J,
        fluence=fluence,
        sweeps=int(result.history.sweeps[-1]),
        solved=solved,
        behind=case.slack < other.J - result.J or (other_solved and not solved),
        falsely_converged=result.converged and not solved,
        falsely_warned=solved and warned and not case.is_coarse,
        lbfgs_solved=other_solved,
        lbfgs_sweeps=int(other.history.sweeps[-1]),
    )


def faults(one):
    flags = {
        "not solved": not one.solved,
        "behind lbfgs": one.behind,
        "falsely converged": one.falsely_converged,
        "false warning": one.falsely_warned,
    }
    return ", ".join(name for name, present in flags.items() if present)


def summary(label, scores):
    keys = ("solved", "lbfgs_solved", "behind", "falsely_converged", "falsely_warned")
    counts = [sum(bool(getattr(one, key)) for one in scores) for key in keys]
    sweeps = np.median([(one.sweeps, one.lbfgs_sweeps) for one in scores], axis=0)
    return label, len({one.name for one in scores}), len(scores), *counts, *sweeps


def group(name):
    return "held-out" if PROBLEMS[name].held_out else "tuning"


def main(chosen):
    names = [name for name in PROBLEMS if not chosen or {name, group(name)} & set(chosen)]
    runs = [(name, k) for name in names for k in range(len(PROBLEMS[name].variants))]
    with ProcessPoolExecutor() as pool:  # Nothing here is timed.
        scores = list(pool.map(score, *zip(*runs, strict=True)))
    table(
        "Each run",
        ["problem", "variant", "short by", "fluence", "sweeps", "of lbfgs", "faults"],
        ((*one[:5], one.lbfgs_sweeps, faults(one)) for one in scores),
    )
    groups = {
        label: [one for one in scores if group(one.name) == label] for label in map(group, names)
    }
    header = ["set", "problems", "runs", "solved", "by lbfgs", "behind lbfgs", "falsely converged"]
    table(
        "The score",
        [*header, "false warnings", "median sweeps", "of lbfgs"],
        (summary(label, own) for label, own in {**groups, "all": scores}.items()),
    )


if __name__ == "__main__":
    main(sys.argv[1:])
