"""SciPy's L-BFGS-B on the exact gradient."""

import numpy as np
from scipy.optimize import Bounds, minimize

from .._controls.coordinates import Coordinates
from .._utils import Array
from . import auto
from .ascent import off_plateau
from .endings import AT_ROUNDING, CONVERGED, Ending
from .landscape import Point
from .run import Run

_ENDLESS = 2**31 - 1  # The `Run` counts the iterations.


def optimise(run: Run, first: Point) -> Ending:
    if run.landscape.limits.discs or run.landscape.limits.groups:  # L-BFGS-B knows only boxes.
        return auto.climb(run, first)
    gradient = run.landscape.gradient(first)
    if flat := run.flat_start(first, gradient):
        return flat
    while True:
        ending, last = _climb(run, first, gradient)
        if (higher := off_plateau(run.landscape, last, run.least_gain)) is None:
            return ending
        run.proceed()
        run.accept(first := higher)
        run.proceed()
        gradient = run.landscape.gradient(first)


def _climb(run: Run, first: Point, gradient: Array) -> tuple[Ending, Point]:
    """Go on until the first gain below tol."""
    landscape = run.landscape
    coordinates = Coordinates(landscape.limits, first.pulse, landscape.scale)
    feasible = coordinates.feasible
    accepted = latest = first
    origin = np.zeros(len(feasible.low))
    # Under bounds SciPy's first step is the gradient itself, so make that of length 1.
    scale = np.linalg.norm(coordinates.pull_back(origin, gradient)) or 1.0
    ending = AT_ROUNDING

    def cost(x: Array) -> tuple[float, Array]:
        nonlocal latest
        if not x.any():
            latest, slope = first, gradient
        else:
            latest = landscape.evaluate(*coordinates.pulse(x))
            if not np.isfinite(latest.J):  # Make the line search step back.
                return (landscape.scale - first.J) / scale, origin
            slope = landscape.gradient(latest)
        return -latest.J / scale, -coordinates.pull_back(x, slope) / scale

    def after_iteration(_: Array) -> None:
        nonlocal accepted, ending
        gain = latest.J - accepted.J
        if not gain >= 0:
            raise StopIteration
        accepted = latest
        run.accept(accepted)
        if gain < run.tol:
            ending = CONVERGED
            raise StopIteration
        run.proceed()

    minimize(
        cost,
        origin,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(feasible.low, feasible.high) if feasible.has_bounds else None,
        callback=after_iteration,
        options={"ftol": 0, "gtol": 0, "maxiter": _ENDLESS, "maxfun": _ENDLESS, "maxls": 40},
    )
    return ending, accepted
