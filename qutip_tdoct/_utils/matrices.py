"""Vectors, tables and matrices, in the forms that the compiled code takes.

The compiled code reads vectors in SIMD packs of `LANES` complex numbers, so they are padded with
zeros to whole packs and start on a cache line. It reads time-dependent coefficients from tables
with a row for each time, in which a single row stands for all times.

A `Matrix` is a NumPy array if it is small, and a SciPy sparse array otherwise. One operation on a
sparse array costs some 50 µs however small it is, which would be most of the time that it takes to
set up a qubit. The functions here take both forms, so their callers need not tell them apart.
"""

import math
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

Array = NDArray[Any]

#: The number of complex numbers that the compiled code handles at once, called a pack. A pack takes
#: 64 bytes, which is one cache line.
LANES = 4


def padded(size: int) -> int:
    """Return `size` rounded up to a multiple of `LANES`."""
    return -(-size // LANES) * LANES


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike = complex) -> Array:
    """Return an array of zeros whose memory starts on a cache line of 64 bytes."""
    entries = math.prod(map(int, shape)) if isinstance(shape, tuple) else int(shape)
    size = entries * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def pad(values: Array, dtype: DTypeLike = complex) -> Array:
    """Return an `aligned` copy of `values`, with the last axis filled with zeros to whole packs."""
    out = aligned((*values.shape[:-1], padded(values.shape[-1])), dtype)
    out[..., : values.shape[-1]] = values
    return out


def squeeze_rows(table: Array) -> Array:
    """Return a C-contiguous copy of `table`, reduced to a single row if all its rows are equal."""
    return np.array(table[:1] if (table == table[:1]).all() else table, order="C")


def side_by_side(*tables: Array) -> Array:
    """Join tables of shape (times or 1, columns) into one with all their columns.

    A table with a single row is constant in time, and is repeated if another has more rows.
    """
    rows = max(map(len, tables))
    return np.concatenate([t if len(t) == rows else t.repeat(rows, 0) for t in tables], axis=1)


def slices(sizes: Iterable[int]) -> list[slice]:
    """Return the slice of each part, when parts of these `sizes` are laid end to end.

    For example, the sizes 2 and 3 give ``[slice(0, 2), slice(2, 5)]``.
    """
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def picked(places: list[slice], chosen: Iterable[int]) -> Array | slice:
    """Return an index that selects ``places[k]`` for each k in `chosen`, one after the other.

    It is a single slice if those places adjoin, so that indexing copies nothing, and otherwise an
    array of integers.
    """
    own = [places[k] for k in chosen]
    if all(a.stop == b.start for a, b in pairwise(own)):
        return slice(own[0].start, own[-1].stop)
    return np.concatenate([np.arange(one.start, one.stop) for one in own])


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
    (i, j, x), (k, m, y), size = triplets(a), triplets(b), b.shape[0]
    rows, columns = np.add.outer(i * size, k).ravel(), np.add.outer(j * size, m).ravel()
    return from_triplets(rows, columns, np.outer(x + 0j, y).ravel(), a.shape[0] * size)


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
