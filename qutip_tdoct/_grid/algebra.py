"""Arithmetic on grid operators, and its registration with QuTiP.

QuTiP carries out ``A + B``, ``A * B`` or ``tensor(A, B)`` by looking up a function for the data
layers of the operands. This file supplies those functions for `GridData` and `GridMatrix`. A result
stays `GridData` whenever it is again of the form T(k) + V(x). Otherwise it becomes a
`GridMatrix`: a sum of products of the operands if they are on one grid, and else a matrix.

For an operation that is not listed in `_add_layers`, QuTiP converts the operands to its own layers.
"""

import copyreg
import functools
import operator
import threading
from collections.abc import Callable
from itertools import product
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
    Terms,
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

    A square result becomes a `GridMatrix` on the grids of the operands.
    """
    out, embeddings = function(*map(_unwrapped, data), **keywords), embeddings_of(*data)
    return GridMatrix(out, embeddings) if embeddings and out.shape[0] == out.shape[1] else out


def _unexpanded(
    join: Callable[[Terms, Terms], Terms], left: layer.Data, right: layer.Data
) -> GridMatrix | None:
    """Return the operator whose terms are ``join(terms of left, terms of right)``.

    The result is None if it has to be a matrix: if the operands are not on one grid, if one is a
    dense matrix already, or if there would be more than `_MOST_FACTORS`.
    """
    if len(embeddings := embeddings_of(left, right)) != 1:
        return None
    operands = []
    for data in (left, right):
        own = data if isinstance(data, GridMatrix) else as_grid_data(data, *embeddings)
        if own is None or isinstance(getattr(own, "content", None), layer.Dense):
            return None
        if isinstance(own, GridData):
            own.require_linear()
        operands.append(own.terms if is_product(own) else ((own,),))
    out = GridMatrix(join(*operands), embeddings)
    return out if out.factors <= _MOST_FACTORS else None


def _chained(*operands: Terms) -> Terms:
    """Return the terms of a product. An operand that is a sum stays whole, as one factor."""
    chains = (
        terms[0] if len(terms) == 1 else (GridMatrix(terms, embeddings_of(*terms[0])),)
        for terms in operands
    )
    return (sum(chains, ()),)


def _kron(left: layer.Data, right: layer.Data) -> layer.Data:
    """Return the tensor product of two operators, of which at least one is in a grid layer.

    The product of `GridData` with an ordinary matrix is `GridData` with more internal levels. If
    that matrix is not diagonal, this holds only up to `MOST_COUPLED_LEVELS`. An interaction can be
    multiplied only by an identity. In a sum of products, the first factor of each takes the matrix.
    """
    embeddings = [
        Embedding(g, before, after * right.shape[0]) for g, before, after in embeddings_of(left)
    ]
    embeddings += [
        Embedding(g, before * left.shape[0], after) for g, before, after in embeddings_of(right)
    ]
    square = all(one.shape[0] == one.shape[1] for one in (left, right))
    order = 1 if embeddings_of(left) else -1  # This step puts the grid's factor first.
    own, other = (left, right)[::order]
    if square and len(embeddings) == 1 and isinstance(own, GridData) and own.embedding:
        if own.interaction and np.array_equal(other.to_array(), np.eye(other.shape[0])):
            out = _kron(*[own.linearised(), other][::order])
            out.interaction = own.interaction  # It acts with the density of all levels.
            return out
        own.require_linear()
        if (diagonal := as_grid_data(other)) is not None and own.couplings is None:
            parts = (
                np.kron(*[part, diagonal.potential][::order])
                for part in (own.kinetic, own.potential)
            )
            return GridData(embeddings[0], next(parts), next(parts))
        if embeddings[0].levels <= MOST_COUPLED_LEVELS:
            indices = "sabp,cd->sacbdp" if own is left else "sabp,cd->scadbp"
            blocks = np.einsum(indices, own.blocks(own.embedding), other.to_array())
            return GridData.from_blocks(
                embeddings[0], blocks.reshape(2, embeddings[0].levels, embeddings[0].levels, -1)
            )
    if (
        square
        and len(embeddings) == 1
        and is_product(own)
        # A superoperator, which has as many levels as points, is needed as a matrix anyway.
        and embeddings[0].levels <= min(MOST_COUPLED_LEVELS, embeddings[0].points - 1)
    ):
        unit = layer.csr.identity(other.shape[0])
        terms = tuple(
            tuple(_kron(*[factor, unit if k else other][::order]) for k, factor in enumerate(term))
            for term in own.terms
        )
        return GridMatrix(terms, frozenset(embeddings))
    out = layer.kron(*(layer.to(layer.CSR, _unwrapped(one)) for one in (left, right)))
    return GridMatrix(out, frozenset(embeddings)) if embeddings and square else out


def _on_one_grid(left: layer.Data, right: layer.Data) -> tuple[GridData, GridData] | None:
    """Return two operators as `GridData` with the same embedding, or None if that fails."""
    if GridMatrix in (type(left), type(right)) or len(embeddings := embeddings_of(left, right)) > 1:
        return None
    a, b = (as_grid_data(one, next(iter(embeddings), None)) for one in (left, right))
    return None if a is None or b is None else (a, b)


def _sum(a: GridData, b: GridData, scale: complex) -> GridData:
    """Return ``a + scale * b``, for two operators with the same embedding."""
    couplings = a.couplings
    if b.couplings is not None:
        couplings = scale * b.couplings + (0 if couplings is None else couplings)
    kinetic, potential = a.kinetic + scale * b.kinetic, a.potential + scale * b.potential
    return GridData(
        a.embedding, kinetic, potential, couplings, (), a.interaction + scale * b.interaction
    )


def _add(left: layer.Data, right: layer.Data, scale: complex = 1) -> layer.Data:
    """Return ``left + scale * right``, for operands in any layers."""
    if left.shape != right.shape:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    if (pair := _on_one_grid(left, right)) is not None:
        return _sum(*pair, scale)
    out = _unexpanded(operator.add, left, right if scale == 1 else layer.mul(right, scale))
    return out or _as_matrices(layer.add, left, right, scale=scale)


def _matmul(left: layer.Data, right: layer.Data, scale: complex = 1) -> layer.Data:
    """Return ``scale * left @ right``, for operands in any layers. Either may be a state."""
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"incompatible matrix shapes {left.shape} and {right.shape}")
    if left.shape == right.shape and layer.Dense not in (type(left), type(right)):
        pair = _on_one_grid(left, right)
        if pair is not None and (out := _product(*pair)) is not None:
            return out.map(lambda part: scale * part)
        if (chain := _unexpanded(_chained, left, right)) is not None:
            return chain if scale == 1 else chain.scaled(scale)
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


def _product(a: GridData, b: GridData) -> GridData | None:
    """Return ``a @ b`` if that is of the form T(k) + V(x) again, and otherwise None."""
    a.require_linear()
    b.require_linear()
    if a.embedding is None:
        return GridData(None, 0, a.potential * b.potential)
    # A potential that is the same at every point is diagonal in momentum too, so it multiplies
    # both T and V of the other factor. Any other product of a T with a V has neither form.
    uniform = [one.is_local and _is_uniform(one, a.embedding) for one in (a, b)]
    mixed = any(a.has_part(part) and b.has_part(1 - part) for part in (KINETIC, POTENTIAL))
    if mixed and not any(uniform):
        return None
    if a.couplings is None and b.couplings is None:
        x, y = (np.array([one.kinetic, one.potential]) for one in (a, b))
    else:
        x, y = a.blocks(a.embedding), b.blocks(a.embedding)
    x, y = (x[[POTENTIAL] * 2], y) if uniform[0] else (x, y[[POTENTIAL] * 2] if uniform[1] else y)
    if x.ndim == 2:
        return GridData(a.embedding, *(x * y))
    return GridData.from_blocks(a.embedding, np.einsum("sabp,sbcp->sacp", x, y))


def _is_uniform(data: GridData, embedding: Embedding) -> bool:
    """Tell whether the potential and the couplings are the same at every point of the grid."""
    parts = [
        embedding.by_level(data.potential),
        *([] if data.couplings is None else [data.couplings]),
    ]
    return all((part == part[..., :1]).all() for part in parts)


def _power(matrix: GridData | GridMatrix, n: int) -> layer.Data:
    """Return the `n`-th power of an operator, for an integer n >= 0."""
    if isinstance(matrix, GridMatrix) and (
        matrix.holds_matrix or n * matrix.factors > _MOST_FACTORS
    ):
        return matrix.map(layer.pow, n)
    return (
        functools.reduce(_matmul, [matrix] * (n - 1), matrix.copy())
        if n
        else _identity(matrix.shape[0])
    )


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


def _is_equal(a: GridData, b: GridData, atol: float = -1, rtol: float = -1) -> bool:
    """Tell whether two operators agree to 1e-12 of the norm of the first.

    QuTiP's tolerances are ignored, since in some units all entries are tiny. Operators on different
    grids are equal only if they are the same diagonal matrix.
    """
    if a.shape != b.shape or len(a.embeddings | b.embeddings) > 1:
        return (
            a.shape == b.shape
            and a.is_diagonal
            and b.is_diagonal
            and np.array_equal(a.potential, b.potential)
        )
    difference = _sum(*(_on_one_grid(a, b) or (a, b)), -1)
    if difference.embedding is not None:  # A constant may be stored in T or in V. Move it all to V.
        shift = difference.embedding.joined(
            difference.embedding.by_level(difference.kinetic)[:, :1].repeat(
                difference.embedding.points, 1
            )
        )
        difference = GridData(
            difference.embedding,
            difference.kinetic - shift,
            difference.potential + shift,
            difference.couplings,
            (),
            difference.interaction,
        )
    return difference.largest() <= 1e-12 * a.largest()


def _acts_alike(a: layer.Data, b: layer.Data, atol: float = -1, rtol: float = -1) -> bool:
    """Tell whether two operators are equal, of which at least one is a `GridMatrix`.

    A sum of products is compared by its image of a generic vector, to 1e-12 of its norm. Matrices
    are compared by QuTiP, with its tolerances.
    """
    if a.shape != b.shape or not (is_product(a) or is_product(b)):
        return a.shape == b.shape and layer.isequal(_unwrapped(a), _unwrapped(b), atol, rtol)
    vector = layer.Dense(generic_vector(a.shape[0]))
    image, other = (layer.matmul(one, vector).to_array() for one in (a, b))
    return bool(
        abs(image - other).max() <= 1e-12 * max(x.largest() for x in (a, b) if is_matrix_free(x))
    )


def _is_hermitian(data: GridMatrix, tol: float = -1) -> bool:
    """Tell whether an operator equals its adjoint. QuTiP's `tol` applies only to a matrix."""
    return layer.isherm(data.inner, tol) if data.holds_matrix else _acts_alike(data, data.adjoint())


def register() -> None:
    """Make the two grid layers known to QuTiP. Calls after the first do nothing.

    This waits until the first grid operator is made, and does not happen on import, because each
    further layer slows down whatever rebuilds QuTiP's dispatch tables, as `steadystate` does.
    """
    with _lock:
        _register()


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


@functools.cache
def _register() -> None:
    """Call `_add_layers` once, with QuTiP's ``default_dtype_scope`` at its default meanwhile.

    Under any other scope, QuTiP may fail to build its dispatch tables for a new layer.
    """
    if (scope := settings.core["default_dtype_scope"]) == "creation":
        return _add_layers()
    settings.core["default_dtype_scope"] = "creation"
    try:
        _add_layers()
    finally:
        settings.core["default_dtype_scope"] = scope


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
        layer.expm: [(G, Any_, _exponential), (M, M, lambda m: m.map(layer.expm))],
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
        layer.isequal: [(G, G, _is_equal), *((*pair, _acts_alike) for pair in pairs if M in pair)],
        layer.isherm: [(G, lambda m, tol=-1: _is_equal(m, m.adjoint())), (M, _is_hermitian)],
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
