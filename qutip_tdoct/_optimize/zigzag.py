"""Keeps a field that a target holds from zigzagging.

On the points a target sees the mean of two intervals, so it is blind to a field that alternates.
At the two ends it sees one interval, and a zigzag through the whole run would serve those. So the
climb has a price on the field's second differences. For a smooth field that is of fourth order in
the step. The history has the true J, and leaves out rough fields that were higher on the way.
"""

import contextlib
from dataclasses import replace

import numpy as np

from .._utils import Array
from .._utils.validate import Undefined
from . import endings
from .endings import Ending
from .landscape import Landscape, Point
from .run import Method, Run, Snapshot, Start

_FIRST_ITERATIONS = 15  # After these the price is measured anew, since a guess may not show it.
_LINEAR = 0.01  # The share of its squared change with which a constraint counts.
_ANGLE = 0.1  # The size of the ripple that measures it, in units that turn the state by a radian.


def optimise(run: Run, first: Point, *, method: Method, names: set[str]) -> Ending:
    """Run `method`, for targets that take `names` at all times."""
    limits, may_fall = run.landscape.limits, bool(run.landscape.objective.is_constrained)
    rows = [j for j, one in enumerate(limits.controls[: limits.fields]) if one.name in names]
    waiting: list[tuple[Point, dict[str, Array]]] = []

    def enter(bar: float) -> None:
        """Record the fields up to a J that the end of the climb is sure to reach."""
        for point, memo in [pair for pair in waiting if may_fall or bar >= pair[0].J]:
            waiting[:] = waiting[[pair[0] for pair in waiting].index(point) + 1 :]
            if may_fall or point.J >= run.last.J:
                run.accept(point, memo)

    def watch(snapshot: Snapshot, is_guess: bool) -> bool:
        if not is_guess:
            point = replace(snapshot.point, J2=limits.penalty(snapshot.point.field))
            waiting.append((point, snapshot.memo))
            enter(snapshot.point.J)
        return False

    start, left = Start(first.pulse, None, run.memo, run.start.is_default), run.iterations_left
    for most in (min(_FIRST_ITERATIONS, left), left):
        stiff = replace(limits, bending=_weights(run.landscape, first, rows))
        landscape = replace(run.landscape, limits=stiff)
        inner = Run(landscape, start, min(most, left), run.given_tol, watch)
        last = inner.execute(method)
        first, left = last.point, left - (last.count - 1)
        start = replace(start, guess=first.pulse, memo=last.memo)
        if last.ending is endings.BY_CALLBACK:
            return last.ending
        if last.ending.interrupted or left <= 0:
            break
    del waiting[:-1]
    enter(np.inf)
    return last.ending


def _weights(landscape: Landscape, point: Point, rows: list[int]) -> Array:
    """Price a bend as J1 prices a ripple, which the target sees but the states hardly follow."""
    limits, ripple = landscape.limits, np.resize([1.0, 1, -1, -1], len(landscape.limits.dt))
    out = np.zeros((len(point.field), max(len(ripple) - 2, 0)))
    for j in rows if out.size else ():
        control, fields = limits.controls[j], np.array([point.field] * 3)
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
