"""A run with constraints on the dynamics.

The default method first climbs the augmented Lagrangian with no multipliers, so that all its ways
out of traps serve here too. Then `multipliers` takes over. The history has the true J.
"""

from functools import partial

import numpy as np

from .._core.inequality import Price
from .._core.lagrangian import inequalities
from .._core.landscape import Landscape, Point, valued, visit
from . import auto, endings, starts
from .endings import Ending
from .multipliers import refined, remembered, worst_miss
from .run import Run, Snapshot, Start

_FIRST_RHO = 100.0, 1.0  # Over the scale of J, for an inequality that the guess misses and meets.
_ROUGH_TOL, _ROUGH_ITERATIONS, _TRIAL_ITERATIONS = 1e-5, 200, 5000
_CHEAPER = 0.93  # The factor on priced parameters with which a solved run tries again.


def optimise(run: Run, first: Point) -> Ending:
    scale, attempts = _scale(run.landscape, first), []
    for stiffness in (1.0, 1e4):  # The second time, next to nothing but the constraints counts.
        prices, point = remembered(run, first) if stiffness == 1 else None, first
        if prices is None:
            prices = _first_prices(run.landscape, first, stiffness * scale)
            ending, point = _rough_climb(run, first, prices, stiffness * scale)
            if ending.interrupted or ending is endings.BY_CALLBACK:
                return ending
        if refined(run, point, prices, scale).converged:
            return _try_cheaper(run, scale) if run.start.is_default else endings.CONVERGED
        attempts.append(run.last)
    nearest = min(attempts, key=lambda one: worst_miss(run.landscape, one))
    if nearest is not run.last and run.has_iterations_left:
        run.accept(nearest)
    return endings.INFEASIBLE


def _try_cheaper(run: Run, scale: float) -> Ending:
    """Start again with smaller parameters, while fields from the guess still meet the constraints.

    A pulse that has been shortened step by step can end in a form that no shorter one has.
    """
    limits, best = run.landscape.limits, run.last
    is_parameter = np.arange(len(best.field))[:, None] >= limits.fields
    factors = np.array([[_CHEAPER if c.alpha else 1] for c in limits.controls])
    while run.has_iterations_left and limits.fields and (is_parameter * (factors < 1)).any():
        pulse = limits.project(np.where(is_parameter, factors * best.field, run.guess.field))
        try:
            prices = _first_prices(run.landscape, visit(run.landscape, pulse), 1e4 * scale)
            point = starts.best_fields(run.landscape.priced(prices, scale), pulse)
        except ValueError:  # The functions need not reach so far.
            break
        nearly = all(
            one.miss(values) < 1e-3 * price.unit
            for (one, values), price in zip(
                inequalities(run.landscape.objective, point.readings), prices, strict=True
            )
        )
        if not (nearly and best.J + run.least_gain < valued(run.landscape, point).J):
            break
        # It stays out of the history until it has won, so that an early stop loses nothing.
        trial = Run(run.landscape, Start(point.pulse), _TRIAL_ITERATIONS, run.tol)
        method = partial(refined, prices=[price.times(1e-4) for price in prices], scale=scale)
        last = trial.execute(method)
        if last.ending.interrupted:
            return last.ending
        if not (last.ending.converged and best.J + 1e3 * run.tol < last.point.J):
            break
        run.accept(best := last.point, last.memo)
    run.count_sweeps()
    return endings.CONVERGED


def _scale(landscape: Landscape, guess: Point) -> float:
    """Return the size that J is likely to have: that of J1, or of fields that turn by a radian."""
    limits = landscape.limits
    if landscape.objective.has_targets:
        return landscape.scale
    turns = np.array([c.alpha / c.strength**2 for c in limits.controls]) / limits.dt.sum()
    return max(abs(guess.J2), turns[: limits.fields].sum()) or turns.sum() or 1.0


def _first_prices(landscape: Landscape, guess: Point, scale: float) -> list[Price]:
    found, prices = inequalities(landscape.objective, guess.readings), []
    for one, values in found:
        if not np.isfinite(miss := one.miss(values)):
            raise ValueError(
                f"A constraint must be finite for the guess, but has the value {miss}."
            )
        unit = (one.room if 0 < one.room < np.inf else one.size) + max(miss, 0)
        rho = _FIRST_RHO[bool(miss <= one.tolerance)] * scale / len(found)
        prices.append(Price(np.zeros(len(values)), rho, unit))
    return prices


def _rough_climb(run: Run, first: Point, prices: list[Price], scale: float) -> tuple[Ending, Point]:
    def watch(snapshot: Snapshot, _: bool) -> bool:
        if not np.array_equal(snapshot.point.field, run.last.field):
            run.accept(valued(run.landscape, snapshot.point))
            run.proceed()
        return False

    run.proceed()
    landscape, pulse = run.landscape.priced(prices, scale), first.pulse
    if 0 < landscape.limits.fields < len(pulse.field) and worst_miss(run.landscape, first) > 1:
        # While the fields do little, a duration would follow its price alone, even through 0.
        pulse = starts.best_fields(landscape, pulse).pulse
    start = Start(pulse, is_default=run.start.is_default)
    inner = Run(landscape, start, _ROUGH_ITERATIONS, _ROUGH_TOL * scale, watch)
    last = inner.execute(auto.optimise)
    return last.ending, last.point
