"""Three ways to store the matrices of the `series` backend, and to apply them to kets.

Each store implements `assemble`, `multiply` and `matrix_element` of `series`. They differ in
what fills the four lanes of a SIMD pack:

- `Dense` holds full matrices and takes one ket at a time. A pack is four rows.
- `Sparse` holds the nonzero entries and takes one ket at a time. A pack is four rows too.
- `Block` and `Wide` hold the nonzero entries and take four or sixteen kets at a time. A pack is
  one level of four kets, so each matrix entry is read once for all of them, wherever it stands.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from ...._numerics.compiled.blas import accumulate
from ...._numerics.compiled.jit import by_reference, implements, inlined, tail
from ...._numerics.compiled.simd import (
    Pack,
    add,
    blend,
    fma,
    gather,
    has_avx512,
    load,
    mul,
    pair,
    store,
    swap,
    total,
)
from ...._utils import LANES, Array, aligned, pad, padded
from ...._utils.matrices import Matrix, full, triplets
from .series import (
    ADJOINT,
    SUM,
    TERMS,
    assemble,
    matrix_element,
    matrix_element_by_product,
    multiply,
)


@by_reference
class Dense(NamedTuple):
    """Full matrices, padded to whole packs and laid out in the order in which they are read.

    A matrix is cut into strips of `LANES` rows, and each strip lies column by column.
    """

    slots: Array  # (2 + terms, padded levels**2): the sum, its adjoint, and the terms.
    adjoints: Array  # (terms, padded levels**2): the adjoint of each term.


def dense_store(terms: list[Matrix]) -> Dense:
    """Return the terms of H as a `Dense` store."""
    size = padded(terms[0].shape[0])
    out = Dense(aligned((TERMS + len(terms), size**2)), aligned((len(terms), size**2)))
    for k, term in enumerate(terms):
        out.slots[TERMS + k] = _dense_strips(term, size)
        out.adjoints[k] = _dense_strips(term.conj().T, size)
    return out


def _dense_strips(matrix: Matrix, size: int) -> Array:
    """Return a matrix padded to (size, size), and flattened in the layout of `Dense`."""
    out = aligned((size, size))
    out[: matrix.shape[0], : matrix.shape[0]] = full(matrix)
    return out.reshape(-1, LANES, size).transpose(0, 2, 1).ravel()


@implements(assemble, Dense)
def _assemble_dense(matrices: Dense, weights: Array, slot: int) -> None:
    """Add up the weighted terms, or their adjoints, in `slot`."""
    out = matrices.slots[slot]
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(weights)):
        if slot == ADJOINT:
            accumulate(out, weights[k].conjugate(), matrices.adjoints[k], len(out))
        else:
            accumulate(out, weights[k], matrices.slots[TERMS + k], len(out))


@implements(multiply, Dense)
def _multiply_dense(
    matrices: Dense, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set `out` to ``a M x + b y``, one strip of rows at a time."""
    matrix, size = matrices.slots[slot], len(x)
    for i in range(0, size, LANES):
        re0 = re1 = im0 = im1 = pair(0.0, 0.0)
        for j in range(0, size, 2):
            m, u = load(matrix, i * size + j * LANES), x[j]
            re0 = fma(m, pair(u.real, u.real), re0)
            im0 = fma(m, pair(u.imag, u.imag), im0)
            m, u = load(matrix, i * size + (j + 1) * LANES), x[j + 1]
            re1 = fma(m, pair(u.real, u.real), re1)
            im1 = fma(m, pair(u.imag, u.imag), im1)
        value = fma(add(re0, re1), pair(a, a), mul(load(y, i), pair(b, b)))
        store(out, i, fma(swap(add(im0, im1)), pair(-a, a), value))


implements(matrix_element, Dense)(matrix_element_by_product)


# A term with this fraction of the sum's entries is also stored in the sum's layout, zeros and all,
# and is added as one vector.
_ADD_WHOLE_FROM = 0.3


@by_reference
class Sparse(NamedTuple):
    """Sparse matrices in the sliced ELLPACK format, one matrix after the other.

    Rows are taken in strips of `LANES`. A strip holds the first entry of each of its rows, then
    the second, and so on, filled up with zeros. One pack then serves all of its rows at once.
    """

    starts: Array  # (slots, strips + 1): where each strip begins in `columns` and `values`.
    columns: Array  # The column of each stored entry.
    values: Array
    places: Array  # (2, entries): where a term's entry goes in the sum, and in its adjoint.
    # (2, terms): where `values` has the term in the layout of the sum, and of its adjoint; or -1.
    whole: Array


class _Strips:
    """The layout of one sparsity pattern in the format of `Sparse`."""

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
        """Return the index in this layout of each entry of a matrix in COO format."""
        keys = entries.row.astype(np.int64) * self._size + entries.col
        return self._places[np.searchsorted(self._keys, keys)]

    def spread(self, entries: csr_array, values: Array) -> Array:
        """Return an array in this layout, with `values` at the `entries` and zeros elsewhere."""
        out = np.zeros(self.starts[-1], values.dtype)
        out[self.places(entries)] = values
        return out


def sparse_store(terms: list[Matrix]) -> Sparse:
    """Return the terms of H as a `Sparse` store."""
    terms = list(map(csr_array, terms))
    pattern: csr_array = sum(map(abs, terms))
    layouts = [_Strips(matrix) for matrix in (pattern, pattern.T, *terms)]
    ends = np.cumsum([0, *(layout.starts[-1] for layout in layouts)], dtype=np.int64)
    values = [np.zeros(ends[TERMS], complex)]
    places = [np.zeros((2, ends[TERMS]), np.int64)]
    whole, copies, end = np.full((2, len(terms)), -1, np.int64), [], ends[-1]
    for k, (term, own) in enumerate(zip(terms, layouts[TERMS:], strict=True)):
        entries = sparse.coo_array(term, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        forms = {SUM: entries, ADJOINT: entries.conj().T}
        values.append(own.spread(entries, entries.data))
        # A filling zero is added to the first entry, which does no harm.
        inside = [own.spread(entries, layouts[slot].places(forms[slot])) for slot in forms]
        places.append(np.array(inside) + ends[:TERMS, None])
        for slot, form in forms.items() if entries.nnz >= _ADD_WHOLE_FROM * pattern.nnz else ():
            copies.append(layouts[slot].spread(form, form.data))
            whole[slot, k], end = end, end + len(copies[-1])
    return Sparse(
        np.array([layout.starts + end for layout, end in zip(layouts, ends, strict=False)]),
        np.concatenate([layout.columns for layout in layouts]),
        pad(np.concatenate(values + copies)),
        np.hstack(places).astype(np.uint32),
        whole,
    )


@implements(assemble, Sparse)
def _assemble_sparse(matrices: Sparse, weights: Array, slot: int) -> None:
    """Add up the weighted terms, or their adjoints, in `slot`."""
    starts, values, places = matrices.starts, matrices.values, matrices.places[slot]
    out = values[starts[slot, 0] : starts[slot, -1]]
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(weights)):
        if matrices.whole[slot, k] >= 0:
            weight = weights[k].conjugate() if slot == ADJOINT else weights[k]
            accumulate(out, weight, values[matrices.whole[slot, k] :], len(out))
            continue
        for entry in range(max(starts[TERMS + k, 0], 0), starts[TERMS + k, -1]):
            value = weights[k] * values[entry]
            values[places[entry]] += value.conjugate() if slot == ADJOINT else value


@implements(multiply, Sparse)
def _multiply_sparse(
    matrices: Sparse, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set `out` to ``a M x + b y``, gathering the entries of x for one strip at a time."""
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


implements(matrix_element, Sparse)(matrix_element_by_product)


WIDE = 4 * LANES  # The number of kets in a tile of the `Wide` store.
# The sums of sixteen kets stay in registers only with AVX-512. Elsewhere they take two passes.
_KETS_PER_PASS = WIDE if has_avx512() else WIDE // 2
_ONE = np.uint64(1)  # Keeps an index unsigned, which spares the test for a negative one.


@by_reference
class Block(NamedTuple):
    """Sparse matrices that act on a tile of four kets.

    The sum and its adjoint are in compressed rows (CSR), and the terms are lists of entries.
    Columns, and the terms' rows, are stored as indices into a tile: times the number of its
    kets.
    """

    starts: Array  # (2, rows + 1): where each row of the sum, and of its adjoint, begins.
    columns: Array  # (2, entries of the sum)
    sums: Array  # (2, entries of the sum): the values of the sum and of its adjoint.
    ends: Array  # (terms + 1,): term k has the entries from ``ends[k]`` to ``ends[k + 1]``.
    # (4, entries of the terms): an entry's index in the sum and in its adjoint, its row and its
    # column.
    places: Array
    values: Array  # (entries of the terms,)


class Wide(Block):
    """A `Block` that acts on a tile of sixteen kets, which is four packs side by side."""


def block_store(terms: list[Matrix], lanes: int = LANES) -> Block:
    """Return the terms of H as a `Block` for 4 `lanes`, or as a `Wide` for 16."""
    size, entries = terms[0].shape[0], list(map(triplets, terms))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    flat = rows * size + columns, columns * size + rows  # In the sum and in its adjoint.
    keys, places = zip(*(np.unique(own, return_inverse=True) for own in flat), strict=True)
    return (Block if lanes == LANES else Wide)(
        starts=np.array([own.searchsorted(size * np.arange(size + 1)) for own in keys], np.uint64),
        columns=(lanes * (np.array(keys) % size)).astype(np.uint32),
        sums=np.zeros(np.shape(keys), complex),
        ends=np.cumsum([0, *(len(own) for own, _, _ in entries)]).astype(np.uint64),
        places=np.array([*places, lanes * rows, lanes * columns], np.uint32),
        values=values.astype(complex),
    )


@implements(assemble, Wide)
@implements(assemble, Block)
def _assemble_block(matrices: Block, weights: Array, slot: int) -> None:
    """Add up the weighted terms, or their adjoints, in `slot`."""
    out, places = matrices.sums[slot], matrices.places[slot]
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(weights)):
        for entry in range(matrices.ends[k], matrices.ends[k + 1]):
            value = weights[k] * matrices.values[entry]
            out[places[entry]] += value.conjugate() if slot == ADJOINT else value


@inlined
def _add_times(sums: tuple[Pack, Pack], m: complex, u: Pack) -> tuple[Pack, Pack]:
    """Add ``m u`` to a pair of running sums, of ``Re(m) u`` and of ``Im(m) u``."""
    return fma(u, pair(m.real, m.real), sums[0]), fma(u, pair(m.imag, m.imag), sums[1])


@inlined
def _store_row(out: Array, at: int, a: float, sums: tuple[Pack, Pack], b: float, y: Array) -> None:
    """Set the pack of `out` at `at` to ``a (sums[0] + i sums[1]) + b y``."""
    value = fma(sums[0], pair(a, a), mul(load(y, at), pair(b, b)))
    store(out, at, fma(swap(sums[1]), pair(-a, a), value))


@implements(multiply, Block)
def _multiply_block(
    matrices: Block, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set `out` to ``a M x + b y``, for a tile of four kets."""
    starts, columns, values = matrices.starts[slot], matrices.columns[slot], matrices.sums[slot]
    for row in range(len(starts) - 1):
        s0 = s1 = pair(0.0, 0.0), pair(0.0, 0.0)
        entry, last = starts[row], starts[row + 1]
        while entry + _ONE < last:  # Two sums side by side hide the latency of the additions.
            s0 = _add_times(s0, values[entry], load(x, np.intp(columns[entry])))
            s1 = _add_times(s1, values[entry + _ONE], load(x, np.intp(columns[entry + _ONE])))
            entry += _ONE + _ONE
        if entry < last:
            s0 = _add_times(s0, values[entry], load(x, np.intp(columns[entry])))
        _store_row(out, LANES * row, a, (add(s0[0], s1[0]), add(s0[1], s1[1])), b, y)


@implements(multiply, Wide)
def _multiply_wide(
    matrices: Wide, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set `out` to ``a M x + b y``, for a tile of sixteen kets."""
    starts, columns, values = matrices.starts[slot], matrices.columns[slot], matrices.sums[slot]
    for row in range(len(starts) - 1):
        for first in range(0, WIDE, _KETS_PER_PASS):
            s0 = s1 = s2 = s3 = pair(0.0, 0.0), pair(0.0, 0.0)
            kets, at = tail(x, first), WIDE * row + first
            for entry in range(starts[row], starts[row + 1]):
                m, u = values[entry], tail(kets, np.intp(columns[entry]))
                s0, s1 = _add_times(s0, m, load(u, 0)), _add_times(s1, m, load(u, LANES))
                if _KETS_PER_PASS == WIDE:
                    s2 = _add_times(s2, m, load(u, 2 * LANES))
                    s3 = _add_times(s3, m, load(u, 3 * LANES))
            _store_row(out, at, a, s0, b, y)
            _store_row(out, at + LANES, a, s1, b, y)
            if _KETS_PER_PASS == WIDE:
                _store_row(out, at + 2 * LANES, a, s2, b, y)
                _store_row(out, at + 3 * LANES, a, s3, b, y)


@inlined
def _block_element(matrices: Block, slot: int, w: Array, v: Array, lanes: int) -> float:
    """Return ``Re <w|M|v>`` for the term in `slot`, summed over a tile of `lanes` kets."""
    rows, columns = matrices.places[2], matrices.places[3]
    re0 = re1 = im0 = im1 = pair(0.0, 0.0)
    for entry in range(matrices.ends[slot - TERMS], matrices.ends[slot - TERMS + 1]):
        left, right = tail(w, np.intp(rows[entry])), tail(v, np.intp(columns[entry]))
        straight = mul(load(left, 0), load(right, 0))
        crossed = mul(load(left, 0), swap(load(right, 0)))
        for i in range(LANES, lanes, LANES):
            straight = fma(load(left, i), load(right, i), straight)
            crossed = fma(load(left, i), swap(load(right, i)), crossed)
        m = matrices.values[entry]
        re0, re1 = re1, fma(straight, pair(m.real, m.real), re0)
        im0, im1 = im1, fma(crossed, pair(m.imag, m.imag), im0)
    value = total(fma(add(im0, im1), pair(-1.0, 1.0), add(re0, re1)))
    return value.real + value.imag


implements(matrix_element, Block)(lambda m, slot, w, v, work: _block_element(m, slot, w, v, LANES))
implements(matrix_element, Wide)(lambda m, slot, w, v, work: _block_element(m, slot, w, v, WIDE))
