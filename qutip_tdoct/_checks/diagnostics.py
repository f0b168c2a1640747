"""The checks after a run, for a single problem or for all members of an ensemble.

`diagnose` runs those that warn, and gathers their findings. The last part checks the user's
functions themselves: that arrays of times gave what single calls give, and that none hid a name.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, product
from typing import Any

import numpy as np
from qutip import Qobj

from .._problem.discretise import DiscreteProblem
from .._propagation.stack import measure_each
from .._propagation.system import values_of
from .._results.record import Record
from .._results.trajectory import Trajectory
from .._utils import Array, qobjs
from .._utils.functions import call, comparing_all, where
from .._utils.signals import takes_any
from .._utils.validate import midpoints
from . import (
    CONSTRAINT_ERROR,
    CUTOFF_ERROR,
    GRID_ERROR,
    GRID_NOTE,
    STEP_ERROR,
    Finding,
    Outcome,
    evolution,
    grid,
    refinement,
)

_CHECKS = [
    evolution.growing_norm,
    refinement.time_step,
    grid.edges,
    grid.spacing,
    grid.reflection,
    refinement.cutoff,
    evolution.targets_own_warnings,
]


def diagnose(outcomes: Sequence[Outcome]) -> tuple[list[str], list[dict[str, Any]]]:
    """Run all checks on each member of an ensemble, or on a single problem.

    Return the warnings to show, and for each member the size of its findings by topic. Of several
    warnings on one topic only the largest is shown, and none that another topic's warning explains.
    """
    found = [
        [one for check in _CHECKS for one in check(outcome)]
        for outcome in refinement.with_shared_sweeps(outcomes)
    ]
    worst: dict[str, Finding] = {}
    for one in chain(*found):
        key = one.topic or one.warning
        if one.warning and not (key in worst and abs(one.size) < abs(worst[key].size)):
            worst[key] = one
    sizes = [{one.topic: one.size for one in own} for own in found]
    warnings: dict[str, str] = {}
    for key, one in worst.items():
        if not (one.unless in worst and abs(worst[one.unless].size) >= one.unless_from):
            key = one.joins or key
            warnings[key] = f"{warnings.get(key, '')} {one.warning}".strip()
    return list(warnings.values()), sizes


def diagnosed(
    whole: Record, trajectories: Sequence[Trajectory], refines: bool, max_memory: float | None
) -> Record:
    """Return the record of a run with the checks' warnings and estimates of errors filled in.

    `trajectories` has one for each member. An ensemble's errors are the weighted means of its
    members'. For `refines` and `max_memory`, see `Outcome`.
    """
    pairs = zip(trajectories, whole.parts, strict=True)
    warnings, sizes = diagnose([Outcome(*pair, refines, max_memory) for pair in pairs])
    warnings += evolution.leaking_bands(trajectories[0].problem.limits, whole)
    errors: list[dict[str, Any]] = [
        {key: own.get(key) for key in (STEP_ERROR, CUTOFF_ERROR, GRID_ERROR)} for own in sizes
    ]
    members = [replace(one, **own) for one, own in zip(whole.members, errors, strict=False)]
    means: dict[str, Any] = {}
    for key in errors[0]:
        column = np.array([own[key] for own in errors], object)
        means[key] = None if None in column else float(column @ whole.stats.get("weights", [1]))
    means[GRID_NOTE] = max(own.get(GRID_NOTE, "") for own in sizes)
    means[CONSTRAINT_ERROR] = max(own.get(CONSTRAINT_ERROR, 0.0) for own in sizes)
    return replace(whole, members=members, warnings=whole.remarks + warnings, **means)


# Whether what was propagated is what the user's functions say, called as QuTiP calls them.


def confirm(problems: Sequence[DiscreteProblem], record: Record) -> bool:
    """Tell whether the run's J1 and constraints stay the same if functions get single times.

    The run has called them with arrays of times, which is quicker but may give other values.
    """
    pairs = [
        pair
        for pair in zip(problems, record.parts, strict=True)
        if any(f.may_have_taken_arrays for f in pair[0].live_functions)
    ]
    if not pairs:
        return True
    field = problems[0].limits.rows(record.controls, record.args)
    with comparing_all(), np.errstate(all="ignore"):
        found = measure_each([problem.system for problem, _ in pairs], field)
        agreed = [_agrees(*pair, measured) for pair, measured in zip(pairs, found, strict=True)]
    return all(agreed)


def _agrees(problem: DiscreteProblem, record: Record, measured: Array) -> bool:
    """Tell whether the `measured` values give the record's J1 and its constraints' values."""
    objective = problem.targets
    plain = [objective.shares(measured).sum()]
    plain += [one.worst(one.values(measured[:, own]))[1] for one, own in objective.constrained]
    slack = 1e-12 * objective.scale
    return all(
        abs(a - b) <= 1e-9 * abs(b) + slack for a, b in zip(plain, record.figures, strict=True)
    )


def give_up_arrays(problems: Sequence[DiscreteProblem]) -> None:
    """From now on, call the functions with single times only."""
    for problem in problems:
        for function in problem.live_functions:
            function.distrust_arrays()


def require_no_hidden_names(problem: DiscreteProblem, record: Record) -> None:
    """Raise ValueError if a term that the run has held fixed depends on the optimised names.

    A function such as ``f(t, **args)`` does not say which names it uses, and may have hidden one
    from the trial before the run. So it is compared under the first and the last field.
    """
    statement = problem.statement
    if not (statement.functions and problem.system.drive):
        return
    limits, times = statement.limits, midpoints(statement.tlist)
    first, last = (
        values_of(limits, f)
        for f in (statement.first.field, limits.rows(record.controls, record.args))
    )
    for source in (statement.H, *statement.c_ops):
        opaque = [(s.name, s.function()) for _, s in source.terms if s.is_opaque]
        opaque += [(source.name, f) for f in source.functions if takes_any(f.function)]
        for (name, f), n in product(opaque, range(0, len(times), 1 + len(times) // 500)):
            a, b = (call(f, name, float(times[n]), values.at(n)) for values in (first, last))
            if qobjs.largest(a - b) if isinstance(a, Qobj) else a != b:
                raise ValueError(
                    f"{name} seemed to take no optimised name, so the run held it fixed, but it "
                    f"changes with them at {where(times[n], last.at(n))}. Name them among its "
                    "arguments, as in lambda t, u: ..., and use them without testing their type."
                )
