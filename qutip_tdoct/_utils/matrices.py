"""Matrices that are NumPy arrays if they are small, and SciPy sparse arrays otherwise.

One operation on a sparse array costs some 50 µs however small it is, which would be most of the
time that it takes to set up a qubit. The functions here take both forms, so their callers need not
tell them apart.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from . import Array

SMALL = 32
#: A NumPy array if it has at most `SMALL` rows, and otherwise a SciPy ``csr_array``.
Matrix: TypeAlias = Any


def compact(matrix: Any) -> Matrix:
    """Return any dense or sparse array as a `Matrix`: dense up to `SMALL` rows, and else CSR."""
    return full(matrix) if matrix.shape[0] <= SMALL else sparse.csr_array(matrix)


def full(matrix: Any) -> Array:
    """Return a dense or sparse array as a NumPy array. A dense one is not copied."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def stored(matrix: Matrix) -> Array:
    """Return the stored entries as a 1D array: all that are not 0, and perhaps some that are."""
    return matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.data


def count_nonzero(matrix: Matrix) -> int:
    """Return the number of entries that are not 0."""
    return int(np.count_nonzero(stored(matrix)))


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and the values of the entries that are not 0, row by row."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.array(matrix.nonzero(), np.int64)
        return rows, columns, matrix[rows, columns]
    matrix = sparse.csr_array(matrix).sorted_indices()
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    nonzero = matrix.data != 0
    return rows[nonzero], matrix.indices[nonzero].astype(np.int64), matrix.data[nonzero]


def from_triplets(rows: Array, columns: Array, values: Array, size: int) -> Matrix:
    """Return the square matrix with `size` rows that has `values` at (`rows`, `columns`).

    Values in the same place add up.
    """
    if size > SMALL:
        return sparse.csr_array((values, (rows, columns)), (size, size))
    np.add.at(out := np.zeros((size, size), values.dtype), (rows, columns), values)
    return out


def identity(size: int) -> Matrix:
    """Return the identity matrix with `size` rows."""
    return np.eye(size) if size <= SMALL else sparse.eye_array(size, format="csr")


def kron(a: Matrix, b: Matrix) -> Matrix:
    """Return the Kronecker product of `a` and `b`, with complex entries."""
    if a.shape[0] * b.shape[0] <= SMALL:
        return np.kron(a, b) + 0j
    out = sparse.csr_array(sparse.kron(*map(sparse.csr_array, (a, b)), format="csr"), dtype=complex)
    out.eliminate_zeros()
    return out


def norm_bound(matrix: Matrix) -> float:
    """Return an upper bound on the spectral norm.

    It is exact up to 64 rows, and up to 1024 if over a fifth of the entries are stored. Otherwise
    it is the square root of the largest column sum times the largest row sum of the entries'
    magnitudes.
    """
    size = matrix.shape[0]
    if size <= 64 or (size <= 1024 and matrix.nnz > 0.2 * size**2):
        return float(np.linalg.svd(full(matrix), compute_uv=False)[0])
    magnitude = abs(matrix)
    return float(np.sqrt(magnitude.sum(0).max()) * np.sqrt(magnitude.sum(1).max()))


def centre(matrix: Matrix) -> float:
    """Return about the middle of the spectrum of the Hermitian part of `matrix`.

    Subtracting that multiple of the identity lowers the norm, and with it the cost of an
    exponential. Above 64 rows the diagonal stands in for the spectrum. A middle within 2% of the
    spectrum's width from 0 would gain little, and gives 0.
    """
    if matrix.shape[0] <= 64:
        values = np.linalg.eigvalsh(full(matrix + matrix.conj().T) / 2)
    else:
        values = matrix.diagonal().real
    middle = (values.min() + values.max()) / 2
    return float(middle) if abs(middle) > 0.02 * np.ptp(values) else 0.0
