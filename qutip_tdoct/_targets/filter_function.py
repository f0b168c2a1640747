"""The filter function of a noise under a field, and the gradient of its weighted sum.

Take a whole basis of kets psi_i that begins with the d kets psi_a of psi0, and the noise's operator
op. Then

    A_ia(t) = <psi_i(t)|op(t)|psi_a(t)>, less the mean of its diagonal on the diagonal
    B(w) = integral(exp(i w t) A(t) dt)
    F(w) = sum_ia |B_ia(w)|**2 / d

F is averaged over both signs of w, which makes it the sum of that of the cosine transform and that
of the sine transform. The integral is a quadrature over nodes inside each time interval.

`BasisAtNodes` propagates the basis, and `FilterFunction` joins it with op. It takes a long run in
segments, one at a time, so that its memory is bounded.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import linalg

from .._numerics import calculus
from .._propagation.kernels.choice import candidates
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._propagation.kernels.probes import VECTOR
from .._propagation.kernels.sweep import Slopes, full_storage
from .._propagation.propagator import Propagator, fixed
from .._propagation.system import Probe, SpanExceeded, System, widened
from .._utils import Array, aligned, machine
from .._utils.validate import midpoints, steps


class BasisAtNodes:
    """Propagates a whole basis of kets to nodes inside each time interval, and back.

    The intervals are cut at the nodes, and the usual sweeps run on the pieces. Each `field` here is
    the one that the kernels get: the coefficients of the dynamics' control matrices, of shape
    (controls, intervals). An object holds the states, so it serves one thread at a time.
    """

    def __init__(
        self, dynamics: MatrixDynamics, own: slice, system: System, nodes: Array, field: Array
    ) -> None:
        """Prepare the sweeps over the intervals `own` of the `system`'s times.

        `nodes` are fractions of an interval, from 0 to 1 inclusive. `field` serves only to choose
        the backend.
        """
        self._shares, levels, table = np.diff(nodes), dynamics.levels, dynamics.coefficients
        self._dynamics = dynamics  # Keeps its id, by which this object is remembered, in use.
        dt = np.outer(steps(system.times)[own], self._shares).ravel()
        machine.require(
            150 * len(dt) * levels**2,
            f"A sensitivity on {levels} levels, with {len(nodes)} points in each step,",
            "Use fewer levels or times, or an ensemble in its place.",
        )
        table = table if len(table) == 1 else table[own].repeat(len(self._shares), axis=0)
        whole = replace(dynamics, copies=levels, coefficients=table)
        self._span, self._shape = range(len(dt) + 1), (len(dt) + 1, levels, levels)
        backend = candidates(whole, dt, self._on_pieces(field))[0]
        self._engine = Propagator(backend, whole.size, len(dt) + 1, system.highest_kind)
        self._rows = aligned((len(dt) + 1, whole.width))
        source = Probe(VECTOR, whole.size, np.zeros((len(dt) + 1, whole.size)), np.ones(1))
        self._sources = self._engine.pack([source])
        self._picks = np.arange(0, len(dt), len(self._shares))[:, None] + np.arange(len(nodes))

    def propagate(self, field: Array, kets: Array) -> Array:
        """Propagate the rows of `kets`, and return the shape (intervals, nodes, kets, levels)."""
        engine = self._engine
        engine.load(kets.ravel())
        engine.advance(
            self._on_pieces(field), full_storage(engine.state, self._rows, 0, True), self._span
        )
        return self._rows[:, : kets.size].reshape(self._shape)[self._picks]

    def pull_back(self, field: Array, sources: Array) -> Array:
        """Sweep back, to turn ``sources = dJ/d conj(states)`` into the gradient by the field.

        The result is ``dJ/dfield / (2 dt)``, of shape (intervals, controls). `field` must be the
        one that was last propagated.
        """
        engine, parts = self._engine, len(self._shares)
        table = self._sources.values[: np.prod(self._shape)].reshape(self._shape)
        table[-1], table[:-1] = 0, sources[:, :-1].reshape(-1, *self._shape[1:])
        table[parts::parts] += sources[:, -1]
        slopes = Slopes(np.empty((len(table) - 1, len(field))), np.empty((len(table), 0)))
        engine.state[:] = 0
        storage, ones = full_storage(engine.state, self._rows, 0, False), np.ones((len(table), 1))
        engine.backward(
            self._sources, storage, fixed(self._on_pieces(field)), ones + 0j, slopes, self._span
        )
        return self._shares @ slopes.exact.reshape(-1, parts, len(field))

    def _on_pieces(self, field: Array) -> Array:
        """Return `field` with each value repeated for the pieces of its interval."""
        return field.repeat(len(self._shares), axis=1)


# The bytes of work space at a node, for each frequency and for each entry of a matrix.
_PER_FREQUENCY, _PER_ENTRY = 100, 400
_BLOCK_BYTES = 3e7  # Of work space for the frequencies, where more would save no time.


class _Segment(NamedTuple):
    """Consecutive intervals, on which the basis has been propagated."""

    own: slice  # Of the run's intervals.
    times: Array  # Their edges.
    basis: BasisAtNodes
    op: Array  # The noise's operator, of shape (intervals or 1, levels, levels).
    states: Array  # (intervals, nodes, levels, levels), with a ket in each row.
    images: Array  # The operator times the first d kets: (intervals, nodes, d, levels).
    A: Array  # Its real and imaginary parts, of shape (2 * levels * d, intervals * nodes).
    fourier: Array  # The `calculus.fourier_weights` of its times.
    phases: Array  # exp(i omega t) at its start, of shape (frequencies,).


class FilterFunction:
    """The filter function of a noise, under the field that `move_to` was last given.

    It holds the states of one segment of the run, and the basis at the start of each. So it serves
    one thread at a time. B has a row for each row of a segment's A and a column for each frequency,
    with the cosine transform as its real part and the sine transform as its imaginary part.

    Attributes
    ----------
    field
        That field, of shape (rows, intervals).
    value
        The infidelity ``weights @ F(omega)`` under it.
    memory
        The bytes of work space for a segment.
    """

    def __init__(
        self,
        system: System,
        noise: Callable[[Array], Array],
        rows: list[int],
        kets: Array,
        omega: Array,
        weights: Array,
        memory: float,
    ) -> None:
        """`kets`, of shape (d, levels), are psi0. `omega` and `weights` have the same shape.

        ``noise(field)`` is op on each interval, of shape (intervals or 1, levels, levels). It
        depends on these `rows` of the field alone.
        """
        self._noise, self._rows, self._system, self._drive = noise, rows, system, system.drive
        self._count, self._kets = len(kets), np.vstack([kets, linalg.null_space(kets.conj()).T])
        self._omega, self._weights, self.memory = omega, weights / len(kets), memory
        self._tools: dict[Hashable, Any] = {}  # See `_remembered`.
        self.field, self._dt = np.zeros(0), steps(system.times)

    def move_to(self, field: Array) -> None:
        """Propagate the basis under `field`, and work out B and the `value`."""
        self.field = np.zeros(0)  # Until all is done.
        self._drive, self._inputs = widened(self._drive, field)
        self._dynamics = cast(MatrixDynamics, (self._drive or self._system).dynamics)
        self._nodes = calculus.nodes_for(self._dynamics.largest_angle(self._dt, self._inputs.field))
        self._op, self._length = self._noise(field), self._segment_length()
        self._firsts, self._starts = range(0, len(self._dt), self._length), {0: self._kets}
        self._held: _Segment | None = None
        self._B: Any = sum(
            (one.A @ one.fourier).view(complex) * one.phases
            for one in map(self._segment, self._firsts)
        )
        self.value = float(_squares(self._B) @ self._weights)
        self.__dict__.pop("gradient", None)
        self.field = field.copy()

    @cached_property
    def gradient(self) -> Array:
        """The derivative of the `value` by each entry of the field, of shape (rows, intervals).

        It has a part through the states, and one through the noise's operator.
        """
        d, dt, levels = self._count, self._dt, len(self._kets)
        gradient, later = np.empty_like(self._inputs.field), np.zeros((levels, levels), complex)
        # The derivative by each entry of the noise's operator.
        effect = np.empty((len(dt) * bool(self._rows), levels, levels), complex)
        for one in map(self._segment, reversed(self._firsts)):
            states, flat = one.states, (len(one.states), -1, levels)
            G = one.fourier @ (self._weights * one.phases.conj() * self._B).view(float).T
            G = G.view(complex).reshape(*states.shape[:3], d)
            Y, sources = G.swapaxes(2, 3) @ states, G.conj() @ one.images
            sources[:, :, :d] += _applied(one.op, Y)
            # The evolution is unitary, so the costates of the `later` segments have constant
            # coefficients in the basis.
            sources[-1, -1] += later @ states[-1, -1]
            if one.own.start:
                later = np.tensordot(sources, states.conj(), ([0, 1, 3], [0, 1, 3]))
            gradient[:, one.own] = one.basis.pull_back(self._inputs.field[:, one.own], sources).T
            if self._rows:
                kets = states[:, :, :d].reshape(flat)
                effect[one.own] = 2 * Y.conj().reshape(flat).swapaxes(1, 2) @ kets
        gradient *= 2 * dt
        if self._drive is not None:
            try:
                gradient = self._drive.pull_back(self.field, self._inputs, gradient, np.zeros(0))
            except SpanExceeded as exceeded:
                self._drive = exceeded.wider
                self.move_to(self.field)
                return self.gradient

        def value(field: Array) -> Array:
            return (effect * self._noise(field)).real.sum(axis=(1, 2))

        for j in self._rows:  # The operator of the noise itself changes with these.
            terms = (effect * self._op).real.reshape(len(dt), -1)
            limits, times = self._system.limits, midpoints(self._system.times)
            gradient[j] += limits.derivative_by_row(j, self.field, value, terms, "the noise", times)
        return gradient

    def at(self, omega: Array) -> Array:
        """Return F at any angular frequencies, in the shape of `omega`."""
        if omega is self._omega:
            return _squares(self._B) / self._count
        size = _PER_FREQUENCY * len(omega) * self._length * len(self._nodes)
        count = min(math.ceil(size / min(self.memory, _BLOCK_BYTES)), len(omega))
        B = sum(
            np.hstack(
                [
                    one.A @ calculus.fourier_weights(one.times, self._nodes, block)
                    for block in np.array_split(omega, count)
                ]
            ).view(complex)
            * np.exp(1j * omega * (one.times[0] - self._system.times[0]))
            for one in map(self._segment, self._firsts)
        )
        return _squares(B) / self._count

    def course(self) -> Array:
        """Return what the `value` would be if the run ended at each time, of shape (times,)."""
        count = len(self._nodes)
        B, out = np.zeros_like(self._B), [0.0]
        for one in map(self._segment, self._firsts):
            for own in (slice(k, k + count) for k in range(0, len(one.fourier), count)):
                B += (one.A[:, own] @ one.fourier[own]).view(complex) * one.phases
                out.append(float(_squares(B) @ self._weights))
        return np.array(out)

    def _segment_length(self) -> int:
        """Return how many intervals a segment has: all that fit into the `memory`.

        Equal steps let all segments share their Fourier weights, so there those stay small in any
        case. With fewer than the root of all intervals, the starts would outweigh a segment.
        """
        waves, nodes = _PER_FREQUENCY * len(self._omega), len(self._nodes)
        most = min(
            self.memory / (nodes * (waves + _PER_ENTRY * self._kets.size)),
            np.inf if np.ptp(self._dt) else _BLOCK_BYTES / (nodes * waves),
        )
        return int(min(max(most, math.sqrt(len(self._dt) / nodes), 1), len(self._dt)))

    def _segment(self, first: int) -> _Segment:
        """Return the segment from the interval `first` on. Those before must have been visited."""
        if self._held and self._held.own.start == first:
            return self._held
        own, system, dynamics = slice(first, first + self._length), self._system, self._dynamics
        times, field = system.times[first : own.stop + 1], self._inputs.field[:, own]
        self._held, nodes, d = None, self._nodes, self._count
        rule = len(nodes), self._dt[own].tobytes()
        basis = self._remembered(
            (rule, id(dynamics), first * (len(dynamics.coefficients) > 1)),
            lambda: BasisAtNodes(dynamics, own, system, nodes, field),
        )
        fourier = self._remembered(
            rule, lambda: calculus.fourier_weights(times, nodes, self._omega)
        )
        states = basis.propagate(field, self._starts[first])
        self._starts[own.stop] = states[-1, -1].copy()
        op = self._op if len(self._op) == 1 else self._op[own]
        A = states.conj() @ (images := _applied(op, states[:, :, :d])).swapaxes(2, 3)
        diagonal = np.einsum("nqaa->nqa", A[:, :, :d])
        diagonal -= diagonal.mean(axis=2, keepdims=True)
        A = A.reshape(-1, A[0, 0].size).view(float).T
        phases = np.exp(1j * self._omega * (times[0] - system.times[0]))
        self._held = _Segment(own, times, basis, op, states, images, A, fourier, phases)
        return self._held

    def _remembered(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return ``make()``, unless its result for this `key` is among the last four.

        These are the bases and the Fourier weights of two quadratures, since a search may go back
        and forth between them; or of a whole segment and of the shorter one at the end.
        """
        tool = self._tools.pop(key) if key in self._tools else make()
        self._tools = dict([*self._tools.items()][-3:]) | {key: tool}
        return tool


def _applied(op: Array, kets: Array) -> Array:
    """Apply each interval's `op` to `kets`, of shape (intervals, nodes, kets, levels)."""
    return (kets.reshape(len(kets), -1, kets.shape[3]) @ op.swapaxes(1, 2)).reshape(kets.shape)


def _squares(B: Any) -> Array:
    """Return the sum of ``|B|**2`` over the rows of B, of shape (frequencies,)."""
    return np.einsum("ij,ij->j", B.conj(), B).real
