"""Sparse matrices for the `series` backend.

Rows are taken in strips of `LANES` (the sliced ELLPACK format). A strip holds
the first entry of each of its rows, then the second, and so on, filled up with
zeros. One pack then serves all of its rows at once.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ...._numerics.compiled.jit import implements
from ...._numerics.compiled.simd import blend, fma, gather, load, mul, pair, store, swap
from ...._numerics.compiled.vectors import accumulate
from ...._utils import LANES, Array, pad, padded
from ...._utils.matrices import Matrix
from .series import ADJOINT, SUM, TERMS, assemble, multiply, sandwich, sandwich_by_product

_WIDE = 0.3  # A term with this share of all entries is added whole, zeros and all.


class Sparse(NamedTuple):
    """All matrices' strips, one matrix after the other."""

    starts: Array  # (slots, strips + 1)
    columns: Array
    values: Array
    places: Array  # (2, entries): where a term's entry goes in the two sums.
    wide: Array  # (2, terms): where a term lies in the layout of each sum, or -1.


class _Strips:
    """Where each entry of a pattern is stored."""

    def __init__(self, pattern: csr_array) -> None:
        pattern = sparse.csr_array(pattern, copy=True)
        pattern.eliminate_zeros()
        pattern.sum_duplicates()
        self._size, counts = pattern.shape[0], np.diff(pattern.indptr)
        rows = np.repeat(np.arange(self._size, dtype=np.int64), counts)
        widths = np.pad(counts, (0, padded(self._size) - self._size)).reshape(-1, LANES).max(1)
        self.starts = LANES * np.r_[0, np.cumsum(widths, dtype=np.int64)]
        rank = np.arange(pattern.nnz, dtype=np.int64) - pattern.indptr[rows]
        self._places = self.starts[rows // LANES] + LANES * rank + rows % LANES
        self._keys = rows * self._size + pattern.indices
        self.columns = np.zeros(self.starts[-1], np.uint32)
        self.columns[self._places] = pattern.indices

    def places(self, entries: csr_array) -> Array:
        keys = entries.row.astype(np.int64) * self._size + entries.col
        return self._places[np.searchsorted(self._keys, keys)]

    def spread(self, entries: csr_array, values: Array) -> Array:
        out = np.zeros(self.starts[-1], values.dtype)
        out[self.places(entries)] = values
        return out


def store_terms(terms: list[Matrix]) -> Sparse:
    terms = list(map(csr_array, terms))
    pattern: csr_array = sum(map(abs, terms))
    layouts = [_Strips(matrix) for matrix in (pattern, pattern.T, *terms)]
    ends = np.cumsum([0, *(layout.starts[-1] for layout in layouts)], dtype=np.int64)
    values = [np.zeros(ends[TERMS], complex)]
    places = [np.zeros((2, ends[TERMS]), np.int64)]
    wide, copies, end = np.full((2, len(terms)), -1, np.int64), [], ends[-1]
    for k, (term, own) in enumerate(zip(terms, layouts[TERMS:], strict=True)):
        entries = sparse.coo_array(term, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        forms = {SUM: entries, ADJOINT: entries.conj().T}
        values.append(own.spread(entries, entries.data))
        # A filling zero is added to the first entry, which does no harm.
        inside = [own.spread(entries, layouts[slot].places(forms[slot])) for slot in forms]
        places.append(np.array(inside) + ends[:TERMS, None])
        for slot, form in forms.items() if entries.nnz >= _WIDE * pattern.nnz else ():
            copies.append(layouts[slot].spread(form, form.data))
            wide[slot, k], end = end, end + len(copies[-1])
    return Sparse(
        np.array([layout.starts + end for layout, end in zip(layouts, ends, strict=False)]),
        np.concatenate([layout.columns for layout in layouts]),
        pad(np.concatenate(values + copies)),
        np.hstack(places).astype(np.uint32),
        wide,
    )


@implements(assemble, Sparse)
def _assemble(matrices: Sparse, weights: Array, slot: int) -> None:
    starts, values, places = matrices.starts, matrices.values, matrices.places[slot]
    out = values[starts[slot, 0] : starts[slot, -1]]
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(weights)):
        if matrices.wide[slot, k] >= 0:
            weight = weights[k].conjugate() if slot == ADJOINT else weights[k]
            accumulate(out, weight, values[matrices.wide[slot, k] :], len(out))
            continue
        for entry in range(max(starts[TERMS + k, 0], 0), starts[TERMS + k, -1]):
            value = weights[k] * values[entry]
            values[places[entry]] += value.conjugate() if slot == ADJOINT else value


@implements(multiply, Sparse)
def _multiply(
    matrices: Sparse, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    starts = matrices.starts[slot]
    for strip in range(len(starts) - 1):
        straight = crossed = pair(0.0, 0.0)
        for entry in range(starts[strip], starts[strip + 1], LANES):
            m, u = load(matrices.values, entry), gather(x, matrices.columns, entry)
            straight, crossed = fma(m, u, straight), fma(m, swap(u), crossed)
        real = fma(swap(straight), pair(-1.0, -1.0), straight)
        imag = fma(swap(crossed), pair(1.0, 1.0), crossed)
        rest = mul(load(y, LANES * strip), pair(b, b))
        store(out, LANES * strip, fma(blend(real, imag), pair(a, a), rest))


implements(sandwich, Sparse)(sandwich_by_product)
