"""A term that is one `Grid.potential` with names, which needs no Qobj for each time.

The terms of H or of a collapse operator that take optimised names.

Each gives a row of complex entries on every interval, and turns such a row back
into an operator.
"""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from qutip import Qobj
from scipy import sparse

from .._grid.data import GridData, as_grid_data
from .._grid.mesh import Embedding
from .._grid.operator import MovingPotential, fixed_factor
from .._utils import Args, Array, describe, machine, qobjs
from .._utils.functions import UserFunction, Values, call, finite, on_points, qobj_at, used, where
from .._utils.qobjs import as_sparse
from .._utils.qutip_private import Element, dims_of
from .._utils.validate import Undefined, midpoints
from .varying import QobjFunction, Varying

_CHUNK = 2**15  # The entries that are worked out at once, within the cache.


@dataclass(frozen=True)
class QuickPotential:
    """``coefficient(t, **names) * factor * profile(t, **names)``."""

    profile: UserFunction  # On the points of the grid.
    coefficient: UserFunction | None
    factor: Array  # On each level and point.
    embedding: Embedding

    def table(self, times: Array, values: Values) -> Array:
        """Return the diagonal at each time."""
        step, shape = max(4, _CHUNK // len(self.factor)), self.embedding.mesh.shape
        chunks = [slice(k, k + step) for k in range(0, len(times), step)]
        parts = [self.profile.over_time(times[k], values.part(k), shape) for k in chunks]
        table = np.concatenate(parts).reshape(len(times), -1)
        if self.coefficient is not None:
            column = self.coefficient.over_time(times, values)[:, None]
            table = table * (column if column.imag.any() else column.real)
        is_plain = self.embedding.levels == 1 and (self.factor == 1).all()
        return table if is_plain else self.embedding.spread(table) * self.factor


def as_quick_potential(function: QobjFunction, name: str, names: set[str]) -> QuickPotential | None:
    if not isinstance(function, Element):
        return None
    potential, args = function.source()
    if not (
        isinstance(potential, MovingPotential) and (found := fixed_factor(function, potential.mesh))
    ):
        return None
    profile = UserFunction(
        partial(_profile, potential, potential.mesh.positions(), args), name
    ).live(names)
    embedding, factor = found
    if function.has_fixed_coefficient:
        number = function.coefficient(0)
        return QuickPotential(
            profile, None, factor * (number if number.imag else number.real), embedding
        )
    return QuickPotential(
        profile, UserFunction(function.coefficient, name).live(names, False), factor, embedding
    )


def _profile(potential: MovingPotential, points: Any, args: Args, t: Any, /, **names: Any) -> Any:
    function, points = potential.profile(t, **{**args, **names}), [x.copy() for x in points]
    return function(*points) if np.ndim(t) else on_points(function, "potential", points)


@dataclass(frozen=True)
class CoefficientTerm:
    """A fixed operator times ``function(t, **names)``."""

    name: str
    names: frozenset[str]
    function: UserFunction
    like: Qobj  # The operator, with a largest entry of 1.
    size: float

    @property
    def signature(self) -> Hashable:
        """The sizes must be near each other, since a span leaves out what is only rounding."""
        return (
            self.function.identity,
            self.names,
            self.size and round(math.log10(self.size) / 4) + 0.5,
        )

    def entries(self, times: Array, values: Values) -> tuple[Array, Array]:
        """Return the flat indices of the entries, and a row of them for each time."""
        column = self.function.over_time(times, values.only(self.names))
        return np.zeros(1, np.int64), self.size * column[:, None]

    def operator(self, keys: Array, row: Array) -> Qobj:
        return complex(row.sum()) * self.like


@dataclass(frozen=True)
class FunctionTerm:
    """The operator ``function(t, **names)``."""

    name: str
    names: frozenset[str]
    function: UserFunction
    like: Qobj  # One of its values.
    quick: QuickPotential | None

    @property
    def signature(self) -> Hashable:
        return self.function.identity, self.names

    @property
    def is_potential(self) -> bool:
        return isinstance(self.like.data, GridData) and self.like.data.is_diagonal

    def entries(self, times: Array, values: Values) -> tuple[Array, Array]:
        values, like = values.only(self.names), self.like.data
        data = [self._at(times, values, n).data for n in range(len(times))]
        if isinstance(like, GridData) or like.shape[0] <= 32:
            rows = np.array([self._flat(one) for one in data])
            keys = np.flatnonzero((rows != 0).any(axis=0))
            rows = rows[:, keys]
        else:
            matrices = [sparse.coo_array(as_sparse(one)) for one in data]
            indices = [m.row.astype(np.int64) * m.shape[1] + m.col for m in matrices]
            keys = np.unique(np.concatenate(indices))
            machine.require(64 * len(keys) * len(times), self.name, "Give it in the list format.")
            rows = np.zeros((len(times), len(keys)), complex)
            for row, matrix, own in zip(rows, matrices, indices, strict=True):
                row[np.searchsorted(keys, own)] = matrix.data
        return keys, finite(rows, self.name, times, values)

    def operator(self, keys: Array, row: Array) -> Qobj:
        if isinstance(like := self.like.data, GridData):
            flat = np.zeros(len(like.flat()), complex)
            flat[keys] = row
            return Qobj(like.from_flat(flat), dims_of(self.like), dtype=GridData)
        matrix = sparse.csr_matrix((row, np.divmod(keys, like.shape[1])), like.shape)
        return Qobj(matrix, dims_of(self.like))

    def potentials(self, times: Array, values: Values) -> Array:
        """Return the diagonal at each time, if it `is_potential`."""
        values, like = values.only(self.names), self.like.data
        if self.quick is None:
            keys, rows = self.entries(times, values)
            flat = np.zeros((len(times), len(like.flat())), complex)
            flat[:, keys] = rows
            data = [like.from_flat(row) for row in flat]
            if not all(one.is_diagonal for one in data):
                raise self._changed("a potential")
            return np.array([one.potential for one in data])
        return self.quick.table(times, values)

    def at_time(self, times: Array, values: Values, t: float) -> Qobj:
        return self._at(times, values, int(times.searchsorted(t)))

    def _at(self, times: Array, values: Values, n: int) -> Qobj:
        value = call(self.function.function, self.name, float(times[n]), values.at(n))
        if not isinstance(value, Qobj) or dims_of(value) != dims_of(self.like):
            raise TypeError(
                f"{self.name} must return a Qobj with dims {self.like.dims}, but gave "
                f"{describe(value)} at {where(times[n], values.at(n))}."
            )
        return value

    def _flat(self, data: Any) -> Array:
        if not isinstance(self.like.data, GridData):
            return data.to_array().ravel()
        if (split := as_grid_data(data, self.like.data.embedding)) is None:
            raise self._changed("T(k) + V(x)")
        return split.flat()

    def _changed(self, form: str) -> Undefined:
        return Undefined(
            f"{self.name} is {form} at the guess, and must stay so, but has changed its form. "
            "Give its parts as separate terms of a list."
        )


NamedTerm = CoefficientTerm | FunctionTerm


def scaled_like(term: NamedTerm, other: NamedTerm) -> NamedTerm:
    """Return the same term, with the entries of another that has the same function."""
    if isinstance(term, FunctionTerm) or isinstance(other, FunctionTerm) or term.size == other.size:
        return term
    return replace(term, like=term.like * (term.size / other.size), size=other.size)


def set_apart(
    source: Varying, names: Collection[str], tlist: Array, args: Args, whole: bool = False
) -> tuple[Varying, list[NamedTerm]]:
    """Return `source` without the terms that take any of `names`, and those terms.

    If it counts as a `whole`, as a collapse operator does, one such term takes all others along.
    """
    times, named = midpoints(tlist), list[NamedTerm]()
    terms = [(term, term[1].names_used(names, times)) for term in source.terms]
    functions = [(f, {n for n in names if _takes(f, n, times, args)}) for f in source.functions]
    every = whole and any(own for _, own in [*terms, *functions])
    for (op, signal), own in terms:
        if own or every:
            size, function = qobjs.largest(op), signal.held.live(own)
            named.append(
                CoefficientTerm(signal.name, frozenset(own), function, op / (size or 1), size)
            )
    for f, own in functions:
        if own or every:
            like, function = qobj_at(f, source.name, tlist[0]), f.live(own, False)
            named.append(
                FunctionTerm(
                    source.name,
                    frozenset(own),
                    function,
                    like,
                    as_quick_potential(f.function, source.name, own),
                )
            )
    rest: list[Any] = [
        [one for one, own in pairs if not (own or every)] for pairs in (terms, functions)
    ]
    return replace(source, terms=rest[0], functions=rest[1]), named


def _takes(function: QobjFunction, name: str, times: Array, args: Args) -> bool:
    try:
        function(times[0], **{name: args[name]})
    except TypeError:  # It has no such argument.
        return False
    return bool(used(function, times, args, [name]))
