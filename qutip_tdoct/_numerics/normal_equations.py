"""Cholesky factors of ``R.T @ diag(w) @ R``, for one sparse R and many positive weights w."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base import Array
from .._kernels.banded import substitute

Solve = Callable[[Array], Array]  # Takes an array of shape (columns of R, any).


class NormalEquations:
    """The matrix is banded but for some full blocks, so the cost is linear in its size."""

    def __init__(self, rows: csr_array, full_blocks: list[Array]) -> None:
        """Each of the `full_blocks` lists columns that share no row with any others."""
        self.rows, self.columns = rows, csr_array(rows.T)
        self._blocks = []
        for block in full_blocks:
            used = np.flatnonzero(np.diff(rows[:, block].indptr))
            self._blocks.append((block, used, rows[used][:, block].toarray()))
        rest = np.setdiff1d(np.arange(rows.shape[1]), np.concatenate([[], *full_blocks]))
        pattern = abs(rows[:, rest])
        if len(rest):
            rest = rest[reverse_cuthill_mckee(csr_array(pattern.T @ pattern), symmetric_mode=True)]
        self._banded, self._to_band = rest, _band_map(rows[:, rest].sorted_indices())

    def factor(self, weights: Array) -> tuple[Solve, Solve]:
        """Return the solves with L and with L.T. Raise LinAlgError if rounding spoils L."""
        band = (self._to_band @ weights).reshape(len(self._banded) or 1, -1).T
        if len(self._banded):
            band = np.ascontiguousarray(_checked(*lapack.dpbtrf(band, lower=1)).T)
        full = [
            (block, _checked(*lapack.dpotrf((matrix.T * weights[used]) @ matrix, lower=1)))
            for block, used, matrix in self._blocks
        ]

        def solve(b: Array, is_transposed: bool) -> Array:
            out = np.array(b, order="C")
            if len(self._banded):
                substitute(band, self._banded, out, is_transposed)
            for block, L in full:
                out[block] = lapack.dtrtrs(L, b[block], lower=1, trans=is_transposed)[0]
            return out

        return partial(solve, is_transposed=False), partial(solve, is_transposed=True)


def _checked(L: Array, status: int) -> Array:
    if status:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return L


def _band_map(rows: csr_array) -> csr_array:
    """Return the matrix that takes w to the lower band, column by column."""
    counts = np.diff(rows.indptr)
    row, pairs = np.repeat(np.arange(len(counts)), counts), [np.zeros((2, 0), int)]
    for k in range(counts.max(initial=0)):
        first = np.flatnonzero(row[k:] == row[: len(row) - k])
        pairs.append(np.array([first, first + k]))
    a, b = np.hstack(pairs)
    below = (rows.indices[b] - rows.indices[a]).astype(np.int64)
    width = below.max(initial=0) + 1
    places = rows.indices[a] * width + below, row[a]
    return csr_array(
        (rows.data[a] * rows.data[b], places), shape=(rows.shape[1] * width, len(counts))
    )
