"""Keeps a field that a target holds from zigzagging.

On the points a target sees the mean of two intervals, so it is blind to a field that alternates.
At the two ends it sees one interval, and a zigzag through the whole run would serve those. So the
climb has a price on the field's second differences. For a smooth field that is of fourth order in
the step. The history has the true J, and leaves out rough fields that were higher on the way.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._propagation.inequality import Price
from .._propagation.lagrangian import inequalities
from .._propagation.landscape import Landscape, Point
from .._utils import Array
from . import endings
from .endings import Ending
from .run import Method, Run, Snapshot, Start

_FIRST_ITERATIONS = 15  # After these the price is measured anew, since a guess may not show it.
_LINEAR = 0.01  # The share of its squared change with which a constraint counts.
_ANGLE = 0.1  # The size of the ripple that measures it, in units that turn the state by a radian.


class _Stiffened:
    """A landscape whose J2 also has the price."""

    def __init__(self, landscape: Landscape, weights: Array) -> None:
        self._landscape, self._weights, dt = landscape, weights, landscape.limits.dt
        self._left = (dt[1:-1] + dt[2:]) / (dt[:-2] + 2 * dt[1:-1] + dt[2:])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._landscape, name)

    def evaluate(self, field: Array) -> Point:
        point = self._landscape.evaluate(field)
        return replace(point, J2=point.J2 - (self._weights * self._bends(field) ** 2).sum())

    def gradient(self, point: Point) -> Array:
        out, forces = self._landscape.gradient(point), 2 * self._weights * self._bends(point.field)
        out[:, :-2] += self._left * forces
        out[:, 1:-1] -= forces
        out[:, 2:] += (1 - self._left) * forces
        return out

    def narrowed(self, parts: Array) -> "_Stiffened":
        return _Stiffened(self._landscape.narrowed(parts), self._weights)

    def priced(self, prices: Sequence[Price], scale: float) -> "_Stiffened":
        return _Stiffened(self._landscape.priced(prices, scale), self._weights)

    def _bends(self, field: Array) -> Array:
        """Return how far each value is from the line between its neighbours."""
        return field[:, 1:-1] - self._left * field[:, :-2] - (1 - self._left) * field[:, 2:]


def optimise(run: Run, first: Point, *, method: Method, names: set[str]) -> Ending:
    """Run `method`, for targets that take `names` at all times."""
    limits, may_fall = run.landscape.limits, bool(run.landscape.objective.constrained)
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
        landscape: Any = _Stiffened(run.landscape, _weights(run.landscape, first, rows))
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
        with contextlib.suppress(ValueError):  # The functions need not reach so far.
            curvature = _curvature(landscape, list(map(landscape.evaluate, fields)))
            out[j] = curvature / (size or 1) ** 2 * limits.dt[1:-1] / limits.dt.sum()
    return np.nan_to_num(out)


def _curvature(landscape: Landscape, points: list[Point]) -> float:
    """Return the second difference of J1 over three points, and of each constraint in its units.

    A constraint that is linear in the field has none, so a little of its squared change counts too.
    """
    total = abs(points[0].J1 - 2 * points[1].J1 + points[2].J1)
    found = (inequalities(landscape.objective, point.readings) for point in points)
    for (one, low), (_, middle), (_, high) in zip(*found, strict=True):
        bend = abs((low - 2 * middle + high).mean()) / one.scale
        change = (((high - low) / one.size) ** 2).mean() if len(middle) > 1 else 0
        total += landscape.scale * (bend + _LINEAR * change)
    return total
