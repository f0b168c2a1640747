"""Constraints on the dynamics, by the method of multipliers.

The default method first climbs the augmented Lagrangian with no multipliers, so that all its ways
out of traps serve here too. Then one L-BFGS ascent goes on, while the multipliers follow the
constraints' excess. The history has the true J, which may fall.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base import Array, slices
from .._core.inequality import Inequality, Price
from .._core.lagrangian import inequalities
from .._core.landscape import Landscape, Point
from . import auto, endings, starts
from .ascent import Ascent, ascent_from
from .endings import Ending
from .run import Run, Snapshot, Start

_FIRST_RHO = 100.0, 1.0  # Over the scale of J, for an inequality that the guess misses and meets.
_GROWTH, _PROGRESS = 4.0, 0.6  # rho grows unless the excess has fallen to this share.
_ROUGH_TOL, _ROUGH_ITERATIONS = 1e-5, 200
_INNER = 0.01  # An ascent ends when it gains this share of what the multipliers' update would.
_AIM = 0.1  # The share of its tolerance to which an inequality is solved.
_STALLS = 6


def optimise(run: Run, first: Point) -> Ending:
    scale, attempts = _scale(run.landscape, first), []
    for stiffness in (1.0, 1e4):  # The second time, next to nothing but the constraints counts.
        prices, point = _remembered(run, first) if stiffness == 1 else None, first
        if prices is None:
            prices = _first_prices(run.landscape, first, stiffness * scale)
            ending, point = _rough_climb(run, first, prices, stiffness * scale)
            if ending.interrupted or ending is endings.BY_CALLBACK:
                return ending
        if _refine(run, point, prices, scale):
            return endings.CONVERGED
        attempts.append(run.last)
    nearest = min(attempts, key=lambda one: _worst_miss(run.landscape, one))
    if nearest is not run.last and run.has_iterations_left:
        run.accept(nearest)
    return endings.INFEASIBLE


def _scale(landscape: Landscape, guess: Point) -> float:
    """Return the size that J is likely to have: that of J1, or of fields that turn by a radian."""
    limits = landscape.limits
    if len(landscape.objective.shares(guess.readings)):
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


def _remembered(run: Run, point: Point) -> list[Price] | None:
    """Return the prices of the run that is continued, if they fit."""
    counts = [len(values) for _, values in inequalities(run.landscape.objective, point.readings)]
    if not np.array_equal(run.memo.get("counts", ()), counts):
        return None
    multipliers = [run.memo["multipliers"][own] for own in slices(counts)]
    return list(map(Price, multipliers, run.memo["rho"], run.memo["units"]))


def _memo(prices: list[Price]) -> dict[str, Array]:
    multipliers, rho, units = zip(*prices, strict=True)
    counts = np.array([len(own) for own in multipliers])
    return {
        "multipliers": np.concatenate(multipliers),
        "counts": counts,
        "rho": np.array(rho),
        "units": np.array(units),
    }


def _valued(landscape: Landscape, point: Point) -> Point:
    """Return a point with the J1 of this landscape."""
    return replace(point, J1=float(landscape.objective.shares(point.readings).sum()))


def _rough_climb(run: Run, first: Point, prices: list[Price], scale: float) -> tuple[Ending, Point]:
    def watch(snapshot: Snapshot, _: bool) -> bool:
        if not np.array_equal(snapshot.point.field, run.last.field):
            run.accept(_valued(run.landscape, snapshot.point))
            run.proceed()
        return False

    run.proceed()
    landscape, pulse = run.landscape.priced(prices, scale), first.pulse
    if 0 < landscape.limits.fields < len(pulse.field) and _worst_miss(run.landscape, first) > 1:
        # While the fields do little, a duration would follow its price alone, even through 0.
        pulse = starts.best_fields(landscape, pulse).pulse
    inner = Run(
        landscape,
        Start(pulse, is_default=run.start.is_default),
        _ROUGH_ITERATIONS,
        _ROUGH_TOL * scale,
        watch,
    )
    last = inner.execute(auto.optimise, lambda _, ending: ending)
    return last.ending, last.point


def _refine(run: Run, point: Point, prices: list[Price], scale: float) -> bool:
    """Update the prices until the constraints are met or come no nearer, and tell which."""
    landscape = run.landscape.priced(prices, scale)
    ascent, stalls, least = ascent_from(landscape, _valued(landscape, point)), 0, np.inf
    before = np.full(len(prices), np.inf)
    while stalls < _STALLS:
        has_settled = _climb(run, ascent, prices)
        now = _standing(run.landscape, ascent.point, prices)
        if now.is_solved(run) and has_settled:
            return True
        miss = now.misses.max()
        stalls, least = ((stalls + has_settled if miss > 0.99 * least else 0), min(miss, least))
        for k, ((one, _), g) in enumerate(zip(now.inequalities, now.excess, strict=True)):
            forces, rho, unit = prices[k].forces(g), prices[k].rho, prices[k].unit
            rho *= _GROWTH if now.misses[k] > _AIM and g.max() > _PROGRESS * before[k] else 1
            # With less, the Lagrangian would have a kink at the target's best value.
            prices[k], before[k] = (
                Price(forces, max(rho, forces.max() / one.radius(unit)), unit),
                max(g.max(), 0),
            )
        landscape = run.landscape.priced(list(prices), scale)
        ascent.change_landscape(landscape, _valued(landscape, ascent.point))
    return _worst_miss(run.landscape, ascent.point) <= 1


class _Standing(NamedTuple):
    inequalities: list[tuple[Inequality, Array]]
    excess: list[Array]
    misses: Array  # Over the tolerances.
    update: float  # By how much new multipliers would change the Lagrangian.
    gap: float  # What J may lose to room that is left: the sum of multipliers times excess.

    def is_solved(self, run: Run) -> bool:
        return self.misses.max() <= _AIM and self.gap <= 100 * run.fine_tol


def _standing(landscape: Landscape, point: Point, prices: list[Price]) -> _Standing:
    found = inequalities(landscape.objective, point.readings)
    excess = [one.excess(values, p.unit)[0] for (one, values), p in zip(found, prices, strict=True)]
    update = gap = 0.0
    for g, price in zip(excess, prices, strict=True):
        change = (forces := price.forces(g)) - price.multipliers
        update += change @ change / (price.rho * len(g))
        gap -= forces @ np.minimum(g, 0) / len(g)
    misses = np.array([one.miss(values) / one.tolerance for one, values in found])
    # A single value that is pressed against its bound should not stay far inside either.
    pressed = [
        len(g) == 1 and price.forces(g)[0] > 0 for g, price in zip(excess, prices, strict=True)
    ]
    return _Standing(
        found, excess, np.where(pressed, np.maximum(misses, -_AIM * misses), misses), update, gap
    )


def _worst_miss(landscape: Landscape, point: Point) -> float:
    return max(
        one.miss(v) / one.tolerance for one, v in inequalities(landscape.objective, point.readings)
    )


def _climb(run: Run, ascent: Ascent, prices: list[Price]) -> bool:
    """Climb as far as these prices deserve. Tell whether that is the very maximum."""
    gains, memo = list[float](), _memo(prices)
    while True:
        run.proceed()
        is_quiet = len(gains) >= 3 and max(gains[-3:]) < run.fine_tol
        trial = None if is_quiet else ascent.search(run.rounding)
        if (trial := trial or ascent.leave_saddle(run.least_gain)) is None:
            return True
        gains.append(trial.point.J - ascent.point.J)
        run.accept(_valued(run.landscape, trial.point), memo)
        ascent.move(trial)
        if len(gains) % 3 == 0:
            now = _standing(run.landscape, ascent.point, prices)
            if sum(gains[-3:]) < _INNER * now.update and not now.is_solved(run):
                return False
