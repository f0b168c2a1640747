"""The terms of H or of a collapse operator that take optimised names.

Each gives a row of complex entries on every interval, and turns such a row back
into an operator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from qutip import Qobj
from scipy import sparse

from .._base import checks, memory
from .._base.aliases import Args
from .._base.arrays import Array
from .._base.pickling import Portable
from .._grid import qobjs
from .._grid.data import GridData, as_grid_data, as_sparse
from .._grid.moving import MovingPotential, fixed_factor
from .named import Values, call_at, over_time, undefined

_CHUNK = 2**15  # The entries of a potential that are worked out at once, within the cache.


@dataclass(frozen=True)
class Scaled:
    """A fixed operator times ``function(t, **names)``."""

    name: str
    names: frozenset[str]
    function: Portable
    like: Qobj  # The operator, with a largest entry of 1.
    size: float

    def entries(self, times: Array, values: Values) -> tuple[Array, Array]:
        """Return the places of the entries, and a row of them for each time."""
        column = over_time(self.function, times, values.only(self.names), self.name)
        return np.zeros(1, np.int64), self.size * column[:, None]

    def operator(self, keys: Array, row: Array) -> Qobj:
        return complex(row.sum()) * self.like


def scaled(name: str, names: set[str], function: Callable[..., complex], op: Qobj) -> Scaled:
    size = qobjs.largest(op)
    return Scaled(name, frozenset(names), Portable(function), op / (size or 1), size)


@dataclass(frozen=True)
class Returned:
    """The operator ``function(t, **names)``."""

    name: str
    names: frozenset[str]
    function: Portable
    like: Qobj  # One of its values.
    profile: tuple[Portable, Array] | None  # Of a `Grid.potential`, and its fixed factor.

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
            places = [m.row.astype(np.int64) * m.shape[1] + m.col for m in matrices]
            keys = np.unique(np.concatenate(places))
            memory.require(64 * len(keys) * len(times), self.name, "Give it in the list format.")
            rows = np.zeros((len(times), len(keys)), complex)
            for row, matrix, own in zip(rows, matrices, places, strict=True):
                row[np.searchsorted(keys, own)] = matrix.data
        if not np.isfinite(rows.sum()):
            raise undefined(self.name, rows, times, values)
        return keys, rows

    def operator(self, keys: Array, row: Array) -> Qobj:
        if isinstance(like := self.like.data, GridData):
            flat = np.zeros(len(like.flat()), complex)
            flat[keys] = row
            return Qobj(like.from_flat(flat), self.like._dims, dtype=GridData)
        matrix = sparse.csr_matrix((row, np.divmod(keys, like.shape[1])), like.shape)
        return Qobj(matrix, self.like._dims)

    def potentials(self, times: Array, values: Values) -> Array:
        """Return the diagonal at each time, if it `is_potential`."""
        values, like = values.only(self.names), self.like.data
        if self.profile is None:
            keys, rows = self.entries(times, values)
            flat = np.zeros((len(times), len(like.flat())), complex)
            flat[:, keys] = rows
            data = [like.from_flat(row) for row in flat]
            if not all(one.is_diagonal for one in data):
                raise self._changed("a potential")
            return np.array([one.potential for one in data])
        function, factor = self.profile
        step, shape = max(4, _CHUNK // like.shape[0]), like.place.grid.shape
        chunks = [slice(k, k + step) for k in range(0, len(times), step)]
        parts = [over_time(function, times[k], values.part(k), self.name, shape) for k in chunks]
        table = np.concatenate(parts).reshape(len(times), -1)
        return (
            table
            if like.place.levels == 1 and (factor == 1).all()
            else like.place.spread(table) * factor
        )

    def _at(self, times: Array, values: Values, n: int) -> Qobj:
        value = call_at(self.function, times, values, n, self.name)
        if not isinstance(value, Qobj) or value._dims != self.like._dims:
            raise TypeError(
                f"{self.name} must return a Qobj with dims {self.like.dims}, but gave "
                f"{checks.describe(value)} at {values.where(times, n)}."
            )
        return value

    def _flat(self, data: Any) -> Array:
        if not isinstance(self.like.data, GridData):
            return data.to_array().ravel()
        if (split := as_grid_data(data, self.like.data.place)) is None:
            raise self._changed("T(k) + V(x)")
        return split.flat()

    def _changed(self, form: str) -> ValueError:
        return ValueError(
            f"{self.name} is {form} at the guess, and must stay so, but has changed its form. "
            "Give its parts as separate terms of a list."
        )


def returned(name: str, names: set[str], source: Any, like: Qobj) -> Returned:
    """`source` is a function of ``(t, **names)``, or an element of a QobjEvo."""
    if not hasattr(source, "replace_arguments"):
        return Returned(name, frozenset(names), Portable(source), like, None)
    profile, base = None, getattr(source, "_base", source)
    potential = getattr(base, "_func", None)
    if isinstance(potential, MovingPotential) and (found := fixed_factor(source, potential.grid)):
        function = partial(_profile, potential, potential.grid._mesh(), base._args)
        profile = Portable(function), found[1]
    return Returned(name, frozenset(names), Portable(partial(element_at, source)), like, profile)


def element_at(element: Any, t: float, /, **names: Any) -> Qobj:
    return element.replace_arguments(names)(t)


def _profile(potential: MovingPotential, mesh: Any, args: Args, t: Any, /, **names: Any) -> Any:
    function, mesh = potential.profile(t, **{**args, **names}), [x.copy() for x in mesh]
    return function(*mesh) if np.ndim(t) else potential.grid._call(function, "potential", mesh)


NamedTerm = Scaled | Returned
