"""An interpolative decomposition of many real vectors: ``row = row[pivots] @ basis``."""

from dataclasses import dataclass, field

import numpy as np

from .._base import Array

_TOLERANCE = 1e-12


@dataclass(frozen=True)
class RealSpan:
    """The basis is the unit matrix on the `pivots`, so it is as sparse as the vectors are.

    A vector has entries at `keys`, which are sorted.
    """

    keys: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    pivots: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # Some of the keys.
    basis: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def weights(self, keys: Array, rows: Array) -> Array | None:
        """Return the weights of each row, or None if one lies outside."""
        keys, rows, basis = self._aligned(keys, rows)
        weights = rows[:, np.searchsorted(keys, self.pivots)]
        rest = abs(rows - weights @ basis).max(initial=0)
        return weights if rest <= _TOLERANCE * abs(weights).max(initial=0) else None

    def including(self, keys: Array, rows: Array) -> "RealSpan":
        """Return a span that holds the rows too, by elimination with full pivoting."""
        keys, rows, basis = self._aligned(keys, rows)
        pivots = list(np.searchsorted(keys, self.pivots))
        size, rest = abs(rows).max(initial=0), rows - rows[:, pivots] @ basis
        while abs(rest).max(initial=0) > _TOLERANCE / 100 * size:
            n, k = np.unravel_index(abs(rest).argmax(), rest.shape)
            new = rest[n] / rest[n, k]
            rest -= np.outer(rest[:, k], new)
            basis = np.vstack([basis - np.outer(basis[:, k], new), new])
            pivots.append(k)
        return RealSpan(keys, keys[pivots], np.where(abs(basis) < 1e-15, 0, basis))

    def _aligned(self, keys: Array, rows: Array) -> tuple[Array, Array, Array]:
        if np.array_equal(keys, self.keys):
            return keys, rows, self.basis
        union = np.union1d(keys, self.keys)
        wide_rows = np.zeros((len(rows), len(union)))
        basis = np.zeros((len(self.basis), len(union)))
        wide_rows[:, np.searchsorted(union, keys)] = rows
        basis[:, np.searchsorted(union, self.keys)] = self.basis
        return union, wide_rows, basis
