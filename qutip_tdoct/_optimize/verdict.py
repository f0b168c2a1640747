"""What the end of a run means, in words that say what to do next.

A run has converged if no step raises J, *and that is worth something*: J1 has a gradient by all
that it depends on, and is above what doing nothing gives, in an ensemble for every member. With
constraints, it is worth something if it meets them.
"""

import contextlib
from dataclasses import replace

import numpy as np

from .._utils import Array
from .._utils.validate import Undefined
from . import endings
from .endings import Ending
from .landscape import Landscape, Point
from .local import remembered
from .run import Run

_NOTABLE = 0.01  # The share of the way to J1's upper bound that counts as getting somewhere.
_FAR_APART = 0.2  # For members, as a share of J1's scale.


def judge(run: Run, ending: Ending, tried_others: bool) -> Ending:
    """Return the solver's ending, corrected by what the run has achieved."""
    landscape, best = run.landscape, run.best
    if ending in (endings.EVALUATED, endings.BY_CALLBACK):
        return ending
    has_moved = len(run.history.J) > 1 and (run.start.history or run.guess.J < best.J)
    if ending is endings.ZERO_GRADIENT and has_moved:
        ending = endings.AT_ROUNDING
    fault, remarks = "", _on_bounds(run)
    if landscape.objective.needs_multipliers:
        remarks = _on_constraints(run, ending) + remarks
    elif is_near_its_bound(run):
        remarks = []
        if ending.converged and ending is not endings.AT_GOAL and _is_idle(run):
            return endings.NO_FIELD_NEEDED
    elif ending.stationary and (names := _stepwise_names(run)):
        fault = (
            f"J1 changes with {' and '.join(map(repr, names))} only in jumps, so it has no "
            "gradient to follow. That is so at a sharp edge, which moves by whole time steps. Make "
            "the edge smooth over a few steps, or let a duration multiply H on times from 0 to 1."
        )
    elif ending is not endings.ZERO_GRADIENT and _is_idle(run):
        fault = _on_idling(run)
    elif len(landscape.objective.members) > 1:
        is_given_up, text = _on_members(run)
        fault, remarks = (text, remarks) if is_given_up else ("", [*remarks, text])
    if fault and ending.stationary and ending is not endings.AT_GOAL:
        ending, fault = Ending(f"Not converged: {fault}"), ""
    texts = [ending.message, fault, *remarks, _on_gap(run), _on_starts(run) * tried_others]
    return replace(ending, message=" ".join(text[0].upper() + text[1:] for text in texts if text))


def is_near_its_bound(run: Run) -> bool:
    """Tell whether the best J1 is within about 1e-4 of its upper bound."""
    landscape, J1 = run.landscape, run.best.J1
    return landscape.upper_bound - J1 <= 1e-6 * landscape.scale + 1e-4 * abs(J1)


def is_unbeatable(run: Run) -> bool:
    """Tell whether J itself is at the upper bound of J1, with all constraints met."""
    landscape = run.landscape
    is_at_bound = landscape.upper_bound - run.best.J <= 1e-6 * landscape.scale
    return is_at_bound and landscape.objective.has_targets and landscape.violation(run.best) <= 1


def achieves_nothing(run: Run) -> bool:
    """Tell whether the best field does no better than none, though J1 has room to rise."""
    return not is_near_its_bound(run) and _is_idle(run)


def _is_idle(run: Run) -> bool:
    """Tell whether the fields are not worth their penalty, and J1 has got nowhere.

    There are two ways of doing nothing: the fields are off, or the state stays psi0. Neither serves
    alone. A phase or a detuning of zero may be the optimum, and a state that is to be kept cannot
    do better than stay. If the limits do not let the fields be off, or there are none, the first
    guess stands in.
    """
    if run.idle[0] is not run.best:  # The answer takes sweeps, so it is kept.
        run.idle = run.best, _compare_with_nothing(run)
    return run.idle[1]


def _compare_with_nothing(run: Run) -> bool:
    """Work out `_is_idle`, from J1 with the fields off and from J1 with the state at rest."""
    landscape, best, off = run.landscape, run.best, run.history.J1[0]
    limits, bound = landscape.limits, landscape.upper_bound

    def room(J1: float) -> float:
        """Return how much there is to gain, or without a bound the size of what is at stake."""
        return bound - J1 if bound < np.inf else abs(J1) + abs(best.J2)

    fields = limits.controls[: limits.fields]
    if fields and all(c.allows_zero for c in fields):
        only_parameters = np.vstack([0 * best.field[: len(fields)], best.field[len(fields) :]])
        with contextlib.suppress(Undefined):  # A function need not be defined there.
            off = landscape.evaluate(only_parameters).J1
    elif not fields and abs(best.J1 - landscape.objective.weights @ _at_rest(run)) <= run.tol:
        off = best.J1
    share = 1e-6 if limits.is_weak(best.field) else 1e-18
    if off + max(1e-8 * abs(off), run.tol, share * room(off)) < best.J:
        return False
    idle = np.fmin(off, landscape.objective.weights @ _at_rest(run))
    return bool(best.J1 - idle <= _NOTABLE * room(idle))


def _at_rest(run: Run) -> Array:
    """Return each member's J1 if its state stayed psi0; NaN if a function is not defined there."""
    with contextlib.suppress(Undefined), np.errstate(all="ignore"):
        return run.landscape.objective.member_values(run.landscape.at_rest(run.best.field))
    return np.full(len(run.landscape.objective.members), np.nan)


def _on_idling(run: Run) -> str:
    """Say that the run has achieved nothing, and what may help."""
    limits, best = run.landscape.limits, run.best
    found = f"J1 = {best.J1:.3g} is no more than at the guess, or than if the state stayed psi0"
    if limits.fields:
        found = f"J1 = {best.J1:.3g} is worth no more than no field at all"
        if limits.is_weak(best.field):
            found += ", and the fields are near zero, where there is zero gradient"
    return (
        f"{found}. Give a stronger or resonant guess, or lower "
        "alpha, and check that the controls couple psi0 to the target."
    )


def _on_bounds(run: Run) -> list[str]:
    """Name the first parameter that a bound holds back."""
    limits = run.landscape.limits
    pairs = zip(limits.controls[limits.fields :], run.best.field[limits.fields :, 0], strict=True)
    held = [(c.name, x) for c, x in pairs if x in c.bounds and c.bounds[0] < c.bounds[1]]
    return [f"The parameter {name!r} has run into its bound {x:g}." for name, x in held[:1]]


def _on_members(run: Run) -> tuple[bool, str]:
    """Return whether the worst member has got nowhere, and what to say if they end far apart."""
    objective, measured = run.landscape.objective, run.best.measured
    gaps, values = objective.gaps(measured), objective.member_values(measured)
    if not np.nanmax(gaps) - np.nanmin(gaps) > _FAR_APART:
        return False, ""
    worst, best = np.nanargmax(gaps), np.nanargmin(gaps)
    unmoved, bound = _at_rest(run)[worst], min(objective.members[worst].upper_bound, values[best])
    return values[worst] - unmoved <= _NOTABLE * (bound - unmoved) and unmoved < bound, (
        f"the members end far apart, from J1 = {values[worst]:.3g} (member {worst}) to "
        f"{values[best]:.3g} (member {best}). Allow more time or amplitude, "
        + "give no guess, " * (not run.start.is_default)
        + "or optimise a narrower ensemble first and widen it with continue_from."
    )


def _on_gap(run: Run) -> str:
    """Say how far J1 is below its upper bound, if that is known."""
    gap, bound = run.landscape.upper_bound - run.best.J1, run.landscape.upper_bound
    if not (run.landscape.objective.has_targets and bound < np.inf):
        return ""
    where = f"{gap:.2g} below" if gap > 0 else "at"
    return f"On this tlist, J1 is {where} its best possible value, {bound + 0:.6g}."


def agreeing(run: Run) -> int:
    """Return how many starts have ended at the best J."""
    J = run.best.J
    gap = min(run.landscape.upper_bound - J, abs(J))
    return max(1, int((abs(np.array(run.ends) - J) <= max(1e-2 * gap, 1e3 * run.tol)).sum()))


def _on_starts(run: Run) -> str:
    """Say how many of the starts agree with the best."""
    return f"{agreeing(run)} of {len(run.ends)} start{'s' * (len(run.ends) > 1)} ended at this J."


def _on_constraints(run: Run, ending: Ending) -> list[str]:
    """Name each constraint that is missed, in an ensemble by its worst member, and the remedy."""
    objective, measured = run.landscape.objective, run.best.measured
    whose = " of member {}" * (len(objective.members) > 1)
    missed = sorted(
        (
            miss / side.tolerance,
            one.label,
            f"The constraint {one.label!r}{whose.format(k)}, "
            f"at {'most' if side.sign > 0 else 'least'} {side.bound:.10g}, "
            f"is missed by {miss:.3g}.",
        )
        for k, one, columns in objective.constraints
        for side in one.sides
        if not (miss := side.miss(one.values(measured[:, columns]))) <= side.tolerance
    )
    texts = [*{label: text for _, label, text in missed}.values()]
    if ending is not endings.INFEASIBLE:
        return texts
    if labels := _contradicting(run):
        return [
            *texts,
            f"{labels[0]!r} and {labels[1]!r} contradict each other: a state comes nearer to one "
            "only by moving away from the other. Relax one of them.",
        ]
    return [*texts, "Relax the constraints, or allow more time or amplitude."]


def _contradicting(run: Run) -> list[str]:
    """Return two constraints of one member that pull the state in opposite ways at the same time.

    Their gradients cancel then, whatever the limits of the fields. Two that pull at different
    times, such as a goal and a cap on the way to it, only compete for the time that there is.
    """
    landscape, best, pulls = run.landscape, run.best, []
    multipliers = remembered(landscape, best)
    owners = [(k, one.label) for k, one, _ in landscape.objective.constraints for _ in one.sides]
    base = landscape.objective.derivatives(best.measured)
    largest = np.argsort([-one.multipliers.mean() for one in multipliers])[:2]
    if len(largest) < 2 or owners[largest[0]][0] != owners[largest[1]][0]:
        return []
    point = landscape.evaluate(*landscape.limits.project(best.field))  # With its states stored.
    for k in largest:
        alone = [one.times(1.0 if j == k else 1e-200) for j, one in enumerate(multipliers)]
        lagrangian = landscape.with_multipliers(alone, 1.0).objective
        sources = lagrangian.derivatives(point.measured) - base
        gradient = landscape.simulation.backward(point.measurement.field, sources)
        when = abs(sources).sum(axis=1)
        pulls.append([x / max(np.linalg.norm(x), 1e-300) for x in (gradient.ravel(), when)])
    (a, times_of_a), (b, times_of_b) = pulls
    return [owners[k][1] for k in largest] if a @ b < -0.9 and times_of_a @ times_of_b > 0.5 else []


# Names by which J1 has no gradient at all. That is so at the zero of ``eps**2``, which no method
# would ever leave, and for the place of a sharp edge, which moves by whole time steps.


def off_flat_names(run: Run) -> Point:
    """Return the guess, with each name moved a little by which J1 has no gradient there."""
    if not run.landscape.objective.needs_multipliers:  # Else J1 alone does not tell.
        run.flat_rows = _without_gradient(run.landscape, run.guess)
    return _moved(run.landscape, run.guess, run.flat_rows, 0.2)


def _stepwise_names(run: Run) -> list[str]:
    """Return the names that change J1, but without a gradient on either side."""
    landscape, best, rows, names = run.landscape, run.best, run.flat_rows, []
    for j in np.flatnonzero(rows & _without_gradient(landscape, best)) if rows.any() else ():
        other = _moved(landscape, best, np.arange(len(rows)) == j, 1.0)
        has_jumped = abs(other.J1 - best.J1) > 1e-9 * landscape.scale
        if has_jumped and _without_gradient(landscape, other)[j]:
            names.append(str(landscape.limits.controls[j].name))
    return list(dict.fromkeys(names))


def _without_gradient(landscape: Landscape, point: Point) -> Array:
    """Mark the named rows by which J1 has no gradient at `point`."""
    limits = landscape.limits
    flat = np.array([c.name is not None and c.bounds[0] < c.bounds[1] for c in limits.controls])
    if flat.any():
        change = abs(landscape.gradient_of_J1(point)).sum(axis=1)
        flat &= change <= 1e-12 * landscape.scale * limits.turns(np.ones_like(point.field))
    return flat


def _moved(landscape: Landscape, point: Point, rows: Array, angle: float) -> Point:
    """Return the point at which the marked rows have moved by the angle, if they can."""
    if not rows.any():
        return point
    limits = landscape.limits
    ramp = np.linspace(0.5, 1.5, len(limits.dt)) * [c.shape for c in limits.controls]
    upwards = [c.bounds[1] > row.max() for c, row in zip(limits.controls, point.field, strict=True)]
    size = np.where(upwards, angle, -angle) * rows / limits.turns(ramp)
    pulse = limits.project(point.field + size[:, None] * ramp, point.weights)
    try:
        return landscape.evaluate(*pulse)
    except Undefined:  # The functions do not reach so far.
        return point
