"""The general split-operator backend, for all that `strang` leaves out.

It takes internal levels, controls that are complex or depend on momentum, and a potential that
is given whole for each interval. A step is a symmetric product of *stages*, so it is of second
order in dt:

    couplings(x), diagonal(x), FFT, couplings(k), diagonal(k), and back in reverse

The middle stage, diagonal(k), acts once for dt, and each of the others twice for dt / 2. A
*coupling* here is a term that connects internal levels: one fixed matrix at each grid point, times
a weight. It is diagonalised once, and exponentiated in its eigenbasis.

The gradient of a control needs psi and chi at that control's stage. So the backward step repeats
the forward one and saves psi after each stage, unless the only control is the outermost stage.

The stages work on an *inner layout* of the state, in which each level of each copy is a row of
its own, padded to whole packs. The first half of this file applies the couplings, and the second
half builds the step.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled import fourier
from ...._numerics.compiled.blas import accumulate, copy
from ...._numerics.compiled.fourier import to_momentum, to_position
from ...._numerics.compiled.jit import by_reference, implements, inlined, row_of, subroutine, tail
from ...._numerics.compiled.simd import (
    Pack,
    load,
    pair,
    splat,
    spread,
    store,
    times,
    times_conj,
    total,
)
from ...._utils import LANES, Array, aligned, padded, side_by_side, squeeze_rows
from .. import interface
from .dynamics import (
    Diagonal,
    Factor,
    GridDynamics,
    LevelCoupling,
    cis,
    exponentiate,
    factor,
    update,
)

# The codes of the stages that are not couplings. A coupling's code is its index.
_POSITION, _MOMENTUM, _TRANSFORM = -1, -2, -3


@by_reference
class CouplingTables(NamedTuple):
    """The level couplings, each as ``W diag(values) W^†`` at each point, times i for a loss."""

    levels: int
    stride: int  # The length of a level's row in the inner layout.
    bases: Array  # (couplings, inner size * levels): W, by copy, pack of points, row and column.
    values: Array  # (couplings, inner size): the eigenvalues.
    largest: Array  # (couplings,): the largest modulus of an eigenvalue.
    is_loss: Array
    # (couplings,): whether there are two levels and W is real. W then stands in both parts of each
    # entry, which allows a quicker product.
    is_real_pair: Array
    in_momentum: Array
    has_momentum_control: bool  # Whether any control has a coupling in momentum.
    owners: Array  # (couplings,): the control whose field multiplies each coupling, or -1.
    weights: Array  # (intervals or 1, couplings): the weights, without the control's field.
    angles: Array  # (couplings,): the ``-t * weight`` for which each row of `factors` was computed.
    factors: Array  # (couplings, inner size): the exponentials in the eigenbasis.
    work: Array  # A pack for each level.


def _coupling_tables(
    listed: list[LevelCoupling], dynamics: GridDynamics, dt: float
) -> CouplingTables:
    """Diagonalise the `listed` couplings at each grid point, for steps up to `dt`."""
    m, points = dynamics.levels, dynamics.size // (dynamics.batch * dynamics.levels)
    stride, count = padded(points), len(listed)
    values = aligned((count, dynamics.batch, m, stride), float)
    bases = aligned((count, dynamics.batch, stride // LANES, m, m, LANES))
    real_pair = [m == 2 and not one.matrices.imag.any() for one in listed]
    for k, coupling in enumerate(listed):
        matrices = np.moveaxis(coupling.matrices, -1, 1)
        own, W = np.linalg.eigh(matrices.real if real_pair[k] else matrices)
        highest = 1e12 / (dt * max(abs(coupling.weights).max(), 1e-200))  # As in `factor`.
        own = own if coupling.control is not None else own.clip(-highest, highest)
        values[k, ..., :points] = own.swapaxes(1, 2)
        W = np.pad(W * (1 + 1j * real_pair[k]), ((0, 0), (0, stride - points), (0, 0), (0, 0)))
        bases[k] = np.moveaxis(W.reshape(len(W), -1, LANES, m, m), 2, -1)
    size = dynamics.batch * m * stride
    return CouplingTables(
        levels=m,
        stride=stride,
        bases=bases.reshape(count, size * m),
        values=values.reshape(count, size),
        largest=abs(values).max(axis=(1, 2, 3)),
        is_loss=np.array([one.is_loss for one in listed], bool),
        is_real_pair=np.array(real_pair, bool),
        in_momentum=np.array([one.in_momentum for one in listed], bool),
        has_momentum_control=any(one.in_momentum and one.control is not None for one in listed),
        owners=np.array([-1 if one.control is None else one.control for one in listed], np.intp),
        weights=np.ascontiguousarray(
            side_by_side(np.zeros((1, 0)), *(one.weights[:, None] for one in listed))
        ),
        angles=np.full(count, np.nan),
        factors=aligned((count, size)),
        work=aligned(LANES * m),
    )


@subroutine
def _prepare_couplings(couplings: CouplingTables, n: int, field: Array, t: float) -> None:
    """Set each coupling's `factors` to its exponential over the time `t`, on interval `n`."""
    for k in range(len(couplings.owners)):
        angle, owner = -t * couplings.weights[row_of(couplings.weights, n), k], couplings.owners[k]
        angle *= field[owner, n] if owner >= 0 else 1.0
        if angle == couplings.angles[k]:
            continue
        couplings.angles[k], values, out = angle, couplings.values[k], couplings.factors[k]
        if abs(angle) * couplings.largest[k] < 0.03 and not couplings.is_loss[k]:
            for i in range(0, len(out), LANES):
                store(out, i, cis(spread(values, i) * splat(angle), 4))
            continue
        rate = pair(-angle, 0.0) if couplings.is_loss[k] else pair(0.0, angle)
        for i in range(0, len(out), LANES):
            store(out, i, spread(values, i) * rate)
        exponentiate(out, 1.0)


@inlined
def _component(W: Array, x: Array, level: int, levels: int, stride: int) -> Pack:
    """Return entry `level` of ``W^† x``, for a pack of points. The levels lie `stride` apart."""
    value = times_conj(load(x, 0), load(W, LANES * level))
    for a in range(1, levels):
        value = value + times_conj(load(x, a * stride), load(W, LANES * (a * levels + level)))
    return value


@inlined
def _rotate_real(W: Array, u: Pack, v: Pack, back: int) -> tuple[Pack, Pack]:
    """Apply a real 2 x 2 ``W^†`` to the levels (u, v) of a pack of points, or W if `back` is 1."""
    first = u * load(W, 0) + v * load(W, LANES * (2 - back))
    return first, u * load(W, LANES * (1 + back)) + v * load(W, LANES * 3)


@subroutine
def _apply_coupling(couplings: CouplingTables, k: int, x: Array, adjoint: bool) -> None:
    """Multiply `x` in place by ``W diag(factors) W^†`` of coupling `k`, or by its adjoint."""
    bases = couplings.bases[k]
    factors = couplings.factors[k]
    work = couplings.work
    stride = couplings.stride
    sign = pair(1.0, -1.0 if adjoint else 1.0)
    levels = couplings.levels
    real_pair = couplings.is_real_pair[k]
    for first in range(0, len(x), levels * stride):
        if real_pair:
            for i in range(first, first + stride, LANES):
                W = tail(bases, 4 * i - 2 * first)
                u, v = _rotate_real(W, load(x, i), load(x, i + stride), 0)
                u = times(u, load(factors, i) * sign)
                u, v = _rotate_real(W, u, times(v, load(factors, i + stride) * sign), 1)
                store(x, i, u)
                store(x, i + stride, v)
            continue
        for i in range(0, stride, LANES):
            W, own = tail(bases, (first + i * levels) * levels), tail(x, first + i)
            for b in range(levels):
                factor = load(factors, first + b * stride + i) * sign
                store(work, LANES * b, times(_component(W, own, b, levels, stride), factor))
            for a in range(levels):
                value = splat(0.0)
                for b in range(levels):
                    entry = load(W, LANES * (a * levels + b))
                    value = value + times(load(work, LANES * b), entry)
                store(own, a * stride, value)


@subroutine
def _coupling_element(couplings: CouplingTables, k: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|coupling|psi>`` for coupling `k` without its weight, in the inner layout."""
    bases = couplings.bases[k]
    values = couplings.values[k]
    stride = couplings.stride
    sums = splat(0.0)
    levels, real_pair = couplings.levels, couplings.is_real_pair[k]
    for first in range(0, len(chi), levels * stride):
        for i in range(first, first + stride, LANES):
            W = tail(bases, (first + (i - first) * levels) * levels)
            if real_pair:
                a, c = _rotate_real(W, load(chi, i), load(chi, i + stride), 0)
                u, v = _rotate_real(W, load(psi, i), load(psi, i + stride), 0)
                sums = times_conj(u, a) * spread(values, i) + sums
                sums = times_conj(v, c) * spread(values, i + stride) + sums
                continue
            for b in range(levels):
                left = _component(W, tail(chi, i), b, levels, stride)
                right = _component(W, tail(psi, i), b, levels, stride)
                sums = times_conj(right, left) * spread(values, i + b * stride) + sums
    value = total(sums)
    return value.real if couplings.is_loss[k] else value.imag


@by_reference
class DiagonalPart(NamedTuple):
    """All terms of H that are diagonal in position, or all that are diagonal in momentum."""

    drift: Factor  # The exponential of the terms without a control.
    controls: Array  # (controls, inner size), or with no rows if no control has such a part.
    # The exponential of all terms on the present interval. If there is only the drift, it is the
    # same array as ``drift.values``.
    values: Array
    # conj(chi) psi at each entry, summed over this part's stages by their share of dt.
    overlap: Array


@by_reference
class CoupledStrang(NamedTuple):
    """The `system` of the general split-operator backend."""

    state: Array
    controls: Array  # (controls,). Only its length is used.
    fourier: fourier.Fourier
    dt: Array  # (intervals or 1,)
    stages: Array  # The codes of the stages of a step, in order.
    position: DiagonalPart
    momentum: DiagonalPart
    couplings: CouplingTables
    order: Array  # (size,): the index of each entry of the state in the inner layout.
    rows: Array  # (copies * levels,): where each row of the inner layout begins in the state.
    points: int
    after: int  # The distance in the state between neighbouring points of a row.
    # Whether the gradient comes from the interval's ends; see `needs_couplings`.
    uses_couplings: bool
    potential: Array  # (intervals or 0, inner size): a further potential, which the caller sets.
    # The shape of `potential`, filled in by a backward sweep. The gradient along a change dV of the
    # potential on interval n is ``Im sum(sensitivity[n] * dV)``.
    sensitivity: Array
    saved: Array  # (stages, inner size): psi after each stage.


def needs_couplings(dynamics: GridDynamics) -> bool:
    """Tell whether the only control is one lossless level coupling in position.

    That control is then the outermost stage. Its gradient is the mean of `interface.coupling` at
    the two ends of the interval, so the backward step need not repeat the forward one.
    """
    owned = [coupling for coupling in dynamics.couplings if coupling.control is not None]
    others = dynamics.takes_potential or dynamics.controls.any() or dynamics.kicks.any()
    return len(owned) == 1 and not (others or owned[0].in_momentum or owned[0].is_loss)


def build(dynamics: GridDynamics, dt: Array, threads: int) -> CoupledStrang:
    """Return the `system` for these dynamics. Its transforms may use `threads`."""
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

    def part(drift: Diagonal, scale: float, controls: Array, intervals: int) -> DiagonalPart:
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

    # The controls' couplings come first, so that a single one is the outermost stage.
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
        position=part(dynamics.potential, 1.0, dynamics.controls, intervals),
        momentum=part(dynamics.kinetic, plans.scale, dynamics.kicks, 0),
        couplings=_coupling_tables(listed, dynamics, dt.max()),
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
    """Copy `state` to `inside`, which has the inner layout, or back if not `inwards`."""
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
def _set_diagonal(part: DiagonalPart, n: int, field: Array, t: float, table: Array) -> None:
    """Set ``part.values`` to ``exp(-i t D)``, for the whole diagonal D of interval `n`.

    D is the drift, plus the controls times their fields, plus ``table[n]`` if `table` has rows.
    """
    update(part.drift, n, t)
    if len(part.controls) == 0 and len(table) == 0:
        return
    values, rate = part.values, complex(0, -t)
    for i in range(len(values)):
        values[i] = 0
    for j in range(len(part.controls)):
        accumulate(values, rate * field[j, n], part.controls[j], len(values))
    if len(table) > 0:
        accumulate(values, rate, table[n], len(values))
    exponentiate(values, 1.0)
    _multiply(values, part.drift.values, False)


@subroutine
def _multiply(x: Array, factor: Array, adjoint: bool) -> None:
    """Multiply `x` in place by `factor`, entry by entry, or by its conjugate for the `adjoint`."""
    if adjoint:
        for i in range(0, len(x), LANES):
            store(x, i, times_conj(load(x, i), load(factor, i)))
    else:
        for i in range(0, len(x), LANES):
            store(x, i, times(load(x, i), load(factor, i)))


@subroutine
def _overlap(part: DiagonalPart, chi: Array, psi: Array, weight: float, fresh: bool) -> None:
    """Add ``weight * conj(chi) * psi`` to ``part.overlap``, which starts from zero if `fresh`."""
    out = part.overlap
    for i in range(0, len(out), LANES):
        product = times_conj(load(psi, i), load(chi, i))
        store(out, i, product * splat(weight) + (splat(0.0) if fresh else load(out, i)))


@subroutine
def _diagonal_element(part: DiagonalPart, j: int) -> float:
    """Return ``Im <chi|control|psi>`` for this part of control `j`, from ``part.overlap``."""
    if len(part.controls) == 0:
        return 0.0
    control, value = part.controls[j], splat(0.0)
    for i in range(0, len(control), LANES):
        value = value + times(load(control, i), load(part.overlap, i))
    return total(value).imag


@subroutine
def _prepare(system: CoupledStrang, n: int, field: Array) -> None:
    """Compute the exponentials of all stages of interval `n`."""
    dt, table = system.dt[row_of(system.dt, n)], system.potential
    _set_diagonal(system.position, n, field, dt / 2, table)
    _set_diagonal(system.momentum, n, field, dt, table[:0])
    _prepare_couplings(system.couplings, n, field, dt / 2)


@subroutine
def _run_stages(
    system: CoupledStrang, state: Array, adjoint: bool, with_gradient: bool, out: Array
) -> None:
    """Take a copy of `state` through all stages, and leave it in the position buffer.

    If `with_gradient`, a forward pass saves psi after each stage. An `adjoint` pass then
    combines chi with those states: it adds the couplings' gradients to `out`, and sets the
    `overlap` of the two diagonal parts. Otherwise `out` is not touched.
    """
    plans, last, x = system.fourier, len(system.stages) - 1, system.fourier.position
    _move(system, state, x, True)
    for s in range(last + 1):
        stage, adds_gradient = system.stages[s], with_gradient and adjoint
        if stage == _TRANSFORM:
            if 2 * s < last:
                to_momentum(plans)
            else:
                to_position(plans)
            x = plans.momentum if 2 * s < last else plans.position
            continue
        if stage >= 0:
            owner = system.couplings.owners[stage]
            if adds_gradient and owner >= 0:
                out[owner] += (
                    _coupling_element(system.couplings, stage, x, system.saved[last - s]) / 2
                )
            _apply_coupling(system.couplings, stage, x, adjoint)
        else:
            part = system.position if stage == _POSITION else system.momentum
            if adds_gradient:
                _overlap(
                    part,
                    x,
                    system.saved[last - s],
                    0.5 if stage == _POSITION else 1.0,
                    2 * s <= last,
                )
            _multiply(x, part.values, adjoint)
        if with_gradient and not adjoint:
            copy(system.saved[s], x, len(x))


@subroutine
def _control_element(system: CoupledStrang, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, summed over its parts in position and in momentum."""
    plans, own, x, y = system.fourier, system.couplings, system.saved[0], system.saved[1]
    _move(system, chi, x, True)
    _move(system, psi, y, True)
    value = 0.0
    for in_momentum in range(1 + (len(system.momentum.controls) > 0 or own.has_momentum_control)):
        part, scale = (system.momentum, plans.scale) if in_momentum else (system.position, 1.0)
        for k in range(2 * in_momentum):
            copy(plans.position, system.saved[k], len(x))
            to_momentum(plans)
            copy(system.saved[k], plans.momentum, len(x))
        if len(part.controls):
            _overlap(part, x, y, scale, True)
            value += _diagonal_element(part, j)
        for k in range(len(own.owners)):
            if own.owners[k] == j and own.in_momentum[k] == in_momentum:
                value += scale * _coupling_element(own, k, x, y)
    return value


@implements(interface.step, CoupledStrang)
def _step(system: CoupledStrang, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Propagate `psi` over interval `n`."""
    _prepare(system, n, field)
    _run_stages(system, psi, False, False, system.dt)
    _move(system, psi, system.fourier.position, False)


@implements(interface.step_back, CoupledStrang)
def _step_back(
    system: CoupledStrang, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi` back over interval `n`, and find the gradient and the `sensitivity`."""
    _prepare(system, n, field)
    for j in range(len(out)):
        out[j] = 0
    if not system.uses_couplings:
        _run_stages(system, psi, False, True, out)
    _run_stages(system, chi, True, not system.uses_couplings, out)
    _move(system, chi, system.fourier.position, False)
    if system.uses_couplings:
        _move(system, psi, system.saved[0], True)
        j = system.couplings.owners[0]
        out[j] = (
            later[j]
            + _coupling_element(system.couplings, 0, system.fourier.position, system.saved[0])
        ) / 2
        return
    for j in range(len(out)):
        out[j] += _diagonal_element(system.position, j) + _diagonal_element(system.momentum, j)
    if len(system.sensitivity) > 0:
        copy(system.sensitivity[n], system.position.overlap, len(system.position.overlap))


@implements(interface.coupling, CoupledStrang)
def _coupling(system: CoupledStrang, j: int, chi: Array, psi: Array) -> float:
    return _control_element(system, j, chi, psi)
