"""The local optimiser: L-BFGS steps within the limits, by a line search in a trust region.

An `Ascent` works on the unknowns x of `_controls/coordinates.py`, whose docstring follows the
gradient from the field to them. Its caller runs the loop, and decides when to stop:

    ascent = ascent_from(landscape, point)
    while trial := ascent.search(rounding) or ascent.leave_saddle(least_gain):
        ascent.move(trial)

Each trial point costs a forward sweep, and `move` a backward sweep. J is whatever the landscape
gives, so under constraints it is the augmented Lagrangian. A *BFGS pair* (s, y) is a step s in x
and the decrease y of dJ/dx along it, from which `InverseHessian` estimates the curvature.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._controls.coordinates import ActiveSet, ConvexCoordinates, Coordinates
from .._numerics.compiled import blas
from .._numerics.interior_point import Quadratic
from .._utils import Array
from .._utils.validate import Undefined
from .inverse_hessian import InverseHessian, combine, inner, length
from .landscape import Landscape, Point

# In so many directions the Hessian is measured: after an ascent, and with no BFGS pairs to help.
_PROBES, BLIND_PROBES = 5, 15
_PROBE_LENGTH = 1e-4  # The step in x of the finite differences that measure it.
_ARMIJO = 1e-4  # The least share of the gain that the gradient predicts, which a step must reach.
_LARGEST_TURN = 1.0  # The `Point.distance` beyond which a step must gain what was predicted.


@dataclass(frozen=True)
class Trial:
    """Allowed unknowns x, and the point that they give. Its J is NaN if it is undefined."""

    x: Array
    point: Point


class Ascent:
    """Projected L-BFGS, for limits that are a box.

    Its state is the present `point` with its unknowns and dJ/dx, the BFGS pairs, and the radius of
    the trust region. `first_gradient` is dJ/dfield at the first point. `undefined` is the error of
    a user's function from which the last `search` had to step back, if there was one.
    """

    _coordinates: Any = Coordinates

    def __init__(self, landscape: Landscape, point: Point) -> None:
        self._landscape = landscape
        self._map = self._coordinates(landscape.limits, point.pulse, landscape.scale)
        self._feasible = self._map.feasible
        self._x, self.point = np.zeros(self._feasible.size), point
        self._hessian, self._radius = InverseHessian(len(self._x)), 1.0
        self.undefined: Undefined | None = None
        self.first_gradient = landscape.gradient(point)
        self._gradient = self._map.pull_back(self._x, self.first_gradient)

    def move(self, trial: Trial) -> None:
        """Go to a trial point, compute the gradient there, and keep the step as a BFGS pair."""
        gradient, step = self._gradient_at(trial), trial.x - self._x
        fall = self._feasible.gradient_change(trial.x, gradient, step, self._gradient)
        self._hessian.add(step, fall, self._map.preconditioner(step != 0))
        self._x, self.point, self._gradient = trial.x, trial.point, gradient

    def change_landscape(self, landscape: Landscape, point: Point) -> None:
        """Go on with a slightly different J, and keep the BFGS pairs.

        `point` is the present field with its J in the new landscape.
        """
        self._landscape, self.point = landscape, point
        self._gradient = self._gradient_at(Trial(self._x, point))

    def search(self, rounding: float) -> Trial | None:
        """Return a higher point along the quasi-Newton direction, or None if there is none.

        Steps that promise a gain of at most `rounding` are not tried. Limits can block that
        direction, so under limits a failure is followed by a search along the projected gradient.
        """
        self.undefined = None
        trial = None if (step := self._newton_step()) is None else self._line_search(step, rounding)
        if trial is None and self._feasible.has_edge and len(self._hessian):
            self._hessian.clear()
            return self.search(rounding)
        return trial

    def leave_saddle(self, least_gain: float, probes: int = _PROBES) -> Trial | None:
        """Return a point higher by `least_gain`, along a direction in which J curves upwards.

        Return None if `probes` products with the Hessian, each a forward and a backward sweep,
        show no such direction.
        """
        undefined, found = self.undefined, None
        if (direction := self._upward_curvature(probes)) is not None:
            for size in (1, 0.25, 0.06, 0.015):
                trial = self._try(size * min(1.0, self._radius) * direction)
                gain = trial.point.J - self.point.J
                if gain > least_gain and trial.point.distance(self.point) <= _LARGEST_TURN:
                    found = trial
                    break
        self.undefined = undefined  # It tells only of `search`.
        return found

    def _newton_step(self) -> Array | None:
        """Return the quasi-Newton step ``P B^-1 P dJ/dx``, of shape (unknowns,), or None if 0.

        B is the L-BFGS Hessian of -J. The projector P removes the directions in which the gradient
        presses x against a bound or a disc's rim. The step may still cross other bounds, and
        `_line_search` clips it to those.
        """
        active = self._feasible.active_set(self._x, self._gradient)
        projected = active.along(self._gradient)
        return self._direction(projected, active) if projected.any() else None

    def _towards(self, step: Array) -> Array | None:
        """Return an allowed point near ``x + step``, or None if none is found."""
        return self._feasible.clip(self._x + step)

    def _line_search(self, direction: Array, rounding: float) -> Trial | None:
        """Return a higher point on the path ``clip(x + size * direction)``, and adapt the radius.

        The size shrinks by parabolic interpolation until Armijo's condition holds, and grows while
        J stays linear. J is periodic in a pulse's area, so a higher J alone does not make a step
        good. One that moves the states by over a radian must also gain what the model predicts.
        """
        reach, has_model = length(direction), bool(len(self._hessian))
        best, size = None, min(1.0 if has_model else np.inf, self._radius / reach)
        for _ in range(60):
            if size * inner(self._gradient, direction) <= rounding:
                break
            x = self._towards(size * direction)
            if x is None or (promised := inner(self._gradient, x - self._x)) <= 0:
                size /= 4  # The bounds have bent the step downhill.
                continue
            trial = self._visit(x)
            if best is not None and not trial.point.J > best.point.J:
                break
            kept = (trial.point.J - self.point.J) / promised  # It is 1 where J is linear.
            if not _ARMIJO < kept < np.inf:
                size *= max(0.1, 0.5 / (1 - kept)) if np.isfinite(kept) else 0.1
                self._radius = max(size * reach, min(self._radius, 1.0))
                continue
            # The gain over that of the quadratic model, whose maximum is at the size 1.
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

        They are those of a Krylov space of the projected gradient, with `probes` dimensions. Each
        product with the Hessian is a finite difference of gradients. The BFGS estimate serves as a
        preconditioner, so that the strong curvatures which it knows do not fill the space.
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
        """Apply the inverse Hessian to a projected gradient, and project the result too."""
        preconditioner = self._map.preconditioner(active.free)
        return active.along(self._hessian.direction(gradient, preconditioner))

    def _try(self, step: Array) -> Trial:
        """Evaluate J at the allowed point nearest to ``x + step``."""
        x = self._feasible.clip(self._x + step)
        return Trial(self._x, replace(self.point, J1=np.nan)) if x is None else self._visit(x)

    def _visit(self, x: Array) -> Trial:
        """Evaluate J at an allowed x, by a forward sweep."""
        try:
            return Trial(x, self._landscape.evaluate(*self._map.pulse(x)))
        except Undefined as error:
            self.undefined = error
            return Trial(x, replace(self.point, J1=np.nan))

    def _gradient_at(self, trial: Trial) -> Array:
        """Return dJ/dx at a trial point, by a backward sweep."""
        return self._map.pull_back(trial.x, self._landscape.gradient(trial.point))


class ConvexAscent(Ascent):
    """Sequential quadratic programming, for limits that are no box."""

    _coordinates = ConvexCoordinates
    _expected = 0.0  # The gain of the last step, from which the next program starts.

    def _newton_step(self) -> Array | None:
        """Return the allowed step s that maximises ``gradient . s - s . B s / 2``, or None.

        B is the L-BFGS Hessian. With no pairs it is that of the penalties, scaled so that without
        limits and a beta the step would have the length of the trust radius.
        """
        if not (sigma := length(self._gradient) / self._radius):
            return None
        U, signs = np.zeros((len(self._x), 0)), np.zeros(0)
        with blas.one_thread(), np.errstate(all="ignore"):
            try:
                if len(self._hessian):
                    sigma, U, signs = self._hessian.model(self._map.curvature)
                model = Quadratic(self._gradient / sigma, self._map.weights, U / sigma**0.5, signs)
                expected = self._expected * bool(len(self._hessian)) / sigma
                step = self._feasible.step(self._x, model, expected)
            except np.linalg.LinAlgError:  # The pairs are nearly dependent, and will be dropped.
                return None
        if step is None or not step.any():
            return None
        self._expected = inner(self._gradient, step) / 2
        return step

    def _towards(self, step: Array) -> Array | None:
        """Bring a step back into the limits, only as exactly as its gain needs."""
        return self._feasible.clip(self._x + step, self._x)

    def _direction(self, gradient: Array, active: Any) -> Array:
        """Project a gradient. The BFGS pairs span the blocked directions too, so none is used."""
        return active.along(gradient)


def ascent_from(landscape: Landscape, point: Point) -> Ascent:
    """Start the ascent that suits the landscape's limits, at a point that meets them."""
    return (ConvexAscent if landscape.limits.qp_groups else Ascent)(landscape, point)


def off_plateau(landscape: Landscape, point: Point, least_gain: float) -> Point | None:
    """Return a point higher by `least_gain` if J curves upwards where another method has ended."""
    trial = ascent_from(landscape, point).leave_saddle(least_gain, BLIND_PROBES)
    return None if trial is None else trial.point
