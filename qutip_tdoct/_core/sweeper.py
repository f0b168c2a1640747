"""Whole sweeps over a problem, within a bound on memory.

If the trajectory does not fit, it is cut into segments, and each is recomputed
from a checkpoint when it is needed. States are only ever propagated forwards
and multipliers backwards, so masks and losses are never inverted.
"""

import numpy as np

from .._backends.dynamics import Dynamics
from .._base import memory
from .._base.arrays import Array, aligned, padded, squeeze_rows
from .._kernels.sweep import Slopes, Steering, Track
from .drive import Drive, Outgrown, settle
from .landscape import Point
from .model import Model
from .propagator import Propagator, fixed, pack

# A change of the field that turns the state by more than this in one step is
# never useful, and would make a series take needlessly long.
_LARGEST_TURN = 30.0


class Sweeper:
    """The `Landscape` of one problem, and the paper's iteration on it."""

    def __init__(self, model: Model, max_memory: float | None, threads: int = 1) -> None:
        self.model, self.limits = model, model.limits
        self.scale, self.ceiling = model.objective.scale, model.objective.ceiling
        self.sweeps = 0
        points = len(model.times)
        length = memory.segment_length(
            points, 16 * padded(model.dynamics.size), memory.budget(max_memory)
        )
        self._segments = [range(points)[a : a + length] for a in range(0, points, length)]
        self.recomputes = len(self._segments) > 1
        self._threads, self._drive = threads, model.drive
        self._use(model.dynamics)
        self._probes = pack(model.probes, len(self._state))
        self._rows = aligned((length, len(self._state)))
        marks = len(self._segments) if self.recomputes else 0
        self._psi_marks, self._chi_marks = aligned((2, marks, len(self._state)))
        self._stored: Array | None = (
            None  # The readings of the point whose states the buffers hold.
        )
        self._rules: tuple[Array, Array] | None = None

    def evaluate(self, field: Array) -> Point:
        """Propagate under `field`, and keep the states for a backward sweep."""
        if self._drive is None:
            return self._forward(fixed(field))
        self._stored = None
        drive, self._inputs = settle(self._drive, field)
        self._widen(drive)
        self._engine.set_potential(self._inputs.potential)
        return self._forward(fixed(self._inputs.field), field=field)

    def gradient(self, point: Point) -> Array:
        slopes = self.slopes(point).exact
        if self._drive is not None:
            sensitivity = self._engine.sensitivity(self._inputs.potential)
            try:
                slopes = self._drive.slopes(point.field, self._inputs, slopes, sensitivity)
            except Outgrown as outgrown:
                self._widen(outgrown.wider)
                return self.gradient(point)
        return self.limits.gradient(point.field, slopes)

    def slopes(self, point: Point) -> Slopes:
        """Sweep backwards without changing the field."""
        self._restore(point)
        field = point.field if self._drive is None else self._inputs.field
        return self._backward(point, field, fixed(field), overwrite=False)[0]

    def iterate(self, point: Point, seen: Slopes, eta: float, gamma: float) -> tuple[Point, Slopes]:
        """Do one iteration of the paper's scheme; `seen` are the last sweep's slopes."""
        back = self._steering(point.field, eta, seen)
        self._restore(point)
        slopes, factors = self._backward(point, point.field, back, overwrite=True)
        ahead = self._steering(back.field, gamma, slopes)
        return self._forward(ahead, (point.field, back.field, factors, slopes)), slopes

    def _use(self, dynamics: Dynamics) -> None:
        self._engine = Propagator(dynamics, self.model.times, self._threads)
        self._state = self._engine.state

    def _widen(self, drive: Drive) -> None:
        if drive is not self._drive:
            self._drive, self._stored = drive, None
            self._use(drive.dynamics)

    def _restore(self, point: Point) -> None:
        """See that the buffers hold the states of `point`."""
        if self._stored is not point.readings:
            self.evaluate(point.field)
            self._stored = point.readings

    def _forward(
        self,
        steering: Steering,
        history: tuple[Array, Array, Array, Slopes] | None = None,
        field: Array | None = None,
    ) -> Point:
        """`history` is what it takes to recompute the multiplier, if it is needed.

        `field` is the user's, if the kernels steer by another.
        """
        field = steering.field if field is None else field
        model, self._stored = self.model, None
        readings = np.zeros((len(model.times), model.objective.columns), complex)
        self._engine.load(model.initial)
        for k, span in enumerate(self._segments):
            if self.recomputes:
                psi = self._state.copy()
                if history is not None:
                    old, between, factors, slopes = history
                    self._recompute_states(k, old)
                    self._engine.backward(
                        self._probes, self._track(span), fixed(between), factors, slopes, span
                    )
                self._state[:] = self._psi_marks[k] = psi
            self._engine.forward(self._probes, self._track(span), steering, readings, span)
        self.sweeps += 3 if self.recomputes and history is not None else 1
        with np.errstate(all="ignore"):  # The methods reject what is not finite.
            J1 = float(model.objective.shares(readings).sum())
            J2 = self.limits.penalty(field)
        final = self._state[: model.dynamics.size].copy()
        self._stored = readings
        return Point(field, J1, J2, readings, final)

    def _backward(
        self, point: Point, field: Array, steering: Steering, overwrite: bool
    ) -> tuple[Slopes, Array]:
        self._stored = None if overwrite else point.readings
        controls, intervals = field.shape
        slopes = Slopes(np.empty((intervals, controls)), np.empty((intervals + 1, controls)))
        factors = self.model.objective.factors(point.readings)
        self._state[:] = 0
        for k, span in reversed(list(enumerate(self._segments))):
            if self.recomputes:
                self._chi_marks[k] = self._state
                self._recompute_states(k, field)
            track = self._track(span, overwrite and not self.recomputes)
            self._engine.backward(self._probes, track, steering, factors, slopes, span)
        self.sweeps += 2 if self.recomputes else 1
        return slopes, factors

    def _recompute_states(self, k: int, field: Array) -> None:
        """Fill the rows with segment `k`, and put the multiplier at its end."""
        span = self._segments[k]
        self._state[:] = self._psi_marks[k]
        self._engine.advance(field, self._track(span), span)
        self._state[:] = self._chi_marks[k]

    def _track(self, span: range, overwrite: bool = True) -> Track:
        return Track(self._state, self._rows, span.start, overwrite)

    def _steering(self, field: Array, mixing: float, seen: Slopes) -> Steering:
        if self._rules is None:
            controls = self.limits.controls
            gain = squeeze_rows(np.array([c.shape / c.alpha for c in controls]).T)
            reach = _LARGEST_TURN / (self.model.dynamics.control_norms * self.limits.dt.max())
            self._rules = gain, np.column_stack([[c.bounds for c in controls], reach])
        gain, limits = self._rules
        return Steering(field.copy(), float(mixing), gain, limits, seen)
