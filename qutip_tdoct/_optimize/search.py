"""The search: a local solver from the guess, and from other starts while there is reason to doubt.

All iterations of all starts go to one `Run`, so they share its budget, its callback and its
history.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile

import numpy as np

from .._controls.limits import Pulse
from .._utils.validate import Undefined
from . import endings, local, starts, verdict
from .ascent import ascent_from
from .endings import Ending
from .landscape import Landscape, Point
from .run import Run, Solver
from .starts import Guess

MAX_ITER = 1000, 5000  # The default for each start, without constraints and with them.
_WINDOW, _SLOW = 10, 0.05  # An ascent has slowed if so many iterations gain this share of the gap.
_STAGE_ITERATIONS = 30
_MOST_STARTS = 16
_AGREEING = 3  # The search ends when so many starts have ended at the best J,
_COST, _LEAST_COST = 8, 15  # or after so many times the sweeps of one start, or of these.


def search(run: Run, solver: Solver, tries_others: bool) -> None:
    """Do the whole run, and leave its best field and its ending in it."""
    run.begin()
    ending = _Search(run, solver, tries_others).ending() if run.goes_on else run.ending
    run.ending = verdict.judge(run, ending, tries_others)


@dataclass(eq=False)
class _Attempt:
    """The way from one start towards its maximum. It can pause, and go on from its last point."""

    point: Point
    index: int  # Among the starts.
    ending: Ending = endings.UNFINISHED
    iterations: int = 0
    sweeps: int = 0


class _Search:
    """The starts of one run. The *leader* is the one that has found the run's best field."""

    def __init__(self, run: Run, solver: Solver, tries_others: bool) -> None:
        self.run, self.landscape, self.solver = run, run.landscape, solver
        self.is_constrained = run.landscape.objective.needs_multipliers
        self.most = (run.budget.starts or _MOST_STARTS) if tries_others else 1
        index = int(np.nanargmin(abs(np.array(run.ends) - run.best.J)))
        self.first = self.leader = _Attempt(run.best, index)

    def ending(self) -> Ending:
        """Try the starts, and return how the best has ended."""
        run, first = self.run, self.first
        if run.rival:  # The run that is continued was following it.
            self._advance(_Attempt(run.rival, len(run.ends) - 1), self._stays_behind)
        else:
            first.point = verdict.off_flat_names(run)
            if self.landscape.violation(first.point) > 1 and not first.point.memo:
                self._through(first, starts.held_parameters(run))
            self._advance(first, self._may_be_trapped)
        done = len(run.ends) - 1  # Those that a run which is continued has tried already.
        for guess in islice(self._guesses(), done, self.most - 1) if done < self.most - 1 else ():
            with contextlib.suppress(Undefined):  # The functions need not reach so far.
                self._try(guess)
        for one in (first, self.leader):  # What has only paused may yet win.
            matters = one is self.leader or not verdict.is_unbeatable(run)
            if one.ending is endings.UNFINISHED and matters:
                self._advance(one, self._cannot_win)
        if run.ends[1:] and run.goes_on:
            run.amend(run.best)
        return self.leader.ending if run.goes_on else run.ending

    def _guesses(self) -> Iterator[Guess]:
        """Yield the guesses of the table, each while a sign calls for it and the budget lasts."""
        for start, signs in starts.TABLE:
            for guess in start(self.run) if self._is_due(signs) else ():
                yield guess
                if not self._is_due(signs):
                    break

    def _is_due(self, signs: list[starts.Sign]) -> bool:
        """Tell whether to try one more guess of a start that has these signs.

        If the user has asked for a number of starts, no sign is needed.
        """
        run, cost = self.run, max(self.leader.sweeps, self.first.sweeps, _LEAST_COST)
        if not run.goes_on or run.budget.starts:
            return run.goes_on and not verdict.is_unbeatable(run)
        if self.landscape.sweeps > _COST * cost or self.leader.ending is endings.OUT_OF_ITERATIONS:
            return False
        is_open = verdict.agreeing(run) < _AGREEING
        return any(sign(run) for sign in signs) and (is_open or starts.is_lost(run))

    def _try(self, guess: Guess) -> None:
        """Solve the easier problems of a start, and then the whole one if it has a chance."""
        run, landscape, sweeps = self.run, self.landscape, self.landscape.sweeps
        if not np.isfinite((point := landscape.evaluate(*guess.pulse)).J):
            return
        run.ends.append(point.J)
        one = _Attempt(point, len(run.ends) - 1)
        self._through(one, guess.stages)
        is_behind = guess.must_lead and run.best.J + run.least_gain > one.point.J
        if not is_behind and (not self.is_constrained or self._has_a_chance(one.point)):
            one.sweeps = landscape.sweeps - sweeps
            self._advance(one, self._stays_behind)

    def _has_a_chance(self, point: Point) -> bool:
        """Tell whether a start under constraints may beat the best, after its easier problems."""
        run, landscape = self.run, self.landscape
        found = landscape.objective.inequalities(point.measured)
        pairs = zip(found, local.remembered(landscape, point), strict=True)
        is_near = all(side.miss(values) < starts.NEAR * one.unit for (side, values), one in pairs)
        return is_near or 1 < landscape.violation(point) < 0.99 * landscape.violation(run.best)

    def _through(self, one: _Attempt, stages: Iterable[starts.Stage]) -> None:
        """Take a start through its easier problems, in which constraints are mere penalties."""
        run, whole, memo = self.run, self.landscape, {}
        if self.is_constrained:
            multipliers = local.first_multipliers(whole, one.point)
            scale, memo = local.scale_of(whole, run.guess), local.as_memo(multipliers)
            whole = whole.with_multipliers(multipliers, scale)
        for stage in takewhile(lambda _: run.goes_on, stages):
            pulse = self._roughly(stage(whole, one.point), one.point.pulse, one is self.leader)
            one.point = self.landscape.evaluate(*whole.limits.project(*pulse))
            run.ends[one.index] = one.point.J
        one.point = replace(one.point, memo=memo)

    def _roughly(self, easier: Landscape, pulse: Pulse, leads: bool) -> Pulse:
        """Maximise an easier problem until it nears its upper bound, or slows down."""
        ascent = ascent_from(easier, easier.evaluate(*easier.limits.project(*pulse)))
        values, bound = [ascent.point.J], easier.upper_bound

        def report(point: Point) -> bool:
            values.append(point.J)
            has_settled = bound - point.J1 < starts.NEAR * easier.scale or has_slowed(values, bound)
            goes_on = self.run.iterate(self.landscape.revalued(point) if leads else None)
            return goes_on and not has_settled and len(values) <= _STAGE_ITERATIONS

        local.maximise(
            self.run, ascent, report, lambda: 1e-6 * np.ptp(values), lambda: len(values) < 5
        )
        return ascent.point.pulse

    def _advance(self, one: _Attempt, pauses: Callable[[_Attempt, list[float]], bool]) -> None:
        """Run the local solver until it ends, or until `pauses` says so, given J at each step."""
        run, values, sweeps = self.run, [one.point.J], self.landscape.sweeps
        most = MAX_ITER[self.is_constrained] if run.budget.max_iter is None else np.inf

        def report(point: Point) -> bool:
            one.point, one.iterations, run.ends[one.index] = point, one.iterations + 1, point.J
            values.append(point.J)
            if self.is_constrained:  # J may fall, so others are compared only at their ends.
                is_best = one is self.leader
            elif is_best := run.best.J + run.least_gain * (one is not self.leader) <= point.J:
                self.leader = one
            run.rival = None if one is self.leader else point
            goes_on = run.iterate(point if is_best else None) and one.iterations < most
            return goes_on and (self.is_constrained or not pauses(one, values))

        if not run.goes_on:
            return
        ending = self.solver(run, self.landscape, one.point, report)
        one.ending = endings.OUT_OF_ITERATIONS if one.iterations >= most else ending
        one.sweeps += self.landscape.sweeps - sweeps
        if run.goes_on:
            run.rival = None
            if self._rank(one.point, one) > self._rank(run.best, self.leader):
                self.leader = one
                run.iterate(one.point)

    def _may_be_trapped(self, first: _Attempt, values: list[float]) -> bool:
        """Tell whether the first start had better wait for others."""
        run, landscape = self.run, self.landscape
        looks = first.iterations % _WINDOW == 0 and not landscape.objective.is_final
        # On a path, spikes grow for hundreds of iterations before they slow it down.
        is_late = looks and first.iterations >= 4 * _WINDOW
        has_settled = is_late or has_slowed(values, landscape.upper_bound)
        is_odd = looks and (starts.is_rough(run) or starts.has_slipped(run))
        return self.most > 1 and (is_odd or (has_settled and starts.is_far(run)))

    def _stays_behind(self, one: _Attempt, values: list[float]) -> bool:
        """Tell whether another start has slowed, or formed a spike, short of the best J."""
        return one is not self.leader and (
            has_slowed(values, self.run.best.J) or starts.has_spike(self.landscape, one.point)
        )

    def _cannot_win(self, one: _Attempt, values: list[float]) -> bool:
        """Tell whether an ascent would stay behind even if it kept its pace to the end."""
        pace = (values[-1] - values[-_WINDOW:][0]) / _WINDOW
        is_hopeless = values[-1] + pace * (MAX_ITER[0] - one.iterations) < self.run.best.J
        return one is not self.leader and len(values) > _WINDOW and is_hopeless

    def _rank(self, point: Point, one: _Attempt) -> tuple[float, float]:
        """Order points by their miss of the constraints, and then by J. The leader wins ties."""
        margin = self.run.least_gain * (one is self.leader)
        return -max(self.landscape.violation(point), 1), point.J + margin


def has_slowed(values: list[float], aim: float) -> bool:
    """Tell from J at each iteration whether an ascent has settled, short of its `aim`."""
    gap = min(aim - values[-1], values[-1] - values[0])
    return len(values) > _WINDOW and values[-1] - values[-1 - _WINDOW] < _SLOW * gap
