"""The method of multipliers: one L-BFGS ascent, while the prices follow the excess."""

from typing import NamedTuple

import numpy as np

from .._targets.constraint import Inequality, Multipliers
from .._utils import Array, slices
from . import endings
from .ascent import Ascent, Trial, ascent_from
from .endings import Ending
from .landscape import Landscape, Point
from .run import Run

_GROWTH = 4.0  # That of rho, unless the excess has fallen to a share of the last:
_PROGRESS = 0.6, 0.25  # after a climb that was cut short, and after a whole one.
_INNER = 0.01  # An ascent ends when it gains this share of what the multipliers' update would.
_AIM = 0.1  # The share of its tolerance to which an inequality is solved.
_STALLS, _MOST_GROWTH = 6, 1e12  # It gives up after so many climbs in vain, or this growth of rho.


def remembered(run: Run, point: Point) -> list[Multipliers] | None:
    """Return the prices of the run that is continued, if they fit."""
    counts = [len(values) for _, values in run.landscape.objective.inequalities(point.measured)]
    if not np.array_equal(run.memo.get("counts", ()), counts):
        return None
    multipliers = [run.memo["multipliers"][own] for own in slices(counts)]
    return list(map(Multipliers, multipliers, run.memo["rho"], run.memo["units"]))


def _memo(prices: list[Multipliers]) -> dict[str, Array]:
    multipliers, rho, units = zip(*prices, strict=True)
    counts = np.array([len(own) for own in multipliers])
    return {
        "multipliers": np.concatenate(multipliers),
        "counts": counts,
        "rho": np.array(rho),
        "units": np.array(units),
    }


def refined(run: Run, point: Point, prices: list[Multipliers], scale: float) -> Ending:
    """Update the prices until the constraints are met or come no nearer."""
    landscape = run.landscape.with_multipliers(prices, scale)
    ascent, stalls, least = ascent_from(landscape, landscape.revalued(point)), 0, np.inf
    before, most = np.full(len(prices), np.inf), _MOST_GROWTH * max(price.rho for price in prices)
    while stalls < _STALLS and max(price.rho for price in prices) < most:
        has_settled = _climb(run, ascent, prices)
        now = _standing(run.landscape, ascent.point, prices)
        miss, is_solved = now.misses.max(), has_settled and now.is_solved(run)
        has_stalled = miss > 0.99 * least
        if has_settled and (is_solved or has_stalled) and _leave_saddle(run, ascent, prices):
            continue
        if is_solved:
            return endings.CONVERGED
        stalls, least = ((stalls + has_settled if has_stalled else 0), min(miss, least))
        prices = _next_prices(prices, now, _PROGRESS[has_settled] * before)
        before = np.array([max(g.max(), 0) for g in now.excess])
        landscape = run.landscape.with_multipliers(prices, scale)
        ascent.change_landscape(landscape, landscape.revalued(ascent.point))
    return endings.CONVERGED if worst_miss(run.landscape, ascent.point) <= 1 else endings.INFEASIBLE


class _Standing(NamedTuple):
    inequalities: list[tuple[Inequality, Array]]
    excess: list[Array]
    misses: Array  # Over the tolerances.
    update: float  # By how much new multipliers would change the Lagrangian.
    gap: float  # What J may lose to room that is left: the sum of multipliers times excess.

    def is_solved(self, run: Run) -> bool:
        return self.misses.max() <= _AIM and self.gap <= 100 * run.fine_tol


def _standing(landscape: Landscape, point: Point, prices: list[Multipliers]) -> _Standing:
    found = landscape.objective.inequalities(point.measured)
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


def _next_prices(prices: list[Multipliers], now: _Standing, hoped: Array) -> list[Multipliers]:
    """Update the multipliers, and raise rho where the excess has not fallen as `hoped`."""
    out = []
    for k, ((one, _), g, price) in enumerate(
        zip(now.inequalities, now.excess, prices, strict=True)
    ):
        forces, is_slow = price.forces(g), now.misses[k] > _AIM and g.max() > hoped[k]
        # With less, the Lagrangian would have a kink at the target's best value.
        least = forces.max() / one.radius(price.unit)
        out.append(
            Multipliers(forces, max(price.rho * (_GROWTH if is_slow else 1), least), price.unit)
        )
    return out


def worst_miss(landscape: Landscape, point: Point) -> float:
    return max(
        one.miss(v) / one.tolerance for one, v in landscape.objective.inequalities(point.measured)
    )


def _climb(run: Run, ascent: Ascent, prices: list[Multipliers]) -> bool:
    """Climb as far as these prices deserve. Tell whether it has no more to gain."""
    gains, memo = list[float](), _memo(prices)
    while len(gains) < 3 or max(gains[-3:]) >= run.fine_tol:
        run.proceed()
        if (trial := ascent.search(run.rounding)) is None:
            break
        gains.append(trial.point.J - ascent.point.J)
        _take(run, ascent, trial, memo)
        if len(gains) % 3 == 0:
            now = _standing(run.landscape, ascent.point, prices)
            if sum(gains[-3:]) < _INNER * now.update and not now.is_solved(run):
                return bool(sum(gains[-3:]) < run.fine_tol)
    return True


def _leave_saddle(run: Run, ascent: Ascent, prices: list[Multipliers]) -> bool:
    if (trial := ascent.leave_saddle(run.least_gain)) is not None:
        run.proceed()
        _take(run, ascent, trial, _memo(prices))
    return trial is not None


def _take(run: Run, ascent: Ascent, trial: Trial, memo: dict[str, Array]) -> None:
    run.accept(run.landscape.revalued(trial.point), memo)
    ascent.move(trial)
