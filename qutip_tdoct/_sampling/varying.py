"""Kets and operators that depend on time, in any form that ``sesolve`` takes."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from qutip.core import data as layer
from scipy import sparse

from .._base import checks
from .._base.aliases import Args, QobjEvoLike
from .._base.arrays import Array, side_by_side, squeeze_rows
from .._base.times import midpoints
from .._grid import qobjs
from .._grid.data import GridData, as_sparse, place_of, places_of
from .._grid.moving import fixed_factor
from .._grid.place import Place, common_place
from . import named
from .bump import Bump, Gaussians
from .named_terms import NamedTerm, Returned, element_at, returned, scaled
from .signals import Signal, call, with_args
from .span import Span

_MOST_VECTORS = 4  # Past this many, a sampled ket or potential is kept as a table.


@dataclass(frozen=True)
class Sampled:
    """At time ``n``: ``coefficients[n] . parts + table[n] + bumps``."""

    parts: list[Qobj]
    coefficients: Array  # (times or 1, parts)
    zero: Qobj  # Has the type and the dims of the whole.
    place: Place | None = None
    table: Array | None = None  # A ket or a potential for each time.
    bumps: list[Gaussians] = field(default_factory=list)

    @property
    def terms(self) -> list[tuple[Qobj, Array]]:
        """Each part with its coefficients."""
        return list(zip(self.parts, self.coefficients.T, strict=True))

    def without_table(self) -> "Sampled":
        """Return the same as parts alone."""
        if self.table is None:
            return self
        span = Span(len(self.table), "a function")
        for n, row in enumerate(self.table):
            span.add(n, row)
        parts = [_from_row(row, self.zero, self.place) for row in span.basis]
        return replace(self, table=None).plus(parts, span.coefficients)

    def plus(self, parts: list[Qobj], coefficients: Array) -> "Sampled":
        joined = side_by_side(self.coefficients, coefficients)
        return replace(self, parts=self.parts + parts, coefficients=joined)

    def dag(self) -> "Sampled":
        table = None if self.table is None else self.table.conj()
        parts, coefficients = [part.dag() for part in self.parts], self.coefficients.conj()
        return Sampled(parts, coefficients, self.zero.dag(), self.place, table, self.bumps)

    def hermitian_parts(self) -> list["Sampled"]:
        """Return the Hermitian A and B of ``A + i B``."""
        parts, columns = [], []
        for part, c in self.terms:
            unit = part / (size := qobjs.largest(part) or 1.0)  # QuTiP drops small entries.
            for half, factor in ((unit + unit.dag(), 0.5), (-1j * (unit - unit.dag()), 0.5j)):
                parts.append(half)
                columns.append(size * factor * c)
        whole = replace(
            self, parts=parts, coefficients=np.reshape(columns, (-1, len(self.coefficients))).T
        )
        return [whole._part(np.real, self.bumps), whole._part(np.imag, [])]

    def _part(self, take: Callable[[Array], Array], bumps: list[Gaussians]) -> "Sampled":
        kept = [k for k, (op, c) in enumerate(self.terms) if take(c).any() and qobjs.largest(op)]
        table = None if self.table is None else take(self.table) + 0j
        parts, coefficients = [self.parts[k] for k in kept], take(self.coefficients[:, kept]) + 0j
        return Sampled(parts, coefficients, self.zero, self.place, table, bumps)

    def rows(self, at: Array | slice = slice(None)) -> Array:
        """Return the flattened entries at each time, or `at` some. For small objects only."""
        entries = np.array([part.full().ravel() for part in self.parts])
        coefficients = self.coefficients[at] if len(self.coefficients) > 1 else self.coefficients
        rows = coefficients @ entries.reshape(-1, np.prod(self.zero.shape))
        return rows if self.table is None else rows + self.table[at]


class Varying:
    """A Qobj, QobjEvo, list or function, checked and ready to be sampled.

    Lists are read here and not by QobjEvo, which merges terms that are nearly
    equal and drops small ones.
    """

    def __init__(
        self, value: QobjEvoLike, name: str, tlist: Array, args: Args, names: Collection[str] = ()
    ) -> None:
        """The terms that take any of `names`, which are among the args, are set apart."""
        self.name, self._tlist, self._args = name, tlist, args
        self._terms: list[tuple[Qobj, Signal]] = []
        self._functions: list[Any] = []
        self._bumps: list[tuple[Bump, Any]] = []  # Each with its element of the QobjEvo.
        self._read(value)
        examples = [part for part, _ in self._terms]
        examples += [self._call(f, tlist[0]) for f in self._all_functions]
        if not examples:
            raise ValueError(f"{name} must have at least one term, but is {value!r}.")
        first = examples[0]
        self.zero = Qobj(layer.csr.zeros(*first.shape), dims=first._dims, dtype="csr")
        for example in examples:
            self._check_like(example)
        self.place = common_place(
            *(place_of(one.data) for one in examples), what=f"The terms of {name}"
        )
        self.places = places_of(*(example.data for example in examples))
        self.named: list[NamedTerm] = []
        if names:
            self._set_apart(names)

    @property
    def _all_functions(self) -> list[Any]:
        return self._functions + [element for _, element in self._bumps]

    @property
    def has_bumps(self) -> bool:
        return bool(self._bumps)

    @property
    def is_constant(self) -> bool:
        return not (self._all_functions or self.named) and all(
            signal.is_constant for _, signal in self._terms
        )

    def sample(self, times: Array, *, bumps: bool = False) -> Sampled:
        """Evaluate at `times`. Moving Gaussians are kept as such if `bumps`."""
        out = Sampled([], np.zeros((1, 0), complex), self.zero, self.place)
        for part, signal in self._terms:
            values = signal(times[:1] if signal.is_constant else times)
            out = out.plus([part], squeeze_rows(values[:, None]))
        if bumps:
            out = replace(out, bumps=[bump.sample(times) for bump, _ in self._bumps])
        for function in self._functions if bumps else self._all_functions:
            out = self._add_function(out, function, times)
        return out

    def as_named(self) -> list[NamedTerm]:
        """Return all terms in the form of those that take names."""
        terms = [scaled(signal.name, set(), signal.function(), op) for op, signal in self._terms]
        others = [self._returned(f, set()) for f in self._all_functions]
        return [*self.named, *terms, *others]

    def _set_apart(self, names: Collection[str]) -> None:
        times = midpoints(self._tlist)
        terms, self._terms = self._terms, []
        for op, signal in terms:
            if own := signal.names_used(names, times):
                self.named.append(scaled(signal.name, own, signal.function(), op))
            else:
                self._terms.append((op, signal))
        functions, self._functions, self._bumps = self._all_functions, [], []
        for f in functions:
            function = partial(element_at, f) if hasattr(f, "replace_arguments") else f
            if own := {name for name in names if _takes(function, name, times, self._args)}:
                self.named.append(self._returned(f, own))
            else:
                self._functions.append(f)

    def _returned(self, function: Any, names: set[str]) -> Returned:
        return returned(self.name, names, function, self._call(function, self._tlist[0]))

    def _read(self, value: Any) -> None:
        if isinstance(value, Qobj):
            self._add_term(value, 1)
        elif isinstance(value, QobjEvo):
            self._read_evo(value)
        elif _is_pair(value):
            self._add_term(*value)
        elif checks.is_listed(value):
            kets = [item for item in value if isinstance(item, Qobj) and item.isket]
            if len(kets) > 2 and len(kets) in (len(self._tlist), len(self._tlist) - 1):
                raise TypeError(
                    f"{self.name} is a list of {len(kets)} kets, which QuTiP's list format "
                    "would add up. For one ket at each time, pass a function of t."
                )
            for item in value:
                self._read(item)
        elif callable(value):
            self._functions.append(with_args(value, self._args))
        else:
            raise TypeError(
                f"{self.name} must be a Qobj, a QobjEvo, a list in QuTiP's format or a "
                f"function of t, but is or holds {checks.describe(value)}."
            )

    def _read_evo(self, value: QobjEvo) -> None:
        if value._feedback_functions or value._solver_only_feedback:
            raise ValueError(f"{self.name} must not depend on the state, but has feedback.")
        bound = QobjEvo(value, args=dict(self._args), compress=False)
        for item, element in zip(bound.to_list(), bound._getstate()["elements"], strict=True):
            if isinstance(item, Qobj) or isinstance(item[0], Qobj):
                self._read(item)
            elif (bump := _as_bump(element)) is not None:
                self._bumps.append((bump, element))
            else:  # The element knows in which style its function takes the args.
                self._functions.append(element)

    def _add_term(self, part: Qobj, coefficient: Any) -> None:
        name = f"The coefficient of term {len(self._terms)} of {self.name}"
        signal = Signal(coefficient, name, self._tlist, spline=True).bind(self._args)
        self._terms.append((qobjs.finite(part, self.name).copy(), signal))

    def _call(self, function: Callable[[float], Any], t: float) -> Qobj:
        value = call(function, t, self.name)
        if not isinstance(value, Qobj):
            raise TypeError(
                f"{self.name} must return a Qobj, but gave {checks.describe(value)} at t = {t:g}."
            )
        return value

    def _check_like(self, value: Qobj) -> None:
        if value._dims != self.zero._dims:
            raise ValueError(
                f"All terms of {self.name} must have the same dims at all times, but "
                f"there are {self.zero.dims} and {value.dims}."
            )

    def _add_function(
        self, out: Sampled, function: Callable[[float], Any], times: Array
    ) -> Sampled:
        place, zero = out.place, self.zero
        vectors = Span(len(times), self.name, _MOST_VECTORS)
        kinetic, matrices = Span(len(times), self.name), Span(len(times), self.name)
        for n, t in enumerate(times.tolist()):
            value = self._call(function, t)
            self._check_like(value)
            data = value.data
            if isinstance(data, GridData):
                place = common_place(place, data.place, what=f"The values of {self.name}")
                kinetic.add(
                    n, self._finite(GridData(place, data.kinetic, 0, data.couplings).flat(), t)
                )
                vectors.add(n, self._finite(data.potential, t))
            elif zero.isket:
                vectors.add(n, self._finite(data.to_array()[:, 0], t))
            elif zero.shape[0] <= 32 or isinstance(data, layer.Dense):
                matrices.add(n, self._finite(data.to_array().ravel(), t))
            else:
                matrix = as_sparse(data)
                self._finite(matrix.data, t)
                matrices.add_matrix(n, matrix)
        places = np.divmod(matrices.keys, zero.shape[1])
        entries = [sparse.csr_matrix((row, places), zero.shape) for row in matrices.basis]
        for span, parts in (
            (vectors, [_from_row(row, zero, place) for row in vectors.basis]),
            (
                kinetic,
                [
                    Qobj(GridData(place, 0, np.zeros(zero.shape[0])).from_flat(row), zero._dims)
                    for row in kinetic.basis
                ],
            ),
            (matrices, [Qobj(matrix, zero._dims) for matrix in entries]),
        ):
            out = out.plus(parts, squeeze_rows(span.coefficients))
        if vectors.table is not None:
            table = vectors.table if out.table is None else out.table + vectors.table
            out = replace(out, table=table)
        return replace(out, place=place)

    def _finite(self, values: Array, t: float) -> Array:
        if not np.isfinite(values).all():
            raise ValueError(f"{self.name} must be finite, but has NaN or inf at t = {t:g}.")
        return values


def _as_bump(element: Any) -> Bump | None:
    """Return the moving Gaussian in an element of a QobjEvo, if that only weights its levels."""
    base = getattr(element, "_base", element)
    if not isinstance(bump := getattr(base, "_func", None), Bump):
        return None
    if (found := fixed_factor(element, bump.grid)) is None:
        return None
    factors = found[0].by_level(found[1])
    if factors.imag.any() or (factors != factors[:, :1]).any():
        return None
    return replace(bump.bind(base._args), levels=(found[0], factors[:, 0]))


def _takes(function: Callable[..., Qobj], name: str, times: Array, args: Args) -> bool:
    try:
        function(times[0], **{name: args[name]})
    except TypeError:  # It has no such argument.
        return False
    return bool(named.used(function, times, args, [name]))


def _from_row(row: Array, zero: Qobj, place: Place | None) -> Qobj:
    return Qobj(row[:, None] if zero.isket else GridData(place, 0, row), zero._dims)


def _is_pair(value: Any) -> bool:
    """Tell whether this is ``[Qobj, coefficient]`` and not a list of two terms."""
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    second = value[1]
    if isinstance(second, list | tuple) and second:
        second = second[0]
    return isinstance(value[0], Qobj) and not isinstance(second, Qobj | QobjEvo)
