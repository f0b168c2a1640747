"""A QuTiP data layer for operators of the form T(k) + V(x), each a matrix of internal levels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip.core import data as layer
from scipy import fft, sparse

from .._base.arrays import Array
from .matrix import GridMatrix
from .place import Place, common_place

LARGEST_MATRIX = 4096
MOST_COUPLED_LEVELS = 64
KINETIC, POTENTIAL = range(2)


class GridData(layer.Data):
    """Two flat diagonals, `kinetic` in momentum space and `potential` in real space.

    `couplings` holds what lies between levels, in the shape (2, levels, levels,
    points), if there is any. `place` is None for a plain diagonal, such as the
    identity that QuTiP makes when a number is added.
    """

    def __init__(
        self,
        place: Place | None,
        kinetic: ArrayLike,
        potential: ArrayLike,
        couplings: Array | None = None,
    ) -> None:
        size = max(np.size(kinetic), np.size(potential))
        super().__init__((size, size))
        self.place = place
        self.kinetic: Array = np.zeros(size, complex) + np.asarray(kinetic)
        self.potential: Array = np.zeros(size, complex) + np.asarray(potential)
        self.couplings = couplings + 0j if couplings is not None and couplings.any() else None

    def __reduce__(self) -> tuple[Any, ...]:
        return GridData, (self.place, self.kinetic, self.potential, self.couplings)

    @classmethod
    def from_blocks(cls, place: Place, blocks: Array) -> GridData:
        """Undo `blocks`."""
        kinetic, potential = place.joined(np.einsum("saap->sap", blocks))
        return cls(place, kinetic, potential, blocks * (1 - np.eye(place.levels))[..., None])

    @property
    def places(self) -> frozenset[Place]:
        return frozenset([self.place] if self.place else [])

    @property
    def is_local(self) -> bool:
        return not self.has(KINETIC)

    @property
    def is_diagonal(self) -> bool:
        return self.couplings is None and self.is_local

    def has(self, side: int) -> bool:
        coupled = self.couplings is not None and self.couplings[side].any()
        return bool(coupled or (self.kinetic, self.potential)[side].any())

    def blocks(self, place: Place) -> Array:
        """Return T and V, in the shape of `couplings`."""
        diagonals = place.by_level(np.array([self.kinetic, self.potential]))
        out = diagonals[:, :, None] * np.eye(place.levels)[..., None]
        return out if self.couplings is None else out + self.couplings

    def flat(self) -> Array:
        """Return all entries that an operator in this place can have, for `from_flat`."""
        if self.place is None or not 1 < self.place.levels <= MOST_COUPLED_LEVELS:
            return np.concatenate([self.kinetic, self.potential])
        return self.blocks(self.place).ravel()

    def from_flat(self, entries: Array) -> GridData:
        if self.place is None or not 1 < self.place.levels <= MOST_COUPLED_LEVELS:
            return GridData(self.place, *entries.reshape(2, -1))
        return self.from_blocks(
            self.place, entries.reshape(2, self.place.levels, self.place.levels, -1)
        )

    def apply(self, columns: Array) -> Array:
        """Multiply an array of shape (size, any)."""
        if (place := self.place) is None or self.is_diagonal:
            return self.potential[:, None] * columns
        rows = place.by_level(columns.T)
        out = self._times(POTENTIAL, place, rows)
        if not self.is_local:
            shape, axes = (*rows.shape[:2], *place.grid.shape), range(2, 2 + len(place.grid.shape))
            waves = fft.fftn(rows.reshape(shape), axes=axes).reshape(rows.shape)
            waves = self._times(KINETIC, place, waves).reshape(shape)
            out += fft.ifftn(waves, axes=axes, overwrite_x=True).reshape(rows.shape)
        return place.joined(out).T

    def _times(self, side: int, place: Place, rows: Array) -> Array:
        out = place.by_level((self.kinetic, self.potential)[side]) * rows
        if self.couplings is not None:
            out += np.einsum("abp,nbp->nap", self.couplings[side], rows)
        return out

    def to_array(self) -> Array:
        _require_small(self.shape[0])
        return self.apply(np.eye(self.shape[0], dtype=complex))

    def to_sparse(self) -> sparse.csr_array:
        out = sparse.diags_array(self.potential, format="csr")
        if (place := self.place) is None or self.is_diagonal:
            return out
        index, parts = place.indices(), []
        for a, T in enumerate(place.by_level(self.kinetic)):
            parts.append((a, a, T, 0))
        if self.couplings is not None:
            pairs = zip(*np.nonzero(self.couplings.any(axis=(0, 3))), strict=True)
            parts += [(a, b, *self.couplings[:, a, b]) for a, b in pairs]
        entries = []
        for a, b, T, V in parts:
            one = GridData(Place(place.grid), T, V)
            block = sparse.coo_array(one.to_sparse() if one.is_local else one.to_array())
            entries.append((block.data, index[a, block.row], index[b, block.col]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return out + sparse.csr_array((values, (rows, columns)), self.shape)

    def map(self, function: Callable[[Array], Array]) -> GridData:
        couplings = None if self.couplings is None else function(self.couplings)
        return GridData(self.place, function(self.kinetic), function(self.potential), couplings)

    def copy(self) -> GridData:
        return self.map(np.asarray)

    def adjoint(self) -> GridData:
        return self.map(lambda part: part.conj() if part.ndim == 1 else part.conj().swapaxes(1, 2))

    def transpose(self) -> GridData:
        return self.conj().adjoint()

    def conj(self) -> GridData:
        out = self.map(np.conj)
        if (place := self.place) is not None:  # Conjugation reverses the momenta.
            points = np.arange(place.points).reshape(place.grid.shape)
            mirror = np.roll(np.flip(points), 1, tuple(range(points.ndim))).ravel()
            out.kinetic = place.joined(place.by_level(out.kinetic)[:, mirror])
            if out.couplings is not None:
                out.couplings[KINETIC] = out.couplings[KINETIC][..., mirror]
        return out

    def trace(self) -> complex:
        return complex(self.kinetic.sum() + self.potential.sum())

    def radii(self) -> Array:
        """Return the sum of the couplings' sizes in each row of T and of V."""
        if self.couplings is None or self.place is None:
            return np.zeros((2, 1))
        sizes = abs(self.couplings)
        return self.place.joined(np.maximum(sizes.sum(axis=1), sizes.sum(axis=2)))

    def largest(self) -> float:
        """Bound the spectral norm."""
        T, V = self.radii()
        return float((abs(self.kinetic) + T).max() + (abs(self.potential) + V).max())


def _require_small(size: int) -> None:
    if size > LARGEST_MATRIX:
        raise ValueError(
            f"This needs a grid operator as a {size} x {size} matrix, which is built for at most "
            f"{LARGEST_MATRIX} points. On larger grids keep to the form T(k) + V(x)."
        )


def as_sparse(data: layer.Data) -> sparse.csr_array:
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


def as_grid_data(data: layer.Data, place: Place | None = None) -> GridData | None:
    """Return `data` in this layer, or None if it has another form or place.

    A plain matrix has the form if it is diagonal, or joins only levels at one point of `place`.
    """
    if isinstance(data, GridData):
        if place is None or data.place == place:
            return data
        return GridData(place, 0, data.potential) if data.is_diagonal else None
    matrix = sparse.coo_array(as_sparse(data))
    matrix.eliminate_zeros()
    if matrix.shape[0] != matrix.shape[1]:
        return None
    if (matrix.row == matrix.col).all():
        return GridData(place, 0, matrix.diagonal())
    if place is None or not 1 < place.levels <= MOST_COUPLED_LEVELS:
        return None
    where = np.argsort(place.indices().ravel())
    (a, point), (b, other) = (np.divmod(where[side], place.points) for side in matrix.coords)
    if (point != other).any():
        return None
    blocks = np.zeros((2, place.levels, place.levels, place.points), complex)
    blocks[POTENTIAL, a, b, point] = matrix.data
    return GridData.from_blocks(place, blocks)


def place_of(data: layer.Data) -> Place | None:
    return data.place if isinstance(data, GridData) else None


def places_of(*data: layer.Data) -> frozenset[Place]:
    """Return the grids that the data are made from."""
    places = frozenset().union(*(getattr(one, "places", ()) for one in data))
    common_place(*places)
    return places
