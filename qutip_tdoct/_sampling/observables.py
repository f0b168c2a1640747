"""From sampled kets and operators to the probes that measure them, and from there to real values.

A `Probe` makes the kernels measure an overlap ``<phi|psi>`` or an expectation value ``<psi|A|psi>``
at each time. An `Observable` joins the probes of one ket or operator with the way from their
measured values to a population or an expectation value, and with its derivative. Targets are built
from observables, and so are the `Expectations` of the argument `e_ops`.
"""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo, expect

from .._grid.data import LARGEST_MATRIX, as_grid_data, embeddings_of, is_product
from .._grid.gaussian import gaussian_probes, operator_probes
from .._grid.mesh import Embedding, common_embedding
from .._propagation.kernels.probes import DIAGONAL, VECTOR
from .._propagation.system import Probe, column_count, in_columns, matrix_probe, named_probe
from .._utils import Args, Array, EOpsLike, describe, machine, qobjs, validate
from .._utils.functions import UserFunction, Values, call
from .._utils.qobjs import as_matrix
from .._utils.signals import keywords_for, takes_any
from .sampled import Sampled, scale, skew_part, span
from .states import Layout, outer_blocks
from .varying import Varying, read_varying, read_with_names

# How the value of an `Observable` follows from what its probes measure.
SQUARED = "squared"  # |<phi|psi>|**2
QUADRATIC = "quadratic"  # <psi|A|psi>
LINEAR = "linear"  # Re <a|rho>, or Re <a|psi>

_FEW_LEVELS = 3  # Internal levels, of which no grid has so few.
_ONE = np.ones(1)

Vectors = list[tuple[Array, Array]]  # Arrays of shape ([points,] kets, levels), with coefficients.


@dataclass(frozen=True)
class Observable:
    """A real value for each state of psi0 at each time, and the probes that measure it.

    In its methods, `measured` is what those probes have measured, of shape (times, width).
    """

    sampled: Sampled
    layout: Layout
    probes: list[Probe]
    form: str  # `SQUARED`, `QUADRATIC` or `LINEAR`.

    @cached_property
    def width(self) -> int:
        """The columns that the probes fill: one for each state, or several for a density matrix."""
        return column_count(self.probes)

    @property
    def scale(self) -> float:
        """An upper bound on the magnitude of the value."""
        return self._norm * (2 * self.layout.deviation or 1.0)

    @property
    def span(self) -> tuple[float, float]:
        """Strict bounds (low, high) on the value, under any field."""
        if not (is_ket := self.sampled.zero.isket) and self.sampled.named:
            return -np.inf, np.inf
        low, high = (0.0, 1.0) if is_ket else span(self.sampled, self._norm)
        reach = self.layout.deviation * (max(high, 0) - min(low, 0))
        return (-reach, reach) if self.layout.deviation else (low, high)

    @cached_property
    def _norm(self) -> float:
        """A bound on the norm of the operator; 1 for a ket or a bra."""
        return scale(self.sampled) if self.sampled.zero.isoper else 1.0

    def values(self, measured: Array) -> Array:
        """Return the value for each time and state, of shape (times, states)."""
        values = measured.real**2 + measured.imag**2 if self.form == SQUARED else measured.real
        return values if self.width == self.layout.states else values.sum(axis=1, keepdims=True)

    def mean(self, measured: Array) -> Array:
        """Return the mean of the `values` over the states, of shape (times,)."""
        values = measured.real**2 + measured.imag**2 if self.form == SQUARED else measured.real
        return values[:, 0] if self.width == 1 else values.sum(axis=1) / self.layout.states

    def derivatives(self, measured: Array, by_values: Array) -> Array:
        """Apply the chain rule: turn dJ by the `values`, or by their `mean`, into dJ by `measured`.

        `by_values` has the shape of either. For an overlap z the result is ``dJ/d conj(z)``, and
        for an operator's expectation value ``dJ/dz``.
        """
        if by_values.ndim == 1:
            states = self.layout.states
            by_values = (by_values if states == 1 else by_values / states)[:, None]
        if self.form == SQUARED:
            return by_values * measured
        return np.broadcast_to(by_values / 2 if self.form == LINEAR else by_values, measured.shape)


def following_names(make: Callable[[Sampled], list[Probe]], sampled: Sampled) -> list[Probe]:
    """Return ``make(sampled)``; or if it takes names, a probe that does so anew for each field."""
    probes, named = make(sampled), sampled.named
    if named is None:
        return probes
    return [named_probe(sampled.names, lambda values: make(named(values)), column_count(probes))]


def expectation(sampled: Sampled, layout: Layout) -> Observable:
    """Return the observable of a ket's population, or of an operator's expectation value."""
    form = LINEAR if layout.mixed else SQUARED if sampled.zero.isket else QUADRATIC
    return Observable(sampled, layout, following_names(partial(_probes, layout), sampled), form)


def complex_parts(sampled: Sampled, layout: Layout) -> list[Observable]:
    """Return the real and the imaginary part of ``<psi|op|psi>``, or of ``<bra|psi>``."""
    if sampled.zero.isbra:
        amplitudes = (following_names(partial(_amplitude, layout, c), sampled) for c in (1, 1j))
        return [Observable(sampled, layout, probes, LINEAR) for probes in amplitudes]
    return [expectation(_hermitian_part(k, sampled), layout) for k in (0, 1)]


def _hermitian_part(k: int, op: Sampled) -> Sampled:
    """Return ``op.hermitian_parts()[k]``, which follows the optimised names as `op` does."""
    named = op.named
    anew = named and (lambda values: _hermitian_part(k, named(values)))
    return replace(op.hermitian_parts()[k], names=op.names, named=anew)


def _probes(layout: Layout, sampled: Sampled) -> list[Probe]:
    """Return the probes of a ket's population or an operator's expectation value in each state."""
    if sampled.zero.isket:
        kets = [(part.full().T, c) for part, c in sampled.terms]
        kets += [] if sampled.table is None else [(sampled.table[:, None], _ONE)]
        return in_each_state(overlap(kets, kets if layout.mixed else None), layout)
    if layout.mixed:  # Tr(c op rho) is the overlap with the stacked adjoint of c op.
        terms = sampled.without_table().terms or [(sampled.zero, _ONE)]
        traces = [
            Probe(VECTOR, layout.block, op.full().conj().ravel(), c.conj()) for op, c in terms
        ]
        return in_each_state(traces, layout)
    probes = in_each_state(_operator(sampled), layout)
    # The sweep itself can add up the roots of a density matrix.
    return probes if layout.roots is None else [replace(probe, column=0) for probe in probes]


def _amplitude(layout: Layout, phase: complex, bra: Sampled) -> list[Probe]:
    """Return the probes of ``<bra|psi> / phase`` in each state."""
    kets = [(part.full().conj(), phase * c.conj()) for part, c in bra.terms]
    return in_each_state(overlap(kets), layout)


def in_each_state(probes: list[Probe], layout: Layout) -> list[Probe]:
    """Repeat the probes of one block for each of ``layout.starts``, with a column for each."""
    return [probe.moved(start, k) for k, start in enumerate(layout.starts) for probe in probes]


def overlap(left: Vectors, right: Vectors | None = None) -> list[Probe]:
    """Return probes whose sum measures ``<left|psi>``, or with `right` ``<left|rho|right>``."""
    if right is None:
        kets = [(v.reshape(*v.shape[:-2], -1), c) for v, c in _merged(left, False)]
    else:
        pairs = product(_merged(left, True), _merged(right, True))
        kets = [(outer_blocks(u, v), f * g.conj()) for (u, f), (v, g) in pairs]
    return [Probe(VECTOR, v.shape[-1], v, c) for v, c in kets]


def _merged(vectors: Vectors, mixed: bool) -> Vectors:
    """Add the vectors up if that takes no more room, or if `mixed` they would make many pairs."""
    count, size = len(vectors), math.prod(vectors[0][0].shape[-2:])
    many = count > 4 or any(v.ndim == 3 for v, _ in vectors)
    if not (many if mixed else size <= count):
        return vectors
    whole = np.asarray(sum(c[:, None, None] * v for v, c in vectors))
    machine.require(
        32 * len(whole) * size ** (1 + mixed),
        "A target ket that moves through many levels",
        "Give it as a sum of at most four fixed kets with coefficients.",
    )
    return [(whole[0] if len(whole) == 1 else whole, _ONE)]


def _operator(sampled: Sampled) -> list[Probe]:
    """Return probes whose sum is ``<psi|sampled|psi>``, of the cheapest kind for each term."""
    size = sampled.zero.shape[0]
    probes = [probe for gaussian in sampled.gaussians for probe in gaussian_probes(gaussian)]
    if sampled.table is not None:
        probes.append(Probe(DIAGONAL, size, sampled.table, _ONE))
    for part, c in sampled.terms:
        split = part.data if is_product(part.data) else as_grid_data(part.data)
        # Another factor of the space may be a grid too, and a sweep has transforms of one shape.
        has_others = any(one.levels > _FEW_LEVELS for one in embeddings_of(part.data))
        if split is None or (is_product(split) and has_others and size <= LARGEST_MATRIX):
            probes.append(matrix_probe(as_matrix(part.data), c))
        else:
            probes += operator_probes(split, c)
    return probes or [Probe(DIAGONAL, size, np.zeros(size), _ONE)]


class Expectations:
    """The argument `e_ops`, checked before a run and evaluated after it.

    Operators become probes for one compiled sweep. Functions ``f(t, state)`` get each state as a
    Qobj.
    """

    def __init__(
        self,
        e_ops: EOpsLike | None,
        layout: Layout,
        embedding: Embedding | None,
        tlist: Array,
        args: Args,
        names: Args,
    ) -> None:
        """`names` are the optimised ones, with values near their guesses."""
        self._names, self._args = names, {k: x for k, x in args.items() if k not in names}
        self.given: dict[Any, Any] = (
            dict(e_ops) if isinstance(e_ops, dict) else dict(enumerate(validate.listed(e_ops)))
        )
        self._layout, self._tlist = layout, tlist  # Arrays refer to `tlist`, also on finer times.
        self._sources: dict[Any, Varying] = {}
        self._functions: dict[Any, UserFunction] = {}
        self._taken: dict[Any, list[str]] = {}  # The optimised names that each e_op takes.
        for key, op in self.given.items():
            name = f"e_ops[{key!r}]"
            if isinstance(op, Qobj | QobjEvo | list):
                # As in QuTiP, a QobjEvo keeps its own args, but for the optimised ones.
                own = self._args if isinstance(op, list) else {}
                source = read_with_names(partial(read_varying, op, name, tlist), own, names, tlist)
                common_embedding(embedding, *source.embeddings, what=f"{name} and H")
                qobjs.qobj(source.zero, name, "oper", layout.space)
                self._sources[key] = source
                self._taken[key] = [taken for term in source.named for taken in term.names]
            elif callable(op):
                self._add_function(key, UserFunction(op, name, is_e_op=True))
            else:
                raise TypeError(
                    f"{name} must be an operator or a function f(t, state), but is {describe(op)}."
                )
        self._sample(tlist)

    def on(self, times: Array) -> "Expectations":
        """Return the same e_ops for a run on finer `times`."""
        out = copy.copy(self)
        out._sample(times)
        return out

    def available(self, values: Values) -> dict[Any, Any]:
        """Return the e_ops in forms that QuTiP takes, given the names' `values` at the points."""
        return {
            key: partial(self._for_qutip, key, values.only(self._taken[key]))
            if self._taken[key] or isinstance(op, list)
            else op
            for key, op in self.given.items()
        }

    def evaluate(
        self, read: Callable[[list[Probe]], Array], states: Iterable[Any], values: Values
    ) -> dict[Any, Any]:
        """Return the values of each e_op over time; for a list of kets, with a row for each.

        `read` returns what some probes measure, and `states` yields the state at each time.
        """
        out: dict[Any, Any] = {key: [[] for _ in self._layout.given] for key in self.given}
        measured = read(self.probes) if self.probes else np.zeros((0, 0))
        for key, columns, real in zip(self._sources, self._columns, self._are_real, strict=True):
            own = measured[:, columns]
            if real and self._taken[key]:  # It was Hermitian at the guess.
                real = abs(own.imag).max() <= 1e-10 * abs(own).max() + 1e-14
            out[key] = (own.real if real else own).T.copy()
        for n, state in enumerate(states if self._functions else ()):
            for key, (k, one) in product(self._functions, enumerate(validate.listed(state))):
                out[key][k].append(self._call(key, float(self._times[n]), one, values.at(n)))
        return {key: rows if self._layout.listed else rows[0] for key, rows in out.items()}

    def _sample(self, times: Array) -> None:
        """Make the `probes` of the operators on these times, with a column for each state."""
        ops = [one.sample(times, self._names, gaussians=True) for one in self._sources.values()]
        groups = [expectation(op, self._layout).probes for op in ops]
        self.probes, self._columns = in_columns(groups)
        self._times, self._are_real = times, [not skew_part(op, "e_ops").any() for op in ops]

    def _add_function(self, key: Any, function: UserFunction) -> None:
        """Try an e_op ``f(t, state, **names)`` on psi0, and give it an example for its checksum."""
        f, layout, initial = function.function, self._layout, self._layout.initial()
        taken = {} if takes_any(f) else keywords_for(f, self._names, 2)
        self._functions[key], self._taken[key] = function, list(taken)
        for state in validate.listed(layout.state(initial)):
            self._call(key, self._tlist[0], state, self._names)
        # In psi0 the value may be 0 whatever its variables are; in a generic state hardly.
        generic = initial + np.sin(np.arange(1, initial.size + 1) ** 2) / initial.size**0.5
        t, state = float(self._tlist[len(self._tlist) // 3]), layout.state(generic)
        function.examples = [((t, validate.listed(state)[0]), taken)]

    def _call(self, key: Any, t: float, state: Qobj, names: Args) -> Any:
        """Return the value in one state of an e_op that is a function."""
        function, taken = self._functions[key], {name: names[name] for name in self._taken[key]}
        return call(lambda t: function(t, state, **taken), function.name, t)

    def _for_qutip(self, key: Any, values: Values, t: float, state: Qobj) -> Any:
        """Evaluate an e_op at any time `t`, with the names' `values` at the nearest point."""
        op, names = self.given[key], values.at(abs(self._times - t).argmin())
        if key in self._functions:
            return op(t, state, **names)
        args = self._args | names if isinstance(op, list) else names
        sampled = read_varying(op, "e_ops", self._tlist, args).sample(np.array([t]))
        value = sum(c[0] * expect(part, state) for part, c in sampled.without_table().terms)
        return np.real_if_close(value)[()]
