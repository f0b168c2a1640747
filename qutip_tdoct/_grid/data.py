"""A QuTiP data layer for operators of the form T(k) + V(x)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from qutip.core import data as layer
from scipy import fft, sparse

from .._base.arrays import Array
from .matrix import GridMatrix, Place

if TYPE_CHECKING:
    from .grid import Grid

LARGEST_MATRIX = 4096


class GridData(layer.Data):
    """Two flat diagonals: `kinetic` in momentum space, `potential` in real space.

    `grid` is None for a plain diagonal, such as the identity that QuTiP makes
    when a number is added.
    """

    def __init__(self, grid: Grid | None, kinetic: Any, potential: Any) -> None:
        size = max(np.size(kinetic), np.size(potential))
        super().__init__((size, size))
        self.grid = grid
        self.kinetic: Array = np.zeros(size, complex) + kinetic
        self.potential: Array = np.zeros(size, complex) + potential

    def __reduce__(self) -> tuple[Any, ...]:
        return GridData, (self.grid, self.kinetic, self.potential)

    @property
    def places(self) -> frozenset[Place]:
        return frozenset([Place(self.grid)] if self.grid else [])

    @property
    def is_local(self) -> bool:
        return not self.kinetic.any()

    @property
    def is_diagonal(self) -> bool:
        return self.is_local

    def diagonal(self) -> Array:
        return self.potential

    def spread(self, profiles: Array) -> Array:
        """Turn values on the grid's points, along the last axis, into a diagonal."""
        return profiles

    def flat(self) -> Array:
        """Return all entries, for `from_flat`."""
        return np.concatenate([self.kinetic, self.potential])

    def from_flat(self, entries: Array) -> GridData:
        return GridData(self.grid, *entries.reshape(2, -1))

    def apply(self, columns: Array) -> Array:
        """Multiply an array of shape (size, any)."""
        out = self.potential[:, None] * columns
        if self.grid is not None and not self.is_local:
            shape, axes = self.grid.shape, tuple(range(len(self.grid.shape)))
            waves = fft.fftn(columns.reshape(*shape, -1), axes=axes)
            waves *= self.kinetic.reshape(*shape, 1)
            out += fft.ifftn(waves, axes=axes, overwrite_x=True).reshape(columns.shape)
        return out

    def to_array(self) -> Array:
        size = self.shape[0]
        if size > LARGEST_MATRIX:
            raise ValueError(
                f"This needs a grid operator as a {size} x {size} matrix, which is built "
                f"for at most {LARGEST_MATRIX} points. On larger grids keep to the form "
                "T(k) + V(x), with controls that are functions of position."
            )
        return self.apply(np.eye(size, dtype=complex))

    def to_sparse(self) -> Any:
        if self.is_local:
            return sparse.diags_array(self.potential, format="csr")
        return sparse.csr_array(self.to_array())

    def map(self, function: Callable[[Array], Array]) -> GridData:
        return GridData(self.grid, function(self.kinetic), function(self.potential))

    def copy(self) -> GridData:
        return self.map(np.asarray)

    def adjoint(self) -> GridData:
        return self.map(np.conj)

    def transpose(self) -> GridData:
        if self.grid is None:
            return self.copy()
        kinetic = self.kinetic.reshape(self.grid.shape)
        mirrored = np.roll(np.flip(kinetic), 1, tuple(range(kinetic.ndim)))
        return GridData(self.grid, mirrored.ravel(), self.potential)

    def conj(self) -> GridData:
        return self.transpose().adjoint()

    def trace(self) -> complex:
        return complex(self.kinetic.sum() + self.potential.sum())

    def largest(self) -> float:
        """Bound the spectral norm."""
        return float(abs(self.kinetic).max() + abs(self.potential).max())


def as_sparse(data: Any) -> Any:
    """Return a copy of any QuTiP data as a SciPy CSR array."""
    if isinstance(data, GridData):
        return data.to_sparse()
    if isinstance(data, GridMatrix):
        return as_sparse(data.inner)
    if isinstance(data, layer.CSR | layer.Dia):
        out = sparse.csr_array(data.as_scipy(), copy=True)
        out.sum_duplicates()
        return out
    return sparse.csr_array(data.to_array())


def as_grid_data(data: layer.Data, like: GridData | None = None) -> GridData | None:
    """Return `data` in this layer, or None if it is a matrix that is not diagonal."""
    if isinstance(data, GridData):
        return data
    matrix = as_sparse(data)
    diagonal = matrix.diagonal()
    square = matrix.shape[0] == matrix.shape[1]
    if square and matrix.count_nonzero() == np.count_nonzero(diagonal):
        return GridData(None, 0, diagonal)
    return None


def places_of(*data: layer.Data) -> frozenset[Place]:
    """Return the grids that the data are made from."""
    places = frozenset().union(*(getattr(one, "places", ()) for one in data))
    for place in places:
        common_grid(*(other.grid for other in places if other[1:] == place[1:]))
    return places


def common_grid(*grids: Grid | None, what: str = "Operators") -> Grid | None:
    known = [grid for grid in grids if grid is not None]
    for other in known[1:]:
        if other != known[0]:
            raise ValueError(
                f"{what} must belong to one grid, but there are two different grids: "
                f"{known[0]} and {other}. Build all operators from the same Grid."
            )
    return known[0] if known else None
