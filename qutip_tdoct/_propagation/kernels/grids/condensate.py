"""The backend for the Gross-Pitaevskii equation, whose H has a term ``g |psi|**2``.

A step is a linear split step, by `strang` or `strang_coupled`, between two half steps of the
interaction. A half step conserves the density ``rho = |psi|**2``, so it is exactly

    psi <- exp(-i theta rho) psi,    theta = g dt / 2

Its derivative by psi is linear only over the real numbers. With ``s = Im(conj(chi) psi)`` at
each point, which a half step conserves too, the adjoint of that derivative is

    chi <- exp(i theta rho) (chi + 2 theta s psi)

where psi is the state after the half step. The derivative of J1 by theta is ``2 sum(rho s)``.
With internal levels, rho and s are summed over the levels.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._numerics.compiled.blas import copy
from ...._numerics.compiled.jit import by_reference, implements, inlined, rarely, row_of, subroutine
from ...._numerics.compiled.simd import load, pair, splat, store, swap, times, times_conj, total
from ...._utils import LANES, Array, aligned, squeeze_rows
from .. import interface
from .dynamics import GridDynamics, cis, cis_any


@by_reference
class MeanField(NamedTuple):
    """The density of one state, and the phases of a half step from it.

    Each array is as long as the state. A real number stands in both parts of its complex entry.
    """

    density: Array  # rho
    phases: Array  # exp(-i theta rho)
    work: Array  # s, during a step back.
    points: int
    levels: int
    after: int  # The distance in the state between neighbouring points of one level.


@by_reference
class Condensate(NamedTuple):
    """The `system` of the Gross-Pitaevskii backend."""

    state: Array
    controls: Array  # (controls,): the derivative of g by each field.
    linear: Any  # The `system` of the linear split step.
    dt: Array  # (intervals or 1,)
    drift: Array  # (intervals or 1,): g without the controls.
    mean: MeanField
    later: Array  # psi at the point that the backward sweep has reached; see `interface.arrive`.
    after_half_step: Array  # psi after the first half step of an interval.
    # (2,): the theta for which `mean` belongs to `later`, and the theta for which it belongs to the
    # psi of the last step back; NaN if it does not. Neighbouring intervals with the same theta then
    # share one evaluation of the phases.
    prepared_theta: Array


def build(dynamics: GridDynamics, dt: Array, linear_part: Callable[[], Any]) -> Condensate:
    """Return the `system` for these dynamics. `linear_part` builds that of the linear step."""
    assert dynamics.interaction is not None
    (drift, controls), linear = dynamics.interaction, linear_part()
    density, phases, work, later, after_half_step = aligned((5, len(linear.state)))
    points = dynamics.size // dynamics.levels
    mean = MeanField(density, phases, work, points, dynamics.levels, dynamics.after)
    unknown = np.full(2, np.nan)
    return Condensate(
        linear.state,
        controls,
        linear,
        squeeze_rows(dt),
        drift,
        mean,
        later,
        after_half_step,
        unknown,
    )


@inlined
def _theta(system: Condensate, n: int, field: Array) -> float:
    """Return ``theta = g dt / 2`` on interval `n`."""
    g = system.drift[row_of(system.drift, n)]
    for j in range(len(system.controls)):
        g += system.controls[j] * field[j, n]
    return g * system.dt[row_of(system.dt, n)] / 2


@subroutine
def _add_levels(mean: MeanField, values: Array) -> None:
    """Replace each entry of `values` by the sum over all internal levels at its grid point."""
    after, block = mean.after, mean.points * mean.after
    for first in range(0, block, after):
        value = 0j
        for level in range(mean.levels):
            value += values[first + level // after * block + level % after]
        for level in range(mean.levels):
            values[first + level // after * block + level % after] = value


@inlined
def _set_phases(mean: MeanField, theta: float, terms: int) -> None:
    """Set ``mean.phases`` to ``exp(-i theta rho)``, by `terms` of the series; 0 for any angle."""
    for i in range(0, len(mean.phases), LANES):
        angle = load(mean.density, i) * splat(-theta)
        store(mean.phases, i, cis(angle, terms) if terms else cis_any(angle))


@subroutine
def _prepare(mean: MeanField, theta: float, psi: Array) -> None:
    """Set ``mean.density`` and ``mean.phases`` for the state `psi`."""
    power = splat(0.0)
    for i in range(0, len(psi), LANES):
        squares = load(psi, i) * load(psi, i)
        density = squares + swap(squares)
        store(mean.density, i, density)
        power = power + (density * density) * (density * density)
    if rarely(mean.levels > 1):
        _add_levels(mean, mean.density)
    bound = abs(theta) * mean.levels * math.sqrt(math.sqrt(total(power).real))  # On theta rho.
    if bound < 0.03:
        _set_phases(mean, theta, 4)
    elif bound < 0.4:
        _set_phases(mean, theta, 7)
    else:
        _set_phases(mean, theta, 0)


@inlined
def _half_step(mean: MeanField, psi: Array, out: Array) -> None:
    """Set `out` to ``exp(-i theta rho) psi``, with the phases that `_prepare` has set."""
    for i in range(0, len(psi), LANES):
        store(out, i, times(load(psi, i), load(mean.phases, i)))


@subroutine
def _half_step_back(mean: MeanField, theta: float, chi: Array, psi: Array) -> float:
    """Propagate `chi` back over the half step that ends at `psi`, and return ``sum(rho s)``."""
    for i in range(0, len(psi), LANES):
        crossed = load(chi, i) * swap(load(psi, i)) * pair(1.0, -1.0)
        store(mean.work, i, crossed + swap(crossed))
    if rarely(mean.levels > 1):
        _add_levels(mean, mean.work)
    gradient = splat(0.0)
    for i in range(0, len(psi), LANES):
        s = load(mean.work, i)
        gradient = gradient + s * load(mean.density, i)
        pushed = load(chi, i) + splat(2 * theta) * s * load(psi, i)
        store(chi, i, times_conj(pushed, load(mean.phases, i)))
    return total(gradient).real / mean.levels


@implements(interface.step, Condensate)
def _step(system: Condensate, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Propagate `psi` over interval `n`: a half step, the linear step, and a half step."""
    theta, mean = _theta(system, n, field), system.mean
    system.prepared_theta[0] = np.nan
    _prepare(mean, theta, psi)
    _half_step(mean, psi, psi)
    interface.step(system.linear, n, field, psi, upcoming)
    _prepare(mean, theta, psi)
    _half_step(mean, psi, psi)


@implements(interface.step_back, Condensate)
def _step_back(
    system: Condensate, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi` back through the three parts of a step, and add up their gradients."""
    theta, mean = _theta(system, n, field), system.mean
    if theta != system.prepared_theta[0]:
        _prepare(mean, theta, system.later)
    gradient = _half_step_back(mean, theta, chi, system.later)
    _prepare(mean, theta, psi)
    _half_step(mean, psi, system.after_half_step)
    interface.step_back(system.linear, n, field, chi, system.after_half_step, later, out)
    gradient += _half_step_back(mean, theta, chi, system.after_half_step)
    system.prepared_theta[1] = theta
    for j in range(len(out)):
        out[j] += system.controls[j] * gradient / 2


@implements(interface.arrive, Condensate)
def _arrive(system: Condensate, psi: Array) -> None:
    """Keep `psi`, which is the state at the end of the interval of the next step back."""
    copy(system.later, psi, len(psi))
    system.prepared_theta[0], system.prepared_theta[1] = system.prepared_theta[1], np.nan


@implements(interface.coupling, Condensate)
def _coupling(system: Condensate, j: int, chi: Array, psi: Array) -> float:
    """Return the linear part's ``Im <chi|controls[j]|psi>``, which a half step does not change."""
    return interface.coupling(system.linear, j, chi, psi)
