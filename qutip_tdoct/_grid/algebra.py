"""QuTiP's arithmetic on the two grid layers. Importing this registers it."""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from qutip import settings
from qutip.core import data as layer
from scipy import sparse

from .data import GridData, as_grid_data, as_sparse, common_grid, places_of
from .matrix import GridMatrix, Place


def _convert(data: Any) -> GridData:
    if (out := as_grid_data(data)) is None:
        raise TypeError("Only a diagonal matrix can become a grid operator.")
    return out


def _plain(data: layer.Data) -> layer.Data:
    """Return the same matrix in one of QuTiP's own layers."""
    if not isinstance(data, GridData):
        return data.inner if isinstance(data, GridMatrix) else data
    if data.is_local:
        return layer.CSR(sparse.csr_matrix(data.to_sparse()))
    return layer.Dense(data.to_array(), copy=False)


def _converter(kind: type) -> Callable[[layer.Data], layer.Data]:
    def convert(data: layer.Data) -> layer.Data:
        masked = [place.grid for place in places_of(data) if place.grid.mask]
        if masked and settings.core["default_dtype_scope"] == "full":
            warnings.warn(
                f"With default_dtype_scope='full', QuTiP turns an operator of {masked[0]} into a "
                "plain matrix, which has no mask. Build it with default_dtype_scope='creation'.",
                UserWarning,
                stacklevel=2,
            )
        if kind is layer.CSR:
            return layer.CSR(sparse.csr_matrix(as_sparse(data)))
        return layer.Dense(data.to_array(), copy=False)

    return convert


def _as_matrices(function: Callable[..., Any], *data: layer.Data, **keywords: Any) -> layer.Data:
    """Apply `function` to the operators as matrices, and remember their grids."""
    out, places = function(*map(_plain, data), **keywords), places_of(*data)
    return GridMatrix(out, places) if places and out.shape[0] == out.shape[1] else out


def _kron(left: layer.Data, right: layer.Data) -> layer.Data:
    out = layer.kron(*(layer.to(layer.CSR, _plain(one)) for one in (left, right)))
    places = [Place(g, before, after * right.shape[0]) for g, before, after in places_of(left)]
    places += [Place(g, before * left.shape[0], after) for g, before, after in places_of(right)]
    return GridMatrix(out, frozenset(places)) if places and out.shape[0] == out.shape[1] else out


def _add(left: Any, right: Any, scale: complex = 1) -> Any:
    if left.shape != right.shape:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    a, b = (None if isinstance(one, GridMatrix) else as_grid_data(one) for one in (left, right))
    if a is None or b is None:
        return _as_matrices(layer.add, left, right, scale=scale)
    grid = common_grid(a.grid, b.grid)
    return GridData(grid, a.kinetic + scale * b.kinetic, a.potential + scale * b.potential)


def _matmul(left: Any, right: Any, scale: complex = 1) -> Any:
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    if isinstance(left, GridMatrix) or isinstance(right, GridMatrix):
        return _as_matrices(layer.matmul, left, right, scale=scale)
    if not isinstance(right, GridData):
        out = layer.Dense(scale * left.apply(right.to_array()), copy=False)
        return GridMatrix(out, left.places) if left.grid and right.shape == left.shape else out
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
    return _matmul(left, _plain(right), scale)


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
    return _as_matrices(layer.expm, matrix)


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
    G, M, Any_ = GridData, GridMatrix, layer.Data
    others = (layer.Dense, layer.CSR, layer.Dia)
    # The high cost keeps QuTiP from routing other data through this layer.
    layer.to.add_conversions(
        [
            *((kind, own, _converter(kind), 2) for kind in others[:2] for own in (G, M)),
            (G, layer.Dense, _convert, 1000),
            (M, layer.Dense, lambda m: GridMatrix(m, frozenset()), 1000),
        ]
    )
    pairs = [pair for pair in product((G, M, *others), repeat=2) if {G, M} & set(pair)]
    table: dict[Any, list[tuple[Any, ...]]] = {
        layer.add: [(*pair, Any_, _add) for pair in pairs],
        layer.sub: [(*pair, Any_, lambda a, b: _add(a, b, -1)) for pair in pairs],
        layer.matmul: [(*pair, Any_, _matmul) for pair in pairs],
        layer.kron: [(*pair, Any_, _kron) for pair in pairs],
        layer.mul: [
            (G, G, lambda m, value: m.map(lambda d: d * complex(value))),
            (M, M, lambda m, value: m.map(layer.mul, value)),
        ],
        layer.neg: [(G, G, lambda m: m.map(np.negative)), (M, M, lambda m: m.map(layer.neg))],
        layer.pow: [(G, Any_, _power), (M, M, lambda m, n: m.map(layer.pow, n))],
        layer.expm: [(G, Any_, _exponential), (M, M, lambda m: m.map(layer.expm))],
        layer.adjoint: [(G, G, G.adjoint), (M, M, M.adjoint)],
        layer.transpose: [(G, G, G.transpose), (M, M, M.transpose)],
        layer.conj: [(G, G, G.conj), (M, M, M.conj)],
        layer.trace: [(G, G.trace)],
        layer.expect: [(G, other, _expect) for other in others]
        + [(M, other, lambda m, state: layer.expect(m.inner, state)) for other in others],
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
