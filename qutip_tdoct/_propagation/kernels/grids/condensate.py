"""The Gross-Pitaevskii equation: a linear split step between two half steps of the interaction.

A half step keeps the density rho, so it is exactly the phase ``exp(-i theta rho)``. Its derivative
is linear only over the reals. With ``s = Im(conj(chi) psi)`` at each point, which it leaves as it
is, the adjoint adds ``2 theta s psi`` to chi, and the slope by theta is ``2 sum(rho s)``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._numerics.compiled.blas import copy
from ...._numerics.compiled.jit import implements, inlined, rarely, row_of, subroutine
from ...._numerics.compiled.simd import load, pair, splat, store, swap, times, times_conj, total
from ...._utils import LANES, Array, aligned, squeeze_rows
from .. import interface
from .dynamics import GridDynamics, cis, cis_any


class MeanField(NamedTuple):
    """What belongs to one state. Real numbers stand in both parts of an entry."""

    density: Array
    phases: Array
    work: Array
    points: int
    levels: int
    after: int  # The distance between a level's points.


class Condensate(NamedTuple):
    state: Array
    controls: Array  # The interaction's factor in each.
    linear: Any
    dt: Array  # (intervals or 1,)
    drift: Array  # (intervals or 1,)
    mean: MeanField
    later: Array  # psi where the backward sweep is.
    after_half_step: Array  # psi after the first half step.
    # The theta for which `mean` is that of `later`, and that of the psi of the last step back.
    prepared_theta: Array


def build(dynamics: GridDynamics, dt: Array, linear_part: Callable[[], Any]) -> Condensate:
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
    g = system.drift[row_of(system.drift, n)]
    for j in range(len(system.controls)):
        g += system.controls[j] * field[j, n]
    return g * system.dt[row_of(system.dt, n)] / 2


@subroutine
def _add_levels(mean: MeanField, values: Array) -> None:
    """Give each level the sum over all levels at its point."""
    after, block = mean.after, mean.points * mean.after
    for first in range(0, block, after):
        value = 0j
        for level in range(mean.levels):
            value += values[first + level // after * block + level % after]
        for level in range(mean.levels):
            values[first + level // after * block + level % after] = value


@inlined
def _set_phases(mean: MeanField, theta: float, terms: int) -> None:
    for i in range(0, len(mean.phases), LANES):
        angle = load(mean.density, i) * splat(-theta)
        store(mean.phases, i, cis(angle, terms) if terms else cis_any(angle))


@subroutine
def _prepare(mean: MeanField, theta: float, psi: Array) -> None:
    """Set the density and the phases."""
    power = splat(0.0)
    for i in range(0, len(psi), LANES):
        squares = load(psi, i) * load(psi, i)
        density = squares + swap(squares)
        store(mean.density, i, density)
        power = power + (density * density) * (density * density)
    if rarely(mean.levels > 1):
        _add_levels(mean, mean.density)
    bound = (theta * mean.levels) ** 4 * total(power).real  # On the fourth power of the angles.
    if bound < 0.03**4:
        _set_phases(mean, theta, 4)
    elif bound < 0.4**4:
        _set_phases(mean, theta, 7)
    else:
        _set_phases(mean, theta, 0)


@inlined
def _half_step(mean: MeanField, psi: Array, out: Array) -> None:
    for i in range(0, len(psi), LANES):
        store(out, i, times(load(psi, i), load(mean.phases, i)))


@subroutine
def _half_step_back(mean: MeanField, theta: float, chi: Array, psi: Array) -> float:
    """Apply the adjoint of the half step that ends at `psi`, and return ``sum(rho s)``."""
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
    copy(system.later, psi, len(psi))
    system.prepared_theta[0], system.prepared_theta[1] = system.prepared_theta[1], np.nan


@implements(interface.coupling, Condensate)
def _coupling(system: Condensate, j: int, chi: Array, psi: Array) -> float:
    """Return that of the linear part, which a half step does not change."""
    return interface.coupling(system.linear, j, chi, psi)
