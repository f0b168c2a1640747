"""The terms of a ket or an operator that take optimised names.

Such a term cannot be sampled once, since it changes with the field. It is a `CoefficientTerm`, as
from ``[op, lambda t, u: ...]``, or a `FunctionTerm`, as from ``lambda t, u: Qobj``.

The terms of H and the c_ops go on to a `NamedDrive`, which needs two methods of each. `entries`
gives a row of complex numbers for each time, on which the term depends linearly, and `operator`
turns such a row back into a Qobj. The terms of targets and e_ops go to `plus_named`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from qutip import Qobj
from scipy import sparse

from .._grid.data import GridData, as_grid_data
from .._grid.mesh import Embedding
from .._grid.operator import MovingPotential, fixed_factor
from .._numerics.span import widen
from .._utils import Args, Array, describe, machine
from .._utils.functions import UserFunction, Values, call, finite, on_points, where
from .._utils.matrices import SMALL, triplets
from .._utils.qobjs import as_sparse
from .._utils.qutip_private import Element, dims_of
from .._utils.validate import Undefined
from .sampled import Sampled, plus_function

_CHUNK = 2**15  # The entries that are worked out at once, within the cache.


@dataclass(frozen=True, eq=False)
class CoefficientTerm:
    """The term ``function(t, **names) * size * like``. Errors call it `name`."""

    name: str
    names: frozenset[str]
    function: UserFunction
    like: Qobj  # The operator, with a largest entry of 1.
    size: float

    @cached_property
    def unit(self) -> float:
        """The order of magnitude of `size`, in steps of 2**13. It weights the `entries`.

        A span leaves out what is only rounding beside its largest entry, so the entries must tell
        how large the term is. They tell it roughly, so that an ensemble's members have equal ones.
        """
        return self.size and 2.0 ** (13 * round(math.log2(self.size) / 13))

    def coefficients(self, times: Array, values: Values, compares: bool = True) -> Array:
        """Return the function, of shape (times, 1). `UserFunction.over_time` has `compares`."""
        return self.function.over_time(times, values.only(self.names), (), compares)[:, None]

    def entries(self, times: Array, values: Values, compares: bool = True) -> tuple[Array, Array]:
        """Return the keys [0], and the `coefficients` times the `unit`."""
        return np.zeros(1, np.int64), self.unit * self.coefficients(times, values, compares)

    def operator(self, keys: Array, row: Array) -> Qobj:
        """Return the Qobj that has one `row` of `entries`."""
        return complex(row.sum() * self.size / self.unit) * self.like


@dataclass(frozen=True, eq=False)
class FunctionTerm:
    """The term ``function(t, **names)``, which is a Qobj. Errors call it `name`."""

    name: str
    names: frozenset[str]
    function: UserFunction
    like: Qobj  # One of its values.
    quick: Callable[[Array, Values], Array] | None  # See `quick_potential`.
    unit = None  # Its `entries` are those of the operator itself.

    @property
    def is_potential(self) -> bool:
        """Whether the term is a potential on a grid, and so diagonal."""
        return isinstance(self.like.data, GridData) and self.like.data.is_diagonal

    def entries(self, times: Array, values: Values, compares: bool = True) -> tuple[Array, Array]:
        """Return the flat indices of the nonzero entries, and those entries at each time.

        The shapes are (keys,) and (times, keys). On a grid, the entries are those of
        `GridData.flat`. The function gets single times, so it `compares` nothing.
        """
        values, size = values.only(self.names), self.like.shape[0]
        data = [self.at(times, values, t).data for t in times.tolist()]
        if isinstance(self.like.data, GridData) or size <= SMALL:
            rows = np.array([self._flat(one) for one in data])
            keys = np.flatnonzero((rows != 0).any(axis=0))
            return keys, finite(rows[:, keys], self.name, times, values)
        flat = [(i * size + j, x) for i, j, x in map(triplets, map(as_sparse, data))]
        keys = np.unique(np.concatenate([own for own, _ in flat]))
        machine.require(64 * len(keys) * len(times), self.name, "Give it in the list format.")
        rows = np.array([widen(x, own, keys) for own, x in flat])
        return keys, finite(rows, self.name, times, values)

    def operator(self, keys: Array, row: Array) -> Qobj:
        """Return the Qobj that has one `row` of `entries` at the flat indices `keys`."""
        if isinstance(like := self.like.data, GridData):
            return Qobj(self._on_grid(keys, row[None])[0], dims_of(self.like), dtype=GridData)
        matrix = sparse.csr_matrix((row, np.divmod(keys, like.shape[1])), like.shape)
        return Qobj(matrix, dims_of(self.like))

    def potentials(self, times: Array, values: Values) -> Array:
        """Return the diagonal at each time, of shape (times, levels), if it `is_potential`."""
        if self.quick is not None:
            return self.quick(times, values.only(self.names))
        data = self._on_grid(*self.entries(times, values))
        if not all(one.is_diagonal for one in data):
            raise self._changed("a potential")
        return np.array([one.potential for one in data])

    def at(self, times: Array, values: Values, t: float) -> Qobj:
        """Return the operator at `t`, which is one of the `times` to which the `values` belong."""
        names = values.at(times.searchsorted(t))
        value = call(self.function.function, self.name, t, names)
        if not isinstance(value, Qobj) or dims_of(value) != dims_of(self.like):
            raise TypeError(
                f"{self.name} must return a Qobj with dims {self.like.dims}, but gave "
                f"{describe(value)} at {where(t, names)}."
            )
        return value

    def _flat(self, data: Any) -> Array:
        """Return all entries of one of the term's values, in a flat array."""
        if not isinstance(self.like.data, GridData):
            return data.to_array().ravel()
        if (split := as_grid_data(data, self.like.data.embedding)) is None:
            raise self._changed("T(k) + V(x)")
        return split.flat()

    def _on_grid(self, keys: Array, rows: Array) -> list[GridData]:
        """Return the grid operator that has each of these `rows` of `entries`."""
        flat = widen(rows, keys, np.arange(len(self.like.data.flat())))
        return [self.like.data.from_flat(row) for row in flat]

    def _changed(self, form: str) -> Undefined:
        """Return the error for a term on a grid that has lost the `form` of the guess."""
        return Undefined(
            f"{self.name} is {form} at the guess, and must stay so, but has changed its form. "
            "Give its parts as separate terms of a list."
        )


NamedTerm = CoefficientTerm | FunctionTerm


def plus_named(out: Sampled, terms: Sequence[NamedTerm], times: Array, values: Values) -> Sampled:
    """Return the sum of `out` and the `terms` on `times`, for these `values` of the names.

    The values may begin earlier than the times: a final target is sampled at the last point alone.
    """
    values = values.part(slice(-len(times), None))
    for term in terms:
        if isinstance(term, CoefficientTerm):
            out = out.plus([term.like], term.size * term.coefficients(times, values) + 0j)
        elif term.is_potential:
            out = out.plus_table(term.potentials(times, values))
        else:
            function = partial(term.at, times, values.only(term.names))
            out = plus_function(out, function, term.name, times)
    return out


def quick_potential(
    term: UserFunction, names: frozenset[str]
) -> Callable[[Array, Values], Array] | None:
    """Return `FunctionTerm.potentials` without a Qobj for each time, or None if there is no way.

    There is one if the term of a QobjEvo is ``coefficient(t, **names) * factor * V(x, t, **names)``
    with a single `Grid.potential` V and a fixed diagonal factor. V then gets arrays of times.
    """
    if not isinstance(element := term.function, Element):
        return None
    V, args = element.source()
    if not (isinstance(V, MovingPotential) and (found := fixed_factor(element, V.mesh))):
        return None
    profile = UserFunction(partial(_profile, V, V.mesh.positions(), args), term.name).live(names)
    (embedding, factor), coefficient = found, None
    if element.has_fixed_coefficient:
        factor = factor * (number if (number := element.coefficient(0)).imag else number.real)
    else:
        coefficient = UserFunction(element.coefficient, term.name).live(names, False)
    return partial(_potential_table, profile, coefficient, factor, embedding)


def _profile(potential: MovingPotential, points: Any, args: Args, t: Any, /, **names: Any) -> Any:
    """Return a potential on the grid's `points`, at one time `t` or at an array of times."""
    function, points = potential.profile(t, **{**args, **names}), [x.copy() for x in points]
    return function(*points) if np.ndim(t) else on_points(function, "potential", points)


def _potential_table(
    profile: UserFunction,
    coefficient: UserFunction | None,
    factor: Array,
    embedding: Embedding,
    times: Array,
    values: Values,
) -> Array:
    """Return ``coefficient * factor * profile``, of shape (times, internal levels * points)."""
    step, shape = max(4, _CHUNK // len(factor)), embedding.mesh.shape
    chunks = [slice(k, k + step) for k in range(0, len(times), step)]
    parts = [profile.over_time(times[k], values.part(k), shape) for k in chunks]
    table = np.concatenate(parts).reshape(len(times), -1)
    if coefficient is not None:
        column = coefficient.over_time(times, values)[:, None]
        table = table * (column if column.imag.any() else column.real)
    is_plain = embedding.levels == 1 and (factor == 1).all()
    return table if is_plain else embedding.spread(table) * factor
