"""The other two local solvers: the paper's scheme, and SciPy's L-BFGS-B."""

from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, minimize

from .._controls.coordinates import Coordinates
from .._propagation.kernels.sweep import Slopes
from .._propagation.system import FIELD, System
from .._targets.target_sum import TargetSum
from .._utils import Array
from .ascent import off_plateau
from .endings import AT_ROUNDING, CONVERGED, STALLED, UNFINISHED, ZERO_GRADIENT, Ending
from .landscape import Landscape, Point
from .run import Report, Run

_RECOVERY = 1.1  # The damping relaxes by this factor after each success.
_MOST_TRIALS = 16
_ENDLESS = 2**31 - 1  # The `Run` counts the iterations.

NO_MIXING = Ending("Not converged: with eta = gamma = 0 the field cannot change. Raise one.")
ON_PLATEAU = Ending(
    "Not converged: this is a plateau, on which the paper's scheme gains less than rounding. "
    "Give a stronger guess, or go on with method 'auto'."
)


def require_monotonic(system: System, targets: TargetSum) -> None:
    """Refuse what an update of one interval at a time cannot do."""
    limits = system.limits
    if constrained := targets.constrained:
        raise ValueError(
            f"method 'monotonic' cannot take constraints, but there is "
            f"{constrained[0][0].label!r}. Use method 'auto'."
        )
    if getattr(system.dynamics, "interaction", None):
        raise ValueError(
            "method 'monotonic' needs a linear equation, so it cannot take grid.interaction. Use "
            "method 'auto' or 'lbfgs'."
        )
    if any(probe.kind == FIELD for probe in system.probes):
        raise ValueError(
            "method 'monotonic' cannot take a target that depends on the field itself, as "
            "sensitivity does. Use method 'auto' or 'lbfgs'."
        )
    for j, control in enumerate(limits.controls):
        for feature, present in (
            (f"the name {control.name!r}", control.name is not None),
            *((limit.noun, not limit.is_pointwise) for limit in control.limits.values()),
            ("beta", control.beta != 0),
            ("alpha = 0", control.alpha == 0),
        ):
            if present:
                raise ValueError(
                    f"method 'monotonic' cannot take {feature}, which controls[{j}] has. "
                    "Use method 'auto' or 'lbfgs'."
                )


def monotonic(
    eta: float, gamma: float, run: Run, landscape: Landscape, point: Point, report: Report
) -> Ending:
    """Run the scheme of Serban, Werschnik and Gross, with a guard.

    Their proof that J rises holds in continuous time. With finite steps an iteration can overshoot.
    It is then thrown away and redone with less mixing, which in the limit is a short step along the
    exact gradient. Small gains end the run only at a maximum. On a plateau the scheme goes on.
    """
    memo, derivatives = point.memo, landscape.objective.derivatives
    sweeper = landscape.simulation.together(landscape.limits)
    if eta == gamma == 0:
        return NO_MIXING
    shapes = [memo.get(key, np.zeros(0)).T.shape for key in Slopes._fields]
    controls, intervals = point.field.shape
    if shapes == [(controls, intervals), (controls, intervals + 1)]:  # A continued run.
        seen = Slopes(memo["exact"], memo["at_points"])
        damping = float(memo["damping"])
    else:
        seen, damping = sweeper.slopes(point.field, derivatives(point.measured)), 1.0
        limits = landscape.limits
        gradient = 2 * limits.dt * seen.exact.T + limits.penalty_gradient(point.field)
        if landscape.is_flat(point, gradient):
            return ZERO_GRADIENT
    doubted, beyond = False, -np.inf  # The J that a step off a plateau would reach.
    while True:
        for trial in range(_MOST_TRIALS):
            measurement, slopes = sweeper.iterate(
                point.field, derivatives(point.measured), seen, damping * eta, damping * gamma
            )
            new = landscape.point_of(measurement.field, measurement)
            if point.J <= new.J < np.inf:
                break
            if abs(new.J - point.J) <= 100 * run.rounding and (trial or doubted):
                return ON_PLATEAU if off_plateau(landscape, point, run.least_gain) else AT_ROUNDING
            if trial == 0:
                seen = sweeper.slopes(point.field, derivatives(point.measured))
            damping /= 2 ** (trial + 1)
        else:
            return STALLED
        gain, point, seen = new.J - point.J, new, slopes
        small = (gain < run.tol * damping and beyond <= point.J) or gain == 0
        # An iteration that jumps across the optimum also gains little. Where that
        # can happen, a small gain counts only if a shorter step confirms it.
        converged = small and (doubted or (damping == 1 and max(eta, gamma) <= 1))
        if not converged:
            damping = damping / 2 if small else min(1.0, damping * _RECOVERY)
        doubted = small
        if not report(replace(point, memo={**seen._asdict(), "damping": np.array(damping)})):
            return UNFINISHED
        if converged:
            if (higher := off_plateau(landscape, point, run.least_gain)) is None:
                return CONVERGED
            if gain == 0:
                return ON_PLATEAU
            beyond, doubted = higher.J, False


def lbfgs(run: Run, landscape: Landscape, point: Point, report: Report) -> Ending:
    """Run SciPy's L-BFGS-B on the exact gradient, and again from beyond any plateau."""
    gradient = landscape.gradient(point)
    if landscape.is_flat(point, gradient):
        return ZERO_GRADIENT
    while True:
        ending, last = _lbfgs_until_tol(run, landscape, point, gradient, report)
        if ending is UNFINISHED or (higher := off_plateau(landscape, last, run.least_gain)) is None:
            return ending
        if not report(point := higher):
            return UNFINISHED
        gradient = landscape.gradient(point)


def _lbfgs_until_tol(
    run: Run, landscape: Landscape, first: Point, gradient: Array, report: Report
) -> tuple[Ending, Point]:
    """Go on until the first gain below tol."""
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
            latest, by_field = first, gradient
        else:
            latest = landscape.evaluate(*coordinates.pulse(x))
            if not np.isfinite(latest.J):  # Make the line search step back.
                return (landscape.scale - first.J) / scale, origin
            by_field = landscape.gradient(latest)
        return -latest.J / scale, -coordinates.pull_back(x, by_field) / scale

    def after_iteration(_: Array) -> None:
        nonlocal accepted, ending
        gain = latest.J - accepted.J
        if not gain >= 0:
            raise StopIteration
        accepted = latest
        if not (goes_on := report(accepted)) or gain < run.tol:
            ending = CONVERGED if goes_on else UNFINISHED
            raise StopIteration  # As SciPy asks.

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
