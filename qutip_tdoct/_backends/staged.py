"""The split operator for all that `split` leaves out.

Controls may be complex and depend on momentum, and a potential may be given
whole for each interval. A step is ``P exp(-i T dt) P`` as there. The backward
step takes the forward one again, since each slope needs both states at the
place of its own factor.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import LANES, Array, aligned, pad, squeeze_rows
from .._kernels import fourier, interface
from .._kernels.fourier import execute
from .._kernels.jit import implements, inlined, row_of, subroutine
from .._kernels.simd import add, fma, load, pair, store, times, times_conj, total
from .._kernels.vectors import accumulate, copy
from . import phases
from .dynamics import GridDynamics
from .phases import Factor


class Side(NamedTuple):
    """All that is diagonal in position, or in momentum."""

    drift: Factor
    controls: Array  # (controls or 0, size)
    values: Array  # The whole factor of the present interval; the drift's, if that is all.
    overlap: Array  # conj(chi) psi, summed over the places of this factor.


class Staged(NamedTuple):
    state: Array
    controls: Array  # An entry for each.
    fourier: fourier.Fourier
    dt: Array
    position: Side
    momentum: Side
    potential: Array  # (intervals or 0, size), set from outside.
    sensitivity: Array  # The same shape; see `Drive.slopes`.
    saved: Array  # The states after the three factors.


def suits(dynamics: GridDynamics) -> bool:
    """Tell whether `split` cannot take these dynamics."""
    return bool(dynamics.takes_potential or dynamics.controls.imag.any() or dynamics.kicks.any())


def needs_couplings(dynamics: GridDynamics) -> bool:
    return False


def build(dynamics: GridDynamics, dt: Array, threads: int) -> Staged:
    plans = fourier.plan(dynamics.shape, dynamics.batch, threads)
    size, scale = len(plans.position), 1 / math.prod(dynamics.shape)
    rows = len(dt) if dynamics.takes_potential else 0

    def side(drift: Factor, controls: Array, rows: int) -> Side:
        controls = pad(controls[: len(controls) * controls.any()])
        return Side(
            drift, controls, aligned(size) if rows or len(controls) else drift.values, aligned(size)
        )

    return Staged(
        state=aligned(size),
        controls=np.arange(len(dynamics.controls)),
        fourier=plans,
        dt=squeeze_rows(dt),
        position=side(phases.factor(dynamics.potential, 1.0, dt.max()), dynamics.controls, rows),
        momentum=side(phases.factor(dynamics.kinetic, scale, dt.max()), dynamics.kicks, 0),
        potential=aligned((rows, size)),
        sensitivity=aligned((rows, size)),
        saved=aligned((3, size)),
    )


@subroutine
def _factor(side: Side, n: int, field: Array, t: float, table: Array) -> None:
    """Set the side's values to ``exp(-i t D)`` for the whole diagonal of interval `n`."""
    phases.update(side.drift, n, t)
    if len(side.controls) == 0 and len(table) == 0:
        return
    values, rate = side.values, complex(0, -t)
    for i in range(len(values)):
        values[i] = 0
    for j in range(len(side.controls)):
        accumulate(values, rate * field[j, n], side.controls[j], len(values))
    if len(table) > 0:
        accumulate(values, rate, table[n], len(values))
    phases.exponentiate(values, 1.0)
    _multiply(values, values, side.drift.values, False)


@subroutine
def _multiply(out: Array, x: Array, factor: Array, adjoint: bool) -> None:
    if adjoint:
        for i in range(0, len(out), LANES):
            store(out, i, times_conj(load(x, i), load(factor, i)))
    else:
        for i in range(0, len(out), LANES):
            store(out, i, times(load(x, i), load(factor, i)))


@subroutine
def _overlap(out: Array, chi: Array, psi: Array, weight: float, kept: float) -> None:
    """Set `out` to ``weight conj(chi) psi + kept out``."""
    for i in range(0, len(out), LANES):
        product = times_conj(load(psi, i), load(chi, i))
        store(out, i, fma(product, pair(weight, weight), times(load(out, i), pair(kept, 0.0))))


@subroutine
def _slope(side: Side, j: int) -> float:
    """Return ``Im <chi|control|psi>`` from the side's overlap."""
    if len(side.controls) == 0:
        return 0.0
    control, value = side.controls[j], pair(0.0, 0.0)
    for i in range(0, len(control), LANES):
        value = add(value, times(load(control, i), load(side.overlap, i)))
    return total(value).imag


@inlined
def _factors(system: Staged, n: int, field: Array) -> None:
    dt, table = system.dt[row_of(system.dt, n)], system.potential
    _factor(system.position, n, field, dt / 2, table)
    _factor(system.momentum, n, field, dt, table[:0])


@implements(interface.step, Staged)
def _step(system: Staged, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    _factors(system, n, field)
    half, kinetic, plans = system.position.values, system.momentum.values, system.fourier
    _multiply(plans.position, psi, half, False)
    execute(plans.execute, plans.to_momentum)
    _multiply(plans.momentum, plans.momentum, kinetic, False)
    execute(plans.execute, plans.to_position)
    _multiply(psi, plans.position, half, False)


@implements(interface.step_back, Staged)
def _step_back(
    system: Staged, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    _factors(system, n, field)
    half, kinetic, plans = system.position.values, system.momentum.values, system.fourier
    saved = system.saved
    _multiply(plans.position, psi, half, False)
    execute(plans.execute, plans.to_momentum)
    _multiply(saved[1], plans.momentum, kinetic, False)
    copy(plans.momentum, saved[1], len(chi))
    execute(plans.execute, plans.to_position)
    _multiply(saved[2], plans.position, half, False)
    _overlap(system.position.overlap, chi, saved[2], 0.5, 0.0)
    _multiply(plans.position, chi, half, True)
    execute(plans.execute, plans.to_momentum)
    _overlap(system.momentum.overlap, plans.momentum, saved[1], 1.0, 0.0)
    _multiply(plans.momentum, plans.momentum, kinetic, True)
    execute(plans.execute, plans.to_position)
    _multiply(chi, plans.position, half, True)
    _overlap(system.position.overlap, chi, psi, 0.5, 1.0)
    for j in range(len(out)):
        out[j] = _slope(system.position, j) + _slope(system.momentum, j)
    if len(system.sensitivity) > 0:
        copy(system.sensitivity[n], system.position.overlap, len(chi))


@implements(interface.coupling, Staged)
def _coupling(system: Staged, j: int, chi: Array, psi: Array) -> float:
    return 0.0


@implements(interface.extent, Staged)
def _extent(system: Staged, size: int) -> int:
    return size
