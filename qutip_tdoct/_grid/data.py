"""A QuTiP data layer for what is made of grid operators but is not T(k) + V(x).

It is an ordinary matrix that remembers its grids, so that their masks still act.

A QuTiP data layer for operators of the form T(k) + V(x), each a matrix of internal levels.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip.core import data as layer
from scipy import sparse
from scipy.sparse import csr_array

from .._utils import Array
from .._utils.matrices import triplets
from .._utils.qobjs import MatrixFree, OwnLayer, as_matrix, as_sparse
from .mesh import Embedding, common_embedding

#: The arguments with defaults in the potentials that an operator is made from, and their values.
Defaults = tuple[tuple[str, Any], ...]


class GridMatrix(OwnLayer):
    def __init__(
        self, inner: layer.Data, embeddings: frozenset[Embedding], defaults: Defaults = ()
    ) -> None:
        super().__init__(inner.shape)
        self.inner, self.embeddings, self.defaults = inner, embeddings, defaults

    def map(self, function: Callable[..., layer.Data], *args: Any) -> GridMatrix:
        return GridMatrix(function(self.inner, *args), self.embeddings, self.defaults)

    def to_sparse(self) -> csr_array:
        return as_sparse(self.inner)

    def to_array(self) -> Array:
        return self.inner.to_array()

    def copy(self) -> GridMatrix:
        return GridMatrix(self.inner.copy(), self.embeddings, self.defaults)

    def adjoint(self) -> GridMatrix:
        return self.map(layer.adjoint)

    def transpose(self) -> GridMatrix:
        return self.map(layer.transpose)

    def conj(self) -> GridMatrix:
        return self.map(layer.conj)

    def trace(self) -> complex:
        return layer.trace(self.inner)


def defaults_of(*data: object) -> Defaults:
    pairs = (pair for one in data for pair in getattr(one, "defaults", ()))
    return tuple({(name, id(value)): (name, value) for name, value in pairs}.values())


LARGEST_MATRIX = 4096
MOST_COUPLED_LEVELS = 64
KINETIC, POTENTIAL = range(2)


class GridData(MatrixFree):
    """Two flat diagonals, `kinetic` in momentum space and `potential` in real space.

    `couplings` holds what lies between levels, in the shape (2, levels, levels,
    points), if there is any. `embedding` is None for a plain diagonal, such as the
    identity that QuTiP makes when a number is added.

    `interaction` is the factor of a further potential ``|psi|**2``. With it the operator can be
    added and scaled, but it is no matrix, and all that needs one raises.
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
    def from_blocks(cls, embedding: Embedding, blocks: Array) -> GridData:
        """Undo `blocks`."""
        kinetic, potential = embedding.joined(np.einsum("saap->sap", blocks))
        return cls(
            embedding, kinetic, potential, blocks * (1 - np.eye(embedding.levels))[..., None]
        )

    @property
    def embeddings(self) -> frozenset[Embedding]:
        return frozenset([self.embedding] if self.embedding else [])

    @property
    def is_local(self) -> bool:
        return not self.has(KINETIC)

    @property
    def is_diagonal(self) -> bool:
        return self.couplings is None and self.is_local and not self.interaction

    def linear(self, density: Array | float = 0.0) -> GridData:
        """Return the operator that it is where the probability at each point is `density`."""
        if not self.interaction:
            return self
        potential = self.potential + self.interaction * density
        return GridData(self.embedding, self.kinetic, potential, self.couplings, self.defaults)

    def require_linear(self) -> None:
        if self.interaction:
            raise ValueError(
                "grid.interaction depends on the state, so it is no matrix. It can be scaled, and "
                "be a term of H or a control on the split operator: beside T(k) + V(x) and with no "
                "c_ops. It cannot stand in a target, an e_op or a product. For sesolve, use a "
                "result's optimized_H."
            )

    def has(self, side: int) -> bool:
        coupled = self.couplings is not None and self.couplings[side].any()
        return bool(coupled or (self.kinetic, self.potential)[side].any())

    def blocks(self, embedding: Embedding) -> Array:
        """Return T and V, in the shape of `couplings`."""
        diagonals = embedding.by_level(np.array([self.kinetic, self.potential]))
        out = diagonals[:, :, None] * np.eye(embedding.levels)[..., None]
        return out if self.couplings is None else out + self.couplings

    def flat(self) -> Array:
        """Return all entries that an operator in this embedding can have, for `from_flat`."""
        if self.embedding is None or not 1 < self.embedding.levels <= MOST_COUPLED_LEVELS:
            return np.concatenate([self.kinetic, self.potential, [self.interaction]])
        return np.append(self.blocks(self.embedding), self.interaction)

    def from_flat(self, entries: Array) -> GridData:
        if (own := self.embedding) is None or not 1 < own.levels <= MOST_COUPLED_LEVELS:
            out = GridData(own, *entries[:-1].reshape(2, -1))
        else:
            out = self.from_blocks(own, entries[:-1].reshape(2, own.levels, own.levels, -1))
        out.interaction = complex(entries[-1])
        return out

    def apply(self, columns: Array) -> Array:
        self.require_linear()
        if (embedding := self.embedding) is None or self.is_diagonal:
            return self.potential[:, None] * columns
        rows = embedding.by_level(columns.T)
        out = self._times(POTENTIAL, embedding, rows)
        if not self.is_local:
            waves = self._times(KINETIC, embedding, embedding.mesh.transform(rows))
            out += embedding.mesh.transform(waves, back=True)
        return embedding.joined(out).T

    def _times(self, side: int, embedding: Embedding, rows: Array) -> Array:
        out = embedding.by_level((self.kinetic, self.potential)[side]) * rows
        if self.couplings is not None:
            out += np.einsum("abp,nbp->nap", self.couplings[side], rows)
        return out

    def to_array(self) -> Array:
        _require_small(self.shape[0])
        return self.apply(np.eye(self.shape[0], dtype=complex))

    def to_sparse(self) -> sparse.csr_array:
        self.require_linear()
        out = sparse.diags_array(self.potential, format="csr")
        if (embedding := self.embedding) is None or self.is_diagonal:
            return out
        index, parts = embedding.indices(), []
        for a, T in enumerate(embedding.by_level(self.kinetic)):
            parts.append((a, a, T, 0))
        if self.couplings is not None:
            pairs = zip(*np.nonzero(self.couplings.any(axis=(0, 3))), strict=True)
            parts += [(a, b, *self.couplings[:, a, b]) for a, b in pairs]
        entries = []
        for a, b, T, V in parts:
            one = GridData(Embedding(embedding.mesh), T, V)
            block = sparse.coo_array(one.to_sparse() if one.is_local else one.to_array())
            entries.append((block.data, index[a, block.row], index[b, block.col]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return out + sparse.csr_array((values, (rows, columns)), self.shape)

    def map(self, function: Callable[[Array], Array]) -> GridData:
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
        return self.map(np.asarray)

    def adjoint(self) -> GridData:
        return self.map(lambda part: part.conj() if part.ndim == 1 else part.conj().swapaxes(1, 2))

    def transpose(self) -> GridData:
        return self.conj().adjoint()

    def conj(self) -> GridData:
        out = self.map(np.conj)
        if (embedding := self.embedding) is not None:  # Conjugation reverses the momenta.
            points = np.arange(embedding.points).reshape(embedding.mesh.shape)
            axes = tuple(k for k, walled in enumerate(embedding.mesh.walls) if not walled)
            mirror = (np.roll(np.flip(points, axes), 1, axes) if axes else points).ravel()
            out.kinetic = embedding.joined(embedding.by_level(out.kinetic)[:, mirror])
            if out.couplings is not None:
                out.couplings[KINETIC] = out.couplings[KINETIC][..., mirror]
        return out

    def trace(self) -> complex:
        self.require_linear()
        return complex(self.kinetic.sum() + self.potential.sum())

    def radii(self) -> Array:
        """Return the sum of the couplings' sizes in each row of T and of V."""
        if self.couplings is None or self.embedding is None:
            return np.zeros((2, 1))
        sizes = abs(self.couplings)
        return self.embedding.joined(np.maximum(sizes.sum(axis=1), sizes.sum(axis=2)))

    def largest(self) -> float:
        T, V = self.radii()
        linear = (abs(self.kinetic) + T).max() + (abs(self.potential) + V).max()
        return float(linear + abs(self.interaction))

    def skewness(self) -> tuple[float, float]:
        defect, V = self.from_flat(self.flat() - self.adjoint().flat()).largest(), self.potential
        # A high wall must not hide an absorber elsewhere.
        near = abs(self.kinetic).max() + self.radii().max() + 1e4 * abs(V[abs(V.imag).argmax()])
        return defect, min(self.largest(), near or np.inf)


def _require_small(size: int) -> None:
    if size > LARGEST_MATRIX:
        raise ValueError(
            f"This needs a grid operator as a {size} x {size} matrix, which is built for at most "
            f"{LARGEST_MATRIX} points. On larger grids keep to the form T(k) + V(x)."
        )


def as_grid_data(data: layer.Data, embedding: Embedding | None = None) -> GridData | None:
    """Return `data` in this layer, or None if it has another form or embedding.

    A plain matrix has the form if it is diagonal, or joins only levels at one point of `embedding`.
    """
    if isinstance(data, GridData):
        if embedding is None or data.embedding == embedding:
            return data
        return GridData(embedding, 0, data.potential) if data.is_diagonal else None
    if data.shape[0] != data.shape[1]:
        return None
    rows, columns, values = triplets(matrix := as_matrix(data))
    if (rows == columns).all():
        return GridData(embedding, 0, matrix.diagonal())
    if embedding is None or not 1 < embedding.levels <= MOST_COUPLED_LEVELS:
        return None
    where = np.argsort(embedding.indices().ravel())
    (a, point), (b, other) = (np.divmod(where[side], embedding.points) for side in (rows, columns))
    if (point != other).any():
        return None
    blocks = np.zeros((2, embedding.levels, embedding.levels, embedding.points), complex)
    blocks[POTENTIAL, a, b, point] = values
    return GridData.from_blocks(embedding, blocks)


def embedding_of(data: layer.Data) -> Embedding | None:
    return data.embedding if isinstance(data, GridData) else None


def embeddings_of(*data: layer.Data) -> frozenset[Embedding]:
    """Return the grids that the data are made from."""
    embeddings = frozenset().union(*(getattr(one, "embeddings", ()) for one in data))
    common_embedding(*embeddings)
    return embeddings
