"""Steps uphill from one point: along the quasi-Newton direction, or off a plateau."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .._core.coordinates import Coordinates
from .._core.drive import Undefined
from .._core.landscape import Point, visit
from .._core.region import Face
from .curvature import Curvature, combine, inner, length
from .run import Run

# The directions in which the curvature is measured, if some of it is known and if none is.
_PROBES, _BLIND_PROBES = 5, 15
_PROBE_LENGTH = 1e-4


@dataclass(frozen=True)
class Trial:
    x: Array
    point: Point


def off_plateau(run: Run, point: Point) -> Point | None:
    """Return a higher point if `point`, where a method gains little, is no maximum."""
    trial = Climber(run, point).escape(_BLIND_PROBES)
    return None if trial is None else trial.point


class Climber:
    """The present point with its gradient, and what is known of the curvature."""

    def __init__(self, run: Run, point: Point) -> None:
        self._run, self._landscape = run, run.landscape
        self._map = Coordinates(self._landscape.limits, point.pulse, self._landscape.scale)
        self._region = self._map.region
        self._x, self.point = np.zeros(len(self._region.low)), point
        self._curvature = Curvature(len(self._x))
        self.undefined: Undefined | None = None  # What the last search had to step back from.
        self.slope = self._landscape.gradient(point)  # By the field, at the first point.
        self._gradient = self._map.pull_back(self._x, self.slope)

    def move(self, trial: Trial) -> None:
        gradient, step = self._gradient_at(trial), trial.x - self._x
        fall = self._region.fall(trial.x, gradient, step, self._gradient)
        self._curvature.add(step, fall, self._map.smoother(step != 0))
        self._x, self.point, self._gradient = trial.x, trial.point, gradient

    def search(self) -> Trial | None:
        """Return a better point along the quasi-Newton direction, or else uphill."""
        face, self.undefined = self._region.face(self._x, self._gradient), None
        if not (uphill := face.along(self._gradient)).any():
            return None
        trial = self._along(self._direction(uphill, face))
        if trial is None and self._region.has_edge and len(self._curvature):
            self._curvature.clear()
            return self.search()
        return trial

    def escape(self, probes: int = _PROBES) -> Trial | None:
        """Return a better point if J curves upwards in some direction.

        The directions tried are a Krylov space of the gradient, preconditioned
        so that the strong curvatures which are already known do not fill it.
        """
        steps: list[Array] = []
        face, falls = self._region.face(self._x, self._gradient), []
        seed, met = face.along(self._gradient), self.undefined
        while len(steps) < probes and seed.any():
            direction = self._direction(seed, face)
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
            seed = face.along(
                self._region.fall(trial.x, gradient, steps[-1], self._gradient)
                if face.bends.size
                else self._gradient - gradient
            )
            falls.append(seed)
        self.undefined = met
        if not steps:
            return None
        matrix = np.array([inner(np.array(steps), fall) for fall in falls])
        values, vectors = np.linalg.eigh(matrix + matrix.T)
        if values[0] >= 0:
            return None
        direction = combine(vectors[:, 0], np.array(steps))
        direction *= np.copysign(1 / length(direction), inner(direction, self._gradient))
        for size in (1, 0.25, 0.06, 0.015):
            trial = self._try(size * direction)
            self.undefined, gain = met, trial.point.J - self.point.J
            if gain > max(self._run.tol, 100 * self._run.rounding):
                return trial
        return None

    def _along(self, direction: Array) -> Trial | None:
        """Search a line, fitting a parabola to each trial and the slope at 0."""
        best, size = None, 1.0
        for _ in range(60):
            if size * inner(self._gradient, direction) <= self._run.rounding:
                break
            promised = inner(self._gradient, self._clip(size * direction) - self._x)
            if promised <= 0:  # The bounds have bent the step downhill.
                size /= 4
                continue
            trial = self._try(size * direction)
            if best is not None and not trial.point.J > best.point.J:
                break
            kept = (trial.point.J - self.point.J) / promised
            if not 1e-4 < kept < np.inf:
                size *= max(0.1, 0.5 / (1 - kept)) if np.isfinite(kept) else 0.1
                continue
            best = trial
            if kept < 0.95:
                break
            size *= 4
        return best

    def _direction(self, gradient: Array, face: Face) -> Array:
        return face.along(self._curvature.direction(gradient, self._map.smoother(face.free)))

    def _clip(self, step: Array) -> Array:
        return self._region.clip(self._x + step)

    def _try(self, step: Array) -> Trial:
        x = self._clip(step)
        try:
            return Trial(x, visit(self._landscape, self._map.pulse(x)))
        except Undefined as error:
            self.undefined = error
            return Trial(x, replace(self.point, J1=np.nan))

    def _gradient_at(self, trial: Trial) -> Array:
        return self._map.pull_back(trial.x, self._landscape.gradient(trial.point))
