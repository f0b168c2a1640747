"""Strang's splitting for all that `strang` leaves out.

It takes internal levels, controls that are complex or depend on momentum, and a
potential that is given whole for each interval. A step is a symmetric product of
stages, so it is of second order:

    couplings(x), diagonal(x), FFT, couplings(k), diagonal(k), and back in reverse

A coupling is one fixed matrix of levels at each point, times a weight, and is applied
in its eigenbasis. A slope needs both states at the stage of its control, so the
backward step takes the forward one again, unless that stage is the outermost.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled import fourier
from ...._numerics.compiled.fourier import to_momentum, to_position
from ...._numerics.compiled.jit import implements, row_of, subroutine, tail
from ...._numerics.compiled.simd import add, fma, load, pair, store, times, times_conj, total
from ...._numerics.compiled.vectors import accumulate, copy
from ...._utils import LANES, Array, aligned, padded, squeeze_rows
from .. import interface
from . import couplings
from .couplings import CouplingTables
from .dynamics import Diagonal, Factor, GridDynamics, exponentiate, factor, update

# The stages that are no couplings, which go by their index.
_POSITION, _MOMENTUM, _TRANSFORM = -1, -2, -3


class DiagonalPart(NamedTuple):
    """All that is diagonal in position, or in momentum."""

    drift: Factor
    controls: Array  # (controls or 0, size)
    values: Array  # The whole factor of the present interval; the drift's, if that is all.
    overlap: Array  # conj(chi) psi, summed over the stages of this factor.


class CoupledStrang(NamedTuple):
    """Inside, each level of each copy is a row of its own, padded to whole packs."""

    state: Array
    controls: Array  # An entry for each.
    fourier: fourier.Fourier
    dt: Array
    stages: Array
    position: DiagonalPart
    momentum: DiagonalPart
    couplings: CouplingTables
    order: Array  # Where each entry of the state lies inside.
    rows: Array  # Where each row begins in the state.
    points: int
    after: int  # The distance between a row's points in the state.
    uses_couplings: bool
    potential: Array  # (intervals or 0, size), set from outside.
    sensitivity: Array  # The same shape; see `Drive.slopes`.
    saved: Array  # The state after each stage.


def needs_couplings(dynamics: GridDynamics) -> bool:
    """Tell whether the only control is the outermost stage, whose slope is that at the ends."""
    owned = [coupling for coupling in dynamics.couplings if coupling.control is not None]
    others = dynamics.takes_potential or dynamics.controls.any() or dynamics.kicks.any()
    return len(owned) == 1 and not (others or owned[0].in_momentum or owned[0].is_loss)


def build(dynamics: GridDynamics, dt: Array, threads: int) -> CoupledStrang:
    points, count = math.prod(dynamics.shape), dynamics.batch * dynamics.levels
    plans = fourier.plan(dynamics.shape, count, threads, padded(points), dynamics.walls)
    size, intervals = len(plans.position), len(dt) if dynamics.takes_potential else 0
    index = (
        np.arange(dynamics.size)
        .reshape(-1, points, dynamics.after)
        .swapaxes(1, 2)
        .reshape(count, -1)
    )
    order = np.empty(dynamics.size, np.intp)
    order[index] = padded(points) * np.arange(count)[:, None] + np.arange(points)

    def inside(vectors: Array) -> Array:
        out = aligned((len(vectors), size))
        out[:, order] = vectors
        return out

    def side(drift: Diagonal, scale: float, controls: Array, intervals: int) -> DiagonalPart:
        own = factor(
            Diagonal(inside(drift.terms), drift.coefficients, inside(drift.table)), scale, dt.max()
        )
        controls = inside(controls[: len(controls) * controls.any()])
        return DiagonalPart(
            own,
            controls,
            aligned(size) if intervals or len(controls) else own.values,
            aligned(size),
        )

    # Controls come first, so that one alone is outermost.
    listed = sorted(dynamics.couplings, key=lambda one: (one.in_momentum, one.control is None))
    outer = sum(not one.in_momentum for one in listed)
    half = [*range(outer), _POSITION, _TRANSFORM, *range(outer, len(listed))]
    stages = [*half, _MOMENTUM, *half[::-1]]
    return CoupledStrang(
        state=aligned(padded(dynamics.size)),
        controls=np.arange(len(dynamics.controls)),
        fourier=plans,
        dt=squeeze_rows(dt),
        stages=np.array(stages),
        position=side(dynamics.potential, 1.0, dynamics.controls, intervals),
        momentum=side(dynamics.kinetic, plans.scale, dynamics.kicks, 0),
        couplings=couplings.build(listed, dynamics, dt.max()),
        order=order,
        rows=np.ascontiguousarray(index[:, 0]),
        points=points,
        after=dynamics.after,
        uses_couplings=needs_couplings(dynamics),
        potential=aligned((intervals, size)),
        sensitivity=aligned((intervals, size)),
        saved=aligned((len(stages), size)),
    )


@subroutine
def _move(system: CoupledStrang, state: Array, inside: Array, inwards: bool) -> None:
    points, after = system.points, system.after
    for row in range(len(system.rows)):
        own = tail(inside, row * (len(inside) // len(system.rows)))
        other = tail(state, system.rows[row])
        if after == 1:
            copy(own if inwards else other, other if inwards else own, points)
        elif inwards:
            for i in range(points):
                own[i] = other[np.uintp(i * after)]
        else:
            for i in range(points):
                other[np.uintp(i * after)] = own[i]


@subroutine
def _factor(side: DiagonalPart, n: int, field: Array, t: float, table: Array) -> None:
    """Set the side's values to ``exp(-i t D)`` for the whole diagonal of interval `n`."""
    update(side.drift, n, t)
    if len(side.controls) == 0 and len(table) == 0:
        return
    values, rate = side.values, complex(0, -t)
    for i in range(len(values)):
        values[i] = 0
    for j in range(len(side.controls)):
        accumulate(values, rate * field[j, n], side.controls[j], len(values))
    if len(table) > 0:
        accumulate(values, rate, table[n], len(values))
    exponentiate(values, 1.0)
    _multiply(values, side.drift.values, False)


@subroutine
def _multiply(x: Array, factor: Array, adjoint: bool) -> None:
    if adjoint:
        for i in range(0, len(x), LANES):
            store(x, i, times_conj(load(x, i), load(factor, i)))
    else:
        for i in range(0, len(x), LANES):
            store(x, i, times(load(x, i), load(factor, i)))


@subroutine
def _overlap(side: DiagonalPart, chi: Array, psi: Array, weight: float, fresh: bool) -> None:
    out = side.overlap
    for i in range(0, len(out), LANES):
        product = times_conj(load(psi, i), load(chi, i))
        store(out, i, fma(product, pair(weight, weight), pair(0.0, 0.0) if fresh else load(out, i)))


@subroutine
def _slope(side: DiagonalPart, j: int) -> float:
    """Return ``Im <chi|control|psi>`` from the side's overlap."""
    if len(side.controls) == 0:
        return 0.0
    control, value = side.controls[j], pair(0.0, 0.0)
    for i in range(0, len(control), LANES):
        value = add(value, times(load(control, i), load(side.overlap, i)))
    return total(value).imag


@subroutine
def _prepare(system: CoupledStrang, n: int, field: Array) -> None:
    dt, table = system.dt[row_of(system.dt, n)], system.potential
    _factor(system.position, n, field, dt / 2, table)
    _factor(system.momentum, n, field, dt, table[:0])
    couplings.prepare(system.couplings, n, field, dt / 2)


@subroutine
def _stages(
    system: CoupledStrang, state: Array, adjoint: bool, with_slopes: bool, out: Array
) -> None:
    """Take a copy of the state through all stages, and leave it in the position buffer.

    `with_slopes`, the forward pass saves its states and the backward one meets them.
    """
    plans, last, x = system.fourier, len(system.stages) - 1, system.fourier.position
    _move(system, state, x, True)
    for s in range(last + 1):
        stage, meets = system.stages[s], with_slopes and adjoint
        if stage == _TRANSFORM:
            if 2 * s < last:
                to_momentum(plans)
            else:
                to_position(plans)
            x = plans.momentum if 2 * s < last else plans.position
            continue
        if stage >= 0:
            owner = system.couplings.owners[stage]
            if meets and owner >= 0:
                out[owner] += (
                    couplings.slope(system.couplings, stage, x, system.saved[last - s]) / 2
                )
            couplings.apply(system.couplings, stage, x, adjoint)
        else:
            side = system.position if stage == _POSITION else system.momentum
            if meets:
                _overlap(
                    side,
                    x,
                    system.saved[last - s],
                    0.5 if stage == _POSITION else 1.0,
                    2 * s <= last,
                )
            _multiply(x, side.values, adjoint)
        if with_slopes and not adjoint:
            copy(system.saved[s], x, len(x))


@subroutine
def _couple(system: CoupledStrang, j: int, chi: Array, psi: Array) -> float:
    plans, own, x, y = system.fourier, system.couplings, system.saved[0], system.saved[1]
    _move(system, chi, x, True)
    _move(system, psi, y, True)
    value = 0.0
    for in_momentum in range(1 + (len(system.momentum.controls) > 0 or own.reach_momentum)):
        side, scale = (system.momentum, plans.scale) if in_momentum else (system.position, 1.0)
        for k in range(2 * in_momentum):
            copy(plans.position, system.saved[k], len(x))
            to_momentum(plans)
            copy(system.saved[k], plans.momentum, len(x))
        if len(side.controls):
            _overlap(side, x, y, scale, True)
            value += _slope(side, j)
        for k in range(len(own.owners)):
            if own.owners[k] == j and own.in_momentum[k] == in_momentum:
                value += scale * couplings.slope(own, k, x, y)
    return value


@implements(interface.step, CoupledStrang)
def _step(system: CoupledStrang, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    _prepare(system, n, field)
    _stages(system, psi, False, False, system.dt)
    _move(system, psi, system.fourier.position, False)


@implements(interface.step_back, CoupledStrang)
def _step_back(
    system: CoupledStrang, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    _prepare(system, n, field)
    for j in range(len(out)):
        out[j] = 0
    if not system.uses_couplings:
        _stages(system, psi, False, True, out)
    _stages(system, chi, True, not system.uses_couplings, out)
    _move(system, chi, system.fourier.position, False)
    if system.uses_couplings:
        _move(system, psi, system.saved[0], True)
        j = system.couplings.owners[0]
        out[j] = (
            later[j]
            + couplings.slope(system.couplings, 0, system.fourier.position, system.saved[0])
        ) / 2
        return
    for j in range(len(out)):
        out[j] += _slope(system.position, j) + _slope(system.momentum, j)
    if len(system.sensitivity) > 0:
        copy(system.sensitivity[n], system.position.overlap, len(system.position.overlap))


@implements(interface.coupling, CoupledStrang)
def _coupling(system: CoupledStrang, j: int, chi: Array, psi: Array) -> float:
    return _couple(system, j, chi, psi)
