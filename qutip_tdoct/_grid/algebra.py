"""QuTiP's arithmetic on the two grid layers."""

import copyreg
import functools
import threading
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from qutip import settings
from qutip.core import data as layer
from scipy import sparse

from .._utils.qobjs import as_sparse
from .._utils.qutip_private import exempt_from_default_dtype, forced_by_default_dtype
from .data import (
    KINETIC,
    MOST_COUPLED_LEVELS,
    POTENTIAL,
    GridData,
    GridMatrix,
    as_grid_data,
    defaults_of,
    embeddings_of,
)
from .mesh import Embedding

_lock = threading.Lock()


def _from_dense(data: layer.Dense) -> layer.Data:
    """Convert a diagonal matrix to `GridData`, and return any other matrix as it is.

    QuTiP sometimes asks for a result in the layer of an operand, as ``brmesolve`` does when it
    takes an operator to the eigenbasis of H. Such a result is seldom T(k) + V(x), and QuTiP goes on
    with whichever layer it gets.
    """
    return as_grid_data(data) or data


def _plain(data: layer.Data) -> layer.Data:
    """Return the same matrix in one of QuTiP's own layers."""
    if not isinstance(data, GridData):
        return data.inner if isinstance(data, GridMatrix) else data
    if data.is_local or (data.embedding and data.embedding.levels > 1):
        return layer.CSR(sparse.csr_matrix(data.to_sparse()))
    return layer.Dense(data.to_array(), copy=False)


def _to_qutip_layer(kind: type, data: layer.Data) -> layer.Data:
    """Convert grid data to `kind`, which is QuTiP's Dense, CSR or Dia.

    The conversion that ``default_dtype_scope="full"`` applies to every new Qobj is skipped. It
    would build the matrix, and lose the grid with its mask and its split operator.
    """
    if forced_by_default_dtype():
        return data
    if kind is layer.Dense:
        return layer.Dense(data.to_array(), copy=False)
    return layer.to(kind, layer.CSR(sparse.csr_matrix(as_sparse(data))))


def _as_matrices(function: Callable[..., Any], *data: layer.Data, **keywords: Any) -> layer.Data:
    """Apply `function` to the operators as matrices, and remember their grids."""
    out, embeddings = function(*map(_plain, data), **keywords), embeddings_of(*data)
    return GridMatrix(out, embeddings) if embeddings and out.shape[0] == out.shape[1] else out


def _kron(left: layer.Data, right: layer.Data) -> layer.Data:
    embeddings = [
        Embedding(g, before, after * right.shape[0]) for g, before, after in embeddings_of(left)
    ]
    embeddings += [
        Embedding(g, before * left.shape[0], after) for g, before, after in embeddings_of(right)
    ]
    square = all(one.shape[0] == one.shape[1] for one in (left, right))
    own, other = (left, right) if embeddings_of(left) else (right, left)
    if square and len(embeddings) == 1 and isinstance(own, GridData) and own.embedding:
        if own.interaction and np.array_equal(other.to_array(), np.eye(other.shape[0])):
            out = _kron(*[own.linear(), other][:: 1 if own is left else -1])
            out.interaction = own.interaction  # It acts with the density of all levels.
            return out
        own.require_linear()
        order, plain = (1 if own is left else -1), as_grid_data(other)
        if plain is not None and own.couplings is None:
            parts = (
                np.kron(*[part, plain.potential][::order]) for part in (own.kinetic, own.potential)
            )
            return GridData(embeddings[0], next(parts), next(parts))
        if embeddings[0].levels <= MOST_COUPLED_LEVELS:
            indices = "sabp,cd->sacbdp" if own is left else "sabp,cd->scadbp"
            blocks = np.einsum(indices, own.blocks(own.embedding), other.to_array())
            return GridData.from_blocks(
                embeddings[0], blocks.reshape(2, embeddings[0].levels, embeddings[0].levels, -1)
            )
    out = layer.kron(*(layer.to(layer.CSR, _plain(one)) for one in (left, right)))
    return GridMatrix(out, frozenset(embeddings)) if embeddings and square else out


def _both(left: layer.Data, right: layer.Data) -> tuple[GridData, GridData] | None:
    """Return two operators as grid data in one embedding, if they can be."""
    if GridMatrix in (type(left), type(right)) or len(embeddings := embeddings_of(left, right)) > 1:
        return None
    a, b = (as_grid_data(one, next(iter(embeddings), None)) for one in (left, right))
    return None if a is None or b is None else (a, b)


def _sum(a: GridData, b: GridData, scale: complex) -> GridData:
    couplings = a.couplings
    if b.couplings is not None:
        couplings = scale * b.couplings + (0 if couplings is None else couplings)
    kinetic, potential = a.kinetic + scale * b.kinetic, a.potential + scale * b.potential
    return GridData(
        a.embedding, kinetic, potential, couplings, (), a.interaction + scale * b.interaction
    )


def _add(left: layer.Data, right: layer.Data, scale: complex = 1) -> layer.Data:
    if left.shape != right.shape:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    if (pair := _both(left, right)) is None:
        return _as_matrices(layer.add, left, right, scale=scale)
    return _sum(*pair, scale)


def _matmul(left: layer.Data, right: layer.Data, scale: complex = 1) -> layer.Data:
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    if left.shape == right.shape and layer.Dense not in (type(left), type(right)):
        pair = _both(left, right)
        if pair is not None and (out := _product(*pair)) is not None:
            return out.map(lambda part: scale * part)
    if isinstance(left, GridMatrix) or isinstance(right, GridMatrix):
        return _as_matrices(layer.matmul, left, right, scale=scale)
    if not isinstance(left, GridData):
        return _matmul(right.transpose(), left.transpose(), scale).transpose()
    out = layer.Dense(scale * left.apply(right.to_array()), copy=False)
    embeddings = embeddings_of(left, right)
    return GridMatrix(out, embeddings) if embeddings and right.shape == left.shape else out


def _product(a: GridData, b: GridData) -> GridData | None:
    """Return ``a b`` if that is T(k) + V(x) again."""
    a.require_linear()
    b.require_linear()
    if a.embedding is None:
        return GridData(None, 0, a.potential * b.potential)
    # What is the same at every point belongs to both sides.
    level = [one.is_local and _is_flat(one, a.embedding) for one in (a, b)]
    if not (
        any(level) or not any(a.has(side) and b.has(1 - side) for side in (KINETIC, POTENTIAL))
    ):
        return None
    if a.couplings is None and b.couplings is None:
        x, y = (np.array([one.kinetic, one.potential]) for one in (a, b))
    else:
        x, y = a.blocks(a.embedding), b.blocks(a.embedding)
    x, y = (x[[POTENTIAL] * 2], y) if level[0] else (x, y[[POTENTIAL] * 2] if level[1] else y)
    if x.ndim == 2:
        return GridData(a.embedding, *(x * y))
    return GridData.from_blocks(a.embedding, np.einsum("sabp,sbcp->sacp", x, y))


def _is_flat(data: GridData, embedding: Embedding) -> bool:
    parts = [
        embedding.by_level(data.potential),
        *([] if data.couplings is None else [data.couplings]),
    ]
    return all((part == part[..., :1]).all() for part in parts)


def _power(matrix: GridData, n: int) -> layer.Data:
    out = _identity(matrix.shape[0])
    for _ in range(n):
        out = _matmul(matrix, out)
    return out


def _exponential(matrix: GridData) -> layer.Data:
    matrix.require_linear()
    if matrix.is_diagonal:
        return GridData(matrix.embedding, 0, np.exp(matrix.potential))
    if matrix.couplings is None and not matrix.has(POTENTIAL):
        return GridData(matrix.embedding, np.exp(matrix.kinetic), 0)
    return _as_matrices(layer.expm, matrix)


def _identity(dimension: int, scale: complex = 1) -> GridData:
    return GridData(None, 0, np.full(dimension, scale))


def _expect(op: GridData, state: layer.Data) -> complex:
    array = state.to_array()
    image = op.apply(array)
    return complex(np.vdot(array, image) if array.shape[1] == 1 else np.trace(image))


def _is_equal(a: GridData, b: GridData, atol: float = -1, rtol: float = -1) -> bool:
    """Compare relatively, whatever the tolerances: units may be tiny."""
    if a.shape != b.shape or len(a.embeddings | b.embeddings) > 1:
        return (
            a.shape == b.shape
            and a.is_diagonal
            and b.is_diagonal
            and np.array_equal(a.potential, b.potential)
        )
    gap = _sum(*(_both(a, b) or (a, b)), -1)
    if gap.embedding is not None:  # What is the same at every point may stand on either side.
        shift = gap.embedding.joined(
            gap.embedding.by_level(gap.kinetic)[:, :1].repeat(gap.embedding.points, 1)
        )
        gap = GridData(
            gap.embedding,
            gap.kinetic - shift,
            gap.potential + shift,
            gap.couplings,
            (),
            gap.interaction,
        )
    return gap.largest() <= 1e-12 * a.largest()


def register() -> None:
    """Make the layers known to QuTiP, once a grid operator exists.

    Each further layer slows down what rebuilds QuTiP's dispatch tables, as `steadystate` does.
    """
    with _lock:
        _register()


def _restore(kind: type, *state: Any) -> layer.Data:
    register()
    return kind(*state)


# In a worker the first grid operator may come out of a pickle.
copyreg.pickle(GridMatrix, lambda m: (_restore, (GridMatrix, m.inner, m.embeddings, m.defaults)))
copyreg.pickle(
    GridData,
    lambda m: (
        _restore,
        (GridData, m.embedding, m.kinetic, m.potential, m.couplings, m.defaults, m.interaction),
    ),
)


def _keeping_defaults(function: Callable[..., Any]) -> Callable[..., Any]:
    def operation(*operands: Any, **keywords: Any) -> Any:
        if isinstance(out := function(*operands, **keywords), GridData | GridMatrix):
            out.defaults = defaults_of(*operands)
        return out

    return operation


@functools.cache
def _register() -> None:
    """Add the layers. QuTiP can build the tables for a new one only under its default scope."""
    if (scope := settings.core["default_dtype_scope"]) == "creation":
        return _add_layers()
    settings.core["default_dtype_scope"] = "creation"
    try:
        _add_layers()
    finally:
        settings.core["default_dtype_scope"] = scope


def _add_layers() -> None:
    G, M, Any_ = GridData, GridMatrix, layer.Data
    others = (layer.Dense, layer.CSR, layer.Dia)
    # The last number is a conversion's cost. That to Dia is just below the way through CSR. The
    # high ones keep QuTiP from routing other data through the grid layers.
    costs = (2, 2, 1.99 + layer.to.weight[layer.Dia, layer.CSR])
    layer.to.add_conversions(
        [
            *(
                (kind, own, functools.partial(_to_qutip_layer, kind), cost)
                for kind, cost in zip(others, costs, strict=True)
                for own in (G, M)
            ),
            (G, layer.Dense, _from_dense, 1000),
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
        layer.identity_like: [(G, lambda m: GridData(m.embedding, 0, np.ones(m.shape[0])))],
        layer.zeros_like: [(G, lambda m: m.map(np.zeros_like))],
        layer.isequal: [(G, G, _is_equal)],
        layer.isherm: [(G, lambda m, tol=-1: _is_equal(m, m.adjoint()))],
        layer.iszero: [(G, lambda m, tol=-1: m.largest() == 0)],
        layer.isdiag: [(G, lambda m: m.is_diagonal)],
    }
    for dispatcher, specialisations in table.items():
        specialisations[:] = [(*one[:-1], _keeping_defaults(one[-1])) for one in specialisations]
        dispatcher.add_specialisations(specialisations)
    exempt_from_default_dtype(table)
