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

from ...._numerics.compiled.blas import accumulate, dot
from ...._numerics.compiled.jit import by_reference, implements, inlined, tail
from ...._numerics.compiled.simd import (
    Pack,
    blend,
    gather,
    has_avx512,
    load,
    pair,
    splat,
    store,
    swap,
    times,
    total,
)
from ...._utils import LANES, Array, aligned, padded
from ...._utils.matrices import Matrix, full, triplets
from .series import ADJOINT, TERMS, assemble, matrix_element, multiply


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
        re0 = re1 = im0 = im1 = splat(0.0)
        for j in range(0, size, 2):
            m, u = load(matrix, i * size + j * LANES), x[j]
            re0 = m * splat(u.real) + re0
            im0 = m * splat(u.imag) + im0
            m, u = load(matrix, i * size + (j + 1) * LANES), x[j + 1]
            re1 = m * splat(u.real) + re1
            im1 = m * splat(u.imag) + im1
        value = (re0 + re1) * splat(a) + load(y, i) * splat(b)
        store(out, i, swap(im0 + im1) * pair(-a, a) + value)


@implements(matrix_element, Dense)
def _dense_element(matrices: Dense, slot: int, w: Array, v: Array, work: Array) -> float:
    """Return ``Re <w|M|v>`` for the term in `slot`, by a product into `work`."""
    multiply(matrices, slot, 1.0, v, 0.0, v, work)
    return dot(w, work, len(w)).real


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


class Sparse(Block):
    """A `Block` that acts on one ket, with the sum in the sliced ELLPACK format.

    In place of single rows it has strips of `LANES` rows. A strip holds the first entry of each of
    its rows, then the second, and so on, filled up with zeros. One pack then serves all of its rows
    at once. Each term is filled up to whole packs too.
    """


def sparse_store(terms: list[Matrix], lanes: int) -> Block:
    """Return the terms of H for tiles of 1, 4 or 16 `lanes`: as `Sparse`, `Block` or `Wide`."""
    size, height, entries = terms[0].shape[0], LANES if lanes == 1 else 1, []
    for rows, columns, values in map(triplets, terms):
        count = len(values) + -len(values) % height
        values = np.append(values, np.zeros(count - len(values), complex))
        entries.append((np.resize(rows, count), np.resize(columns, count), values))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    layouts = _in_strips(rows, columns, size, height), _in_strips(columns, rows, size, height)
    starts, places = map(np.array, zip(*layouts, strict=True))
    indices = np.zeros((2, starts.max()), np.uint32)
    np.put_along_axis(indices, places, lanes * np.array([columns, rows]), axis=1)
    return {1: Sparse, LANES: Block, WIDE: Wide}[lanes](
        starts=starts.astype(np.uint64),
        columns=indices,
        sums=aligned(indices.shape),
        ends=np.cumsum([0, *(len(own) for own, _, _ in entries)]).astype(np.uint64),
        places=np.array([*places, lanes * rows, lanes * columns], np.uint32),
        values=values,
    )


def _in_strips(rows: Array, columns: Array, size: int, height: int) -> tuple[Array, Array]:
    """Lay entries out in strips of `height` rows. Return where each strip begins, and each entry.

    Entries with the same row and column get the same place. A height of 1 gives compressed rows.
    """
    keys, which = np.unique(rows * size + columns, return_inverse=True)
    rows = keys // size
    counts = np.bincount(rows, minlength=size + -size % height).reshape(-1, height)
    starts = height * np.append(0, counts.max(axis=1).cumsum())
    ranks = np.arange(len(rows)) - rows.searchsorted(rows)
    return starts, (starts[rows // height] + height * ranks + rows % height)[which]


@implements(assemble, Wide)
@implements(assemble, Block)
@implements(assemble, Sparse)
def _assemble_block(matrices: Block, weights: Array, slot: int) -> None:
    """Add up the weighted terms, or their adjoints, in `slot`."""
    out, places = matrices.sums[slot], matrices.places[slot]
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(weights)):
        for entry in range(matrices.ends[k], matrices.ends[k + 1]):
            value = weights[k] * matrices.values[entry]
            out[places[entry]] += value.conjugate() if slot == ADJOINT else value


@implements(multiply, Sparse)
def _multiply_sparse(
    matrices: Sparse, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set `out` to ``a M x + b y``, gathering the entries of x for one strip at a time."""
    starts, columns, values = matrices.starts[slot], matrices.columns[slot], matrices.sums[slot]
    for strip in range(len(starts) - 1):
        straight = crossed = splat(0.0)
        for entry in range(np.intp(starts[strip]), np.intp(starts[strip + 1]), LANES):
            m, u = load(values, entry), gather(x, columns, entry)
            straight, crossed = straight + m * u, crossed + m * swap(u)
        product = blend(straight - swap(straight), crossed + swap(crossed))
        store(out, LANES * strip, splat(a) * product + splat(b) * load(y, LANES * strip))


@implements(matrix_element, Sparse)
def _sparse_element(matrices: Sparse, slot: int, w: Array, v: Array, work: Array) -> float:
    """Return ``Re <w|M|v>`` for the term in `slot`, from four of its entries at a time."""
    rows, columns, ends = matrices.places[2], matrices.places[3], tail(matrices.ends, slot - TERMS)
    sums = splat(0.0)
    for entry in range(np.intp(ends[0]), np.intp(ends[1]), LANES):
        image = times(load(matrices.values, entry), gather(v, columns, entry))
        sums = sums + image * gather(w, rows, entry)
    return total(sums).real + total(sums).imag


@inlined
def _add_times(sums: tuple[Pack, Pack], m: complex, u: Pack) -> tuple[Pack, Pack]:
    """Add ``m u`` to a pair of running sums, of ``Re(m) u`` and of ``Im(m) u``."""
    return u * splat(m.real) + sums[0], u * splat(m.imag) + sums[1]


@inlined
def _store_row(out: Array, at: int, a: float, sums: tuple[Pack, Pack], b: float, y: Array) -> None:
    """Set the pack of `out` at `at` to ``a (sums[0] + i sums[1]) + b y``."""
    value = sums[0] * splat(a) + load(y, at) * splat(b)
    store(out, at, swap(sums[1]) * pair(-a, a) + value)


@implements(multiply, Block)
def _multiply_block(
    matrices: Block, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set `out` to ``a M x + b y``, for a tile of four kets."""
    starts, columns, values = matrices.starts[slot], matrices.columns[slot], matrices.sums[slot]
    for row in range(len(starts) - 1):
        s0 = s1 = splat(0.0), splat(0.0)
        entry, last = starts[row], starts[row + 1]
        while entry + _ONE < last:  # Two sums side by side hide the latency of the additions.
            s0 = _add_times(s0, values[entry], load(x, np.intp(columns[entry])))
            s1 = _add_times(s1, values[entry + _ONE], load(x, np.intp(columns[entry + _ONE])))
            entry += _ONE + _ONE
        if entry < last:
            s0 = _add_times(s0, values[entry], load(x, np.intp(columns[entry])))
        _store_row(out, LANES * row, a, (s0[0] + s1[0], s0[1] + s1[1]), b, y)


@implements(multiply, Wide)
def _multiply_wide(
    matrices: Wide, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set `out` to ``a M x + b y``, for a tile of sixteen kets."""
    starts, columns, values = matrices.starts[slot], matrices.columns[slot], matrices.sums[slot]
    for row in range(len(starts) - 1):
        for first in range(0, WIDE, _KETS_PER_PASS):
            s0 = s1 = s2 = s3 = splat(0.0), splat(0.0)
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
    re0 = re1 = im0 = im1 = splat(0.0)
    for entry in range(matrices.ends[slot - TERMS], matrices.ends[slot - TERMS + 1]):
        left, right = tail(w, np.intp(rows[entry])), tail(v, np.intp(columns[entry]))
        straight = load(left, 0) * load(right, 0)
        crossed = load(left, 0) * swap(load(right, 0))
        for i in range(LANES, lanes, LANES):
            straight = load(left, i) * load(right, i) + straight
            crossed = load(left, i) * swap(load(right, i)) + crossed
        m = matrices.values[entry]
        re0, re1 = re1, straight * splat(m.real) + re0
        im0, im1 = im1, crossed * splat(m.imag) + im0
    value = total((im0 + im1) * pair(-1.0, 1.0) + (re0 + re1))
    return value.real + value.imag


implements(matrix_element, Block)(lambda m, slot, w, v, work: _block_element(m, slot, w, v, LANES))
implements(matrix_element, Wide)(lambda m, slot, w, v, work: _block_element(m, slot, w, v, WIDE))
