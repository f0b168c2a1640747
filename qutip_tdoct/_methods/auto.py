"""The default: projected quasi-Newton ascent that checks for saddles.

A trial costs one forward sweep, and only an accepted one a backward sweep too.
Small gains alone do not end the run, because a plateau has those as well.
"""

from .._core.landscape import Point
from .climber import Climber
from .endings import AT_ROUNDING, CONVERGED, Ending
from .run import Run

_QUIET_ITERATIONS = 3


def optimise(run: Run, first: Point) -> Ending:
    climber, quiet = Climber(run, first), 0
    run.require_slope(first, climber.slope)
    while True:
        trial = climber.search() if quiet < _QUIET_ITERATIONS else None
        if trial is None and (trial := climber.escape()) is None:
            if climber.undefined:  # Not J, but the end of a function, holds the run here.
                raise climber.undefined
            return CONVERGED if quiet else AT_ROUNDING
        run.proceed()
        gain = trial.point.J - climber.point.J
        quiet = quiet + 1 if gain < run.tol else 0
        run.accept(trial.point)
        if quiet < _QUIET_ITERATIONS:
            run.proceed()
        climber.move(trial)
