"""A run with constraints on the dynamics.

The default method first climbs the augmented Lagrangian with no multipliers, so that all its ways
out of traps serve here too. Then `multipliers` takes over. The history has the true J.
"""

import contextlib
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from .._controls.channel import Pulse
from .._controls.limits import Limits
from .._targets.constraint import Multipliers
from .._utils import Array
from .._utils.validate import Undefined
from . import auto, endings, starts
from .endings import Ending
from .landscape import Landscape, Point
from .multipliers import refined, remembered, worst_miss
from .run import Run, Snapshot, Start

_FIRST_RHO = 100.0, 1.0  # Over the scale of J, for an inequality that the guess misses and meets.
_ROUGH_TOL, _ROUGH_ITERATIONS, _TRIAL_ITERATIONS = 1e-5, 200, 5000
# The factors on parameters with a price, such as a duration, with which a run tries again:
_DEARER = 2.0, 4.0  # if it misses the constraints,
_CHEAPER = 0.93, 0.7, 0.45  # and if it meets them.
_STIFF = 1e4  # With rho so much larger, next to nothing but the constraints counts.


def optimise(run: Run, first: Point) -> Ending:
    attempts: list[Point] = []
    for point, stiffness in _starts(run, first):
        scale = _scale(run.landscape, point)
        if attempts or (prices := remembered(run, point)) is None:
            prices = _first_prices(run.landscape, point, stiffness * scale)
            ending, point = _rough_climb(run, point, prices, stiffness * scale)
            if ending.interrupted or ending is endings.BY_CALLBACK:
                return ending
        if refined(run, point, prices, scale).converged:
            return _try_cheaper(run, scale) if run.start.is_default else endings.CONVERGED
        attempts.append(run.last)
    nearest = min(attempts, key=lambda one: worst_miss(run.landscape, one))
    if nearest is not run.last and run.has_iterations_left:
        run.accept(nearest)
    return endings.INFEASIBLE


def _starts(run: Run, first: Point) -> Iterator[tuple[Point, float]]:
    """Yield where to climb from until the constraints are met, each with its factor on rho."""
    yield first, 1.0
    yield first, _STIFF
    limits, tried = run.landscape.limits, first.field
    for factor in _DEARER:
        pulse = _with_parameters(limits, first.field, first.field, factor)
        if not np.array_equal(pulse.field[limits.fields :], tried[limits.fields :]):
            tried = pulse.field
            with contextlib.suppress(Undefined):  # The functions need not reach so far.
                yield run.landscape.evaluate(*pulse), 1.0


def _with_parameters(limits: Limits, fields: Array, parameters: Array, factor: float) -> Pulse:
    """Join the fields of one pulse and the parameters of another, scaled if they have a price."""
    factors = np.array([[factor if control.alpha else 1] for control in limits.controls])
    count = limits.fields
    return limits.project(np.vstack([fields[:count], (factors * parameters)[count:]]))


def _try_cheaper(run: Run, scale: float) -> Ending:
    """Start again with smaller parameters, while fresh fields still meet the constraints.

    A pulse that has been shortened step by step can end in a form that no shorter one has.
    """
    limits = run.landscape.limits
    if not (limits.fields and any(c.alpha for c in limits.controls[limits.fields :])):
        return endings.CONVERGED
    fresh = [run.guess, *starts.mirrored(run)]
    left = list(product(_CHEAPER, fresh))
    while left and run.has_iterations_left:
        factor, start = left.pop(0)
        pulse = _with_parameters(limits, start.field, run.last.field, factor)
        if (last := _solved_from(run, pulse, scale)) is None:
            continue
        if last.ending.interrupted:
            return last.ending
        if last.ending.converged and run.last.J + 1e3 * run.tol < last.point.J:
            run.accept(last.point, last.memo)
            left = list(product(_CHEAPER, fresh))
    run.count_sweeps()
    return endings.CONVERGED


def _solved_from(run: Run, pulse: Pulse, scale: float) -> Snapshot | None:
    """Run from a pulse, if its best fields nearly meet the constraints and beat the run's J.

    It stays out of the history, so that an early stop loses nothing.
    """
    landscape = run.landscape
    try:
        prices = _first_prices(landscape, landscape.evaluate(*pulse), _STIFF * scale)
        point = starts.best_fields(landscape.with_multipliers(prices, scale), pulse)
    except Undefined:  # The functions need not reach so far.
        return None
    pairs = zip(landscape.objective.inequalities(point.measured), prices, strict=True)
    miss = max(one.miss(values) / price.unit for (one, values), price in pairs)
    if not (miss < 1e-3 and run.last.J + run.least_gain < landscape.revalued(point).J):
        return None
    method = partial(refined, prices=[price.times(1 / _STIFF) for price in prices], scale=scale)
    return Run(landscape, Start(point.pulse), _TRIAL_ITERATIONS, run.tol).execute(method)


def _scale(landscape: Landscape, guess: Point) -> float:
    """Return the size that J is likely to have: that of J1, or of fields that turn by a radian."""
    limits = landscape.limits
    if landscape.objective.has_targets:
        return landscape.scale
    turns = np.array([c.alpha / c.strength**2 for c in limits.controls]) / limits.dt.sum()
    return max(abs(guess.J2), turns[: limits.fields].sum()) or turns.sum() or 1.0


def _first_prices(landscape: Landscape, guess: Point, scale: float) -> list[Multipliers]:
    found, prices = landscape.objective.inequalities(guess.measured), []
    for one, values in found:
        if not np.isfinite(miss := one.miss(values)):
            raise ValueError(
                f"A constraint must be finite for the guess, but has the value {miss}."
            )
        unit = (one.room if 0 < one.room < np.inf else one.size) + max(miss, 0)
        rho = _FIRST_RHO[bool(miss <= one.tolerance)] * scale / len(found)
        prices.append(Multipliers(np.zeros(len(values)), rho, unit))
    return prices


def _rough_climb(
    run: Run, first: Point, prices: list[Multipliers], scale: float
) -> tuple[Ending, Point]:
    def watch(snapshot: Snapshot, _: bool) -> bool:
        if not np.array_equal(snapshot.point.field, run.last.field):
            run.accept(run.landscape.revalued(snapshot.point))
            run.proceed()
        return False

    run.proceed()
    landscape, pulse = run.landscape.with_multipliers(prices, scale), first.pulse
    if 0 < landscape.limits.fields < len(pulse.field) and worst_miss(run.landscape, first) > 1:
        # While the fields do little, a duration would follow its price alone, even through 0.
        pulse = starts.best_fields(landscape, pulse).pulse
    start = Start(pulse, is_default=run.start.is_default)
    inner = Run(landscape, start, _ROUGH_ITERATIONS, _ROUGH_TOL * scale, watch)
    last = inner.execute(auto.optimise)
    return last.ending, last.point
