"""The split-operator backend for a single internal level, with real potentials as controls.

A step is Strang's splitting, which is of second order in dt:

    U = P exp(-i T dt) P,    P = exp(-i (V + eps . controls) dt / 2)

V may be complex, so P holds the absorber too. A step takes two transforms, and leaves the state
in position space. The controls commute with P, so the exact gradient is the mean of
``Im <chi|control|psi>`` at the two ends of the interval.

`strang_coupled` takes these problems too, but needs 1.7 to 3.5 times as long.
"""

from typing import Any, NamedTuple

from ...._numerics.compiled import fourier
from ...._numerics.compiled.fourier import to_momentum, to_position
from ...._numerics.compiled.jit import by_reference, implements, inlined, row_of
from ...._numerics.compiled.simd import (
    load,
    prefetch,
    splat,
    spread,
    store,
    swap,
    times,
    times_conj,
    total,
)
from ...._utils import LANES, Array, aligned, pad, squeeze_rows
from .. import interface
from .dynamics import Factor, GridDynamics, cis, cis_any, factor, update


@by_reference
class Strang(NamedTuple):
    """The `system` of the split-operator backend for one level."""

    # The position buffer of `fourier`, so that the state is transformed without a copy.
    state: Array
    fourier: fourier.Fourier
    dt: Array  # (intervals or 1,)
    kinetic: Factor  # exp(-i T dt), times the normalisation of the transforms.
    potential: Factor  # exp(-i V dt / 2)
    controls: Array  # (controls, padded size), real.
    norms: Array  # (controls,): the largest modulus of each control.
    control_sum: Array  # eps . controls on the present interval, if there are several controls.
    half: Array  # P on the present interval.


def suits(dynamics: GridDynamics) -> bool:
    """Tell whether this backend applies: one level, and only fixed real potentials as controls."""
    plain = dynamics.levels == 1 and not (dynamics.controls.imag.any() or dynamics.kicks.any())
    return plain and not dynamics.takes_potential


def build(dynamics: GridDynamics, dt: Array, threads: int) -> Strang:
    """Return the `system` for these dynamics. Its transforms may use `threads`."""
    plans = fourier.plan(dynamics.shape, dynamics.batch, threads, walls=dynamics.walls)
    return Strang(
        state=plans.position,
        fourier=plans,
        dt=squeeze_rows(dt),
        kinetic=factor(dynamics.kinetic, plans.scale, dt.max()),
        potential=factor(dynamics.potential, 1.0, dt.max()),
        controls=pad(dynamics.controls.real, float),
        norms=dynamics.control_norms,
        control_sum=aligned(len(plans.position), float),
        half=aligned(len(plans.position)),
    )


@inlined
def _product(a: Any, b: Any, adjoint: bool) -> Any:
    """Return the complex product ``a * b`` of two packs, or ``a * conj(b)`` for the `adjoint`."""
    return times_conj(a, b) if adjoint else times(a, b)


@inlined
def _control_potential(system: Strang, n: int, field: Array) -> tuple[Array, float, float]:
    """Return ``eps . controls`` as a vector and a factor on it, and a bound on its modulus.

    A single control is returned as it is, with its field as the factor, which saves a pass.
    """
    controls, out = system.controls, system.control_sum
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
    system: Strang, angles: Array, factor: float, terms: int, upcoming: Array, adjoint: bool
) -> None:
    """Compute P, keep it in ``system.half``, and apply it or its adjoint to the state.

    The controls' phase is ``factor * angles``. `terms` is the length of its series in `cis`, or
    0 for angles of any size. The array `upcoming` is fetched from memory meanwhile.
    """
    x = system.state
    for i in range(0, len(x), LANES):
        prefetch(upcoming, i)
        angle = spread(angles, i) * splat(factor)
        phase = cis(angle, terms) if terms else cis_any(angle)
        phase = times(phase, load(system.potential.values, i))
        store(system.half, i, phase)
        store(x, i, _product(load(x, i), phase, adjoint))


@inlined
def _propagate(system: Strang, n: int, field: Array, upcoming: Array, adjoint: bool) -> None:
    """Apply U of interval `n`, or its adjoint, to ``system.state``."""
    dt = system.dt[row_of(system.dt, n)]
    update(system.kinetic, n, dt)
    update(system.potential, n, dt / 2)
    angles, factor, largest = _control_potential(system, n, field)
    # Take the shortest series for the phase that is exact to rounding.
    if largest * dt / 2 < 0.03:
        _first_half(system, angles, -factor * dt / 2, 4, upcoming, adjoint)
    elif largest * dt / 2 < 0.4:
        _first_half(system, angles, -factor * dt / 2, 7, upcoming, adjoint)
    else:
        _first_half(system, angles, -factor * dt / 2, 0, upcoming, adjoint)
    plans, x, half = system.fourier, system.state, system.half
    to_momentum(plans)
    y = plans.momentum
    for i in range(0, len(x), LANES):
        store(y, i, _product(load(y, i), load(system.kinetic.values, i), adjoint))
    to_position(plans)
    for i in range(0, len(x), LANES):
        store(x, i, _product(load(x, i), load(half, i), adjoint))


@implements(interface.step, Strang)
def _step(system: Strang, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Propagate `psi`, which must be ``system.state``, over interval `n`."""
    _propagate(system, n, field, upcoming, False)


@implements(interface.step_back, Strang)
def _step_back(
    system: Strang, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi`, which must be ``system.state``, back over interval `n`.

    The gradient is the mean of the couplings at the two ends of the interval.
    """
    _propagate(system, n, field, psi, True)
    for j in range(len(out)):
        out[j] = (later[j] + interface.coupling(system, j, chi, psi)) / 2


@implements(interface.coupling, Strang)
def _coupling(system: Strang, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``."""
    control = system.controls[j]
    this = other = splat(0.0)
    for i in range(0, len(psi), LANES):
        product = load(chi, i) * swap(load(psi, i))
        # Two sums take turns, which hides the latency of the additions.
        this, other = other, product * spread(control, i) + this
    value = total(this + other)
    return value.real - value.imag
