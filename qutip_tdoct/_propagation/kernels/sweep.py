"""The two sweeps of the method, for every backend, target and optimiser.

    psi[n+1] = U(eps[n]) psi[n]
    chi[n]   = U(eps[n])^† chi[n+1] + source[n]
    eps[n]  <- (1 - mixing) eps[n] + mixing * slope[n] / alpha

``slope[n]`` is ``dJ1/deps[n] / (2 dt)``; for short steps it tends to
``Im <chi|control|psi>``. With no mixing the sweeps yield J and its gradient.
With mixing they are one iteration of Serban, Werschnik and Gross.

Both trajectories share one buffer: a sweep reads the other's state from a row
and then leaves its own there.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.compiled.blas import copy
from ..._numerics.compiled.jit import fused, inlined, kernel, rarely, row_of, tail
from ..._utils import Array
from .interface import Stepper, arrive, coupling, extent, step, step_back
from .probes import Probes, add_source, measure


class Storage(NamedTuple):
    """The state that is being propagated, and the stored rows beside it."""

    state: Array
    rows: Array
    first: int  # The point that ``rows[0]`` belongs to.
    overwrite: bool
    low: int  # The entries of the state that a forward sweep stores.
    high: int


def full_storage(state: Array, rows: Array, first: int, overwrite: bool) -> Storage:
    return Storage(state, rows, first, overwrite, 0, len(state))


class Slopes(NamedTuple):
    """What a backward sweep finds, for each control."""

    exact: Array  # (intervals, controls)
    at_points: Array  # (points, controls or 0): Im <chi|control|psi>


class Steering(NamedTuple):
    """The field, and how a sweep changes it on its way."""

    field: Array  # (controls, intervals), changed in place.
    mixing: float  # eta or gamma; 0 leaves the field alone.
    gain: Array  # (intervals or 1, controls): shape / alpha.
    limits: Array  # (controls, 3): lowest value, highest value, largest change.
    seen: Slopes  # Those of the last backward sweep.


@kernel
def forward(
    system: Stepper,
    probes: Probes,
    storage: Storage,
    steering: Steering,
    measured: Array,
    start: int,
    stop: int,
) -> None:
    """Visit the points from `start` to ``stop - 1``, and step on from each."""
    psi, rows, field = storage.state, storage.rows, steering.field
    for n in range(max(start, 0), stop):
        row = rows[row_of(rows, n - storage.first)]
        stepping = n < field.shape[1]
        if stepping and steering.mixing != 0:
            for j in range(len(system.controls)):
                _update_field(steering, j, n, n, coupling(system, j, row, psi))
        if storage.overwrite:
            copy(
                tail(row, storage.low),
                tail(psi, storage.low),
                extent(system, storage.high - storage.low),
            )
        measure(system, probes, n, psi, measured)
        if stepping:
            step(system, n, field, psi, rows[row_of(rows, n + 1 - storage.first)])


@kernel
def backward(
    system: Stepper,
    probes: Probes,
    storage: Storage,
    steering: Steering,
    derivatives: Array,
    gradients: Slopes,
    start: int,
    stop: int,
) -> None:
    """Step back to each point from ``stop - 1`` down to `start`, and visit it."""
    chi, rows, field = storage.state, storage.rows, steering.field
    for n in range(stop - 1, start - 1, -1):
        n = max(n, 0)  # Spares the tests for negative indices.
        psi = rows[np.uintp(n - storage.first)]
        if n < field.shape[1]:
            if steering.mixing != 0:
                for j in range(len(system.controls)):
                    _update_field(steering, j, n, n + 1, gradients.at_points[n + 1, j])
            step_back(system, n, field, chi, psi, gradients.at_points[n + 1], gradients.exact[n])
        arrive(system, psi)
        add_source(system, probes, n, psi, derivatives, chi)
        if gradients.at_points.shape[1]:
            for j in range(len(system.controls)):
                gradients.at_points[n, j] = -coupling(system, j, psi, chi)
        if storage.overwrite:
            copy(psi, chi, extent(system, len(chi)))


@inlined
def _update_field(steering: Steering, j: int, n: int, end: int, gradient: float) -> None:
    """Update interval `n`, given the `gradient` at the point `end`.

    A sweep knows only the end from which it comes. The offset to the exact
    slope, as last seen, makes the fixed points exactly those of the discrete J.
    """
    old, limits = steering.field[j, n], steering.limits
    offset = steering.seen.exact[n, j] - steering.seen.at_points[end, j]
    gain = steering.mixing * steering.gain[row_of(steering.gain, n), j]
    new = fused(gain, gradient, gain * offset + (1 - steering.mixing) * old)
    low, high = max(limits[j, 0], old - limits[j, 2]), min(limits[j, 1], old + limits[j, 2])
    if rarely(new < low or new > high):
        new = min(max(new, low), high)
    steering.field[j, n] = new


@kernel
def remeasure(
    system: Stepper, probes: Probes, storage: Storage, measured: Array, start: int, stop: int
) -> None:
    """Measure the stored states from `start` to ``stop - 1``."""
    for n in range(max(start, 0), stop):
        measure(system, probes, n, storage.rows[np.uintp(n - storage.first)], measured)
