"""Projected L-BFGS steps, each found by a line search within a trust region."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._controls.coordinates import ConvexCoordinates, Coordinates
from .._controls.feasible_set import ActiveSet
from .._controls.limits import Limits
from .._numerics.compiled import blas
from .._numerics.interior_point import Quadratic
from .._utils import Array
from .._utils.validate import Undefined
from .inverse_hessian import InverseHessian, Smoother, combine, inner, length
from .landscape import Landscape, Point

# The directions in which the curvature is measured, if some of it is known and if none is.
_PROBES, BLIND_PROBES = 5, 15
_PROBE_LENGTH = 1e-4
_ARMIJO = 1e-4
_LARGEST_TURN = 1.0  # The `Point.distance` beyond which a step must gain what was predicted.


@dataclass(frozen=True)
class Trial:
    x: Array
    point: Point


class Ascent:
    """The present point with its gradient, the trust radius, and what is known of the curvature."""

    _coordinates: Any = Coordinates

    def __init__(self, landscape: Landscape, point: Point, limits: Limits) -> None:
        self._landscape = landscape
        self._map = self._coordinates(limits, point.pulse, landscape.scale)
        self._feasible = self._map.feasible
        self._x, self.point = np.zeros(self._feasible.size), point
        self._hessian, self._radius = InverseHessian(len(self._x)), 1.0
        self.undefined: Undefined | None = None  # What the last search had to step back from.
        self.first_gradient = landscape.gradient(point)  # By the field.
        self._gradient = self._map.pull_back(self._x, self.first_gradient)

    def move(self, trial: Trial) -> None:
        gradient, step = self._gradient_at(trial), trial.x - self._x
        fall = self._feasible.gradient_change(trial.x, gradient, step, self._gradient)
        self._hessian.add(step, fall, self._smoother(step != 0))
        self._x, self.point, self._gradient = trial.x, trial.point, gradient

    def change_landscape(self, landscape: Landscape, point: Point) -> None:
        """Go on with a J that has changed a little, and keep what is known of the curvature."""
        self._landscape, self.point = landscape, point
        self._gradient = self._gradient_at(Trial(self._x, point))

    def search(self, rounding: float) -> Trial | None:
        """Return a better point along the quasi-Newton direction, or else along the gradient."""
        self.undefined = None
        trial = None if (step := self._newton_step()) is None else self._line_search(step, rounding)
        if trial is None and self._feasible.has_edge and len(self._hessian):
            self._hessian.clear()
            return self.search(rounding)
        return trial

    def leave_saddle(self, least_gain: float, probes: int = _PROBES) -> Trial | None:
        """Return a better point if J curves upwards in some direction."""
        undefined = self.undefined
        found = None
        if (direction := self._upward_curvature(probes)) is not None:
            for size in (1, 0.25, 0.06, 0.015):
                trial = self._try(size * min(1.0, self._radius) * direction)
                gain = trial.point.J - self.point.J
                if gain > least_gain and trial.point.distance(self.point) <= _LARGEST_TURN:
                    found = trial
                    break
        self.undefined = undefined
        return found

    def _newton_step(self) -> Array | None:
        active = self._feasible.active_set(self._x, self._gradient)
        uphill = active.along(self._gradient)
        return self._direction(uphill, active) if uphill.any() else None

    def _line_search(self, direction: Array, rounding: float) -> Trial | None:
        """Backtrack by parabolas until Armijo's condition holds, or go on while J stays straight.

        J is periodic in a pulse's area, so a higher J alone does not make a step good. One that
        moves the states by over a radian must also gain what the quadratic model predicts.
        """
        reach, has_model = length(direction), bool(len(self._hessian))
        best, size = None, min(1.0 if has_model else np.inf, self._radius / reach)
        for _ in range(60):
            if size * inner(self._gradient, direction) <= rounding:
                break
            x = self._feasible.clip(self._x + size * direction)
            promised = 0 if x is None else inner(self._gradient, x - self._x)
            if promised <= 0:  # The bounds have bent the step downhill.
                size /= 4
                continue
            trial = self._visit(x)
            if best is not None and not trial.point.J > best.point.J:
                break
            kept = (trial.point.J - self.point.J) / promised
            if not _ARMIJO < kept < np.inf:
                size *= max(0.1, 0.5 / (1 - kept)) if np.isfinite(kept) else 0.1
                self._radius = max(size * reach, min(self._radius, 1.0))
                continue
            agreement = kept / (1 - size / 2 if has_model and size <= 1 else 1)
            turn = 0.0 if abs(agreement - 1) < 0.1 else trial.point.distance(self.point)
            if turn > _LARGEST_TURN:
                size *= 0.7 if turn < 1.2 else 0.4
                self._radius = size * reach
                if best is None:
                    continue
                break
            best, at_edge = trial, size * reach > 0.999 * self._radius
            if at_edge and agreement > 0.75 and turn < _LARGEST_TURN / 2:
                self._radius *= 2
            if kept < 0.95 or at_edge:
                break
            size = min(4 * size, self._radius / reach)
        return best

    def _upward_curvature(self, probes: int) -> Array | None:
        """Return a unit direction in which J curves upwards, if the Hessian's Ritz values show one.

        They are those of a Krylov space of the gradient, preconditioned so that the strong
        curvatures which are already known do not fill it.
        """
        steps: list[Array] = []
        active, falls = self._feasible.active_set(self._x, self._gradient), []
        seed = active.along(self._gradient)
        while len(steps) < probes and seed.any():
            direction = self._direction(seed, active)
            direction /= length(direction)
            for step in steps:
                direction -= step * inner(step, direction) / _PROBE_LENGTH**2
            if not length(direction) > 1e-6:
                break
            trial = self._try(direction * (_PROBE_LENGTH / length(direction)))
            if not np.isfinite(trial.point.J):
                break
            steps.append(trial.x - self._x)
            gradient = self._gradient_at(trial)
            fall = self._feasible.gradient_change(trial.x, gradient, steps[-1], self._gradient)
            seed = active.along(fall)
            falls.append(seed)
        if not steps:
            return None
        matrix = np.array([inner(np.array(steps), fall) for fall in falls])
        values, vectors = np.linalg.eigh(matrix + matrix.T)
        if values[0] >= 0:
            return None
        direction = combine(vectors[:, 0], np.array(steps))
        return direction * np.copysign(1 / length(direction), inner(direction, self._gradient))

    def _direction(self, gradient: Array, active: ActiveSet) -> Array:
        return active.along(self._hessian.direction(gradient, self._smoother(active.free)))

    def _smoother(self, free: Array) -> Smoother:
        return self._map.smoother(free)

    def _try(self, step: Array) -> Trial:
        x = self._feasible.clip(self._x + step)
        return Trial(self._x, replace(self.point, J1=np.nan)) if x is None else self._visit(x)

    def _visit(self, x: Array) -> Trial:
        try:
            return Trial(x, self._landscape.evaluate(*self._map.pulse(x)))
        except Undefined as error:
            self.undefined = error
            return Trial(x, replace(self.point, J1=np.nan))

    def _gradient_at(self, trial: Trial) -> Array:
        return self._map.pull_back(trial.x, self._landscape.gradient(trial.point))


class ConvexAscent(Ascent):
    """Sequential quadratic programming: a step is the L-BFGS model's best within the limits."""

    _coordinates = ConvexCoordinates

    def _newton_step(self) -> Array | None:
        sigma = length(self._gradient) / self._radius
        U = np.zeros((len(self._x), 0))
        signs = np.zeros(0)
        if not sigma:
            return None
        with blas.one_thread(), np.errstate(all="ignore"):
            try:
                if len(self._hessian):
                    sigma, U, signs = self._hessian.model(self._map.curvature)
                model = Quadratic(self._gradient / sigma, self._map.weights, U / sigma**0.5, signs)
                step = self._feasible.step(self._x, model)
            except np.linalg.LinAlgError:  # The pairs are nearly dependent, and will be dropped.
                return None
        return step if step is not None and step.any() else None

    def _direction(self, gradient: Array, active: Any) -> Array:
        return active.along(gradient)

    def _smoother(self, free: Array) -> Smoother:
        return None


def ascent_from(landscape: Landscape, point: Point, limits: Limits | None = None) -> Ascent:
    """`limits` may be narrower than the landscape's own."""
    limits = limits or landscape.limits
    return (ConvexAscent if limits.groups else Ascent)(landscape, point, limits)


def off_plateau(landscape: Landscape, point: Point, least_gain: float) -> Point | None:
    """Return a higher point if `point`, where another method gains little, is no maximum."""
    trial = ascent_from(landscape, point).leave_saddle(least_gain, BLIND_PROBES)
    return None if trial is None else trial.point
