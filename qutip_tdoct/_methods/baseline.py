"""What no field at all achieves, and where to start again if a run achieves no more."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._core.landscape import Landscape, Point, visit
from .._core.limits import Limits
from . import endings
from .endings import Ending

_WEAK = 0.05  # A field that turns the state by less is as good as gone.
_NOISE = (1.0, 2.0, 4.0)  # The angles by which the new starts turn the state.


class Baseline:
    """J without a field, at the price of one sweep."""

    def __init__(self, landscape: Landscape, last: Point, first: Point, stuck: Array) -> None:
        """Parameters stay as in `last`, but for those that were `stuck` at `first`."""
        self._landscape, self._limits = landscape, (limits := landscape.limits)
        is_field = np.arange(len(stuck)) < limits.fields
        self._movable = (is_field | stuck)[:, None]
        self._rest = np.where(stuck[:, None], first.field, last.field) * ~is_field[:, None]
        fields = limits.controls[: limits.fields]
        self._allowed = all(c.fluence is None and c.bounds[0] <= 0 <= c.bounds[1] for c in fields)
        self.J = -np.inf  # If there is nothing to take away, or the functions do not allow it.
        if self._movable.any() and all(c.bounds[0] <= 0 <= c.bounds[1] for c in fields if c.name):
            with contextlib.suppress(ValueError):
                self.J = landscape.evaluate(self._rest).J
        room = landscape.ceiling - self.J
        self._slack = 1e-6 * landscape.scale + 1e-4 * abs(self.J)
        self._is_best = room <= self._slack
        self.margin = 1e-6 * (room if np.isfinite(room) else abs(self.J))  # A gain that counts.

    def leaves_room(self, point: Point) -> bool:
        """Tell whether `point` has come to nothing, although something may be gained."""
        return self._matches(point) and not self._is_best

    def judge(self, point: Point, ending: Ending) -> Ending:
        """Return the ending, corrected if the run achieved nothing."""
        if not self._matches(point):
            return ending
        if not (ending.converged and self._allowed):
            remark = " The field achieves no more than no field at all."
            return replace(ending, message=ending.message + remark)
        if self._is_best and self.J - self._slack <= point.J:
            return endings.NO_FIELD_NEEDED
        return endings.FIELD_VANISHED if self._is_weak(point) else endings.NO_BETTER

    def other_starts(self, bar: float) -> Iterator[Point]:
        """Yield points to climb from, in the hope of a J above `bar`.

        White noise drives every transition, and chains of them. The slope of J1
        under noise holds only the frequencies that help, so it is tried first.
        """
        limits, rng, shape = self._limits, np.random.default_rng(0), self._rest.shape
        # Noise averages out in a linear control, but not in every function.
        gain = np.array(
            [2 if c.name and c.basis is None else shape[1] ** 0.5 for c in limits.controls]
        )
        noises = [self._tried(rng.normal(size=shape), [angle * gain]) for angle in _NOISE]
        for point in chain(*noises):
            tried: list[Point] = []
            for _ in range(3):
                penalty = limits.gradient(point.field, np.zeros(shape[::-1]))
                slope = (self._landscape.gradient(point) - penalty) / limits.dt
                if not (np.isfinite(slope).all() and slope.any()):
                    break
                tried += (new := self._tried(slope, [2, 4, 8]))
                point = max(new, key=lambda one: one.J1, default=point)
            if good := [one for one in tried if bar < one.J]:
                yield max(good, key=lambda one: one.J)
        yield from chain(*noises)

    def _tried(self, change: Array, angles: list[Any]) -> list[Point]:
        """Return the points at which the change, inside the limits, has about these `turns`."""
        limits, points = self._limits, []
        change = change * self._movable * [control.shape for control in limits.controls]
        for angle in angles:
            size = angle / np.maximum(turns(limits, change), 1e-200)
            with contextlib.suppress(ValueError):  # The functions need not reach so far.
                pulse = limits.project(self._rest + size[:, None] * change)
                points.append(visit(self._landscape, pulse))
        return [point for point in points if np.isfinite(point.J)]

    def _matches(self, point: Point) -> bool:
        if not np.isfinite(self.J):
            return False
        noise = max(1e-8 * abs(self.J), 1e-12 * self.margin)
        return max(noise, self.margin if self._is_weak(point) else 0) >= point.J - self.J

    def _is_weak(self, point: Point) -> bool:
        return turns(self._limits, point.field - self._rest).max() < _WEAK


def turns(limits: Limits, field: Array) -> Array:
    """Return the most that each control's field turns the state, in radians."""
    return abs(field) @ limits.dt * [control.strength for control in limits.controls]


def stationary_names(landscape: Landscape, point: Point) -> tuple[Array, Point]:
    """Mark the named rows by which J1 has no slope at all, and return a point a little beside.

    That is so at the zero of ``eps**2``, and no method would ever leave it.
    """
    limits = landscape.limits
    stuck = np.array([c.name is not None and c.bounds[0] < c.bounds[1] for c in limits.controls])
    if stuck.any():
        penalty = limits.gradient(point.field, np.zeros(point.field.shape[::-1]))
        change = abs(landscape.gradient(point) - penalty).sum(axis=1)
        stuck &= change <= 1e-12 * landscape.scale * turns(limits, np.ones_like(point.field))
    if not stuck.any():
        return stuck, point
    ramp = np.linspace(0.5, 1.5, len(limits.dt)) * [c.shape for c in limits.controls]
    upwards = [c.bounds[1] > row.max() for c, row in zip(limits.controls, point.field, strict=True)]
    size = np.where(upwards, 0.2, -0.2) * stuck / turns(limits, ramp)
    try:
        return stuck, visit(
            landscape, limits.project(point.field + size[:, None] * ramp, point.weights)
        )
    except ValueError:  # The functions do not reach so far.
        return stuck, point
