"""Many vectors, written as linear combinations of a few basis vectors.

An operator that is given as a function of time or of the controls usually stays within a few
dimensions. Finding them turns it into a few fixed operators with coefficients.

- `Span` takes complex vectors one at a time, and builds an orthonormal basis by
  Gram-Schmidt orthogonalisation.
- `RealSpan` takes real vectors in batches, and builds an interpolative decomposition:
  ``vector = vector[pivots] @ basis``.

Both store vectors sparsely: `keys` are the sorted indices at which any of them has an entry.
"""

from typing import NamedTuple

import numpy as np

from .._utils import Array, machine
from .._utils.matrices import Matrix, triplets


def widen(rows: Array, keys: Array, union: Array) -> Array:
    """Return vectors that have their entries at `keys` with zeros at the other keys of `union`.

    `rows` has the shape (..., len(keys)), and the result (..., len(union)). `union` is sorted.
    """
    out = np.zeros((*rows.shape[:-1], len(union)), rows.dtype)
    out[..., np.searchsorted(union, keys)] = rows
    return out


def _aligned(span: "Span | RealSpan", keys: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Return the union of `keys` with those of the span, and the rows and the basis on it."""
    if np.array_equal(keys, span.keys):
        return keys, rows, span.basis
    union = np.union1d(keys, span.keys)
    return union, widen(rows, keys, union), widen(span.basis, span.keys, union)


class Span:
    """Collects `count` sparse vectors as ``coefficients @ basis``, with an orthonormal basis.

    A function that returns a Qobj then costs no more than QuTiP's list format. `basis` has the
    shape (dimensions, keys). Past `most` dimensions the vectors are kept whole instead, in
    `table`, of shape (count, keys); that needs the same `keys` for all of them. `name` is what
    an error calls the function if memory runs out.
    """

    def __init__(self, count: int, name: str, most: float = np.inf) -> None:
        self.keys = np.zeros(0, np.int64)  # The sorted indices that are in use.
        self.basis = np.zeros((0, 0), complex)
        self.table: Array | None = None
        self._coefficients = np.zeros((count, 0), complex)
        self._name, self._most = name, most

    @property
    def coefficients(self) -> Array:
        """The coefficients of each vector in the basis, of shape (count, dimensions)."""
        return self._coefficients[:, : len(self.basis)]

    def add(self, n: int, values: Array, keys: Array | None = None) -> None:
        """Enter vector `n`, which has `values` at the indices `keys`, or is dense without them."""
        if self.table is not None:
            self.table[n] = values
            return
        keys = np.arange(len(values)) if keys is None else keys
        self.keys, vector, self.basis = _aligned(self, keys, values)
        rest, weights = vector, np.zeros(len(self.basis), complex)
        small = 1e-14 * abs(vector).max(initial=0)
        for _ in range(2):  # The second round removes the first one's rounding.
            part = (self.basis @ rest.conj()).conj()
            rest, weights = rest - part @ self.basis, weights + part
            if abs(rest).max(initial=0) <= small:
                self._coefficients[n, : len(weights)] = weights
                return
        if len(self.basis) >= self._most:
            self._require_memory(len(vector))
            self.table = self.coefficients @ self.basis
            self.table[n], self.basis = vector, self.basis[:0]
            return
        norm = np.linalg.norm(rest)
        self.basis = np.vstack([self.basis, rest / norm])
        if len(self.basis) > self._coefficients.shape[1]:
            self._require_memory(2 * len(self.basis))
            self._coefficients = np.pad(self._coefficients, ((0, 0), (0, len(self.basis))))
        self._coefficients[n, : len(self.basis)] = np.append(weights, norm)

    def add_matrix(self, n: int, matrix: Matrix) -> None:
        """Enter a matrix as vector `n`, flattened row by row."""
        rows, columns, values = triplets(matrix)
        self.add(n, values, rows * matrix.shape[1] + columns)

    def _require_memory(self, width: int) -> None:
        """Raise an error if `width` numbers for each vector would not fit in memory."""
        machine.require(
            32 * width * len(self._coefficients),  # The kernels get a copy.
            f"Sampling {self._name} at {len(self._coefficients)} times",
            "Give it in the list format, as fixed Qobj with coefficients.",
        )


_TOLERANCE = 1e-12  # The relative remainder up to which a vector counts as inside a `RealSpan`.


class RealSpan(NamedTuple):
    """An immutable span of real vectors, in which ``vector = vector[pivots] @ basis``.

    `basis` has the shape (dimensions, keys). It is the unit matrix on the `pivots`, so it is as
    sparse as the vectors are. The methods take vectors as `rows`, of shape (vectors, len(keys)),
    with their own sorted `keys`.
    """

    keys: Array = np.zeros(0, np.int64)
    pivots: Array = np.zeros(0, np.int64)  # Some of the keys.
    basis: Array = np.zeros((0, 0))

    def weights(self, keys: Array, rows: Array) -> Array | None:
        """Return the rows' coefficients, of shape (vectors, dimensions).

        The result is None if any row lies outside the span.
        """
        keys, rows, basis = _aligned(self, keys, rows)
        weights = rows[:, np.searchsorted(keys, self.pivots)]
        rest = abs(rows - weights @ basis).max(initial=0)
        return weights if rest <= _TOLERANCE * abs(weights).max(initial=0) else None

    def including(self, keys: Array, rows: Array) -> "RealSpan":
        """Return a span that holds the rows too, by Gaussian elimination with full pivoting."""
        keys, rows, basis = _aligned(self, keys, rows)
        pivots = list(np.searchsorted(keys, self.pivots))
        size, rest = abs(rows).max(initial=0), rows - rows[:, pivots] @ basis
        while abs(rest).max(initial=0) > _TOLERANCE / 100 * size:
            n, k = np.unravel_index(abs(rest).argmax(), rest.shape)
            new = rest[n] / rest[n, k]
            rest -= np.outer(rest[:, k], new)
            basis = np.vstack([basis - np.outer(basis[:, k], new), new])
            pivots.append(k)
        return RealSpan(keys, keys[pivots], np.where(abs(basis) < 1e-15, 0, basis))
