"""Whether what was propagated is what the user's functions say, called as QuTiP calls them."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from qutip import Qobj

from .._propagation.readings import each_ones_readings
from .._sampling.named_drive import values_of
from .._utils import Args, Array, qobjs
from .._utils.binding import takes_any
from .._utils.calls import call, where
from .._utils.kept import comparing_all
from .._utils.validate import midpoints
from .lower import Discrete
from .prepare import Prepared


def confirm(problems: Sequence[Discrete], field: Array, figures: Sequence[list[float]]) -> bool:
    """Tell whether calls with single times give the same J1 and values of the constraints."""
    pairs = [pair for pair in zip(problems, figures, strict=True) if pair[0].functions]
    if not pairs:
        return True
    with comparing_all(), np.errstate(all="ignore"):
        found = each_ones_readings([problem.model for problem, _ in pairs], field)
        agreed = [_agrees(*pair, readings) for pair, readings in zip(pairs, found, strict=True)]
    return all(agreed)


def _agrees(problem: Discrete, figures: list[float], readings: Array) -> bool:
    objective = problem.sampled.objective
    plain = [objective.shares(readings).sum()]
    plain += [one.worst(one.values(readings[:, own]))[1] for one, own in objective.constrained]
    slack = 1e-12 * objective.scale
    return all(abs(a - b) <= 1e-9 * abs(b) + slack for a, b in zip(plain, figures, strict=True))


def give_up_arrays(problems: Sequence[Discrete]) -> None:
    """From now on, call the functions of H and the c_ops with single times only."""
    for drive in filter(None, (problem.model.drive for problem in problems)):
        for function in drive.functions:  # Those on finer steps are the same.
            function.takes_arrays = False


def require_no_hidden_names(problem: Prepared, controls: Array, args: Args) -> None:
    """Raise if a term that was sampled once, as free of optimised names, changes with them."""
    statement = problem.statement
    if not (problem.has_functions and problem.discrete.model.drive):
        return
    limits, times = statement.limits, midpoints(statement.tlist)
    first, last = (
        values_of(limits, f) for f in (statement.first.field, limits.rows(controls, args))
    )
    for source in (statement.system.H, *statement.system.c_ops):
        opaque = [(s.name, s.function()) for _, s in source.terms if s.is_opaque]
        opaque += [(source.name, f) for f in source.functions if takes_any(f)]
        for (name, f), n in product(opaque, range(0, len(times), 1 + len(times) // 500)):
            a, b = (call(f, name, float(times[n]), values.at(n)) for values in (first, last))
            if qobjs.largest(a - b) if isinstance(a, Qobj) else a != b:
                raise ValueError(
                    f"{name} seemed to take no optimised name, so the run held it fixed, but it "
                    f"changes with them at {where(times[n], last.at(n))}. Name them among its "
                    "arguments, as in lambda t, u: ..., and use them without testing their type."
                )
