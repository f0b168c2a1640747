"""The lowest levels of an operator, without its matrix if it is large."""

import numpy as np
from qutip import Qobj
from scipy import linalg

from .._base.arrays import Array
from . import eigensolvers, qobjs
from .data import LARGEST_MATRIX, GridData, as_grid_data, as_sparse

_DIRECT_UP_TO = 256
_HIGHEST_WALL = 1e30  # Over the largest kinetic energy. Higher ones act the same, and overflow.


def lowest_levels(H: Qobj, count: int, name: str) -> tuple[Array, list[Qobj]]:
    """Return `count` energies and kets, each with its largest component positive."""
    qobjs.hermitian(H, name, "Take the levels of its Hermitian part.")
    size, split = H.shape[0], as_grid_data(H.data)
    if split is None or (split.is_local and not split.is_diagonal):
        energies, vectors = _of_matrix(H, count)
    elif split.is_diagonal:
        order = np.argsort(split.potential.real, kind="stable")[:count]
        energies = split.potential.real[order]
        vectors = (np.arange(size)[:, None] == order).astype(float)
    else:
        energies, vectors = _Landscape(split, name).levels(count)
    # Of components that are equal by symmetry, the last one counts.
    large = abs(vectors) >= (1 - 1e-6) * abs(vectors).max(axis=0)
    pivots = vectors[size - 1 - large[::-1].argmax(axis=0), np.arange(count)]
    vectors = vectors * (abs(pivots) / pivots)
    return energies, [Qobj(v[:, None], dims=[H._dims[0], [1]]) for v in vectors.T]


def _of_matrix(H: Qobj, count: int) -> tuple[Array, Array]:
    size, scale = H.shape[0], qobjs.operator_norm(H) or 1.0
    matrix = as_sparse(H.data) / scale
    if not abs(matrix.data.imag).max(initial=0) > 1e-14 * np.median(abs(matrix.data)):
        matrix = matrix.real
    diagonal = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - abs(diagonal)
    full = size <= _DIRECT_UP_TO or 4 * count > size or matrix.nnz > 0.05 * size**2
    if np.ptp(diagonal) > 1e4 * radii.max() and (full or size <= LARGEST_MATRIX):
        lowest = np.sort(diagonal)[:count]
        floor = (diagonal - radii).min() - np.ptp(lowest) - radii.max()
        energies, vectors = eigensolvers.by_inverse(matrix.toarray() - floor * np.eye(size), count)
        # Each vector is accurate relative to the walls, and so is its energy.
        energies = np.einsum("ik,ik->k", vectors.conj(), matrix @ vectors).real
    elif full:
        energies, vectors = linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
    else:
        energies, vectors = eigensolvers.lanczos(matrix.__matmul__, size, count, matrix.dtype.type)
    return energies * scale, vectors


class _Landscape:
    """``T(k) + V(x)``, shifted to be positive definite, in units of the range of T."""

    def __init__(self, H: GridData, name: str) -> None:
        assert H.place is not None
        self._place, self._grid, self._name = H.place, H.place.grid, name
        T, V = H.kinetic.real, H.potential.real
        low_T, low_V = ((part - radii).min() for part, radii in zip((T, V), H.radii(), strict=True))
        self._unit = (T.max() - low_T) or np.ptp(V) or 1.0
        self._gap = 1 / max(self._grid.shape) ** 2  # About the spacing of a free particle's levels.
        self._floor = low_T + low_V - self._gap * self._unit
        self._T = (T - low_T) / self._unit
        self._V = np.minimum(V - low_V, _HIGHEST_WALL * self._unit) / self._unit + self._gap
        self._S = GridData(
            H.place, self._T, self._V, H.map(lambda part: part / self._unit).couplings
        )
        self._real = abs(self._S.conj().flat() - self._S.flat()).max() <= 1e-14

    def levels(self, count: int) -> tuple[Array, Array]:
        size, found = len(self._V), None
        direct = size <= (2 if len(self._grid.shape) == 1 else 1) * _DIRECT_UP_TO
        if not direct and 12 * count < size:
            # In 1D the search gets about as long as the matrix would take.
            patience = size**2 / 2000 if self._has_matrix() else 3000 * (count + 5)
            block = count + max(2, count // 4)
            start = np.random.default_rng(0).normal(size=(size, block))
            start = self._smooth(start + (0 if self._real else 0j), self._gap, self._gap)
            found = eigensolvers.davidson(self._apply, self._precondition, start, count, patience)
            if found is None and not self._has_matrix():
                raise ValueError(self._complaint("did not converge"))
        heights, vectors = found or eigensolvers.by_inverse(self._apply(np.eye(size)), count)
        energies = self._floor + self._unit * heights
        residuals = (self._apply(vectors) - heights * vectors) / np.sqrt(1 + self._V)[:, None]
        if not np.linalg.norm(residuals, axis=0).max() + 1e-16 * heights[-1] < 1e-6:
            raise ValueError(self._complaint("are lost in rounding"))
        return energies, vectors

    def _has_matrix(self) -> bool:
        return len(self._grid.shape) == 1 and len(self._V) <= LARGEST_MATRIX

    def _apply(self, columns: Array) -> Array:
        out = self._S.apply(columns)
        return out.real if self._real else out

    def _precondition(self, residuals: Array, vectors: Array, level: float) -> Array:
        kinetic = level - (self._V @ abs(vectors) ** 2).min()
        return self._smooth(residuals, max(min(kinetic, level), self._gap), level)

    def _smooth(self, columns: Array, kinetic: float, level: float) -> Array:
        """Damp what has more than this `kinetic` energy, or lies on walls above `level`."""
        walls = 1 / np.sqrt(1 + np.maximum(self._V - level, 0) / np.sqrt(kinetic))[:, None]
        out = walls * GridData(self._place, 1 / (self._T + kinetic), 0).apply(walls * columns)
        return out.real if self._real else out

    def _complaint(self, fault: str) -> str:
        low, high = (self._floor + self._unit * v for v in (self._V.min(), self._V.max()))
        return (
            f"The levels of {self._name} {fault}: its potential ranges from {low:.3g} to "
            f"{high:.3g}, while the grid holds kinetic energies up to {self._unit:.3g}. Soften "
            "any singularity or keep it between the points, and ask for no level inside a wall."
        )
