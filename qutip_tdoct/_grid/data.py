"""The two QuTiP data layers that store grid operators.

A data layer is the storage behind ``Qobj.data``, like QuTiP's own Dense and CSR.

- `GridData` is an operator T(k) + V(x). It stores only the diagonal of T in momentum space and
  that of V in position space, and acts on a state through FFTs.
- `GridMatrix` is anything else that is made from grid operators. A sum of products, such as
  ``x * p + p * x``, stores its factors, and builds its matrix only on demand. The rest, such as an
  exponential, is an ordinary matrix. Both remember their grids, so that the masks still act.

The arithmetic between them is in `algebra`. In the shapes below, ``size = levels * points`` is the
dimension of the Hilbert space.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from operator import matmul
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from qutip.core import data as layer
from scipy import sparse

from .._utils import Array
from .._utils.matrices import norm_bound, triplets
from .._utils.qobjs import MatrixFree, as_matrix, as_sparse, generic_vector
from .mesh import Embedding, common_embedding

#: Pairs (name, default value) of the further arguments of the functions that an operator was made
#: from, as in ``lambda x, a=1: ...``. A check uses them to warn that ``args`` does not reach them.
#: One more pair holds a potential's values on finer points; see `finer`.
Defaults = tuple[tuple[str, Any], ...]

#: A sum of products: a tuple of factors for each summand, of which the last acts first. A factor is
#: `GridData`, or a `GridMatrix` that is a sparse matrix or has terms of its own.
Terms = tuple[tuple[MatrixFree, ...], ...]

#: The largest dimension for which a grid operator may be built as a dense matrix.
LARGEST_MATRIX = 4096
#: With more internal levels than this, an operator that couples them is stored as a `GridMatrix`.
MOST_COUPLED_LEVELS = 64
#: The index of T and of V along the first axis of `GridData.couplings` and `GridData.blocks`.
KINETIC, POTENTIAL = range(2)


class GridMatrix(MatrixFree):
    """An operator that is made from grid operators, but is not of the form T(k) + V(x).

    Attributes
    ----------
    content
        Either the `Terms` of a sum of products on one grid, or a matrix in one of QuTiP's layers.
    terms
        The `Terms`, or an empty tuple for a matrix.
    factors : int
        The number of factors that act when the operator is applied. A matrix counts as one.
    embeddings
        The grids that it is made from, each with its place in the tensor product.
    defaults
        See `Defaults`.
    """

    def __init__(
        self, content: layer.Data | Terms, embeddings: frozenset[Embedding], defaults: Defaults = ()
    ) -> None:
        self.terms: Terms = content if isinstance(content, tuple) else ()
        super().__init__((content[0][0] if isinstance(content, tuple) else content).shape)
        self.content, self.embeddings, self.defaults = content, embeddings, defaults
        self.holds_matrix = not self.terms
        self.factors: int = sum(getattr(f, "factors", 1) for term in self.terms for f in term) or 1

    @cached_property
    def inner(self) -> layer.Data:
        """The matrix, in one of QuTiP's own layers. A sum of products is multiplied out once."""
        if self.holds_matrix:
            return self.content
        [grid] = self.embeddings
        # With as many levels as points, as in a superoperator, the matrix is mostly zeros.
        if self.shape[0] <= LARGEST_MATRIX and grid.levels < grid.points:
            return layer.Dense(self.apply(np.eye(self.shape[0], dtype=complex)), copy=False)
        products = (reduce(matmul, map(as_sparse, term)) for term in self.terms)
        return layer.CSR(sparse.csr_matrix(sum(products)))

    def map_factors(self, function: Callable[..., layer.Data], order: int = 1) -> GridMatrix:
        """Apply `function` to each factor, or to the matrix. An `order` of -1 reverses products."""
        terms = tuple(tuple(map(function, term[::order])) for term in self.terms)
        return GridMatrix(terms or function(self.inner), self.embeddings, self.defaults)

    def scaled(self, value: complex) -> GridMatrix:
        """Return the operator times a number."""
        terms = tuple((layer.mul(first, value), *rest) for first, *rest in self.terms)
        return GridMatrix(terms or layer.mul(self.inner, value), self.embeddings, self.defaults)

    def apply(self, columns: Array) -> Array:
        """Return ``operator @ columns``, for `columns` of shape (size, any), factor by factor."""
        if self.holds_matrix:
            return layer.matmul(self.inner, layer.Dense(columns)).to_array()
        images = (reduce(lambda x, f: f.apply(x), term[::-1], columns) for term in self.terms)
        return reduce(np.add, images)

    def largest(self) -> float:
        """Return an upper bound on the spectral norm, from those of the factors."""
        if self.holds_matrix:
            return norm_bound(as_matrix(self.inner))
        return sum(math.prod(factor.largest() for factor in term) for term in self.terms)

    def skewness(self) -> tuple[float, float]:
        """Return the sizes of ``A - A.dag()`` and of A, from their images of a generic vector.

        Where the terms cancel, the second stays high enough for rounding not to count as a defect.
        """
        image, other = (one.apply(generic_vector(self.shape[0])) for one in (self, self.adjoint()))
        return abs(image - other).max(), max(abs(image).max(), 1e-4 * self.largest())

    def to_sparse(self) -> sparse.csr_array:
        """Return a copy as a SciPy CSR array."""
        return as_sparse(self.inner)

    def to_array(self) -> Array:
        """Return a copy as a NumPy array."""
        return self.inner.to_array()

    def copy(self) -> GridMatrix:
        """Return a copy that shares no entries with this matrix."""
        return self.map_factors(lambda factor: factor.copy())

    def adjoint(self) -> GridMatrix:
        """Return the Hermitian adjoint."""
        return self.map_factors(layer.adjoint, -1)

    def transpose(self) -> GridMatrix:
        """Return the transpose."""
        return self.map_factors(layer.transpose, -1)

    def conj(self) -> GridMatrix:
        """Return the complex conjugate."""
        return self.map_factors(layer.conj)

    def trace(self) -> complex:
        """Return the trace."""
        return layer.trace(self.inner)


def is_product(data: object) -> TypeGuard[GridMatrix]:
    """Tell whether `data` is a sum of products of grid operators that is stored as its factors."""
    return isinstance(data, GridMatrix) and not data.holds_matrix


def defaults_of(*data: object) -> Defaults:
    """Collect the `Defaults` of any operands, without repeats. Other data and numbers have none."""
    pairs = (pair for one in data for pair in getattr(one, "defaults", ()))
    return tuple({(name, id(value)): (name, value) for name, value in pairs}.values())


class GridData(MatrixFree):
    """The operator ``T(k) + V(x) + interaction * |psi(x)|**2``, stored without its matrix.

    With internal levels, T is a matrix of levels at each momentum, and V is one at each position.

    Attributes
    ----------
    embedding
        The grid and its place in the tensor product. It is None for a diagonal matrix that
        belongs to no grid, such as the identity that QuTiP makes when a number is added.
    kinetic, potential : complex arrays of shape (size,)
        The diagonal of T in momentum space and of V in position space, in QuTiP's order.
    couplings : complex array of shape (2, levels, levels, points), or None
        The entries of T and of V between different levels. It is None if all are 0.
    defaults
        See `Defaults`.
    interaction : complex
        The factor of the Gross-Pitaevskii term, in which ``|psi|**2`` is the probability at a
        point, summed over the levels. Unless it is 0 the operator is not linear: it can be added
        and scaled, but whatever needs a matrix raises ValueError.
    """

    def __init__(
        self,
        embedding: Embedding | None,
        kinetic: ArrayLike,
        potential: ArrayLike,
        couplings: Array | None = None,
        defaults: Defaults = (),
        interaction: complex = 0,
    ) -> None:
        size = max(np.size(kinetic), np.size(potential))
        super().__init__((size, size))
        self.embedding, self.defaults, self.interaction = embedding, defaults, complex(interaction)
        self.kinetic: Array = np.zeros(size, complex) + np.asarray(kinetic)
        self.potential: Array = np.zeros(size, complex) + np.asarray(potential)
        self.couplings = couplings + 0j if couplings is not None and couplings.any() else None

    @classmethod
    def from_blocks(cls, embedding: Embedding, blocks: Array, interaction: complex = 0) -> GridData:
        """Build the operator from its `blocks`, which may have any shape with those entries."""
        blocks = blocks.reshape(2, embedding.levels, embedding.levels, embedding.points)
        kinetic, potential = embedding.joined(np.einsum("saap->sap", blocks))
        couplings = blocks * (1 - np.eye(embedding.levels))[..., None]
        return cls(embedding, kinetic, potential, couplings, (), interaction)

    @property
    def embeddings(self) -> frozenset[Embedding]:
        """The operator's grid as a set of one or none, like the attribute of `GridMatrix`."""
        return frozenset([self.embedding] if self.embedding else [])

    @property
    def is_local(self) -> bool:
        """Whether T is 0, so that the operator does not connect different points."""
        return not self.has_part(KINETIC)

    @property
    def is_diagonal(self) -> bool:
        """Whether the operator is just the diagonal matrix `potential`."""
        return self.couplings is None and self.is_local and not self.interaction

    def linearised(self, density: Array | float = 0.0) -> GridData:
        """Return the linear operator ``T + V + interaction * density``, at a fixed `density`.

        `density` is the probability at each point, repeated on every level, of shape (size,). The
        default drops the interaction.
        """
        potential = self.potential + self.interaction * density
        return GridData(self.embedding, self.kinetic, potential, self.couplings, self.defaults)

    def require_linear(self) -> None:
        """Raise ValueError if the operator has an interaction, and so has no matrix."""
        if self.interaction:
            raise ValueError(
                "grid.interaction depends on the state, so it is no matrix. It can be scaled, and "
                "be a term of H or a control on the split operator: beside T(k) + V(x) and with no "
                "c_ops. It cannot stand in a target, an e_op or a product. For sesolve, use a "
                "result's optimized_H."
            )

    def has_part(self, part: int) -> bool:
        """Tell whether T (for `KINETIC`) or V (for `POTENTIAL`) has an entry that is not 0."""
        coupled = self.couplings is not None and self.couplings[part].any()
        return bool(coupled or (self.kinetic, self.potential)[part].any())

    def blocks(self, embedding: Embedding) -> Array:
        """Return T and V as matrices of levels, of shape (2, levels, levels, points)."""
        diagonals = embedding.by_level(np.array([self.kinetic, self.potential]))
        out = diagonals[:, :, None] * np.eye(embedding.levels)[..., None]
        return out if self.couplings is None else out + self.couplings

    def flat(self) -> Array:
        """Return T, V and the interaction as one vector, which is linear in the operator.

        All operators with the same embedding give vectors of the same length, whether or not they
        couple levels. `from_flat` is the inverse.
        """
        if self.embedding is None or not 1 < self.embedding.levels <= MOST_COUPLED_LEVELS:
            return np.concatenate([self.kinetic, self.potential, [self.interaction]])
        return np.append(self.blocks(self.embedding), self.interaction)

    def from_flat(self, entries: Array) -> GridData:
        """Return the operator in this one's embedding whose `flat` vector is `entries`."""
        if self.embedding is None or len(entries) == 2 * self.shape[0] + 1:
            T, V = entries[:-1].reshape(2, -1)
            return GridData(self.embedding, T, V, interaction=entries[-1])
        return self.from_blocks(self.embedding, entries[:-1], entries[-1])

    def links(self, part: int) -> Iterator[tuple[int, int, Array]]:
        """Yield ``(a, b, values)`` for each entry of T's or V's matrix of levels that is not all 0.

        The values have the shape (points,). The operator must belong to a grid.
        """
        assert self.embedding is not None
        diagonal = self.embedding.by_level((self.kinetic, self.potential)[part])
        yield from ((a, a, values) for a, values in enumerate(diagonal) if values.any())
        if (couplings := self.couplings) is not None:
            pairs = np.argwhere(couplings[part].any(axis=2))
            yield from ((a, b, couplings[part, a, b]) for a, b in pairs)

    def apply(self, columns: Array) -> Array:
        """Return ``(T + V) @ columns``, for `columns` of shape (size, any)."""
        self.require_linear()
        if (embedding := self.embedding) is None or self.is_diagonal:
            return self.potential[:, None] * columns
        rows = embedding.by_level(columns.T)
        out = self._multiply_pointwise(POTENTIAL, embedding, rows)
        if not self.is_local:
            waves = self._multiply_pointwise(KINETIC, embedding, embedding.mesh.transform(rows))
            out += embedding.mesh.transform(waves, back=True)
        return embedding.joined(out).T

    def _multiply_pointwise(self, part: int, embedding: Embedding, rows: Array) -> Array:
        """Multiply `rows` of shape (states, levels, points) by T or by V, at each point.

        For T the rows must be in momentum space.
        """
        out = embedding.by_level((self.kinetic, self.potential)[part]) * rows
        if self.couplings is not None:
            out += np.einsum("abp,nbp->nap", self.couplings[part], rows)
        return out

    def to_array(self) -> Array:
        """Return the dense matrix. Above `LARGEST_MATRIX` rows, raise ValueError."""
        if (size := self.shape[0]) > LARGEST_MATRIX:
            raise ValueError(
                f"This needs a grid operator as a {size} x {size} matrix, which is built for at "
                f"most {LARGEST_MATRIX} points. On larger grids keep to the form T(k) + V(x). "
                "Products such as x * p serve there in targets, constraints and e_ops, as a Qobj "
                "or in the list format [operator, coefficient]."
            )
        return self.apply(np.eye(size, dtype=complex))

    def to_sparse(self) -> sparse.csr_array:
        """Return the matrix as a SciPy CSR array. Each block of levels that has a T is dense."""
        self.require_linear()
        if (grid := self.embedding) is None or self.is_diagonal:
            return sparse.diags_array(self.potential, format="csr")
        index = grid.indices()
        entries = [(V, index[a], index[b]) for a, b, V in self.links(POTENTIAL)]
        for a, b, T in self.links(KINETIC):
            block = sparse.coo_array(GridData(Embedding(grid.mesh), T, 0).to_array())
            entries.append((block.data, index[a, block.row], index[b, block.col]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), self.shape)

    def map(self, function: Callable[[Array], Array]) -> GridData:
        """Return the operator with `function` applied to each array and to the interaction."""
        couplings = None if self.couplings is None else function(self.couplings)
        return GridData(
            self.embedding,
            function(self.kinetic),
            function(self.potential),
            couplings,
            self.defaults,
            function(np.array([self.interaction]))[0],
        )

    def copy(self) -> GridData:
        """Return a copy that shares no arrays with this operator."""
        return self.map(np.asarray)

    def adjoint(self) -> GridData:
        """Return the Hermitian adjoint."""
        return self.map(lambda a: a.conj() if a.ndim == 1 else a.conj().swapaxes(1, 2))

    def transpose(self) -> GridData:
        """Return the transpose of the matrix in position space."""
        return self.conj().adjoint()

    def conj(self) -> GridData:
        """Return the complex conjugate of the matrix in position space: ``T*(-k) + V*(x)``.

        Along an axis with walls k keeps its sign, since the sines are real.
        """
        out = self.map(np.conj)
        if (grid := self.embedding) is not None:
            pairs = zip(grid.mesh.shape, grid.mesh.walls, strict=True)
            opposite = np.ix_(*(np.arange(n) * (1 if walled else -1) % n for n, walled in pairs))
            mirror = np.ravel_multi_index(opposite, grid.mesh.shape).ravel()
            out.kinetic = grid.joined(grid.by_level(out.kinetic)[:, mirror])
            if out.couplings is not None:
                out.couplings[KINETIC] = out.couplings[KINETIC][..., mirror]
        return out

    def trace(self) -> complex:
        """Return the trace, which is the sum of the diagonals of T and of V."""
        self.require_linear()
        return complex(self.kinetic.sum() + self.potential.sum())

    def radii(self) -> Array:
        """Return the Gershgorin radii of T and of V, of shape (2, size).

        A radius is the sum of the magnitudes of the couplings in a row, or in the matching column
        if that is larger. Without couplings the result is zeros of shape (2, 1).
        """
        if self.couplings is None or self.embedding is None:
            return np.zeros((2, 1))
        sizes = abs(self.couplings)
        return self.embedding.joined(np.maximum(sizes.sum(axis=1), sizes.sum(axis=2)))

    def largest(self) -> float:
        """Return an upper bound on the spectral norm: those of T and V, plus ``|interaction|``."""
        T, V = self.radii()
        linear = (abs(self.kinetic) + T).max() + (abs(self.potential) + V).max()
        return float(linear + abs(self.interaction))

    def skewness(self) -> tuple[float, float]:
        """Return a bound on the norm of ``A - A.dag()``, and the size of A to compare it with."""
        defect, V = self.from_flat(self.flat() - self.adjoint().flat()).largest(), self.potential
        # Judge an imaginary potential beside the values near it, or a high wall would hide it.
        near = abs(self.kinetic).max() + self.radii().max() + 1e4 * abs(V[abs(V.imag).argmax()])
        return defect, min(self.largest(), near or np.inf)


def as_grid_data(data: layer.Data, embedding: Embedding | None = None) -> GridData | None:
    """Return any QuTiP data as `GridData`, or None if it is not T(k) + V(x) in `embedding`.

    An ordinary matrix qualifies if it is diagonal, or if it couples only levels at the same grid
    point. With `embedding` None, `GridData` is returned as it is, and of other matrices only
    diagonal ones qualify.
    """
    if isinstance(data, GridData):
        if embedding is None or data.embedding == embedding:
            return data
        return GridData(embedding, 0, data.potential) if data.is_diagonal else None
    if is_product(data):
        return None if data.largest() else GridData(embedding, 0, np.zeros(data.shape[0]))
    if data.shape[0] != data.shape[1]:
        return None
    rows, columns, values = triplets(matrix := as_matrix(data))
    if (rows == columns).all():
        return GridData(embedding, 0, matrix.diagonal())
    if embedding is None or not 1 < embedding.levels <= MOST_COUPLED_LEVELS:
        return None
    level, point = np.divmod(np.argsort(embedding.indices().ravel()), embedding.points)
    if (point[rows] != point[columns]).any():
        return None
    blocks = np.zeros((2, embedding.levels, embedding.levels, embedding.points), complex)
    blocks[POTENTIAL, level[rows], level[columns], point[rows]] = values
    return GridData.from_blocks(embedding, blocks)


def embedding_of(data: layer.Data) -> Embedding | None:
    """Return the grid on which `data` is stored as T(k) + V(x), or None for any other data."""
    return data.embedding if isinstance(data, GridData) else None


def embeddings_of(*data: layer.Data) -> frozenset[Embedding]:
    """Return all grids that any of the `data` are made from.

    Two different grids for the same factor of the tensor product raise ValueError.
    """
    embeddings = frozenset().union(*(getattr(one, "embeddings", ()) for one in data))
    common_embedding(*embeddings)
    return embeddings
