"""Exponentials of a matrix of internal levels at each point, for `staged`."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import LANES, Array, aligned, padded, side_by_side
from .._kernels.jit import inlined, row_of, subroutine, tail
from .._kernels.simd import Pack, add, fma, load, mul, pair, spread, store, times, times_conj, total
from . import phases
from .dynamics import GridDynamics, Mixer


class Mixers(NamedTuple):
    """Each is ``W diag(values) W^†`` at each point, times i if it is a loss."""

    levels: int
    stride: int  # The length of a level's row.
    bases: Array  # (mixers, -): W, by copy, pack of points, row and column.
    values: Array  # (mixers, size)
    largest: Array
    is_loss: Array
    in_momentum: Array
    reach_momentum: bool  # Whether a control does.
    owners: Array  # The control of each, or -1.
    weights: Array  # (intervals or 1, mixers), besides the control's field.
    angles: Array  # The time times the weight to which each row of `factors` belongs.
    factors: Array
    work: Array


def build(listed: list[Mixer], dynamics: GridDynamics, dt: float) -> Mixers:
    m, points = dynamics.levels, dynamics.size // (dynamics.batch * dynamics.levels)
    stride, count = padded(points), len(listed)
    values = aligned((count, dynamics.batch, m, stride), float)
    bases = aligned((count, dynamics.batch, stride // LANES, m, m, LANES))
    for k, mixer in enumerate(listed):
        own, W = np.linalg.eigh(np.moveaxis(mixer.matrices, -1, 1))
        highest = 1e12 / (dt * max(abs(mixer.weights).max(), 1e-200))  # As in `phases`.
        values[k, ..., :points] = (
            own if mixer.control is not None else own.clip(-highest, highest)
        ).swapaxes(1, 2)
        W = np.pad(W, ((0, 0), (0, stride - points), (0, 0), (0, 0)))
        bases[k] = np.moveaxis(W.reshape(len(W), -1, LANES, m, m), 2, -1)
    size = dynamics.batch * m * stride
    return Mixers(
        levels=m,
        stride=stride,
        bases=bases.reshape(count, size * m),
        values=values.reshape(count, size),
        largest=abs(values).max(axis=(1, 2, 3)),
        is_loss=np.array([one.is_loss for one in listed], bool),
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
def prepare(mixers: Mixers, n: int, field: Array, t: float) -> None:
    """Work out the factors in the eigenbases, for the time `t` on interval `n`."""
    for k in range(len(mixers.owners)):
        angle, owner = -t * mixers.weights[row_of(mixers.weights, n), k], mixers.owners[k]
        angle *= field[owner, n] if owner >= 0 else 1.0
        if angle == mixers.angles[k]:
            continue
        mixers.angles[k], values, out = angle, mixers.values[k], mixers.factors[k]
        if abs(angle) * mixers.largest[k] < 0.03 and not mixers.is_loss[k]:
            for i in range(0, len(out), LANES):
                store(out, i, phases.cis(mul(spread(values, i), pair(angle, angle)), 4))
            continue
        rate = pair(-angle, 0.0) if mixers.is_loss[k] else pair(0.0, angle)
        for i in range(0, len(out), LANES):
            store(out, i, mul(spread(values, i), rate))
        phases.exponentiate(out, 1.0)


@inlined
def _component(W: Array, x: Array, level: int, levels: int, stride: int) -> Pack:
    """Return one entry of ``W^† x``, for a pack of points."""
    value = times_conj(load(x, 0), load(W, LANES * level))
    for a in range(1, levels):
        value = add(value, times_conj(load(x, a * stride), load(W, LANES * (a * levels + level))))
    return value


@inlined
def _apply(mixers: Mixers, k: int, x: Array, adjoint: bool, levels: int) -> None:
    bases, factors, work, stride = mixers.bases[k], mixers.factors[k], mixers.work, mixers.stride
    sign = pair(1.0, -1.0 if adjoint else 1.0)
    for first in range(0, len(x), levels * stride):
        for i in range(0, stride, LANES):
            W, own = tail(bases, (first + i * levels) * levels), tail(x, first + i)
            for b in range(levels):
                factor = mul(load(factors, first + b * stride + i), sign)
                store(work, LANES * b, times(_component(W, own, b, levels, stride), factor))
            for a in range(levels):
                value = times(load(work, 0), load(W, LANES * a * levels))
                for b in range(1, levels):
                    value = add(
                        value, times(load(work, LANES * b), load(W, LANES * (a * levels + b)))
                    )
                store(own, a * stride, value)


@subroutine
def apply(mixers: Mixers, k: int, x: Array, adjoint: bool) -> None:
    if mixers.levels == 2:  # The commonest case, whose loops can then unroll.
        _apply(mixers, k, x, adjoint, 2)
    else:
        _apply(mixers, k, x, adjoint, mixers.levels)


@inlined
def _element(mixers: Mixers, k: int, chi: Array, psi: Array, levels: int) -> complex:
    bases, values, stride, value = mixers.bases[k], mixers.values[k], mixers.stride, pair(0.0, 0.0)
    for first in range(0, len(chi), levels * stride):
        for i in range(0, stride, LANES):
            W = tail(bases, (first + i * levels) * levels)
            for b in range(levels):
                left = _component(W, tail(chi, first + i), b, levels, stride)
                right = _component(W, tail(psi, first + i), b, levels, stride)
                value = fma(times_conj(right, left), spread(values, first + b * stride + i), value)
    return total(value)


@subroutine
def slope(mixers: Mixers, k: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|mixer|psi>``."""
    if mixers.levels == 2:
        value = _element(mixers, k, chi, psi, 2)
    else:
        value = _element(mixers, k, chi, psi, mixers.levels)
    return value.real if mixers.is_loss[k] else value.imag
