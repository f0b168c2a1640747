"""Compressed rows for the `series` backend."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array
from .._kernels.jit import implements
from .series import ADJOINT, TERMS, assemble, multiply


class Sparse(NamedTuple):
    """All slots' entries, one after the other."""

    starts: Array  # (slots, rows + 1)
    columns: Array
    values: Array
    places: Array  # (2, entries): where a term's entry goes in the two sums.


def store_terms(terms: list[Any]) -> Sparse:
    size = terms[0].shape[0]
    pattern = sparse.csr_array(sum(abs(term) for term in terms))
    slots = [pattern, sparse.csr_array(pattern.T), *map(sparse.csr_array, terms)]
    for matrix in slots:
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
    ends = np.cumsum([0, *(matrix.nnz for matrix in slots)])
    rows = np.concatenate([matrix.tocoo().row for matrix in slots]).astype(np.int64)
    columns = np.concatenate([matrix.indices for matrix in slots]).astype(np.int64)
    keys = rows * size + columns
    places = [
        ends[slot] + np.searchsorted(keys[ends[slot] : ends[slot + 1]], wanted)
        for slot, wanted in enumerate([keys, columns * size + rows])
    ]
    return Sparse(
        np.array([m.indptr + ends[k] for k, m in enumerate(slots)], np.uintp),
        columns.astype(np.uint32),
        np.concatenate([matrix.data for matrix in slots]).astype(complex),
        np.array(places, np.uint32),
    )


@implements(assemble, Sparse)
def _assemble(matrices: Sparse, weights: Array, slot: int) -> None:
    starts, values, places = matrices.starts, matrices.values, matrices.places[slot]
    for entry in range(starts[slot, 0], starts[slot, -1]):
        values[entry] = 0
    for k in range(len(weights)):
        for entry in range(starts[TERMS + k, 0], starts[TERMS + k, -1]):
            value = weights[k] * values[entry]
            values[places[entry]] += value.conjugate() if slot == ADJOINT else value


@implements(multiply, Sparse)
def _multiply(matrices: Sparse, slot: int, factor: complex, x: Array, out: Array) -> None:
    starts = matrices.starts[slot]
    for i in range(len(starts) - 1):
        value = 0j
        for entry in range(starts[i], starts[i + 1]):
            value += matrices.values[entry] * x[matrices.columns[entry]]
        out[i] = factor * value
    for i in range(len(starts) - 1, len(out)):
        out[i] = 0
