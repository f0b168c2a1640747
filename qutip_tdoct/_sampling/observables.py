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
from typing import Any, TypeVar

import numpy as np
from qutip import Qobj, QobjEvo, expect

from .._grid.data import LARGEST_MATRIX, as_grid_data, embeddings_of, is_product
from .._grid.gaussian import gaussian_probes, operator_probes
from .._grid.mesh import Embedding, common_embedding
from .._numerics.compiled.blas import weighted_power
from .._propagation.kernels.probes import DIAGONAL, VECTOR
from .._propagation.system import Probe, column_count, given_probe, matrix_probe, named_probe
from .._utils import Args, Array, EOpsLike, describe, machine, qobjs, validate
from .._utils.functions import UserFunction, Values, call
from .._utils.qobjs import as_matrix
from .._utils.signals import Signal, keywords_for, takes_any
from .named_terms import NamedOperand
from .sampled import Sampled, scale, skew_part, span
from .states import Layout, outer_blocks
from .varying import Varying, read_varying, read_with_names

# How the value of an `Observable` follows from what its probes measure.
SQUARED = "squared"  # |<phi|psi>|**2
QUADRATIC = "quadratic"  # <psi|A|psi>
LINEAR = "linear"  # Re <a|rho>, or Re <a|psi>

_FEW_LEVELS = 3  # Internal levels, of which no grid has so few.
_ONE = np.ones(1)

T = TypeVar("T")

Vectors = list[tuple[Array, Array]]  # Arrays of shape ([points,] kets, levels), with coefficients.


@dataclass(frozen=True)
class Observable:
    """A real value for each state of psi0 at each time, and the probes that measure it.

    In its methods, `measured` is what those probes have measured, of shape (times, width).
    """

    sampled: Sampled
    probes: list[Probe]
    form: str
    width: int  # The columns that the probes fill: one for each state, or all for one.
    states: int
    deviation: float = 0.0  # `Layout.deviation`, which scales the values of a traceless psi0.

    @property
    def is_population(self) -> bool:
        """Whether the value is ``|<phi|psi>|**2``, and so never negative."""
        return self.form == SQUARED

    @cached_property
    def scale(self) -> float:
        """An upper bound on the magnitude of the value."""
        return self._norm * (2 * self.deviation or 1.0)

    @property
    def span(self) -> tuple[float, float]:
        """Strict bounds (low, high) on the value, under any field."""
        if not (is_ket := self.sampled.zero.isket) and self.sampled.named:
            return -np.inf, np.inf
        low, high = (0.0, 1.0) if is_ket else span(self.sampled, self._norm)
        reach = self.deviation * (max(high, 0) - min(low, 0))
        return (-reach, reach) if self.deviation else (low, high)

    @cached_property
    def _norm(self) -> float:
        """A bound on the norm of the operator; 1 for the projector onto a ket."""
        return 1.0 if self.sampled.zero.isket else scale(self.sampled)

    def values(self, measured: Array) -> Array:
        """Return the value for each time and state, of shape (times, states)."""
        values = measured.real**2 + measured.imag**2 if self.form == SQUARED else measured.real
        return values if self.width == self.states else values.sum(axis=1, keepdims=True)

    def derivatives(self, measured: Array, by_values: Array) -> Array:
        """Apply the chain rule: turn dJ by the `values` into dJ by the measured values.

        For an overlap z that is ``dJ/d conj(z)``, and for an operator's expectation value
        ``dJ/dz``.
        """
        if self.form == SQUARED:
            return by_values * measured
        return np.broadcast_to(by_values / 2 if self.form == LINEAR else by_values, measured.shape)

    def mean(self, measured: Array) -> Array:
        """Return the mean of the `values` over the states, of shape (times,)."""
        values = measured.real**2 + measured.imag**2 if self.form == SQUARED else measured.real
        return values[:, 0] if self.width == self.states == 1 else values.sum(axis=1) / self.states

    def mean_derivatives(self, measured: Array, by_values: Array) -> Array:
        """Return the `derivatives`, given dJ by the `mean`, of shape (times,)."""
        return self.derivatives(
            measured, (by_values if self.states == 1 else by_values / self.states)[:, None]
        )

    def total(self, measured: Array, weights: Array) -> float:
        """Return ``weights @ mean(measured)``, for a population in one pass."""
        if self.form != SQUARED or len(weights) == 1:
            return (weights * self.mean(measured)).sum()
        sums = [weighted_power(weights, np.ascontiguousarray(z)) for z in measured.T]
        return sum(sums) / self.states


def remade(make: Callable[[Sampled], T], sampled: Sampled) -> T:
    """Return ``make(sampled)``, which has `probes`. With names, those are remade for each field."""
    made: Any = make(sampled)
    if (named := sampled.named) is None:
        return made
    probes = partial(_remade_probes, make, named)
    return replace(made, probes=[named_probe(named.names, probes, column_count(made.probes))])


def _remade_probes(
    make: Callable[[Sampled], Any], named: NamedOperand, values: Values
) -> list[Probe]:
    """Return the probes of a ket or an operator at these `values` of the names that it takes."""
    return make(named(values)).probes


def signal_probe(signal: Signal, near: Args, times: Array) -> Probe | None:
    """Return a probe whose measured value is a real signal; None if it takes no name in `near`."""
    if not (names := frozenset(signal.names_used(near, times))):
        return None
    return named_probe(names, partial(_signal_probes, signal.held.live(names), names, times))


def _signal_probes(
    f: UserFunction, names: frozenset[str], times: Array, values: Values
) -> list[Probe]:
    """Return the probe that gives ``f(t, **names)`` at these `values` of the names."""
    return [given_probe(validate.real(f.over_time(times, values.only(names)), f.name))]


def name_probe(name: str, index: int) -> Probe:
    """Return a probe whose measured value is an optimised name, or that entry of an array."""
    return named_probe(frozenset([name]), partial(_name_probes, name, index))


def _name_probes(name: str, index: int, values: Values) -> list[Probe]:
    """Return the probe that gives the field `name`, or one number of the parameter."""
    own = values.fields.get(name)
    return [given_probe(np.ravel(values.constants[name])[[index]] if own is None else own)]


def expectation(sampled: Sampled, layout: Layout) -> Observable:
    """Return the observable of a ket's population, or of an operator's expectation value."""
    return remade(partial(_expectation, layout), sampled)


def amplitude(ket: Sampled, layout: Layout, part: complex) -> Observable:
    """Return the observable of the real (`part` 1) or imaginary (1j) part of ``<ket|psi>``."""
    return remade(partial(_amplitude, layout, part), ket)


def _expectation(layout: Layout, sampled: Sampled) -> Observable:
    """Return the `expectation` of a ket or an operator, with any names at their present values."""
    if sampled.zero.isket:
        kets = vectors_of(sampled)
        probes = overlap(kets, kets) if layout.mixed else overlap(kets)
        form = LINEAR if layout.mixed else SQUARED
    elif layout.mixed:
        terms = sampled.without_table().terms or [(sampled.zero, _ONE)]
        probes, form = [_trace(part, c) for part, c in terms], LINEAR
    else:
        probes, form = _operator(sampled), QUADRATIC
    probes, width = in_each_state(probes, layout), len(layout.starts)
    if layout.roots is not None and form != SQUARED:  # The sweep itself can add these up.
        probes, width = [replace(probe, column=0) for probe in probes], 1
    return Observable(sampled, probes, form, width, layout.states, layout.deviation)


def _amplitude(layout: Layout, part: complex, ket: Sampled) -> Observable:
    """Return the `amplitude` of a ket, with any names at their present values."""
    probes = [replace(p, coefficients=part * p.coefficients) for p in overlap(vectors_of(ket))]
    return Observable(ket, in_each_state(probes, layout), LINEAR, layout.states, layout.states)


def in_each_state(probes: list[Probe], layout: Layout) -> list[Probe]:
    """Repeat the probes of one block for each of ``layout.starts``, with a column for each."""
    starts = enumerate(layout.starts)
    return [probe.moved(start, k) for k, start in starts for probe in probes]


def vectors_of(ket: Sampled) -> Vectors:
    """Return the parts and the table of a ket as arrays, each with its coefficients over time."""
    vectors = [(part.full().T, c) for part, c in ket.terms]
    return vectors if ket.table is None else [*vectors, (ket.table[:, None], _ONE)]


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


def _trace(op: Qobj, coefficients: Array) -> Probe:
    """Return the probe of ``Tr(c op rho)``: the overlap with the stacked adjoint of ``c op``."""
    vector = op.full().conj().ravel()
    return Probe(VECTOR, len(vector), vector, coefficients.conj())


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
        self._layout, self._tlist, self._functions = layout, tlist, dict[Any, UserFunction]()
        self._times, self._sources = tlist, dict[Any, Varying]()  # Arrays refer to `tlist`.
        self.probes: list[Probe] = []
        self._operators: dict[Any, tuple[slice, bool]] = {}  # Columns, and if it is real.
        self._taken: dict[Any, list[str]] = {}  # The optimised names that each takes.
        for key, op in self.given.items():
            name = f"e_ops[{key!r}]"
            if isinstance(op, Qobj | QobjEvo | list):
                # As in QuTiP, a QobjEvo keeps its own args, but for the optimised ones.
                own = self._args if isinstance(op, list) else {}
                source = read_with_names(partial(read_varying, op, name, tlist), own, names, tlist)
                common_embedding(embedding, *source.embeddings, what=f"{name} and H")
                self._add_operator(key, source)
            elif callable(op):
                self._add_function(key, UserFunction(op, name, is_e_op=True))
            else:
                raise TypeError(
                    f"{name} must be an operator or a function f(t, state), but is {describe(op)}."
                )

    def on(self, times: Array) -> "Expectations":
        """Return the same e_ops for a run on finer `times`."""
        out = copy.copy(self)
        out._times, out.probes, out._operators = times, [], {}
        for key, source in self._sources.items():
            out._add_operator(key, source)
        return out

    def available(self, values: Values) -> dict[Any, Any]:
        """Return the e_ops in forms that QuTiP takes, given the names' `values` at the points."""
        out = dict(self.given)
        for key, op in out.items():
            if self._taken[key] or isinstance(op, list):
                args = self._args if isinstance(op, list) else {}
                out[key] = partial(
                    _with_names, op, self._tlist, self._times, args, values.only(self._taken[key])
                )
        return out

    def evaluate(
        self, read: Callable[[list[Probe]], Array], states: Iterable[Any], values: Values
    ) -> dict[Any, Any]:
        """Return the values of each e_op over time; for a list of kets, with a row for each.

        `read` returns what some probes measure, and `states` yields the state at each time.
        """
        out: dict[Any, Any] = {key: [] for key in self.given}
        measured = read(self.probes) if self.probes else np.zeros((0, 0))
        for key, (columns, real) in self._operators.items():
            own = measured[:, columns]
            if real and self._taken[key]:  # It was Hermitian at the guess.
                real = abs(own.imag).max() <= 1e-10 * abs(own).max() + 1e-14
            rows = (own.real if real else own).T.copy()
            out[key] = rows if self._layout.listed else rows[0]
        if functions := list(self._functions):
            for n, (t, state) in enumerate(zip(self._times.tolist(), states, strict=True)):
                for key in functions:
                    out[key].append(self._call(key, t, state, values.at(n)))
            for key in functions if self._layout.listed else ():
                out[key] = list(map(list, zip(*out[key], strict=True)))
        return out

    def _add_operator(self, key: Any, source: Varying) -> None:
        """Check an e_op that is an operator, and give its probes the next columns."""
        qobjs.qobj(source.zero, source.name, "oper", self._layout.space)
        sampled = source.sample(self._times, self._names, gaussians=True)
        self._sources[key] = source
        self._taken[key] = list(sampled.named.names) if sampled.named else []
        count = self._layout.states
        first = count * len(self._operators)
        probes = expectation(sampled, self._layout).probes
        self.probes += [probe.moved(0, first) for probe in probes]
        real = not skew_part(sampled, source.name).any()
        self._operators[key] = slice(first, first + count), real

    def _add_function(self, key: Any, function: UserFunction) -> None:
        """Try an e_op ``f(t, state, **names)`` on psi0, and give it an example for its checksum."""
        f, layout, initial = function.function, self._layout, self._layout.initial()
        taken = {} if takes_any(f) else keywords_for(f, self._names, 2)
        self._functions[key], self._taken[key] = function, list(taken)
        self._call(key, self._tlist[0], layout.state(initial), self._names)
        # In psi0 the value may be 0 whatever its variables are; in a generic state hardly.
        generic = initial + np.sin(np.arange(1, initial.size + 1) ** 2) / initial.size**0.5
        t, state = float(self._tlist[len(self._tlist) // 3]), layout.state(generic)
        function.examples = [((t, validate.listed(state)[0]), taken)]

    def _call(self, key: Any, t: float, state: Any, names: Args) -> Any:
        """Return the value of an e_op that is a function, in one state or in each of a list."""
        if isinstance(state, list):
            return [self._call(key, t, one, names) for one in state]
        function, taken = self._functions[key], self._taken[key]
        return call(
            lambda t: function(t, state, **{k: names[k] for k in taken}), f"e_ops[{key!r}]", t
        )


def _with_names(
    op: Any, tlist: Array, times: Array, args: Args, values: Values, t: float, state: Qobj
) -> Any:
    """Evaluate an e_op for QuTiP at time `t`, with the names' values at the nearest point."""
    names = values.at(abs(times - t).argmin())
    if not isinstance(op, QobjEvo | list):
        return op(t, state, **names)
    sampled = read_varying(op, "e_ops", tlist, {**args, **names}).sample(np.array([t]))
    value = sum(c[0] * expect(part, state) for part, c in sampled.without_table().terms)
    return np.real_if_close(value)[()]
