"""Exponentials of a matrix of internal levels at each point, for `strang_coupled`."""

from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import inlined, row_of, subroutine, tail
from ...._numerics.compiled.simd import (
    Pack,
    add,
    fma,
    load,
    mul,
    pair,
    spread,
    store,
    times,
    times_conj,
    total,
)
from ...._utils import LANES, Array, aligned, padded, side_by_side
from .dynamics import GridDynamics, LevelCoupling, cis, exponentiate


class CouplingTables(NamedTuple):
    """Each is ``W diag(values) W^†`` at each point, times i if it is a loss."""

    levels: int
    stride: int  # The length of a level's row.
    bases: Array  # (couplings, -): W, by copy, pack of points, row and column.
    values: Array  # (couplings, size)
    largest: Array
    is_loss: Array
    is_plain: Array  # Two levels and a real W, which then stands in both parts of each entry.
    in_momentum: Array
    reach_momentum: bool  # Whether a control does.
    owners: Array  # The control of each, or -1.
    weights: Array  # (intervals or 1, couplings), besides the control's field.
    angles: Array  # The time times the weight to which each row of `factors` belongs.
    factors: Array
    work: Array


def build(listed: list[LevelCoupling], dynamics: GridDynamics, dt: float) -> CouplingTables:
    m, points = dynamics.levels, dynamics.size // (dynamics.batch * dynamics.levels)
    stride, count = padded(points), len(listed)
    values = aligned((count, dynamics.batch, m, stride), float)
    bases = aligned((count, dynamics.batch, stride // LANES, m, m, LANES))
    plain = [m == 2 and not one.matrices.imag.any() for one in listed]
    for k, coupling in enumerate(listed):
        matrices = np.moveaxis(coupling.matrices, -1, 1)
        own, W = np.linalg.eigh(matrices.real if plain[k] else matrices)
        highest = 1e12 / (dt * max(abs(coupling.weights).max(), 1e-200))  # As in `phases`.
        own = own if coupling.control is not None else own.clip(-highest, highest)
        values[k, ..., :points] = own.swapaxes(1, 2)
        W = np.pad(W * (1 + 1j * plain[k]), ((0, 0), (0, stride - points), (0, 0), (0, 0)))
        bases[k] = np.moveaxis(W.reshape(len(W), -1, LANES, m, m), 2, -1)
    size = dynamics.batch * m * stride
    return CouplingTables(
        levels=m,
        stride=stride,
        bases=bases.reshape(count, size * m),
        values=values.reshape(count, size),
        largest=abs(values).max(axis=(1, 2, 3)),
        is_loss=np.array([one.is_loss for one in listed], bool),
        is_plain=np.array(plain, bool),
        in_momentum=np.array([one.in_momentum for one in listed], bool),
        reach_momentum=any(one.in_momentum and one.control is not None for one in listed),
        owners=np.array([-1 if one.control is None else one.control for one in listed], np.intp),
        weights=np.ascontiguousarray(
            side_by_side(np.zeros((1, 0)), *(one.weights[:, None] for one in listed))
        ),
        angles=np.full(count, np.nan),
        factors=aligned((count, size)),
        work=aligned(LANES * m),
    )


@subroutine
def prepare(couplings: CouplingTables, n: int, field: Array, t: float) -> None:
    """Work out the factors in the eigenbases, for the time `t` on interval `n`."""
    for k in range(len(couplings.owners)):
        angle, owner = -t * couplings.weights[row_of(couplings.weights, n), k], couplings.owners[k]
        angle *= field[owner, n] if owner >= 0 else 1.0
        if angle == couplings.angles[k]:
            continue
        couplings.angles[k], values, out = angle, couplings.values[k], couplings.factors[k]
        if abs(angle) * couplings.largest[k] < 0.03 and not couplings.is_loss[k]:
            for i in range(0, len(out), LANES):
                store(out, i, cis(mul(spread(values, i), pair(angle, angle)), 4))
            continue
        rate = pair(-angle, 0.0) if couplings.is_loss[k] else pair(0.0, angle)
        for i in range(0, len(out), LANES):
            store(out, i, mul(spread(values, i), rate))
        exponentiate(out, 1.0)


@inlined
def _component(W: Array, x: Array, level: int, levels: int, stride: int) -> Pack:
    """Return one entry of ``W^† x``, for a pack of points."""
    value = times_conj(load(x, 0), load(W, LANES * level))
    for a in range(1, levels):
        value = add(value, times_conj(load(x, a * stride), load(W, LANES * (a * levels + level))))
    return value


@inlined
def _turn(W: Array, u: Pack, v: Pack, back: int) -> tuple[Pack, Pack]:
    """Apply a plain ``W^†``, or W to turn `back`."""
    first = fma(u, load(W, 0), mul(v, load(W, LANES * (2 - back))))
    return first, fma(u, load(W, LANES * (1 + back)), mul(v, load(W, LANES * 3)))


@subroutine
def apply(couplings: CouplingTables, k: int, x: Array, adjoint: bool) -> None:
    bases = couplings.bases[k]
    factors = couplings.factors[k]
    work = couplings.work
    stride = couplings.stride
    sign = pair(1.0, -1.0 if adjoint else 1.0)
    levels = couplings.levels
    plain = couplings.is_plain[k]
    for first in range(0, len(x), levels * stride):
        if plain:
            for i in range(first, first + stride, LANES):
                W = tail(bases, 4 * i - 2 * first)
                u, v = _turn(W, load(x, i), load(x, i + stride), 0)
                u = times(u, mul(load(factors, i), sign))
                u, v = _turn(W, u, times(v, mul(load(factors, i + stride), sign)), 1)
                store(x, i, u)
                store(x, i + stride, v)
            continue
        for i in range(0, stride, LANES):
            W, own = tail(bases, (first + i * levels) * levels), tail(x, first + i)
            for b in range(levels):
                factor = mul(load(factors, first + b * stride + i), sign)
                store(work, LANES * b, times(_component(W, own, b, levels, stride), factor))
            for a in range(levels):
                value = pair(0.0, 0.0)
                for b in range(levels):
                    entry = load(W, LANES * (a * levels + b))
                    value = add(value, times(load(work, LANES * b), entry))
                store(own, a * stride, value)


@subroutine
def slope(couplings: CouplingTables, k: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|coupling|psi>``."""
    bases = couplings.bases[k]
    values = couplings.values[k]
    stride = couplings.stride
    sums = pair(0.0, 0.0)
    levels, plain = couplings.levels, couplings.is_plain[k]
    for first in range(0, len(chi), levels * stride):
        for i in range(first, first + stride, LANES):
            W = tail(bases, (first + (i - first) * levels) * levels)
            if plain:
                a, c = _turn(W, load(chi, i), load(chi, i + stride), 0)
                u, v = _turn(W, load(psi, i), load(psi, i + stride), 0)
                sums = fma(times_conj(u, a), spread(values, i), sums)
                sums = fma(times_conj(v, c), spread(values, i + stride), sums)
                continue
            for b in range(levels):
                left = _component(W, tail(chi, i), b, levels, stride)
                right = _component(W, tail(psi, i), b, levels, stride)
                sums = fma(times_conj(right, left), spread(values, i + b * stride), sums)
    value = total(sums)
    return value.real if couplings.is_loss[k] else value.imag
