"""Matrices for the `series` backend that act on four or sixteen kets at once.

One pack holds an entry of four kets, so each matrix element is read once for
them, wherever it stands.
"""

from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import implements, inlined, tail
from ...._numerics.compiled.simd import (
    Pack,
    add,
    fma,
    has_avx512,
    load,
    mul,
    pair,
    store,
    swap,
    total,
)
from ...._utils import LANES, Array
from ...._utils.matrices import Matrix, triplets
from .series import ADJOINT, TERMS, assemble, multiply, sandwich

WIDE = 4 * LANES
# The sums of sixteen kets stay in registers only with AVX-512. Elsewhere they take two passes.
_ABREAST = WIDE if has_avx512() else WIDE // 2
_ONE = np.uint64(1)  # Unsigned places need no test for a negative index.


class Block(NamedTuple):
    """The sum and its adjoint in compressed rows, and the terms entry by entry."""

    starts: Array  # (2, rows + 1)
    columns: Array  # (2, entries), as places in a tile.
    sums: Array  # (2, entries)
    ends: Array  # Where each term's entries begin, and where the last one's end.
    places: Array  # (4, entries): an entry's place in the two sums, its row and its column.
    values: Array


class Wide(Block):
    """The same for four packs side by side."""


def store_terms(terms: list[Matrix], lanes: int = LANES) -> Block:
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
def _assemble(matrices: Block, weights: Array, slot: int) -> None:
    out, places = matrices.sums[slot], matrices.places[slot]
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(weights)):
        for entry in range(matrices.ends[k], matrices.ends[k + 1]):
            value = weights[k] * matrices.values[entry]
            out[places[entry]] += value.conjugate() if slot == ADJOINT else value


@inlined
def _add_times(sums: tuple[Pack, Pack], m: complex, u: Pack) -> tuple[Pack, Pack]:
    """Add ``m u``, as two sums for the two parts of `m`."""
    return fma(u, pair(m.real, m.real), sums[0]), fma(u, pair(m.imag, m.imag), sums[1])


@inlined
def _put(out: Array, at: int, a: float, sums: tuple[Pack, Pack], b: float, y: Array) -> None:
    value = fma(sums[0], pair(a, a), mul(load(y, at), pair(b, b)))
    store(out, at, fma(swap(sums[1]), pair(-a, a), value))


@implements(multiply, Block)
def _multiply(
    matrices: Block, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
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
        _put(out, LANES * row, a, (add(s0[0], s1[0]), add(s0[1], s1[1])), b, y)


@implements(multiply, Wide)
def _multiply_wide(
    matrices: Wide, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    starts, columns, values = matrices.starts[slot], matrices.columns[slot], matrices.sums[slot]
    for row in range(len(starts) - 1):
        for first in range(0, WIDE, _ABREAST):
            s0 = s1 = s2 = s3 = pair(0.0, 0.0), pair(0.0, 0.0)
            kets, at = tail(x, first), WIDE * row + first
            for entry in range(starts[row], starts[row + 1]):
                m, u = values[entry], tail(kets, np.intp(columns[entry]))
                s0, s1 = _add_times(s0, m, load(u, 0)), _add_times(s1, m, load(u, LANES))
                if _ABREAST == WIDE:
                    s2 = _add_times(s2, m, load(u, 2 * LANES))
                    s3 = _add_times(s3, m, load(u, 3 * LANES))
            _put(out, at, a, s0, b, y)
            _put(out, at + LANES, a, s1, b, y)
            if _ABREAST == WIDE:
                _put(out, at + 2 * LANES, a, s2, b, y)
                _put(out, at + 3 * LANES, a, s3, b, y)


@inlined
def _sandwich(matrices: Block, slot: int, w: Array, v: Array, lanes: int) -> float:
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


implements(sandwich, Block)(lambda m, slot, w, v, work: _sandwich(m, slot, w, v, LANES))
implements(sandwich, Wide)(lambda m, slot, w, v, work: _sandwich(m, slot, w, v, WIDE))
