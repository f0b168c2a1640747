"""Whether what was propagated is what the user's functions say, called as QuTiP calls them."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from qutip import Qobj

from .._problem.discretise import DiscreteProblem
from .._propagation.stack import measure_each
from .._propagation.system import values_of
from .._results.record import Record
from .._utils import Array, qobjs
from .._utils.functions import UserFunction, call, comparing_all, where
from .._utils.signals import takes_any
from .._utils.validate import midpoints


def confirm(problems: Sequence[DiscreteProblem], record: Record) -> bool:
    """Tell whether calls with single times give the same J1 and values of the constraints."""
    pairs = [pair for pair in zip(problems, record.parts, strict=True) if _run_functions(pair[0])]
    if not pairs:
        return True
    field = problems[0].limits.rows(record.controls, record.args)
    with comparing_all(), np.errstate(all="ignore"):
        found = measure_each([problem.system for problem, _ in pairs], field)
        agreed = [_agrees(*pair, measured) for pair, measured in zip(pairs, found, strict=True)]
    return all(agreed)


def _run_functions(problem: DiscreteProblem) -> list[UserFunction]:
    """Return the functions that a run calls with arrays of times."""
    return [f for f in problem.live_functions if f.takes_arrays]


def _agrees(problem: DiscreteProblem, record: Record, measured: Array) -> bool:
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
    """Raise if a term that was sampled once, as free of optimised names, changes with them."""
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
