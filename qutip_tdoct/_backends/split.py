"""The second-order split operator on a grid.

A step is ``P exp(-i T dt) P``, where ``P = exp(-i (V + eps . controls) dt / 2)``
holds the absorber too. It takes two transforms and leaves the state in real
space. The exact slope is the mean of the couplings at the interval's two ends.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import LANES, Array, aligned, pad, squeeze_rows
from .._kernels import fourier, interface
from .._kernels.fourier import execute
from .._kernels.jit import implements, inlined, row_of, subroutine
from .._kernels.simd import (
    add,
    blend,
    fma,
    load,
    mul,
    pair,
    prefetch,
    rint,
    spread,
    store,
    swap,
    times,
    times_conj,
    total,
)
from .._kernels.vectors import accumulate
from .dynamics import Diagonal, GridDynamics

# The Taylor coefficients of cos(x) and of sin(x) / x, by powers of x**2.
_TAYLOR = np.array([[(-1) ** k / math.factorial(2 * k + odd) for odd in (0, 1)] for k in range(15)])


class Factor(NamedTuple):
    """``scale * exp(-i t D)`` for a diagonal ``D``, kept while it is valid."""

    values: Array
    time: Array  # The t that `values` belong to.
    scale: float
    terms: Array
    coefficients: Array  # (intervals or 1, terms)
    table: Array  # (intervals or 0, size): a further term, sampled whole.


class Split(NamedTuple):
    state: Array  # The position buffer of `fourier`.
    fourier: fourier.Fourier
    dt: Array  # (intervals or 1,)
    kinetic: Factor
    potential: Factor
    controls: Array  # (controls, size), real.
    norms: Array
    coupled: Array  # The sum of several controls in the present interval.
    half: Array  # P of the present interval.


def build(dynamics: GridDynamics, dt: Array, threads: int) -> Split:
    plans = fourier.plan(dynamics.shape, dynamics.batch, threads)
    return Split(
        state=plans.position,
        fourier=plans,
        dt=squeeze_rows(dt),
        kinetic=_factor(dynamics.kinetic, 1 / math.prod(dynamics.shape), dt.max()),
        potential=_factor(dynamics.potential, 1.0, dt.max()),
        controls=pad(dynamics.controls, float),
        norms=dynamics.control_norms,
        coupled=aligned(len(plans.position), float),
        half=aligned(len(plans.position)),
    )


def _factor(diagonal: Diagonal, scale: float, dt: float) -> Factor:
    terms = pad(diagonal.terms)
    # Beyond this a phase is all rounding, and its series could overflow.
    highest = 1e12 / (dt * np.maximum(abs(diagonal.coefficients).max(axis=0), 1e-200))[:, None]
    terms.real = np.clip(terms.real, -highest, highest)
    return Factor(
        values=aligned(terms.shape[1]),
        time=np.zeros(1),
        scale=scale,
        terms=terms,
        coefficients=np.array(diagonal.coefficients, complex, order="C"),
        table=np.ascontiguousarray(diagonal.table, complex),
    )


@inlined
def _cis(angle: Any, terms: int) -> Any:
    """Return ``exp(i angle)``: both series at once, one in each part of a lane."""
    square = mul(angle, angle)
    value = pair(_TAYLOR[terms - 1, 0], _TAYLOR[terms - 1, 1])
    for k in range(terms - 2, -1, -1):
        value = fma(value, square, pair(_TAYLOR[k, 0], _TAYLOR[k, 1]))
    return blend(value, mul(value, angle))


@inlined
def _cis_any(angle: Any) -> Any:
    turns = rint(mul(angle, pair(0.5 / math.pi, 0.5 / math.pi)))
    return _cis(fma(turns, pair(-2 * math.pi, -2 * math.pi), angle), 15)


@inlined
def _update(factor: Factor, n: int, t: float) -> None:
    if t != factor.time[0] or len(factor.coefficients) > 1 or len(factor.table) > 0:
        _recompute(factor, n, t)


@subroutine
def _recompute(factor: Factor, n: int, t: float) -> None:
    values, rate = factor.values, complex(0, -t)
    factor.time[0] = t
    for i in range(len(values)):
        values[i] = 0
    coefficients = factor.coefficients[row_of(factor.coefficients, n)]
    for k in range(len(coefficients)):
        accumulate(values, rate * coefficients[k], factor.terms[k], len(values))
    if len(factor.table) > 0:
        accumulate(values, rate, factor.table[n], factor.table.shape[1])
    for i in range(0, len(values), LANES):
        exponent = load(values, i)
        logs = (values[i].real, values[i + 1].real, values[i + 2].real, values[i + 3].real)
        phase = _cis_any(blend(swap(exponent), exponent))
        store(values, i, mul(phase, pair(factor.scale, factor.scale)))
        for lane in range(LANES):
            if logs[lane] != 0:
                values[i + lane] *= math.exp(logs[lane])


@inlined
def _product(a: Any, b: Any, adjoint: bool) -> Any:
    return times_conj(a, b) if adjoint else times(a, b)


@inlined
def _coupled(system: Split, n: int, field: Array) -> tuple[Array, float, float]:
    """Return ``eps . controls`` as a vector and its factor, and a bound on its size."""
    controls, out = system.controls, system.coupled
    largest = abs(field[0, n]) * system.norms[0]
    if len(controls) == 1:
        return controls[0], field[0, n], largest
    for j in range(1, len(controls)):
        largest += abs(field[j, n]) * system.norms[j]
        earlier, weight = (controls[0], field[0, n]) if j == 1 else (out, 1.0)
        control, eps = controls[j], field[j, n]
        for i in range(len(out)):
            out[i] = weight * earlier[i] + eps * control[i]
    return out, 1.0, largest


@inlined
def _first_half(
    system: Split, angles: Array, factor: float, terms: int, upcoming: Array, adjoint: bool
) -> None:
    """Work out P, apply it, and fetch `upcoming` from memory meanwhile."""
    x = system.state
    for i in range(0, len(x), LANES):
        prefetch(upcoming, i)
        angle = mul(spread(angles, i), pair(factor, factor))
        phase = _cis(angle, terms) if terms else _cis_any(angle)
        phase = times(phase, load(system.potential.values, i))
        store(system.half, i, phase)
        store(x, i, _product(load(x, i), phase, adjoint))


@inlined
def _propagate(system: Split, n: int, field: Array, upcoming: Array, adjoint: bool) -> None:
    dt = system.dt[row_of(system.dt, n)]
    _update(system.kinetic, n, dt)
    _update(system.potential, n, dt / 2)
    angles, factor, largest = _coupled(system, n, field)
    # As few terms as are exact to rounding.
    if largest * dt / 2 < 0.03:
        _first_half(system, angles, -factor * dt / 2, 4, upcoming, adjoint)
    elif largest * dt / 2 < 0.4:
        _first_half(system, angles, -factor * dt / 2, 7, upcoming, adjoint)
    else:
        _first_half(system, angles, -factor * dt / 2, 0, upcoming, adjoint)
    plans, x, half = system.fourier, system.state, system.half
    execute(plans.execute, plans.to_momentum)
    y = plans.momentum
    for i in range(0, len(x), LANES):
        store(y, i, _product(load(y, i), load(system.kinetic.values, i), adjoint))
    execute(plans.execute, plans.to_position)
    for i in range(0, len(x), LANES):
        store(x, i, _product(load(x, i), load(half, i), adjoint))


@implements(interface.step, Split)
def _step(system: Split, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    _propagate(system, n, field, upcoming, False)


@implements(interface.step_back, Split)
def _step_back(
    system: Split, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    _propagate(system, n, field, psi, True)
    for j in range(len(out)):
        out[j] = (later[j] + interface.coupling(system, j, chi, psi)) / 2


@implements(interface.coupling, Split)
def _coupling(system: Split, j: int, chi: Array, psi: Array) -> float:
    control = system.controls[j]
    this = other = pair(0.0, 0.0)
    for i in range(0, len(psi), LANES):
        product = mul(load(chi, i), swap(load(psi, i)))
        # Two sums take turns, which hides the latency of the additions.
        this, other = other, fma(product, spread(control, i), this)
    value = total(add(this, other))
    return value.real - value.imag


@implements(interface.extent, Split)
def _extent(system: Split, size: int) -> int:
    return size
