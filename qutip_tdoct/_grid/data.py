"""A QuTiP data layer for operators of the form T(k) + V(x)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from qutip.core import data as layer
from scipy import fft, sparse

from .._arrays import Array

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
    def is_local(self) -> bool:
        return not self.kinetic.any()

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
    if isinstance(data, layer.CSR | layer.Dia):
        out = sparse.csr_array(data.as_scipy(), copy=True)
        out.sum_duplicates()
        return out
    return sparse.csr_array(data.to_array())


def as_grid_data(data: Any) -> GridData | None:
    """Return `data` in this layer, or None if it is a matrix that is not diagonal."""
    if isinstance(data, GridData):
        return data
    matrix = as_sparse(data)
    diagonal = matrix.diagonal()
    square = matrix.shape[0] == matrix.shape[1]
    if square and matrix.count_nonzero() == np.count_nonzero(diagonal):
        return GridData(None, 0, diagonal)
    return None


def common_grid(*grids: Grid | None, what: str = "Operators") -> Grid | None:
    known = [grid for grid in grids if grid is not None]
    for other in known[1:]:
        if other != known[0]:
            raise ValueError(
                f"{what} must belong to one grid, but there are two different grids: "
                f"{known[0]} and {other}. Build all operators from the same Grid."
            )
    return known[0] if known else None


def _convert(data: Any) -> GridData:
    if (out := as_grid_data(data)) is None:
        raise TypeError("Only a diagonal matrix can become a grid operator.")
    return out


def _dense(data: Any) -> Any:
    return layer.Dense(data.to_array(), copy=False)


def _add(left: Any, right: Any, scale: complex = 1) -> Any:
    if left.shape != right.shape:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    a, b = as_grid_data(left), as_grid_data(right)
    if a is None or b is None:
        return layer.add(_dense(left), _dense(right), scale)
    grid = common_grid(a.grid, b.grid)
    return GridData(grid, a.kinetic + scale * b.kinetic, a.potential + scale * b.potential)


def _matmul(left: Any, right: Any, scale: complex = 1) -> Any:
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    if not isinstance(right, GridData):
        return layer.Dense(scale * left.apply(right.to_array()), copy=False)
    if not isinstance(left, GridData):
        return _matmul(right.transpose(), left.transpose(), scale).transpose()
    grid = common_grid(left.grid, right.grid)
    for a, b in ((left, right), (right, left)):
        if a.is_local and (a.potential == a.potential[0]).all():
            factor = scale * a.potential[0]
            return GridData(grid, factor * b.kinetic, factor * b.potential)
    if left.is_local and right.is_local:
        return GridData(grid, 0, scale * left.potential * right.potential)
    if not left.potential.any() and not right.potential.any():
        return GridData(grid, scale * left.kinetic * right.kinetic, 0)
    return _matmul(left, _dense(right), scale)


def _power(matrix: GridData, n: int) -> Any:
    out = _identity(matrix.shape[0])
    for _ in range(n):
        out = _matmul(matrix, out)
    return out


def _exponential(matrix: GridData) -> Any:
    if matrix.is_local:
        return GridData(matrix.grid, 0, np.exp(matrix.potential))
    if not matrix.potential.any():
        return GridData(matrix.grid, np.exp(matrix.kinetic), 0)
    return layer.expm(_dense(matrix))


def _identity(dimension: int, scale: complex = 1) -> GridData:
    return GridData(None, 0, np.full(dimension, scale))


def _expect(op: GridData, state: Any) -> complex:
    array = state.to_array()
    image = op.apply(array)
    return complex(np.vdot(array, image) if array.shape[1] == 1 else np.trace(image))


def _is_equal(a: GridData, b: GridData, atol: float = -1, rtol: float = -1) -> bool:
    """Compare relatively, whatever the tolerances: units may be tiny."""
    if a.shape != b.shape or (a.grid and b.grid and a.grid != b.grid):
        return False
    kinetic, potential = a.kinetic - b.kinetic, a.potential - b.potential
    shift = kinetic[0]  # A constant may stand in either diagonal.
    difference = abs(kinetic - shift).max() + abs(potential + shift).max()
    return bool(difference <= 1e-12 * a.largest())


def _register() -> None:
    G, Any_ = GridData, layer.Data
    others = (layer.Dense, layer.CSR, layer.Dia)
    # The high cost keeps QuTiP from routing other data through this layer.
    layer.to.add_conversions(
        [
            (layer.Dense, G, _dense, 2),
            (layer.CSR, G, lambda m: layer.CSR(sparse.csr_matrix(m.to_sparse())), 2),
            (G, layer.Dense, _convert, 1000),
        ]
    )
    pairs = [(G, G), *((G, other) for other in others), *((other, G) for other in others)]
    table: dict[Any, list[tuple[Any, ...]]] = {
        layer.add: [(*pair, Any_, _add) for pair in pairs],
        layer.sub: [(*pair, Any_, lambda a, b: _add(a, b, -1)) for pair in pairs],
        layer.matmul: [(*pair, Any_ if pair == (G, G) else layer.Dense, _matmul) for pair in pairs],
        layer.mul: [(G, G, lambda m, value: m.map(lambda d: d * complex(value)))],
        layer.neg: [(G, G, lambda m: m.map(np.negative))],
        layer.pow: [(G, Any_, _power)],
        layer.expm: [(G, Any_, _exponential)],
        layer.adjoint: [(G, G, G.adjoint)],
        layer.transpose: [(G, G, G.transpose)],
        layer.conj: [(G, G, G.conj)],
        layer.trace: [(G, G.trace)],
        layer.expect: [(G, other, _expect) for other in others],
        layer.identity: [(G, _identity)],
        layer.identity_like: [(G, lambda m: GridData(m.grid, 0, np.ones(m.shape[0])))],
        layer.zeros_like: [(G, lambda m: m.map(np.zeros_like))],
        layer.isequal: [(G, G, _is_equal)],
        layer.isherm: [(G, lambda m, tol=-1: _is_equal(m, m.adjoint()))],
        layer.iszero: [(G, lambda m, tol=-1: m.largest() == 0)],
        layer.isdiag: [(G, lambda m: m.is_local)],
    }
    for dispatcher, specialisations in table.items():
        dispatcher.add_specialisations(specialisations)


_register()
