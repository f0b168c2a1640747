"""The scheme of Serban, Werschnik and Gross, with a guard.

Their proof that J rises holds in continuous time. With finite steps an
iteration can overshoot. It is then thrown away and redone with less mixing,
which in the limit is a short step along the exact gradient.

Small gains end the run only at a maximum. On a plateau the scheme goes on as it is.
"""

import numpy as np

from .._propagation.kernels.sweep import Slopes
from .._propagation.system import FIELD, System
from .._targets.target_sum import TargetSum
from .ascent import off_plateau
from .endings import AT_ROUNDING, CONVERGED, STALLED, Ending
from .landscape import Point
from .run import Run

_RECOVERY = 1.1  # The damping relaxes by this factor after each success.
_MOST_TRIALS = 16

NO_MIXING = Ending("Not converged: with eta = gamma = 0 the field cannot change. Raise one.")
ON_PLATEAU = Ending(
    "Not converged: this is a plateau, on which the paper's scheme gains less than rounding. "
    "Give a stronger guess, or go on with method 'auto'."
)


def check(system: System, targets: TargetSum) -> None:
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
            ("bounds that vary in time", control.corridor is not None),
            *((key, getattr(control, key) is not None) for key in ("slew", "area", "ends")),
            ("a basis", control.basis is not None),
            ("beta", control.beta != 0),
            ("max_amplitude", any(j in disc[:2] for disc in limits.discs)),
            ("a band", control.band is not None),
            ("a fixed fluence", control.fluence is not None),
            ("alpha = 0", control.alpha == 0),
        ):
            if present:
                raise ValueError(
                    f"method 'monotonic' cannot take {feature}, which controls[{j}] has. "
                    "Use method 'auto' or 'lbfgs'."
                )


def optimise(run: Run, point: Point, *, eta: float, gamma: float) -> Ending:
    landscape, memo = run.landscape, run.memo
    sweeper, derivatives = (
        landscape.simulation.together(landscape.limits),
        landscape.objective.derivatives,
    )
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
        if flat := run.flat_start(point, gradient):
            return flat
    doubted, beyond = False, -np.inf  # The J that a step off a plateau would reach.
    while True:
        run.proceed()
        for trial in range(_MOST_TRIALS):
            measurement, slopes = sweeper.iterate(
                point.field, derivatives(point.measured), seen, damping * eta, damping * gamma
            )
            new = landscape.point_of(measurement)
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
        run.accept(point, {**seen._asdict(), "damping": np.array(damping)})
        if converged:
            if (higher := off_plateau(landscape, point, run.least_gain)) is None:
                return CONVERGED
            if gain == 0:
                return ON_PLATEAU
            beyond, doubted = higher.J, False
