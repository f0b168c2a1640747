"""The forward and the backward sweep, for every backend, target and optimiser.

    psi[n+1] = U(eps[n]) psi[n]
    chi[n]   = U(eps[n])^† chi[n+1] + source[n]
    eps[n]  <- (1 - mixing) eps[n] + mixing * gradient[n] / alpha

psi is the state and chi the costate. ``source[n]`` is the derivative of the target functional J1
by the conjugate of ``psi[n]``; see `probes`. ``gradient[n]`` is ``dJ1/deps[n] / (2 dt)``, which
tends to ``Im <chi|control|psi>`` for short steps. alpha is the penalty weight of the field. H and
the step U are in the argument `system`, which is a backend's `Stepper`; see `interface`.

With ``mixing = 0`` the field stays as it is, and the two sweeps yield J and its gradient. The
backward sweep then only reads the states that the forward one has stored.

The third line, and the `Steering` with its limits, serve method "monotonic" alone: the sweeps are
then one iteration of the scheme of Serban, Werschnik and Gross. Its two trajectories share one
buffer: a sweep reads the other sweep's vector from a row, and then leaves its own there.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.compiled.blas import copy
from ..._numerics.compiled.jit import by_reference, fused, inlined, kernel, rarely, row_of, tail
from ..._utils import Array
from .interface import Stepper, arrive, coupling, extent, step, step_back
from .probes import Probes, add_source, measure


@by_reference
class Storage(NamedTuple):
    """The vector that is being propagated, and the buffer of the stored trajectory."""

    state: Array  # (width,): psi in a forward sweep, and chi in a backward one.
    rows: Array  # (stored points, width)
    first: int  # The point that ``rows[0]`` belongs to.
    overwrite: bool  # Whether the sweep writes its own vectors into `rows`.
    low: int  # A forward sweep stores only ``state[low:high]``, which is one thread's share.
    high: int


def full_storage(state: Array, rows: Array, first: int, overwrite: bool) -> Storage:
    """Return a `Storage` in which a sweep stores all entries of the state."""
    return Storage(state, rows, first, overwrite, 0, len(state))


@by_reference
class Slopes(NamedTuple):
    """The gradient of J1 by the field over ``2 dt``, as a backward sweep finds it."""

    exact: Array  # (intervals, controls): dJ1/deps / (2 dt), exact for the discrete steps.
    at_points: Array  # (points, controls): Im <chi|control|psi>. With no columns it is skipped.


@by_reference
class Steering(NamedTuple):
    """The field, and the rule by which a sweep updates it on its way."""

    field: Array  # (controls, intervals), changed in place.
    mixing: float  # The paper's eta (backward) or gamma (forward); 0 leaves the field alone.
    gain: Array  # (intervals or 1, controls): the control's shape function over alpha.
    limits: Array  # (controls, 3): lowest value, highest value, largest change.
    seen: Slopes  # The gradients of the last backward sweep.


FORWARD, BACKWARD, REMEASURE = range(3)


@kernel
def sweep(
    system: Stepper,
    kind: int,
    start: int,
    stop: int,
    probes: Probes,
    storage: Storage,
    steering: Steering,
    values: Array,
    gradients: Slopes,
) -> None:
    """Run the sweep of this `kind` over the points from `start` to ``stop - 1``.

    All kinds are one kernel, so that what they share is compiled once. `values` holds the measured
    values, or for a backward sweep the derivatives by them. `REMEASURE` takes no steps, and adds
    the probes' values in the stored states.
    """
    if kind == BACKWARD:
        backward(system, probes, storage, steering, values, gradients, start, stop)
    elif kind == FORWARD:
        forward(system, probes, storage, steering, values, start, stop)
    else:
        for n in range(max(start, 0), stop):
            measure(system, probes, n, storage.rows[np.uintp(n - storage.first)], values)


@inlined
def forward(
    system: Stepper,
    probes: Probes,
    storage: Storage,
    steering: Steering,
    measured: Array,
    start: int,
    stop: int,
) -> None:
    """Propagate psi forward through the points from `start` to ``stop - 1``.

    At each point the sweep updates the field of the next interval from the stored chi (if it is
    mixing), stores psi, adds the probes' values to `measured`, and steps to the next point if
    there is one. `measured` has the shape (points from ``probes.first`` on, columns).
    """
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


@inlined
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
    """Propagate chi backward through the points from ``stop - 1`` down to `start`.

    The rows of `storage` must hold psi. For each point the sweep updates the field of the
    interval after it (if it is mixing), steps back over that interval, and adds the point's
    source to chi. It fills in `gradients` on its way. `derivatives` holds the derivatives of J1
    by the measured values, in the shape of those.
    """
    chi, rows, field = storage.state, storage.rows, steering.field
    for n in range(stop - 1, start - 1, -1):
        n = max(n, 0)  # This spares Numba's tests for negative indices.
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
    """Update control `j` on interval `n`, given ``Im <chi|control|psi>`` at the point `end`.

    A sweep knows that `gradient` only at the end of the interval from which it comes. So it adds
    the difference between the exact gradient and the one at that end, as the last backward sweep
    found it. This makes the fixed points of the iteration exactly the stationary points of the
    discrete J. The new value is clipped to the limits.
    """
    old, limits = steering.field[j, n], steering.limits
    offset = steering.seen.exact[n, j] - steering.seen.at_points[end, j]
    gain = steering.mixing * steering.gain[row_of(steering.gain, n), j]
    new = fused(gain, gradient, gain * offset + (1 - steering.mixing) * old)
    low, high = max(limits[j, 0], old - limits[j, 2]), min(limits[j, 1], old + limits[j, 2])
    if rarely(new < low or new > high):
        new = min(max(new, low), high)
    steering.field[j, n] = new
