"""Matrices that are NumPy arrays if they are small, and sparse arrays otherwise.

One operation on a sparse array costs some 50 µs however small it is, which would be most of
the time that it takes to set up a qubit.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from . import Array

SMALL = 32
Matrix: TypeAlias = Any  # An array up to `SMALL` rows, and a csr_array from there on.


def compact(matrix: Any) -> Matrix:
    """Bring any array or sparse array into the form that its size has."""
    return full(matrix) if matrix.shape[0] <= SMALL else sparse.csr_array(matrix)


def full(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def stored(matrix: Matrix) -> Array:
    """Return the entries, of which some may be 0."""
    return matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.data


def count_nonzero(matrix: Matrix) -> int:
    return int(np.count_nonzero(stored(matrix)))


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and the values of the entries that are not 0, row by row."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.array(matrix.nonzero(), np.int64)
        return rows, columns, matrix[rows, columns]
    matrix = sparse.csr_array(matrix).sorted_indices()
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    kept = matrix.data != 0
    return rows[kept], matrix.indices[kept].astype(np.int64), matrix.data[kept]


def from_triplets(rows: Array, columns: Array, values: Array, size: int) -> Matrix:
    """Values in the same place add up."""
    if size > SMALL:
        return sparse.csr_array((values, (rows, columns)), (size, size))
    np.add.at(out := np.zeros((size, size), values.dtype), (rows, columns), values)
    return out


def identity(size: int) -> Matrix:
    return np.eye(size) if size <= SMALL else sparse.eye_array(size, format="csr")


def kron(a: Matrix, b: Matrix) -> Matrix:
    if a.shape[0] * b.shape[0] <= SMALL:
        return np.kron(a, b) + 0j
    out = sparse.csr_array(sparse.kron(*map(sparse.csr_array, (a, b)), format="csr"), dtype=complex)
    out.eliminate_zeros()
    return out


def norm_bound(matrix: Matrix) -> float:
    """Bound the spectral norm, tightly where that is cheap."""
    size = matrix.shape[0]
    if size <= 64 or (size <= 1024 and matrix.nnz > 0.2 * size**2):
        return float(np.linalg.svd(full(matrix), compute_uv=False)[0])
    magnitude = abs(matrix)
    return float(np.sqrt(magnitude.sum(0).max()) * np.sqrt(magnitude.sum(1).max()))


def centre(matrix: Matrix) -> float:
    """Return about the middle of the real parts of the spectrum; 0 if that would gain little."""
    if matrix.shape[0] <= 64:
        values = np.linalg.eigvalsh(full(matrix + matrix.conj().T) / 2)
    else:
        values = matrix.diagonal().real
    middle = (values.min() + values.max()) / 2
    return float(middle) if abs(middle) > 0.02 * np.ptp(values) else 0.0
