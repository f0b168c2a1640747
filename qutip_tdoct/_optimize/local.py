"""The local solver of method "auto": quasi-Newton ascent to the nearest maximum.

`maximise` is the one loop that takes steps. Under constraints, `with_constraints` calls it on the
augmented Lagrangian, and updates the Lagrange multipliers in between. `without_zigzag` runs any
solver with a small further penalty, for targets that take the field itself.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._targets.constraint import Inequality, Multipliers
from .._utils import Array, slices
from .._utils.validate import Undefined
from . import endings
from .ascent import Ascent, ascent_from
from .endings import Ending
from .landscape import Landscape, Point
from .run import Report, Run, Solver

_QUIET = 3  # So many gains in a row below the tolerance end an ascent, unless it is at a saddle.


def solve(run: Run, landscape: Landscape, point: Point, report: Report) -> Ending:
    """Go from `point` to the nearest maximum that meets any constraints."""
    if landscape.objective.needs_multipliers:
        return with_constraints(run, landscape, point, report)
    if run.paused is None or (ascent := run.paused).point is not point:
        ascent = ascent_from(landscape, point)
        if landscape.is_flat(point, ascent.first_gradient):
            return endings.ZERO_GRADIENT
    if (ending := maximise(run, ascent, report, lambda: run.tol)) is endings.UNFINISHED:
        run.paused = run.paused or ascent
    return ending


def maximise(
    run: Run,
    ascent: Ascent,
    report: Report,
    tol: Callable[[], float],
    checks_saddle: Callable[[], bool] = lambda: True,
) -> Ending:
    """Take steps until they gain less than `tol`, and J curves upwards in no direction.

    A trial costs one forward sweep, and only an accepted one a backward sweep too. Small gains
    alone do not end the ascent, because a plateau has those as well.
    """
    quiet = 0
    while True:
        trial = ascent.search(run.rounding) if quiet < _QUIET else None
        if trial is None and checks_saddle():
            trial = ascent.leave_saddle(run.least_gain)
        if trial is None:
            if ascent.undefined:  # Not J, but the end of a user's function, holds it here.
                raise ascent.undefined
            return endings.CONVERGED if quiet else endings.AT_ROUNDING
        quiet = quiet + 1 if tol() > trial.point.J - ascent.point.J else 0
        goes_on = report(trial.point)
        if run.goes_on:
            ascent.move(trial)
        if not goes_on:
            return endings.UNFINISHED


# Constraints, by the method of multipliers.

# The first penalty weight rho, in units of the scale of J over the number of inequalities: for an
# inequality that the guess violates, and for one that it meets.
_FIRST_RHO = 100.0, 1.0
_GROWTH = 4.0  # The factor by which rho grows if the violation max(g) has not fallen enough.
# Enough is to this fraction of its last value: after an ascent that was cut short, and after one
# that has converged.
_PROGRESS = 0.6, 0.25
_INNER = 0.01  # An ascent ends when it gains this share of what the multipliers' update would.
_AIM = 0.1  # The share of its tolerance to which an inequality is solved.
_STALLS, _MOST_GROWTH = 6, 1e12  # It gives up after so many ascents in vain, or this growth of rho.


def first_multipliers(landscape: Landscape, point: Point) -> list[Multipliers]:
    """Return multipliers of 0, with penalty weights rho that suit the misses at `point`."""
    found, out = landscape.objective.inequalities(point.measured), []
    for side, values in found:
        if not np.isfinite(miss := side.miss(values)):
            raise Undefined(f"A constraint must be finite for the guess, but has the value {miss}.")
        unit = (side.room if 0 < side.room < np.inf else side.size) + max(miss, 0)
        rho = _FIRST_RHO[bool(miss <= side.tolerance)] * scale_of(landscape, point)
        out.append(Multipliers(np.zeros(len(values)), rho / len(found), unit))
    return out


def scale_of(landscape: Landscape, point: Point) -> float:
    """Return the size that J is likely to have: that of J1, or of fields that turn by a radian."""
    limits = landscape.limits
    if landscape.objective.has_targets:
        return landscape.scale
    turns = np.array([c.alpha / c.strength**2 for c in limits.controls]) / limits.dt.sum()
    return max(abs(point.J2), turns[: limits.fields].sum()) or turns.sum() or 1.0


def with_constraints(run: Run, landscape: Landscape, point: Point, report: Report) -> Ending:
    """Maximise the augmented Lagrangian, and update its multipliers, until the constraints are met.

    This is the method of multipliers, for the inequalities ``g <= 0`` of all members. It repeats:

    1. Ascend ``L = J - sum mean(max(0, lambda + rho g)**2) / (2 rho)`` at fixed lambda and rho.
    2. Set ``lambda <- max(0, lambda + rho g)``, and raise rho where g has not fallen enough.

    `landscape` has the true J, and `lagrangian` has L. One `Ascent` serves throughout, and keeps
    its estimate of the Hessian. That ascent keeps the limits of the controls by itself.

    The points that it reports have the true J, and the multipliers in their memo.
    """
    multipliers, scale = remembered(landscape, point), scale_of(landscape, run.guess)
    lagrangian = landscape.with_multipliers(multipliers, scale)
    ascent, stalls, least = ascent_from(lagrangian, lagrangian.revalued(point)), 0, np.inf
    before, most = np.full(len(multipliers), np.inf), _MOST_GROWTH * max(m.rho for m in multipliers)
    while stalls < _STALLS and max(one.rho for one in multipliers) < most:
        has_settled = _at_fixed_multipliers(run, landscape, ascent, multipliers, report, least)
        if has_settled is None:
            return endings.UNFINISHED
        now = _standing(run, landscape, ascent.point, multipliers)
        if now.is_solved and has_settled:
            return endings.CONVERGED
        miss = now.misses.max()
        stalls, least = (stalls + has_settled if miss > 0.99 * least else 0), min(miss, least)
        multipliers = _updated(multipliers, now, _PROGRESS[has_settled] * before)
        before = np.array([max(g.max(), 0) for g in now.excess])
        lagrangian = landscape.with_multipliers(multipliers, scale)
        ascent.change_landscape(lagrangian, lagrangian.revalued(ascent.point))
    return endings.CONVERGED if landscape.violation(ascent.point) <= 1 else endings.INFEASIBLE


def _at_fixed_multipliers(
    run: Run,
    landscape: Landscape,
    ascent: Ascent,
    multipliers: list[Multipliers],
    report: Report,
    least_miss: float,
) -> bool | None:
    """Maximise the augmented Lagrangian until new multipliers would change it more than steps do.

    Return whether its steps have stopped gaining, or None if `report` has ended it. It looks for a
    saddle only where the solver might end: at a solution, or no nearer than the `least_miss` so
    far.
    """
    values, memo, is_wanted = [ascent.point.J], as_memo(multipliers), True

    def goes_on(point: Point) -> bool:
        nonlocal is_wanted
        values.append(point.J)
        is_wanted = report(replace(landscape.revalued(point), memo=memo))
        if not is_wanted or (len(values) - 1) % _QUIET:  # It looks after every few steps.
            return is_wanted
        now = _standing(run, landscape, point, multipliers)
        return now.is_solved or values[-1] - values[-1 - _QUIET] >= _INNER * now.update

    def might_end() -> bool:
        now = _standing(run, landscape, ascent.point, multipliers)
        return now.is_solved or now.misses.max() > 0.99 * least_miss

    ending = maximise(run, ascent, goes_on, lambda: run.fine_tol, might_end)
    if not is_wanted:
        return None
    return bool(ending.converged or values[-1] - values[-1 - _QUIET] < run.fine_tol)


class _Standing(NamedTuple):
    """How far a point is from the Karush-Kuhn-Tucker conditions, for each inequality."""

    sides: list[Inequality]
    excess: list[Array]  # For each, the constraint function g at its times. It must be at most 0.
    misses: Array  # (inequalities,): the worst violation of each, in units of its tolerance.
    update: float  # By how much new multipliers would change the Lagrangian.
    is_solved: bool


def _standing(
    run: Run, landscape: Landscape, point: Point, multipliers: list[Multipliers]
) -> _Standing:
    """Return how far `point` is from a solution, under these multipliers."""
    found = landscape.objective.inequalities(point.measured)
    excess, misses, update, gap = [], [], 0.0, 0.0
    for (side, values), one in zip(found, multipliers, strict=True):
        excess.append(g := side.excess(values, one.unit)[0])
        change = (forces := one.forces(g)) - one.multipliers
        update += change @ change / (one.rho * len(g))
        gap -= forces @ np.minimum(g, 0) / len(g)  # Complementary slackness: -lambda g >= 0.
        miss = side.miss(values) / side.tolerance
        # A single value that is pressed against its bound should not stay far inside either.
        misses.append(max(miss, -_AIM * miss) if len(g) == 1 and forces[0] > 0 else miss)
    is_solved = max(misses) <= _AIM and gap <= 100 * run.fine_tol
    return _Standing([side for side, _ in found], excess, np.array(misses), update, is_solved)


def _updated(multipliers: list[Multipliers], now: _Standing, hoped: Array) -> list[Multipliers]:
    """Return the multipliers ``max(0, lambda + rho g)``, with the next penalty weights rho.

    rho grows for an inequality that is not yet solved, and whose largest g is still above its entry
    of `hoped`, of shape (inequalities,).
    """
    out = []
    for k, (side, g, one) in enumerate(zip(now.sides, now.excess, multipliers, strict=True)):
        forces, is_slow = one.forces(g), now.misses[k] > _AIM and g.max() > hoped[k]
        # With a smaller rho, the Lagrangian would have a kink at the target's best value.
        least = forces.max() / side.radius(one.unit)
        out.append(Multipliers(forces, max(one.rho * (_GROWTH if is_slow else 1), least), one.unit))
    return out


def as_memo(multipliers: list[Multipliers]) -> dict[str, Array]:
    """Return the multipliers as arrays by name, for `Point.memo` and so for the result's file."""
    values, rho, units = zip(*multipliers, strict=True)
    counts = np.array([len(own) for own in values])
    return {
        "multipliers": np.concatenate(values),
        "counts": counts,
        "rho": np.array(rho),
        "units": np.array(units),
    }


def remembered(landscape: Landscape, point: Point) -> list[Multipliers]:
    """Return the multipliers in the point's memo if they fit, and else the first ones."""
    counts = [len(values) for _, values in landscape.objective.inequalities(point.measured)]
    if not np.array_equal(point.memo.get("counts", ()), counts):
        return first_multipliers(landscape, point)
    values = [point.memo["multipliers"][own] for own in slices(counts)]
    return list(map(Multipliers, values, point.memo["rho"], point.memo["units"]))


# Fields that a target takes.

_FIRST_ITERATIONS = 15  # After these the penalty is measured anew, since a guess may not show it.
_LINEAR = 0.01  # The share of its squared change with which a constraint counts.
_ANGLE = 0.1  # The size of the ripple that measures it, in units that turn the state by a radian.


def without_zigzag(
    solver: Solver, names: set[str], run: Run, landscape: Landscape, point: Point, report: Report
) -> Ending:
    """Run `solver` with a penalty on the second differences of the fields with these `names`.

    On the points of tlist a target sees the mean of two intervals, so it is blind to a field that
    alternates. At the two ends it sees one interval, and a zigzag through the whole run would serve
    those. For a smooth field the penalty is of fourth order in the step.

    The reports have the true J. A rough field may have a higher one than the end will have, so each
    is held back until the penalised J has passed it.
    """
    waiting, steps, is_wanted = [point], 0, True

    def goes_on(point: Point) -> bool:
        nonlocal steps, is_wanted
        waiting.append(replace(point, J2=landscape.limits.penalty(point.field)))
        is_sure = landscape.objective.needs_multipliers or run.iterations_left == 1
        passed = [k for k, one in enumerate(waiting) if is_sure or one.J <= point.J]
        del waiting[: max(passed, default=0)]
        steps, is_wanted = steps + 1, report(waiting[0])
        return is_wanted and steps != _FIRST_ITERATIONS

    for _ in range(2):
        bending = _bending(landscape, waiting[-1], names)
        stiff = replace(landscape, limits=replace(landscape.limits, bending=bending))
        ending = solver(run, stiff, stiff.revalued(waiting[-1]), goes_on)
        if not is_wanted:
            return ending
        steps = _FIRST_ITERATIONS
    if waiting[1:]:
        report(waiting[-1])
    return ending


def _bending(landscape: Landscape, point: Point, names: set[str]) -> Array:
    """Return the weights of the penalty on second differences, of shape (rows, intervals - 2).

    They are the curvature of J1 along a ripple with a period of four steps, which the target sees
    but the states hardly follow.
    """
    limits, ripple = landscape.limits, np.resize([1.0, 1, -1, -1], len(landscape.limits.dt))
    out = np.zeros((len(point.field), max(len(ripple) - 2, 0)))
    for j, control in enumerate(limits.controls[: limits.fields] if out.size else ()):
        if control.name not in names or control.edges is not None:  # It sees longer samples.
            continue
        fields = np.array([point.field] * 3)
        size = min(_ANGLE / (control.strength * limits.dt.sum()), np.ptp(control.bounds) / 4)
        fields[:, j] = np.clip(fields[:, j], control.bounds[0] + size, control.bounds[1] - size)
        fields[:, j] += np.outer([-size, 0, size], ripple)
        with contextlib.suppress(Undefined):  # The functions need not reach so far.
            curvature = _curvature(landscape, list(map(landscape.evaluate, fields)))
            out[j] = curvature / (size or 1) ** 2 * limits.dt[1:-1] / limits.dt.sum()
    return np.nan_to_num(out)


def _curvature(landscape: Landscape, points: list[Point]) -> float:
    """Return the second difference of J1 over three points, and of each constraint in its units.

    A constraint that is linear in the field has none, so a little of its squared change counts too.
    """
    total = abs(points[0].J1 - 2 * points[1].J1 + points[2].J1)
    found = (landscape.objective.inequalities(point.measured) for point in points)
    for (one, low), (_, middle), (_, high) in zip(*found, strict=True):
        bend = abs((low - 2 * middle + high).mean()) / one.scale
        change = (((high - low) / one.size) ** 2).mean() if len(middle) > 1 else 0
        total += landscape.scale * (bend + _LINEAR * change)
    return total
