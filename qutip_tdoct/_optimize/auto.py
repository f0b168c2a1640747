"""The default: quasi-Newton ascent that checks for saddles, and tries other starts if it must.

A trial costs one forward sweep, and only an accepted one a backward sweep too.
Small gains alone do not end the run, because a plateau has those as well.
"""

from collections.abc import Iterator

from . import starts, verdict
from .ascent import ascent_from
from .endings import AT_ROUNDING, CONVERGED, ZERO_GRADIENT, Ending
from .landscape import Point
from .run import Abandoned, Run

_QUIET_ITERATIONS = 3


def optimise(run: Run, first: Point) -> Ending:
    ending = _climb(run, first, may_leave=run.start.is_default)
    while ending.stationary and run.has_iterations_left and not verdict.is_best(run):
        idle = verdict.Idle(run)
        if ending is ZERO_GRADIENT or idle.matches():
            better = _restart(run, _other_starts(run, idle), idle.bar)
        else:
            better = _restart(run, starts.with_parameters_moved(run), run.last.J)
        if better is None:
            break
        ending = better
    return ending


def climb(run: Run, first: Point) -> Ending:
    """Go to the nearest maximum."""
    return _climb(run, first, may_leave=False)


def _climb(run: Run, first: Point, may_leave: bool) -> Ending:
    ascent, quiet, values = ascent_from(run.landscape, first), 0, [first.J]
    if ending := run.flat_start(first, ascent.first_gradient):
        return ending
    while True:
        trial = ascent.search(run.rounding) if quiet < _QUIET_ITERATIONS else None
        if trial is None:
            trial = ascent.leave_saddle(run.least_gain)
        if may_leave:
            settled = trial is None or starts.has_slowed(values, run.landscape)
            if others := starts.if_trapped(run, len(values) - 1, settled):
                may_leave = False
                if ending := _restart(run, others, run.last.J + run.least_gain):
                    return ending
        if trial is None:
            if ascent.undefined:  # Not J, but the end of a function, holds the run here.
                raise ascent.undefined
            return CONVERGED if quiet else AT_ROUNDING
        run.proceed()
        values.append(trial.point.J)
        quiet = quiet + 1 if values[-1] - values[-2] < run.tol else 0
        run.accept(trial.point)
        if quiet < _QUIET_ITERATIONS:
            run.proceed()
        ascent.move(trial)


def _other_starts(run: Run, idle: verdict.Idle) -> Iterator[Point]:
    yield from starts.with_parameters_held(run)
    if run.start.is_default:
        yield from starts.amplified(run)
    if run.start.is_default or run.stuck.any():
        yield from starts.from_noise(run, idle.bar)


def _restart(run: Run, points: Iterator[Point], bar: float) -> Ending | None:
    """Climb from each point until one gets above `bar`. Return how that climb ends."""
    old, sweeps = run.last, run.landscape.sweeps
    for point in points:
        try:
            with run.recording_above(bar):
                ending = climb(run, point)
        except Abandoned:
            continue
        if run.last is not old:
            return ending
    if run.landscape.sweeps > sweeps:
        run.count_sweeps()
    return None
