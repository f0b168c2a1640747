"""Arithmetic on grid operators, and its registration with QuTiP.

QuTiP carries out ``A + B``, ``A * B`` or ``tensor(A, B)`` by looking up a function for the data
layers of the operands. This file supplies those functions for `GridData` and `GridMatrix`. A result
stays `GridData` whenever it is again of the form T(k) + V(x). Otherwise it becomes a
`GridMatrix`: a sum of products of the operands if they are on one grid, and else a matrix.

For an operation that is not listed in `_add_layers`, QuTiP converts the operands to its own layers.
"""

import copyreg
import functools
import threading
from collections.abc import Callable
from itertools import chain, product
from typing import Any

import numpy as np
from qutip import settings
from qutip.core import data as layer
from scipy import sparse

from .._utils.qobjs import as_sparse, generic_vector, is_matrix_free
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
    is_product,
)
from .mesh import Embedding

_lock = threading.Lock()

# An expression with more factors is multiplied out, since a recursion can double them in each step.
_MOST_FACTORS = 128
# Up to this dimension, the matrix of a product acts on a Qobj faster than its factors do.
_FASTER_AS_MATRIX = 512


def _from_dense(data: layer.Dense) -> layer.Data:
    """Convert a diagonal matrix to `GridData`, and return any other matrix as it is.

    QuTiP sometimes asks for a result in the layer of an operand, as ``brmesolve`` does when it
    takes an operator to the eigenbasis of H. Such a result is seldom T(k) + V(x), and QuTiP goes on
    with whichever layer it gets.
    """
    return as_grid_data(data) or data


def _unwrapped(data: layer.Data) -> layer.Data:
    """Return the same operator in one of QuTiP's own layers: CSR, unless its matrix is full."""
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
    """Return ``function(*data)``, computed with ordinary matrices.

    A square result becomes a `GridMatrix` on the grids of the operands, if they have any.
    """
    out, embeddings = function(*map(_unwrapped, data), **keywords), embeddings_of(*data)
    return GridMatrix(out, embeddings) if embeddings and out.shape[0] == out.shape[1] else out


def _unexpanded(*terms: tuple[layer.Data, ...]) -> GridMatrix | None:
    """Return the sum of the products of these factors, as a `GridMatrix` that keeps them.

    The result is None if it has to be a matrix: if the factors are not on one grid, if one is a
    dense matrix already, or if there would be more than `_MOST_FACTORS`.
    """
    if len(embeddings := embeddings_of(*chain(*terms))) != 1:
        return None
    kept: Any = tuple(tuple(_as_factor(data, *embeddings) for data in term) for term in terms)
    if not all(chain(*kept)):
        return None
    out = GridMatrix(kept, embeddings)
    return out if out.factors <= _MOST_FACTORS else None


def _as_factor(data: layer.Data, embedding: Embedding) -> GridData | GridMatrix | None:
    """Return an operator as a factor of a product on a grid, or None if it cannot be one."""
    if isinstance(data, GridMatrix):
        return None if isinstance(data.content, layer.Dense) else data
    if (split := as_grid_data(data, embedding)) is not None:
        split.require_linear()
    return split


def _kron(left: layer.Data, right: layer.Data) -> layer.Data:
    """Return the tensor product of two operators, of which at least one is in a grid layer."""
    places = [one._replace(after=one.after * right.shape[0]) for one in embeddings_of(left)]
    places += [one._replace(before=one.before * left.shape[0]) for one in embeddings_of(right)]
    square = all(one.shape[0] == one.shape[1] for one in (left, right))
    if square and len(places) == 1 and (out := _with_levels(left, right, *places)):
        return out
    matrix = layer.kron(*(layer.to(layer.CSR, _unwrapped(one)) for one in (left, right)))
    return GridMatrix(matrix, frozenset(places)) if places and square else matrix


def _with_levels(left: layer.Data, right: layer.Data, grid: Embedding) -> layer.Data | None:
    """Return the tensor product of a grid operator with a matrix of levels, in either order.

    `grid` is the embedding of the product. The result is None if it has to be a matrix, as it does
    when more than `MOST_COUPLED_LEVELS` are coupled. An interaction acts with the density of all
    levels, so it can be multiplied only by an identity. In a sum of products, the first factor of
    each takes the matrix.
    """
    order = 1 if embeddings_of(left) else -1  # This step puts the grid's factor first.
    own, other = (left, right)[::order]
    if isinstance(own, GridData) and own.embedding:
        diagonal = as_grid_data(other)
        if diagonal is None or (diagonal.potential != 1).any():
            own.require_linear()
        if diagonal is not None and own.couplings is None:
            T, V = (
                np.kron(*[a, diagonal.potential][::order]) for a in (own.kinetic, own.potential)
            )
            return GridData(grid, T, V, interaction=own.interaction)
        if grid.levels <= MOST_COUPLED_LEVELS:
            indices = "sabp,cd->sacbdp" if own is left else "sabp,cd->scadbp"
            blocks = np.einsum(indices, own.blocks(own.embedding), other.to_array())
            return GridData.from_blocks(grid, blocks, own.interaction)
    # A superoperator, which has as many levels as points, is needed as a matrix anyway.
    if is_product(own) and grid.levels <= min(MOST_COUPLED_LEVELS, grid.points - 1):
        unit = layer.csr.identity(other.shape[0])
        terms = tuple(
            tuple(_kron(*[factor, unit if k else other][::order]) for k, factor in enumerate(term))
            for term in own.terms
        )
        return GridMatrix(terms, frozenset([grid]))
    return None


def _on_one_grid(left: layer.Data, right: layer.Data) -> tuple[GridData, GridData] | None:
    """Return two operators as `GridData` with the same embedding, or None if that fails."""
    if GridMatrix in (type(left), type(right)) or len(embeddings := embeddings_of(left, right)) > 1:
        return None
    a, b = (as_grid_data(one, next(iter(embeddings), None)) for one in (left, right))
    return None if a is None or b is None else (a, b)


def _add(left: layer.Data, right: layer.Data, scale: complex = 1) -> layer.Data:
    """Return ``left + scale * right``, for operands in any layers."""
    if left.shape != right.shape:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    right = right if scale == 1 else layer.mul(right, scale)
    if (pair := _on_one_grid(left, right)) is None:
        return _unexpanded((left,), (right,)) or _as_matrices(layer.add, left, right)
    a, b = pair
    couplings = [one.couplings for one in pair if one.couplings is not None]
    return GridData(
        a.embedding,
        a.kinetic + b.kinetic,
        a.potential + b.potential,
        np.sum(couplings, axis=0) if couplings else None,
        interaction=a.interaction + b.interaction,
    )


def _matmul(left: layer.Data, right: layer.Data, scale: complex = 1) -> layer.Data:
    """Return ``scale * left @ right``, for operands in any layers. Either may be a state."""
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    are_operators = left.shape == right.shape and layer.Dense not in (type(left), type(right))
    if are_operators and (out := _product(left, right) or _unexpanded((left, right))):
        return out if scale == 1 else layer.mul(out, scale)
    if _acts_as_matrix(left) or _acts_as_matrix(right):
        return _as_matrices(layer.matmul, left, right, scale=scale)
    if not isinstance(left, GridData | GridMatrix):
        return _matmul(right.transpose(), left.transpose(), scale).transpose()
    out = layer.Dense(scale * left.apply(right.to_array()), copy=False)
    embeddings = embeddings_of(left, right)
    return GridMatrix(out, embeddings) if embeddings and right.shape == left.shape else out


def _acts_as_matrix(data: layer.Data) -> bool:
    """Tell whether `data` is a `GridMatrix` that holds a matrix, or is faster as one."""
    return isinstance(data, GridMatrix) and (
        data.holds_matrix or data.shape[0] <= _FASTER_AS_MATRIX
    )


def _product(left: layer.Data, right: layer.Data) -> GridData | None:
    """Return ``left @ right`` if all three are of the form T(k) + V(x), and otherwise None."""
    if (pair := _on_one_grid(left, right)) is None:
        return None
    a, b = pair
    a.require_linear()
    b.require_linear()
    if (grid := a.embedding) is None:
        return GridData(None, 0, a.potential * b.potential)
    # A potential that is the same at every point is diagonal in momentum too, so it multiplies
    # both T and V of the other factor. Any other product of a T with a V has neither form.
    if _is_uniform(a):
        of_a, of_b = [POTENTIAL, POTENTIAL], [KINETIC, POTENTIAL]
    elif _is_uniform(b):
        of_a, of_b = [KINETIC, POTENTIAL], [POTENTIAL, POTENTIAL]
    elif any(a.has_part(part) and b.has_part(1 - part) for part in (KINETIC, POTENTIAL)):
        return None
    else:
        of_a = of_b = [KINETIC, POTENTIAL]
    if a.couplings is None and b.couplings is None:
        x, y = (np.array([one.kinetic, one.potential]) for one in pair)
        return GridData(grid, *(x[of_a] * y[of_b]))
    blocks = np.einsum("sabp,sbcp->sacp", a.blocks(grid)[of_a], b.blocks(grid)[of_b])
    return GridData.from_blocks(grid, blocks)


def _is_uniform(data: GridData) -> bool:
    """Tell whether an operator has no T, and the same V at every point of its grid."""
    return data.is_local and all((own == own[0]).all() for _, _, own in data.links(POTENTIAL))


def _power(data: GridData | GridMatrix, n: int) -> layer.Data:
    """Return the `n`-th power of an operator, for an integer n >= 0."""
    if isinstance(data, GridMatrix) and (data.holds_matrix or n * data.factors > _MOST_FACTORS):
        return _as_matrices(lambda matrix: layer.pow(matrix, n), data)
    return functools.reduce(_matmul, [data] * n).copy() if n else _identity(data.shape[0])


def _exponential(matrix: GridData) -> layer.Data:
    """Return the matrix exponential. That of a diagonal T alone, or V alone, needs no matrix."""
    matrix.require_linear()
    if matrix.is_diagonal:
        return GridData(matrix.embedding, 0, np.exp(matrix.potential))
    if matrix.couplings is None and not matrix.has_part(POTENTIAL):
        return GridData(matrix.embedding, np.exp(matrix.kinetic), 0)
    return _as_matrices(layer.expm, matrix)


def _identity(dimension: int, scale: complex = 1) -> GridData:
    """Return `scale` times the identity, as `GridData` that belongs to no grid."""
    return GridData(None, 0, np.full(dimension, scale))


def _expect(op: GridData | GridMatrix, state: layer.Data) -> complex:
    """Return ``<psi|op|psi>`` for a ket, or ``trace(op rho)`` for a density matrix."""
    if isinstance(op, GridMatrix) and _acts_as_matrix(op):
        return layer.expect(op.inner, state)
    array = state.to_array()
    image = op.apply(array)
    return complex(np.vdot(array, image) if array.shape[1] == 1 else np.trace(image))


def _is_equal(a: layer.Data, b: layer.Data, atol: float = -1, rtol: float = -1) -> bool:
    """Tell whether two operators are equal, of which at least one is in a grid layer.

    Two matrices are compared by QuTiP, with its tolerances. Otherwise those are ignored, since in
    some units all entries are tiny, and the images of a generic vector must agree to 1e-12 of the
    norm. T(k) + V(x) on different grids are equal only if they are the same diagonal matrix.
    """
    if a.shape != b.shape:
        return False
    if not (norms := [one.largest() for one in (a, b) if is_matrix_free(one)]):
        return layer.isequal(_unwrapped(a), _unwrapped(b), atol, rtol)
    difference = 0.0
    if isinstance(a, GridData) and isinstance(b, GridData):
        if len(a.embeddings | b.embeddings) > 1 and not (a.is_diagonal and b.is_diagonal):
            return False
        difference, a, b = abs(a.interaction - b.interaction), a.linearised(), b.linearised()
    vector = layer.Dense(generic_vector(a.shape[0]))
    image, other = (layer.matmul(one, vector).to_array() for one in (a, b))
    return bool(difference + abs(image - other).max() <= 1e-12 * max(norms))


def _is_hermitian(data: GridData | GridMatrix, tol: float = -1) -> bool:
    """Tell whether an operator equals its adjoint. QuTiP's `tol` applies only to a matrix."""
    if data.holds_matrix:
        return layer.isherm(_unwrapped(data), tol)
    return _is_equal(data, data.adjoint())


def register() -> None:
    """Make the two grid layers known to QuTiP. Calls after the first do nothing.

    This waits until the first grid operator is made, and does not happen on import, because each
    further layer slows down whatever rebuilds QuTiP's dispatch tables, as `steadystate` does.
    """
    with _lock:
        if GridData in layer.to.dtypes:
            return
        # Under any other scope, QuTiP may fail to build its dispatch tables for a new layer.
        scope = settings.core["default_dtype_scope"]
        if scope == "creation":
            return _add_layers()
        settings.core["default_dtype_scope"] = "creation"
        try:
            _add_layers()
        finally:
            settings.core["default_dtype_scope"] = scope


def _restore(kind: type, *state: Any) -> layer.Data:
    """Rebuild pickled grid data of the class `kind`, after registering the layers."""
    register()
    return kind(*state)


# In a worker process the first grid operator may come out of a pickle, so unpickling registers.
copyreg.pickle(GridMatrix, lambda m: (_restore, (GridMatrix, m.content, m.embeddings, m.defaults)))
copyreg.pickle(
    GridData,
    lambda m: (
        _restore,
        (GridData, m.embedding, m.kinetic, m.potential, m.couplings, m.defaults, m.interaction),
    ),
)


def _keeping_defaults(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap an operation, so that its result inherits the `Defaults` of its operands."""

    def operation(*operands: Any, **keywords: Any) -> Any:
        """Call `function`, and copy the operands' defaults to a result in a grid layer."""
        if isinstance(out := function(*operands, **keywords), GridData | GridMatrix):
            out.defaults = defaults_of(*operands)
        return out

    return operation


def _add_layers() -> None:
    """Give QuTiP the conversions and the operations of `GridData` and `GridMatrix`."""
    G, M, Any_ = GridData, GridMatrix, layer.Data  # As an output type, Data means any layer.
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
    # For each operation: (the layers of its operands, that of its result if it has one, function).
    table: dict[Any, list[tuple[Any, ...]]] = {
        layer.add: [(*pair, Any_, _add) for pair in pairs],
        layer.sub: [(*pair, Any_, lambda a, b: _add(a, b, -1)) for pair in pairs],
        layer.matmul: [(*pair, Any_, _matmul) for pair in pairs],
        layer.kron: [(*pair, Any_, _kron) for pair in pairs],
        layer.mul: [(G, G, lambda m, value: m.map(lambda d: d * complex(value))), (M, M, M.scaled)],
        layer.neg: [(G, G, lambda m: m.map(np.negative)), (M, M, lambda m: m.scaled(-1))],
        layer.pow: [(G, Any_, _power), (M, Any_, _power)],
        layer.expm: [(G, Any_, _exponential), (M, Any_, lambda m: _as_matrices(layer.expm, m))],
        layer.adjoint: [(G, G, G.adjoint), (M, M, M.adjoint)],
        layer.transpose: [(G, G, G.transpose), (M, M, M.transpose)],
        layer.conj: [(G, G, G.conj), (M, M, M.conj)],
        layer.trace: [(G, G.trace)],
        layer.expect: [(own, other, _expect) for own in (G, M) for other in others],
        # QuTiP asks for this in the layer of an operator to which a number is added.
        layer.identity: [(G, _identity), (M, _identity)],
        layer.identity_like: [
            (G, lambda m: GridData(m.embedding, 0, np.ones(m.shape[0]))),
            (M, lambda m: _identity(m.shape[0])),
        ],
        layer.zeros_like: [(G, lambda m: m.map(np.zeros_like)), (M, lambda m: m.scaled(0))],
        layer.isequal: [(*pair, _is_equal) for pair in pairs if M in pair or pair == (G, G)],
        layer.isherm: [(G, _is_hermitian), (M, _is_hermitian)],
        layer.iszero: [
            (G, lambda m, tol=-1: m.largest() == 0),
            (M, lambda m, tol=-1: m.largest() == 0 if m.terms else layer.iszero(m.inner, tol)),
        ],
        layer.isdiag: [(G, lambda m: m.is_diagonal)],
    }
    for dispatcher, specialisations in table.items():
        specialisations[:] = [(*one[:-1], _keeping_defaults(one[-1])) for one in specialisations]
        dispatcher.add_specialisations(specialisations)
    exempt_from_default_dtype(table)
