"""The lowest levels of T(k) + V(x), without its matrix if it is large."""

import numpy as np

from .._base import Array
from .._numerics import eigensolvers
from .._qobjs.lowest_levels import DIRECT_UP_TO, eigenpairs
from .data import LARGEST_MATRIX, GridData

HIGHEST_WALL = 1e30  # Over the largest kinetic energy. Higher ones act the same, and overflow.


@eigenpairs.register(GridData)
def _of_grid(data: GridData, count: int, name: str) -> tuple[Array, Array]:
    data.require_linear()
    if data.is_local:
        return eigenpairs.dispatch(object)(data, count, name)
    return _ShiftedHamiltonian(data, name).levels(count)


class _ShiftedHamiltonian:
    """``T(k) + V(x)``, shifted to be positive definite, in units of the range of T."""

    def __init__(self, H: GridData, name: str) -> None:
        assert H.embedding is not None
        self._embedding, self._grid, self._name = H.embedding, H.embedding.mesh, name
        T, V = H.kinetic.real, H.potential.real
        low_T, low_V = ((part - radii).min() for part, radii in zip((T, V), H.radii(), strict=True))
        self._unit = (T.max() - low_T) or np.ptp(V) or 1.0
        self._gap = 1 / max(self._grid.shape) ** 2  # About the spacing of a free particle's levels.
        self._floor = low_T + low_V - self._gap * self._unit
        self._T = (T - low_T) / self._unit
        self._V = np.minimum(V - low_V, HIGHEST_WALL * self._unit) / self._unit + self._gap
        self._S = GridData(
            H.embedding, self._T, self._V, H.map(lambda part: part / self._unit).couplings
        )
        self._real = abs(self._S.conj().flat() - self._S.flat()).max() <= 1e-14

    def levels(self, count: int) -> tuple[Array, Array]:
        size, found = len(self._V), None
        direct = size <= (2 if len(self._grid.shape) == 1 else 1) * DIRECT_UP_TO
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
        out = walls * GridData(self._embedding, 1 / (self._T + kinetic), 0).apply(walls * columns)
        return out.real if self._real else out

    def _complaint(self, fault: str) -> str:
        low, high = (self._floor + self._unit * v for v in (self._V.min(), self._V.max()))
        return (
            f"The levels of {self._name} {fault}: its potential ranges from {low:.3g} to "
            f"{high:.3g}, while the grid holds kinetic energies up to {self._unit:.3g}. Soften "
            "any singularity or keep it between the points, and ask for no level inside a wall."
        )
