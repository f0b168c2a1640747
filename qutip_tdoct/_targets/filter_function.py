"""The filter function of a noise under a field, and the gradient of its weighted sum.

Take a whole basis of kets psi_i that begins with the d kets psi_a of psi0, and the noise's operator
op. Then

    A_ia(t) = <psi_i(t)|op(t)|psi_a(t)>, less the mean of its diagonal on the diagonal
    B(w) = integral(exp(i w t) A(t) dt)
    F(w) = sum_ia |B_ia(w)|**2 / d

F is averaged over both signs of w, which makes it the sum of that of the cosine transform and that
of the sine transform. The integral is a quadrature over nodes inside each time interval.

`BasisAtNodes` propagates the basis, a `Noise` gives op, and `FilterFunction` joins the two.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj
from scipy import linalg

from .._controls.control import Control
from .._controls.limits import Limits
from .._numerics import calculus
from .._propagation.kernels.choice import candidates
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._propagation.kernels.probes import VECTOR
from .._propagation.kernels.sweep import Slopes, full_storage
from .._propagation.propagator import Propagator, fixed
from .._propagation.system import Probe, SpanExceeded, System, values_of, widened
from .._sampling.named_terms import CoefficientTerm, NamedTerm
from .._utils import Array, aligned, machine
from .._utils.matrices import full
from .._utils.validate import midpoints, steps


class BasisAtNodes:
    """Propagates a whole basis of kets to nodes inside each time interval, and back.

    The intervals are cut at the nodes, and the usual sweeps run on the pieces. Each `field` here is
    the one that the kernels get: the coefficients of the dynamics' control matrices, of shape
    (controls, intervals). An object holds the states, so it serves one thread at a time.
    """

    def __init__(
        self, dynamics: MatrixDynamics, times: Array, nodes: Array, field: Array, operators: bool
    ) -> None:
        """Prepare the sweeps. `nodes` are fractions of an interval, from 0 to 1 inclusive.

        `field` serves only to choose the backend, and `operators` is `System.reads_operators`.
        """
        self._shares, levels, table = np.diff(nodes), dynamics.levels, dynamics.coefficients
        dt = np.outer(steps(times), self._shares).ravel()
        machine.require(
            150 * len(dt) * levels**2,
            f"A sensitivity on {levels} levels, with {len(nodes)} points in each step,",
            "Use fewer levels or times, or an ensemble in its place.",
        )
        table = table if len(table) == 1 else table.repeat(len(self._shares), axis=0)
        whole = replace(dynamics, copies=levels, coefficients=table)
        self._span, self._shape = range(len(dt) + 1), (len(dt) + 1, levels, levels)
        backend = candidates(whole, dt, self._on_pieces(field))[0]
        self._engine = Propagator(backend, whole.size, len(dt) + 1, operators)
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


_STEP = 2e-4  # The share of a named field over which its effect on H is differenced.


@dataclass(frozen=True)
class OperatorNoise:
    """A noise on an operator of the user's, which is held at each interval's midpoint, as H is."""

    fixed: Array  # (intervals or 1, levels, levels): the part that takes no names.
    terms: list[NamedTerm]
    system: System

    @property
    def rows(self) -> list[int]:
        """The rows of the field on which the operator depends."""
        names = frozenset[str]().union(*(term.names for term in self.terms))
        return [j for j, one in enumerate(self.system.limits.controls) if one.name in names]

    def __call__(self, field: Array) -> Array:
        """Return the operator under `field`, of shape (intervals or 1, levels, levels)."""
        out = self.fixed
        for term in self.terms:
            keys, rows = term.entries(
                midpoints(self.system.times), values_of(self.system.limits, field)
            )
            if isinstance(term, CoefficientTerm):
                out = out + rows[:, :, None] * term.like.full()
            else:
                flat = np.zeros((len(rows), self.fixed[0].size), complex)
                flat[:, keys] = rows
                out = out + flat.reshape(-1, *self.fixed.shape[1:])
        return out


@dataclass(frozen=True)
class FieldNoise:
    """A noise that is one relative error in the `scaled` fields u: its operator is sum(u dH/du)."""

    scaled: list[int]
    system: System

    @property
    def rows(self) -> list[int]:
        """The rows of the field on which the operator depends."""
        controls = self.system.limits.controls
        if all(controls[j].name is None for j in self.scaled):
            return self.scaled
        return [j for j, one in enumerate(controls) if one.name or j in self.scaled]

    def __call__(self, field: Array) -> Array:
        """Return the operator under `field`, of shape (intervals, levels, levels).

        It is exact for linear controls, and a one-sided difference of second order for names.
        """
        if all(self.system.limits.controls[j].name is None for j in self.scaled):
            return self._controls(field, 1) - self._controls(field, 0)
        # The differences go towards 0, which keeps them inside most bounds.
        first, second, third = (self._controls(field, 1 - k * _STEP) for k in range(3))
        return (3 * first - 4 * second + third) / (2 * _STEP)

    def _controls(self, field: Array, factor: float) -> Array:
        """Return H's controlled part on each interval, with the `scaled` rows times `factor`."""
        field = field.copy()
        field[self.scaled] *= factor
        dynamics, inputs = self.system.under(field)
        matrices: Any = dynamics.controls
        return np.tensordot(inputs.field.T, list(map(full, matrices)), 1)


Noise = OperatorNoise | FieldNoise


def row_of_control(control: Control, limits: Limits, operators: list[Qobj], name: str) -> int:
    """Return the row of the field that belongs to `control`, found by its operator or its name.

    `operators` are those of the problem's linear controls. `name` is the term's, for the error.
    """
    fields, linear = limits.controls[: limits.fields], iter(operators)
    ops = [one.name or next(linear) for one in fields]
    rows = [j for j, op in enumerate(ops) if _is_same(op, control.op)]
    if len(rows) > 1:
        rows = [j for j in rows if fields[j].label == control.label] or rows
    if len(rows) != 1:
        raise ValueError(
            f"The Control in the sensitivity of {name} must be one of the problem's controls, but "
            f"has the operator or name of {len(rows)} of them."
            + " Give each its own label."
            * bool(rows)
        )
    return rows[0]


def _is_same(a: Qobj | str, b: Qobj | str) -> bool:
    """Tell whether two controls' operators, or names, are equal."""
    if isinstance(a, str) or isinstance(b, str):
        return isinstance(a, str) and isinstance(b, str) and a == b
    return np.array_equal(a.full(), b.full())


class FilterFunction:
    """The filter function of a `noise`, under the field that `move_to` was last given.

    It holds the states under that field, so it serves one thread at a time.

    Attributes
    ----------
    field
        That field, of shape (rows, intervals).
    value
        The infidelity ``weights @ F(omega)`` under it.
    """

    def __init__(self, noise: Noise, kets: Array, omega: Array, weights: Array) -> None:
        """`kets`, of shape (d, levels), are psi0. `omega` and `weights` have the same shape."""
        self._noise, self._system, self._drive = noise, noise.system, noise.system.drive
        self._count, self._kets = len(kets), np.vstack([kets, linalg.null_space(kets.conj()).T])
        self._omega, self._weights = omega, np.tile(weights, 2) / len(kets)
        self._rules: dict[int, tuple[Any, BasisAtNodes, Array]] = {}  # By their number of nodes.
        self.field = np.zeros(0)

    def move_to(self, field: Array) -> None:
        """Propagate the basis under `field`, and work out A, B and the `value`."""
        self.field = np.zeros(0)  # Until all is done.
        self._drive, self._inputs = widened(self._drive, field)
        self._choose_rule((self._drive or self._system).dynamics, self._inputs.field)
        self._op, d = self._noise(field), self._count
        self._states = states = self._basis.propagate(self._inputs.field, self._kets)
        self._images = self._applied(states[:, :, :d])
        A = states.conj() @ self._images.swapaxes(2, 3)
        diagonal = np.einsum("nqaa->nqa", A[:, :, :d])
        diagonal -= diagonal.mean(axis=2, keepdims=True)
        self._A = A.reshape(-1, A[0, 0].size).view(float)
        self._B = self._fourier @ self._A
        self.value = float(self._weights @ (self._B**2).sum(axis=1))
        self.__dict__.pop("gradient", None)
        self.field = field.copy()

    @cached_property
    def gradient(self) -> Array:
        """The derivative of the `value` by each entry of the field, of shape (rows, intervals).

        It has a part through the states, and one through the noise's operator.
        """
        states, d, dt = self._states, self._count, steps(self._system.times)
        G = (self._fourier.T @ (self._weights[:, None] * self._B)).view(complex)
        G = G.reshape(*states.shape[:3], d)
        Y, sources = G.swapaxes(2, 3) @ states, G.conj() @ self._images
        sources[:, :, :d] += self._applied(Y)
        gradient = 2 * dt * self._basis.pull_back(self._inputs.field, sources).T
        if self._drive is not None:
            try:
                gradient = self._drive.pull_back(self.field, self._inputs, gradient, np.zeros(0))
            except SpanExceeded as exceeded:
                self._drive = exceeded.wider
                self.move_to(self.field)
                return self.gradient
        flat, times = (len(dt), -1, states.shape[3]), midpoints(self._system.times)
        for j in self._noise.rows:  # The operator of the noise itself changes with these.
            effect = 2 * Y.conj().reshape(flat).swapaxes(1, 2) @ states[:, :, :d].reshape(flat)

            def value(field: Array, effect: Array = effect) -> Array:
                return (effect * self._noise(field)).real.sum(axis=(1, 2))

            terms = (effect * self._op).real.reshape(len(dt), -1)
            limits = self._system.limits
            gradient[j] += limits.derivative_by_row(j, self.field, value, terms, "the noise", times)
        return gradient

    def at(self, omega: Array) -> Array:
        """Return F at any angular frequencies, in the shape of `omega`."""
        B = self._B if omega is self._omega else self._fourier_weights(omega) @ self._A
        return (B**2).sum(axis=1).reshape(2, -1).sum(axis=0) / self._count

    def course(self) -> Array:
        """Return what the `value` would be if the run ended at each time, of shape (times,)."""
        count = len(self._nodes)
        B, out = np.zeros_like(self._B), [0.0]
        for own in (slice(k, k + count) for k in range(0, len(self._A), count)):
            B += self._fourier[:, own] @ self._A[own]
            out.append(self._weights @ (B**2).sum(axis=1))
        return np.array(out)

    def _applied(self, kets: Array) -> Array:
        """Apply the noise's operator to `kets`, of shape (intervals, nodes, kets, levels)."""
        flat = kets.reshape(len(kets), -1, kets.shape[3])
        return (flat @ self._op.swapaxes(1, 2)).reshape(kets.shape)

    def _choose_rule(self, dynamics: Any, field: Array) -> None:
        """Take a quadrature with enough nodes for the largest angle that a step turns by.

        The last two rules are remembered, since a search may go back and forth between them.
        """
        system = self._system
        self._nodes = nodes = calculus.nodes_for(dynamics.largest_angle(steps(system.times), field))
        if (rule := self._rules.pop(len(nodes), None)) is None or rule[0] is not dynamics:
            basis = BasisAtNodes(dynamics, system.times, nodes, field, system.reads_operators)
            rule = dynamics, basis, self._fourier_weights(self._omega)
        self._rules = dict([*self._rules.items()][-1:]) | {len(nodes): rule}
        _, self._basis, self._fourier = rule

    def _fourier_weights(self, omega: Array) -> Array:
        """Return the matrix that turns values at all nodes into cosine and sine transforms.

        Its shape is (2 * frequencies, intervals * nodes).
        """
        times = self._system.times
        machine.require(
            64 * len(omega) * len(times) * len(self._nodes),
            f"A sensitivity at {len(omega)} frequencies and {len(times)} times",
            "Use fewer of either.",
        )
        return calculus.fourier_weights(times, self._nodes, omega)
