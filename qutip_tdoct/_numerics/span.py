"""Many vectors as combinations of a few, by Gram-Schmidt orthogonalisation."""

import numpy as np

from .._base import Array, memory
from .matrices import Matrix, triplets


class Span:
    """Collects `count` sparse vectors as coefficients of an orthonormal basis.

    A function that returns a Qobj usually stays within a few dimensions, and
    then costs no more than the list format. Past `most` dimensions the vectors
    are kept whole, in `table`; that needs the same `keys` for all of them.
    """

    def __init__(self, count: int, name: str, most: float = np.inf) -> None:
        self.keys = np.zeros(0, np.int64)  # The sorted places that are in use.
        self.basis = np.zeros((0, 0), complex)
        self.table: Array | None = None
        self._coefficients = np.zeros((count, 0), complex)
        self._name, self._most = name, most

    @property
    def coefficients(self) -> Array:
        return self._coefficients[:, : len(self.basis)]

    def add(self, n: int, values: Array, keys: Array | None = None) -> None:
        """Enter vector `n`. Without `keys` it is dense."""
        if self.table is not None:
            self.table[n] = values
            return
        vector = self._spread(np.arange(len(values)) if keys is None else keys, values)
        rest, weights = vector, np.zeros(len(self.basis), complex)
        small = 1e-14 * abs(vector).max(initial=0)
        for _ in range(2):  # The second round removes the first one's rounding.
            part = (self.basis @ rest.conj()).conj()
            rest, weights = rest - part @ self.basis, weights + part
            if abs(rest).max(initial=0) <= small:
                self._coefficients[n, : len(weights)] = weights
                return
        if len(self.basis) >= self._most:
            self._require(len(vector))
            self.table = self.coefficients @ self.basis
            self.table[n], self.basis = vector, self.basis[:0]
            return
        norm = np.linalg.norm(rest)
        self.basis = np.vstack([self.basis, rest / norm])
        if len(self.basis) > self._coefficients.shape[1]:
            self._require(2 * len(self.basis))
            self._coefficients = np.pad(self._coefficients, ((0, 0), (0, len(self.basis))))
        self._coefficients[n, : len(self.basis)] = np.append(weights, norm)

    def add_matrix(self, n: int, matrix: Matrix) -> None:
        rows, columns, values = triplets(matrix)
        self.add(n, values, rows * matrix.shape[1] + columns)

    def _spread(self, keys: Array, values: Array) -> Array:
        if np.array_equal(keys, self.keys):
            return values.astype(complex)
        union = np.union1d(self.keys, keys)
        basis = np.zeros((len(self.basis), len(union)), complex)
        basis[:, np.searchsorted(union, self.keys)] = self.basis
        self.keys, self.basis = union, basis
        vector = np.zeros(len(union), complex)
        vector[np.searchsorted(union, keys)] = values
        return vector

    def _require(self, width: int) -> None:
        memory.require(
            32 * width * len(self._coefficients),  # The kernels get a copy.
            f"Sampling {self._name} at {len(self._coefficients)} times",
            "Give it in the list format, as fixed Qobj with coefficients.",
        )
