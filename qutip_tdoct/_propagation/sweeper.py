"""Whole sweeps over one `System`, within a bound on memory.

A forward sweep propagates the state and measures. A backward sweep propagates the costate, whose
sources are the derivatives of J1 by the measured values, and gives the gradient.

If the trajectory does not fit, it is cut into segments, and each is recomputed from a checkpoint
when it is needed. States are only ever propagated forwards and costates backwards, so masks and
losses are never inverted.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._utils import Array, aligned, machine, squeeze_rows
from .._utils.validate import steps
from .kernels.choice import Dynamics, candidates
from .kernels.interface import Backend
from .kernels.lanes.dynamics import LaneDynamics
from .kernels.matrices.dynamics import MatrixDynamics
from .kernels.sweep import Slopes, Steering, Storage, full_storage
from .propagator import Propagator, fixed
from .system import Inputs, Probe, SpanExceeded, System, add_given, direct_gradient, widened

_MOST_STATES, _MOST_ENTRIES = 32, 2**20  # Of the `Samples` of one sweep.


class Samples(NamedTuple):
    """The states at a few times of a sweep, by which the `distance` of two fields is judged."""

    states: Array  # (times, members, kets or matrices, entries)
    are_matrices: bool


def sample_points(points: int, dynamics: Dynamics) -> Array:
    """Return the indices of the points of the time grid at which `Samples` are taken."""
    most = _MOST_STATES // 4 if isinstance(dynamics, LaneDynamics) else _MOST_STATES
    count = int(np.clip(_MOST_ENTRIES // dynamics.size, 2, most))
    return np.unique(np.ceil(np.arange(1, count + 1) * (points - 1) / count).astype(int))


def samples_of(rows: Array, dynamics: Dynamics) -> Samples:
    """Return flat states, of shape (times, size), as `Samples`."""
    if not isinstance(dynamics, MatrixDynamics):
        return Samples(rows.reshape(len(rows), 1, dynamics.batch, -1), False)
    members = dynamics.members if isinstance(dynamics, LaneDynamics) else 1
    return Samples(rows.reshape(len(rows), members, -1, dynamics.levels), dynamics.is_liouvillian)


def distance(a: Samples, b: Samples) -> float:
    """Return ``max |a(t) - exp(i phi(t)) b(t)| / max |a(t)|``, for the ket that has moved most.

    It is about the angle between the trajectories, and the root of 2 once they are orthogonal.
    A density matrix counts without its trace, which hides a weak polarisation, and in such a way
    that a pure one is as far from another as their kets are.
    """
    x, y = _without_trace(a), _without_trace(b)
    overlaps = np.einsum("nmki,nmki->nmk", x.conj(), y)
    norms = np.add(*(np.einsum("nmki,nmki->nmk", z.view(float), z.view(float)) for z in (x, y)))
    if not a.are_matrices:  # The kets of a member have one global phase.
        common = overlaps.sum(axis=2, keepdims=True)
        overlaps = (overlaps * common.conj()).real / (abs(common) + 1e-300)
    squares = (norms - 2 * overlaps.real).max(axis=0) / (norms.max(axis=0) / 2 + 1e-24)
    square = abs(squares.max())
    if a.are_matrices:
        fidelity = 1 - square * (1 - 1 / math.isqrt(x.shape[-1])) / 2
        square = 2 - 2 * math.sqrt(max(fidelity, 0))
    return math.sqrt(square)


def _without_trace(samples: Samples) -> Array:
    """Return the sampled states; each density matrix less its multiple of the identity."""
    if not samples.are_matrices:
        return samples.states
    out = samples.states.copy()
    diagonal = out[..., :: math.isqrt(out.shape[-1]) + 1]
    diagonal -= diagonal.mean(axis=-1, keepdims=True)
    return out


# A change of the field that turns the state by more than this in one step is
# never useful, and would make a series take needlessly long.
_LARGEST_TURN = 30.0
# In the nanoseconds of `Backend.cost`: the work after which backends race, and the length of a lap.
# A shorter run follows the estimates alone, and so repeats to the last digit.
_RACE_AFTER, _RACE_FOR, _LAPS = 2e9, 5e6, 6
_RIVALS = 2.0  # A backend is a rival if its estimate is at most so many times the least.


class Measurement(NamedTuple):
    """What a forward sweep has found."""

    field: Array  # (rows, intervals)
    values: Array  # (times, columns): what the probes have measured.
    final: Array  # The last state.
    backends: Any  # The names of the backend and its propagator: for each member, or one for all.
    samples: tuple[Samples, ...]  # For each block of members.
    gradient: Array | None = None  # dJ1/dfield, if workers have found it at once.


class Sweeper:
    """The work space for the sweeps of one system. It holds the states under its last field.

    A field has the shape (rows, intervals). `sweeps` counts the passes over the time grid.
    """

    def __init__(self, system: System, max_memory: float, threads: int = 1) -> None:
        """Allocate all states, or one segment and the checkpoints, within `max_memory` bytes."""
        self.system, self.sweeps, self._dt = system, 0, steps(system.times)
        points, width = len(system.times), system.dynamics.width
        length = machine.segment_length(points, 16 * width, max_memory)
        self._segments = [range(points)[a : a + length] for a in range(0, points, length)]
        self._sampled = sample_points(points, system.dynamics)
        self.recomputes = len(self._segments) > 1
        marks = len(self._segments) if self.recomputes else 0
        self._rows = aligned((length, width))  # The states of one segment,
        self._psi_marks, self._chi_marks = aligned((2, marks, width))  # and the checkpoints.
        self._room = max_memory - 16 * width * (length + 2 * marks)  # For the steps' matrices.
        self._threads, self._drive = threads, system.drive
        self._dynamics: Dynamics | None = None  # Those for which the backend was built,
        self._angle = 0.0  # the angle of a step at which it was last chosen,
        self._work = 0.0  # and its estimated nanoseconds since then; -inf after a race.
        self._stored: Measurement | None = None  # The sweep whose states the buffers hold.
        self._made_probes: list[Probe] = []  # Those under the last field, if they depend on it.
        self._rules: tuple[Array, Array] | None = None  # The gains and limits of a `Steering`.

    def forward(self, field: Array) -> Measurement:
        """Propagate under `field`, and keep the states for a backward sweep."""
        self._stored = None
        self._drive, self._inputs = widened(self._drive, field)
        self._choose((self._drive or self.system).dynamics, self._inputs.field)
        self._engine.set_potential(self._inputs.potential)
        if self.system.measures_field:
            self._made_probes = self.system.probes_under(field)
            self._probes = self._engine.pack(self._made_probes, self.system.first_measured)
        return self._forward(fixed(self._inputs.field), field)

    def backward(self, field: Array, derivatives: Array) -> Array:
        """Turn the derivatives of J1 by the measured values into dJ1/dfield.

        `derivatives` has the shape (times, columns), and the result (rows, intervals). With the
        costate chi, and the propagator U of interval n, the gradient by the kernels' input eps is

            dJ1/deps[n] = 2 Re <chi[n+1]|dU/deps[n]|psi[n]> = 2 dt[n] slopes.exact[n]

        For controls that multiply an operator, the inputs are the field itself. For controls that
        are names in args, the system's `Drive` applies the chain rule from the inputs to the field,
        and targets that take those names add their `direct_gradient`.
        """
        measured, inputs = self._restore(field).values, self._inputs
        slopes = self._backward(derivatives, inputs.field, fixed(inputs.field))
        gradient = 2 * self._dt * slopes.exact.T
        if self._drive is not None:
            by_potential = 2 * self._dt[:, None] * self._engine.sensitivity(inputs.potential)
            try:
                gradient = self._drive.pull_back(field, inputs, gradient, by_potential)
            except SpanExceeded as exceeded:
                self._drive, self._stored = exceeded.wider, None
                return self.backward(field, derivatives)
        if self.system.measures_field:
            gradient += direct_gradient(self.system, field, measured, derivatives, self._remeasure)
        return gradient

    def slopes(self, field: Array, derivatives: Array) -> Slopes:
        """Return the `Slopes` of a backward sweep under `field`, from which `iterate` starts."""
        self._restore(field)
        return self._backward(derivatives, field, fixed(field), with_couplings=True)

    def iterate(
        self, field: Array, derivatives: Array, seen: Slopes, eta: float, gamma: float
    ) -> tuple[Measurement, Slopes]:
        """Do one iteration of the paper's scheme, which changes the field during both sweeps.

        `seen` are the `Slopes` of the last backward sweep. `eta` and `gamma` say how far the
        backward and the forward sweep move the field. Return the new field's measurement, and the
        new `Slopes`.
        """
        back = self._steering(field, eta, seen)
        self._restore(field)
        slopes = self._backward(derivatives, field, back, with_couplings=True, overwrite=True)
        ahead = self._steering(back.field, gamma, slopes)
        self._inputs = Inputs(ahead.field)  # The sweep writes the new field there.
        return self._forward(ahead, ahead.field, (field, back.field, derivatives, slopes)), slopes

    def _choose(self, dynamics: Dynamics, field: Array) -> None:
        """Take the quickest backend for the kernels' `field`.

        The estimates decide at first, and whenever the angle of a step has changed much. Another
        backend may have to compile, so it must then promise to take half the time. Once the sweeps
        have worked for `_RACE_AFTER`, the clock decides between the nearest rivals.
        """
        same, system = dynamics is self._dynamics, self.system
        has_rivals = isinstance(dynamics, MatrixDynamics) and not dynamics.is_two_level
        angle = dynamics.mean_angle(self._dt, field) if has_rivals else 0  # type: ignore[union-attr]
        is_alike = same and angle / 1.5 <= self._angle <= 1.5 * angle
        self._work = self._work + self._engine.backend.cost * len(self._dt) if is_alike else 0
        if is_alike and self._work < _RACE_AFTER:
            return
        found = candidates(dynamics, self._dt, field, self._threads, self._room)
        found = [one for one in found if one.cost <= _RIVALS * found[0].cost]
        if is_alike and found[1:]:
            laps = [self._lap(one, dynamics, field) for one in found]
            # They take turns, against drift. Of those that tie, the estimates still decide.
            seconds = np.min([[lap(k) for lap in laps] for k in range(_LAPS)], axis=0)
            found = [one for one, t in zip(found, seconds, strict=True) if t < 1.08 * min(seconds)]
        self._angle, self._work = angle, -np.inf if is_alike else 0
        if same and any(one[:2] == self._engine.backend[:2] for one in found):
            return
        self._engine: Propagator = Propagator(
            found[0], dynamics.size, len(system.times), system.highest_kind, self._threads
        )
        self._dynamics, self._state = dynamics, self._engine.state
        if not system.measures_field:
            self._probes = self._engine.pack(system.probes, system.first_measured)

    def _lap(self, backend: Backend, dynamics: Dynamics, field: Array) -> Callable[[int], float]:
        """Return a function that times a backend on a few intervals, forwards and back.

        It changes the field by the number of the lap, so that no step's matrix is kept from before.
        """
        count = int(np.clip(_RACE_FOR // self._engine.backend.cost, 1, len(self._rows) - 1))
        engine = Propagator(backend, dynamics.size, count + 1, self.system.highest_kind)
        storage = full_storage(engine.state, aligned((count + 1, dynamics.width)), 0, True)
        slopes = Slopes(np.zeros((count, len(field))), np.zeros((count + 1, 0)))
        sample = field[:, (np.arange(0.5, count) * field.shape[1] / count).astype(int)]
        no_probes, no_values = engine.pack([]), np.zeros((0, 0), complex)

        def lap(k: int) -> float:
            engine.load(self.system.initial)
            steering, began = fixed(sample + 1e-9 * k * sample), time.perf_counter()
            engine.forward(no_probes, storage, steering, no_values, range(count + 1))
            engine.backward(no_probes, storage, steering, no_values, slopes, range(count + 1))
            return time.perf_counter() - began

        return lap

    def _remeasure(self, probes: list[Probe]) -> Array:
        """Return what other probes measure in the states of the last forward sweep."""
        system = self.system
        table = self._engine.pack(probes, system.first_measured)
        measured = np.zeros((len(system.times) - system.first_measured, system.columns), complex)
        for k, span in enumerate(self._segments):
            if span.stop > system.first_measured:
                if self.recomputes:
                    self._recompute_states(k, self._inputs.field)
                self._engine.remeasure(table, self._storage(span), measured, span)
        self.sweeps += self.recomputes
        return add_given(probes, measured)

    def _restore(self, field: Array) -> Measurement:
        """Return the measurement under `field`, and sweep again unless its states are stored."""
        if (last := self._stored) and (last.field is field or np.array_equal(last.field, field)):
            return last
        return self.forward(field)

    def _forward(
        self,
        steering: Steering,
        field: Array,
        history: tuple[Array, Array, Array, Slopes] | None = None,
    ) -> Measurement:
        """Sweep forwards. `field` is the user's, for which `steering` has the kernels' inputs.

        If the steering needs the costate and that was not stored, it is recomputed from `history`:
        the fields of the last forward and backward sweeps, the derivatives of J1, and the `Slopes`
        to fill.
        """
        system, self._stored = self.system, None
        measured = np.zeros((len(system.times) - system.first_measured, system.columns), complex)
        self._engine.load(system.initial)
        size, sampled = system.dynamics.size, []
        for k, span in enumerate(self._segments):
            if self.recomputes:
                psi = self._state.copy()
                if history is not None:
                    old, between, derivatives, slopes = history
                    self._recompute_states(k, old)
                    self._engine.backward(
                        self._probes, self._storage(span), fixed(between), derivatives, slopes, span
                    )
                self._state[:] = self._psi_marks[k] = psi
            self._engine.forward(self._probes, self._storage(span), steering, measured, span)
            first, end = self._sampled.searchsorted((span.start, span.stop))
            sampled.append(self._rows[self._sampled[first:end] - span.start, :size])
        self.sweeps += 3 if self.recomputes and history is not None else 1
        final, samples = self._state[:size].copy(), samples_of(np.vstack(sampled), system.dynamics)
        add_given(self._made_probes, measured)
        self._stored = Measurement(field, measured, final, (self._engine.backend[:2],), (samples,))
        return self._stored

    def _backward(
        self,
        derivatives: Array,
        field: Array,
        steering: Steering,
        with_couplings: bool = False,
        overwrite: bool = False,
    ) -> Slopes:
        """Sweep backwards over the states under the kernels' `field`, and return the `Slopes`.

        ``Slopes.exact`` is ``dJ1/dfield / (2 dt)``, of shape (intervals, controls). A *coupling* is
        the matrix element ``Im <chi|control|psi>`` at a point of the time grid. ``at_points`` has
        those `with_couplings`, as method "monotonic" needs, or if the backend needs them itself.
        With `overwrite`, the costates take the place of the stored states.
        """
        self._stored = None if overwrite else self._stored
        controls, intervals = field.shape
        couplings = controls if with_couplings or self._engine.backend.needs_couplings else 0
        slopes = Slopes(np.empty((intervals, controls)), np.empty((intervals + 1, couplings)))
        self._state[:] = 0
        for k, span in reversed(list(enumerate(self._segments))):
            if self.recomputes:
                self._chi_marks[k] = self._state
                self._recompute_states(k, field)
            storage = self._storage(span, overwrite and not self.recomputes)
            self._engine.backward(self._probes, storage, steering, derivatives, slopes, span)
        self.sweeps += 2 if self.recomputes else 1
        return slopes

    def _recompute_states(self, k: int, field: Array) -> None:
        """Recompute segment `k` from its checkpoint, and load the costate at its end."""
        span = self._segments[k]
        self._state[:] = self._psi_marks[k]
        self._engine.advance(field, self._storage(span), span)
        self._state[:] = self._chi_marks[k]

    def _storage(self, span: range, overwrite: bool = True) -> Storage:
        """Return the kernels' view of the stored states, which begin with `span`."""
        return full_storage(self._state, self._rows, span.start, overwrite)

    def _steering(self, field: Array, mixing: float, seen: Slopes) -> Steering:
        """Return the paper's rule for changing a copy of `field` during a sweep; see `Steering`."""
        if self._rules is None:
            controls = self.system.limits.controls
            gain = squeeze_rows(np.array([c.shape / c.alpha for c in controls]).T)
            reach = _LARGEST_TURN / (self.system.dynamics.control_norms * self._dt.max())
            self._rules = gain, np.column_stack([[c.bounds for c in controls], reach])
        return Steering(field.copy(), float(mixing), *self._rules, seen)
