"""Whole sweeps over a problem, within a bound on memory.

If the trajectory does not fit, it is cut into segments, and each is recomputed
from a checkpoint when it is needed. States are only ever propagated forwards
and multipliers backwards, so masks and losses are never inverted.
"""

from collections.abc import Sequence

import numpy as np

from .._utils import Array, aligned, machine, squeeze_rows
from .drive import Inputs, SpanExceeded, widened
from .following import add_given, direct_gradient
from .inequality import Price
from .kernels.choice import Dynamics, candidates
from .kernels.matrices.dynamics import MatrixDynamics
from .kernels.sweep import Slopes, Steering, Storage, full_storage
from .lagrangian import Lagrangian
from .landscape import Landscape, Point, valued
from .model import Model, Objective
from .probe import Probe
from .propagator import fixed, readings_under
from .samples import sample_points, samples_of
from .threads import ThreadedPropagator

# A change of the field that turns the state by more than this in one step is
# never useful, and would make a series take needlessly long.
_LARGEST_TURN = 30.0


class Sweeper:
    """The `Landscape` of one problem, and the paper's iteration on it."""

    def __init__(self, model: Model, max_memory: float | None, threads: int = 1) -> None:
        self.model, self.limits, self.objective = model, model.limits, model.objective
        self.scale, self.ceiling = model.objective.scale, model.objective.ceiling
        self.sweeps = 0
        points = len(model.times)
        allowed, width = machine.budget(max_memory), model.dynamics.width
        length = machine.segment_length(points, 16 * width, allowed)
        self._segments = [range(points)[a : a + length] for a in range(0, points, length)]
        self._sampled = sample_points(points, model.dynamics)
        self.recomputes = len(self._segments) > 1
        marks = len(self._segments) if self.recomputes else 0
        self._rows = aligned((length, width))
        self._psi_marks, self._chi_marks = aligned((2, marks, width))
        self._room = allowed - 16 * width * (length + 2 * marks)  # For the steps' matrices.
        self._threads, self._drive = threads, model.drive
        self._dynamics: Dynamics | None = None  # Those of the engine,
        self._angle = 0.0  # and the angle of a step at which it was last chosen.
        self._stored: Array | None = None  # The readings of the states that the buffers hold.
        self._followed: list[Probe] = []  # The probes under the last field, if they depend on it.
        self._rules: tuple[Array, Array] | None = None

    def evaluate(self, field: Array) -> Point:
        return valued(self, self.read(field))

    def gradient(self, point: Point) -> Array:
        slopes = self.pull_back(point, self.objective.factors(point.readings))
        return self.limits.gradient(point.field, slopes)

    def read(self, field: Array) -> Point:
        """Propagate under `field`, and keep the states for a backward sweep. J1 is left open."""
        self._stored, self._inputs = None, Inputs(field, None, None)
        if self._drive is not None:
            self._drive, self._inputs = widened(self._drive, field)
        self._choose((self._drive or self.model).dynamics, self._inputs.field)
        self._engine.set_potential(self._inputs.potential)
        if self.model.follows_field:
            self._followed = self.model.probes_under(field)
            self._probes = self._engine.pack(self._followed, self.model.first_read)
        return self._forward(fixed(self._inputs.field), field=field)

    def pull_back(self, point: Point, factors: Array) -> Array:
        """Turn a derivative by the readings into the slopes by the field."""
        slopes = self._slopes(point, factors, with_couplings=False).exact
        if self._drive is not None:
            sensitivity = self._engine.sensitivity(self._inputs.potential)
            try:
                slopes = self._drive.slopes(point.field, self._inputs, slopes, sensitivity)
            except SpanExceeded as exceeded:
                self._drive, self._stored = exceeded.wider, None
                return self.pull_back(point, factors)
        if not (model := self.model).follows_field:
            return slopes
        read = point.field, point.readings, factors, self._remeasure
        return slopes + (direct_gradient(model.probes, self.limits, *read) / (2 * self.limits.dt)).T

    def unmoved(self, field: Array) -> Array:
        return readings_under(self.model, field, moving=False)

    def order(self, field: Array) -> Array:
        return np.arange(len(self.model.times))

    def narrowed(self, parts: Array) -> Landscape:
        return _Reweighted(self, self.objective.narrowed(parts))

    def priced(self, prices: Sequence[Price], scale: float) -> Landscape:
        return _Reweighted(self, Lagrangian(self.objective, prices, scale))

    def slopes(self, point: Point) -> Slopes:
        """Sweep backwards without changing the field."""
        return self._slopes(point, self.objective.factors(point.readings), with_couplings=True)

    def iterate(self, point: Point, seen: Slopes, eta: float, gamma: float) -> tuple[Point, Slopes]:
        """Do one iteration of the paper's scheme; `seen` are the last sweep's slopes."""
        back = self._steering(point.field, eta, seen)
        self._restore(point)
        factors = self.objective.factors(point.readings)
        slopes = self._backward(point, factors, point.field, back, True, overwrite=True)
        ahead = self._steering(back.field, gamma, slopes)
        new = self._forward(ahead, (point.field, back.field, factors, slopes))
        return valued(self, new), slopes

    def _slopes(self, point: Point, factors: Array, with_couplings: bool) -> Slopes:
        self._restore(point)
        field = point.field if self._drive is None else self._inputs.field
        return self._backward(point, factors, field, fixed(field), with_couplings, overwrite=False)

    def _choose(self, dynamics: Dynamics, field: Array) -> None:
        """Take the quickest backend. A change may have to compile, so it must gain much."""
        same, model = dynamics is self._dynamics, self.model
        angle = (
            dynamics.mean_angle(self.limits.dt, field)
            if isinstance(dynamics, MatrixDynamics) and not dynamics.is_two_level
            else 0
        )
        if same and angle / 1.5 <= self._angle <= 1.5 * angle:
            return
        self._angle = angle
        found = candidates(dynamics, self.limits.dt, field, self._threads, self._room)
        if same and any(
            c[:2] == self._engine.backend[:2] and c.cost < 2 * found[0].cost for c in found
        ):
            return
        self._engine: ThreadedPropagator = ThreadedPropagator(
            found[0], dynamics.size, len(model.times), model.reads_operators, self._threads
        )
        self._dynamics, self._state = dynamics, self._engine.state
        if not model.follows_field:
            self._probes = self._engine.pack(model.probes, model.first_read)

    def _remeasure(self, probes: list[Probe]) -> Array:
        """Return what other probes read from the states of the last forward sweep."""
        model = self.model
        table = self._engine.pack(probes, model.first_read)
        readings = np.zeros((len(model.times) - model.first_read, model.columns), complex)
        for k, span in enumerate(self._segments):
            if span.stop > model.first_read:
                if self.recomputes:
                    self._recompute_states(k, self._inputs.field)
                self._engine.remeasure(table, self._storage(span), readings, span)
        self.sweeps += self.recomputes
        return add_given(probes, readings)

    def _restore(self, point: Point) -> None:
        """See that the buffers hold the states of `point`."""
        if self._stored is not point.readings:
            self.read(point.field)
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
        readings = np.zeros((len(model.times) - model.first_read, model.columns), complex)
        self._engine.load(model.initial)
        size, sampled = model.dynamics.size, []
        for k, span in enumerate(self._segments):
            if self.recomputes:
                psi = self._state.copy()
                if history is not None:
                    old, between, factors, slopes = history
                    self._recompute_states(k, old)
                    self._engine.backward(
                        self._probes, self._storage(span), fixed(between), factors, slopes, span
                    )
                self._state[:] = self._psi_marks[k] = psi
            self._engine.forward(self._probes, self._storage(span), steering, readings, span)
            first, end = self._sampled.searchsorted((span.start, span.stop))
            sampled.append(self._rows[self._sampled[first:end] - span.start, :size])
        self.sweeps += 3 if self.recomputes and history is not None else 1
        with np.errstate(all="ignore"):  # The methods reject what is not finite.
            J2 = self.limits.penalty(field)
        final, samples = self._state[:size].copy(), samples_of(np.vstack(sampled), model.dynamics)
        self._stored = add_given(self._followed, readings)
        return Point(field, np.nan, J2, readings, final, (self._engine.backend[:2],), (samples,))

    def _backward(
        self,
        point: Point,
        factors: Array,
        field: Array,
        steering: Steering,
        with_couplings: bool,
        overwrite: bool,
    ) -> Slopes:
        self._stored = None if overwrite else point.readings
        controls, intervals = field.shape
        couplings = controls if with_couplings or self._engine.backend.needs_couplings else 0
        slopes = Slopes(np.empty((intervals, controls)), np.empty((intervals + 1, couplings)))
        self._state[:] = 0
        for k, span in reversed(list(enumerate(self._segments))):
            if self.recomputes:
                self._chi_marks[k] = self._state
                self._recompute_states(k, field)
            storage = self._storage(span, overwrite and not self.recomputes)
            self._engine.backward(self._probes, storage, steering, factors, slopes, span)
        self.sweeps += 2 if self.recomputes else 1
        return slopes

    def _recompute_states(self, k: int, field: Array) -> None:
        """Fill the rows with segment `k`, and put the multiplier at its end."""
        span = self._segments[k]
        self._state[:] = self._psi_marks[k]
        self._engine.advance(field, self._storage(span), span)
        self._state[:] = self._chi_marks[k]

    def _storage(self, span: range, overwrite: bool = True) -> Storage:
        return full_storage(self._state, self._rows, span.start, overwrite)

    def _steering(self, field: Array, mixing: float, seen: Slopes) -> Steering:
        if self._rules is None:
            controls = self.limits.controls
            gain = squeeze_rows(np.array([c.shape / c.alpha for c in controls]).T)
            reach = _LARGEST_TURN / (self.model.dynamics.control_norms * self.limits.dt.max())
            self._rules = gain, np.column_stack([[c.bounds for c in controls], reach])
        gain, limits = self._rules
        return Steering(field.copy(), float(mixing), gain, limits, seen)


class _Reweighted:
    """Another objective of the same readings, in the same work space."""

    def __init__(self, sweeper: Sweeper, objective: Objective) -> None:
        self._sweeper, self.objective, self.limits = sweeper, objective, sweeper.limits
        self.scale, self.ceiling = objective.scale, objective.ceiling
        self.unmoved, self.order, self.priced = sweeper.unmoved, sweeper.order, sweeper.priced

    @property
    def sweeps(self) -> int:
        return self._sweeper.sweeps

    def evaluate(self, field: Array) -> Point:
        return valued(self, self._sweeper.read(field))

    def narrowed(self, parts: Array) -> Landscape:
        return _Reweighted(self._sweeper, self.objective.narrowed(parts))

    def gradient(self, point: Point) -> Array:
        slopes = self._sweeper.pull_back(point, self.objective.factors(point.readings))
        return self.limits.gradient(point.field, slopes)
