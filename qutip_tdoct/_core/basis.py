"""Functions whose weighted sum is a field."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._base import Array


class Basis:
    """A matrix of shape (functions, intervals) that is never stored whole.

    ``weights @ basis`` is the field, and ``numpy.asarray(basis)`` the matrix.
    """

    __array_ufunc__ = None  # NumPy then leaves its product to this class.

    def __init__(self, rows: ArrayLike | sparse.sparray, response: Array | None = None) -> None:
        """Each row passes through the `response`, whose middle entry is that of no delay."""
        self.rows, self.response = sparse.csr_array(rows), response
        self.shape: tuple[int, int] = self.rows.shape
        self._columns = sparse.csr_array(self.rows.T)

    def __rmatmul__(self, weights: ArrayLike) -> Array:
        return self._filter((self._columns @ np.transpose(weights)).T, 1)

    def __matmul__(self, signal: ArrayLike) -> Array:
        return self.rows @ self._filter(np.transpose(signal), -1).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._filter(self.rows.toarray(), 1), dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Basis) or self.shape != other.shape:
            return False
        responses: list[Any] = [self.response, other.response]
        return not (self.rows != other.rows).nnz and np.array_equal(*responses)

    def __repr__(self) -> str:
        return f"<Basis: {self.shape[0]} functions on {self.shape[1]} intervals>"

    def lowest(self) -> float:
        """Return a negative number if a function is negative somewhere."""
        return min(self.rows.min(), 0 if self.response is None else self.response.min())

    def _filter(self, signals: Array, direction: int) -> Array:
        if self.response is None:
            return signals
        from scipy.signal import fftconvolve  # It is slow to import, and seldom needed.

        response = self.response[::direction].reshape(*(1,) * (signals.ndim - 1), -1)
        return fftconvolve(signals, response, "same", axes=-1)
