"""What no field at all achieves, and where to start again if a run achieves no more."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._core.landscape import Landscape, Point
from .._core.limits import Limits
from . import endings
from .endings import Ending

_WEAK = 0.05  # A field that turns the state by less is as good as gone.
_NOISE = (1.0, 2.0, 4.0)  # The angles by which the new starts turn the state.


class Baseline:
    """J without a field, at the price of one sweep."""

    def __init__(self, landscape: Landscape) -> None:
        self._limits = limits = landscape.limits
        zero = np.zeros((len(limits.controls), len(limits.dt)))
        self.J = landscape.evaluate(zero).J
        self._allowed = all(
            c.fluence is None and c.bounds[0] <= 0 <= c.bounds[1] for c in limits.controls
        )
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

    def _matches(self, point: Point) -> bool:
        noise = max(1e-8 * abs(self.J), 1e-12 * self.margin)
        return max(noise, self.margin if self._is_weak(point) else 0) >= point.J - self.J

    def _is_weak(self, point: Point) -> bool:
        return turns(self._limits, point.field).max() < _WEAK


def turns(limits: Limits, field: Array) -> Array:
    """Return the most that each control's field turns the state, in radians."""
    return abs(field) @ limits.dt * [control.strength for control in limits.controls]


def other_starts(landscape: Landscape, bar: float) -> Iterator[Point]:
    """Yield points to climb from, in the hope of a J above `bar`.

    White noise drives every transition, and chains of them. The slope of J1
    under noise holds only the frequencies that help, so it is tried first.
    """
    limits, rng = landscape.limits, np.random.default_rng(0)
    shape = (len(limits.controls), len(limits.dt))
    noises = [_scaled(limits, rng.normal(size=shape), a * np.sqrt(shape[1])) for a in _NOISE]
    for noise in noises:
        point, tried = landscape.evaluate(noise), []
        for _ in range(3):
            penalty = limits.gradient(point.field, np.zeros(shape[::-1]))
            slope = (landscape.gradient(point) - penalty) / limits.dt
            if not (np.isfinite(slope).all() and slope.any()):
                break
            tried += [landscape.evaluate(_scaled(limits, slope, angle)) for angle in (2, 4, 8)]
            point = max(tried[-3:], key=lambda one: one.J1)
        if good := [one for one in tried if bar < one.J < np.inf]:
            yield max(good, key=lambda one: one.J)
    yield from filter(lambda one: np.isfinite(one.J), map(landscape.evaluate, noises))


def _scaled(limits: Limits, field: Array, angle: float) -> Array:
    """Return the field under the shapes and inside the limits, with about these `turns`."""
    field = field * [control.shape for control in limits.controls]
    return limits.project(field * (angle / np.maximum(turns(limits, field), 1e-300))[:, None])
