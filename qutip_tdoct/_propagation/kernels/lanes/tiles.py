"""Matrices for the `series` backend that differ from ket to ket.

They share the pattern of `block.Wide`. Each entry is four packs, with a number for each ket.

The backend for members in lanes, and its cost in the units of `matrices.costs`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import implements, inlined, tail
from ...._numerics.compiled.simd import Pack, blend, load, pair, splat, store, swap, times, total
from ...._utils import LANES, Array, aligned, pad
from ...._utils.matrices import Matrix
from ..interface import KETS, Backend
from ..matrices import block, series
from ..matrices.series import ADJOINT, TERMS, assemble, multiply, sandwich, select
from . import qubits
from .dynamics import TILE, LaneDynamics


class Tiles(NamedTuple):
    pattern: block.Block
    values: Array  # (tiles, the terms' entries times the kets of a tile)
    sums: Array  # (2, entries times the kets of a tile)
    chosen: Array  # The present tile.


def store_terms(dynamics: LaneDynamics, terms: list[Matrix]) -> Tiles:
    masks = [term.any(axis=0) for term in terms]
    pattern = block.store_terms(masks, TILE)
    listed = np.hstack([term[:, mask] for term, mask in zip(terms, masks, strict=True)])
    values = dynamics.by_kets(listed, TILE)
    sums = aligned((2, pattern.sums.shape[1] * TILE))
    return Tiles(pattern, pad(values.reshape(len(values), -1)), sums, np.zeros(1, np.intp))


implements(assemble, Tiles)(lambda matrices, weights, slot: None)  # That waits for `select`.


@implements(select, Tiles)
def _select(matrices: Tiles, weights: Array, first: int, sums: int) -> None:
    matrices.chosen[0] = first // TILE
    values, ends = matrices.values[first // TILE], matrices.pattern.ends
    for slot in range(sums):
        out, places = matrices.sums[slot], matrices.pattern.places[slot]
        signs = pair(1.0, -1.0 if slot == ADJOINT else 1.0)
        for i in range(0, len(out), LANES):
            store(out, i, splat(0.0))
        for k in range(len(weights)):
            weight = pair(weights[k].real, weights[k].imag)
            for entry in range(np.intp(ends[k]), np.intp(ends[k + 1])):
                m, own = tail(values, TILE * entry), tail(out, TILE * np.intp(places[entry]))
                for i in range(0, TILE, LANES):
                    store(own, i, load(own, i) + signs * times(load(m, i), weight))


@inlined
def _add_times(sums: tuple[Pack, Pack], m: Array, u: Array, at: int) -> tuple[Pack, Pack]:
    """Add the products of like parts to one sum, and those of unlike parts to the other."""
    return sums[0] + load(m, at) * load(u, at), sums[1] + load(m, at) * swap(load(u, at))


@inlined
def _put(out: Array, at: int, a: float, sums: tuple[Pack, Pack], b: float, y: Array) -> None:
    value = blend(sums[0], sums[1]) + swap(blend(sums[1], sums[0])) * pair(-1.0, 1.0)
    store(out, at, splat(a) * value + splat(b) * load(y, at))


@implements(multiply, Tiles)
def _multiply(
    matrices: Tiles, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    starts, columns = matrices.pattern.starts[slot], matrices.pattern.columns[slot]
    for row in range(len(starts) - 1):
        s0 = s1 = s2 = s3 = splat(0.0), splat(0.0)
        for entry in range(starts[row], starts[row + 1]):
            m = tail(matrices.sums[slot], TILE * np.intp(entry))
            u = tail(x, np.intp(columns[entry]))
            s0, s1 = _add_times(s0, m, u, 0), _add_times(s1, m, u, LANES)
            s2, s3 = _add_times(s2, m, u, 2 * LANES), _add_times(s3, m, u, 3 * LANES)
        _put(out, TILE * row, a, s0, b, y)
        _put(out, TILE * row + LANES, a, s1, b, y)
        _put(out, TILE * row + 2 * LANES, a, s2, b, y)
        _put(out, TILE * row + 3 * LANES, a, s3, b, y)


@implements(sandwich, Tiles)
def _sandwich(matrices: Tiles, slot: int, w: Array, v: Array, work: Array) -> float:
    pattern, values = matrices.pattern, matrices.values[matrices.chosen[0]]
    s0 = s1 = splat(0.0)
    for entry in range(pattern.ends[slot - TERMS], pattern.ends[slot - TERMS + 1]):
        left = tail(w, np.intp(pattern.places[2, entry]))
        right = tail(v, np.intp(pattern.places[3, entry]))
        m = tail(values, TILE * np.intp(entry))
        for i in range(0, TILE, LANES):
            s0, s1 = s1, s0 + load(left, i) * times(load(m, i), load(right, i))
    value = total(s0 + s1)
    return value.real + value.imag


def backend(dynamics: LaneDynamics, dt: Array, field: Array) -> Backend:
    suffix = ", members in lanes"
    if dynamics.is_two_level:
        build = partial(qubits.build, dynamics, dt)
        return Backend("dense", "closed form" + suffix, build, 20.0 * dynamics.copies, KETS)
    angle = float(np.nan_to_num(min(dynamics.mean_angle(dt, field), 1e15)))
    substeps = 1 + angle // series.largest_angle(dynamics.is_hermitian, TILE * dynamics.levels)
    products = 5 * substeps * series.products(dynamics.is_hermitian, angle / substeps)
    cost = -(-dynamics.copies // TILE) * products * (5 * dynamics.entries + 20 * dynamics.levels)
    name = "Chebyshev series" if dynamics.is_hermitian else "Taylor series"
    store = partial(store_terms, dynamics)
    return Backend(
        "dense", name + suffix, partial(series.build, dynamics, dt, store, TILE), cost, KETS
    )
