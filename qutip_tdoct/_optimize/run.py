"""Where a run stands: its best field so far, its history, and what is left of its budget."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._controls.limits import Pulse
from .._utils import Args, Array
from .._utils.validate import NotFinite
from . import endings
from .ascent import Ascent
from .endings import Ending
from .landscape import Landscape, Point

_RELATIVE_TOL = 1e-9
_ROUNDING = 4e-16
_STEPS_BEHIND = 10

# A local solver passes each iterate to its `Report`, and returns `UNFINISHED` if that says False.
Report = Callable[[Point], bool]
Solver = Callable[["Run", Landscape, Point, Report], Ending]


@dataclass(frozen=True)
class Iteration:
    """What a callback is given: the best field so far. The arrays are read-only."""

    iteration: int
    J: float
    J1: float
    J2: float
    sweeps: int
    seconds: float
    controls: Array
    args: Args  # The parameters' values.


@dataclass(frozen=True)
class History:
    """One entry for the guess and one for each iteration, of whichever start."""

    J: Array
    J1: Array
    J2: Array
    sweeps: Array
    seconds: Array


class Start(NamedTuple):
    """Where a run begins: at a guess, or at the end of an earlier run."""

    guess: Pulse
    is_default: bool = False  # Whether the user gave no guess.
    history: History | None = None
    memo: dict[str, Array] | None = None  # The earlier run's `Run.memo`, if it still applies.
    other_ends: Sequence[float] = ()  # The J of the other starts that it had, on coarser steps.

    @property
    def iterations(self) -> int:
        """How many iterations the history has already."""
        return len(self.history.J) - 1 if self.history else 0


@dataclass(frozen=True)
class Budget:
    """The options that end a run, as `optimize_td_target` describes them. None is the default."""

    max_iter: int | None = None
    tol: float | None = None
    starts: int | None = None
    goal: float | None = None
    max_time: float | None = None
    began: float = field(default_factory=time.time)  # When the call began. It is no option.

    @property
    def seconds_left(self) -> float:
        """What is left of `max_time`. It is 0 or less once that has passed."""
        return np.inf if self.max_time is None else self.began + self.max_time - time.time()


class Run:
    """Counts the iterations of all starts, and holds the field that would be returned now."""

    guess: Point

    def __init__(
        self,
        landscape: Landscape,
        start: Start,
        budget: Budget,
        watch: Callable[["Run", bool], bool],
    ) -> None:
        """`watch` is called with the run and whether it is at the guess. True stops the run."""
        self.landscape, self.start, self.budget, self._watch = landscape, start, budget, watch
        self.ending = endings.UNFINISHED  # Any other stops it.
        self.ends: list[float] = []  # The J at which each start has ended, or now is.
        self.paused: Ascent | None = None  # The first that has paused, with its Hessian.
        self.rival: Point | None = None  # The last iterate of a start that is still behind.
        # What `verdict` has found: the rows of the field by which J1 has no gradient at the guess,
        # and for the last point that it judged, whether that does no better than no field.
        self.flat_rows = np.zeros(len(start.guess.field), bool)
        self.idle: tuple[Point | None, bool] = None, False
        self.iterations_left = np.inf if budget.max_iter is None else budget.max_iter
        columns = vars(start.history).values() if start.history else []
        self._rows: list[tuple[float, ...]] = list(zip(*columns, strict=True))
        self._before = self._rows[-1][3:] if self._rows else (0, 0.0)
        self._behind = 0  # The steps that have not changed the best field.
        self._began = time.perf_counter()
        self._size = self._least_size = 0.0  # What tolerances are relative to.
        # The best point and the length of the history. An interrupt cannot tear this pair.
        self._now: tuple[Point, int] | None = None

    @property
    def has_begun(self) -> bool:
        """Whether the guess has been evaluated, so that there is a field to return."""
        return self._now is not None

    @property
    def best(self) -> Point:
        """The field that the run would return now, with its J."""
        assert self._now is not None
        return self._now[0]

    @property
    def history(self) -> History:
        assert self._now is not None
        J, J1, J2, sweeps, seconds = np.array(self._rows[: self._now[1]]).T.copy()
        return History(J, J1, J2, sweeps.astype(int), seconds)

    @property
    def iteration(self) -> Iteration:
        limits, (J, J1, J2, sweeps, seconds) = self.landscape.limits, self._rows[-1]
        controls, args = self.best.field[: limits.fields], limits.parameters(self.best.field)
        controls.flags.writeable = False
        return Iteration(len(self._rows) - 1, J, J1, J2, int(sweeps), seconds, controls, args)

    @property
    def memo(self) -> dict[str, Array]:
        """What a later run needs to go on: the solver's state, and that of the search."""
        rival = {"field": self.rival.field, **self.rival.memo} if self.rival else {}
        own = {f"rival {key}": value for key, value in rival.items()}
        return {**self.best.memo, **own, "starts": np.array(self.ends)}

    @property
    def goes_on(self) -> bool:
        """Whether neither the budget, the goal nor the callback has ended the run."""
        return self.ending is endings.UNFINISHED

    @property
    def tol(self) -> float:
        """The gain of J below which an iteration counts as none."""
        return _RELATIVE_TOL * self._size if self.budget.tol is None else self.budget.tol

    @property
    def fine_tol(self) -> float:
        """As `tol`, but by default also far below the gap from J to its upper bound."""
        gap = 1e-5 * (self.landscape.upper_bound - self.best.J)
        return min(self.tol, max(gap, 1e-4 * self.tol)) if self.budget.tol is None else self.tol

    @property
    def rounding(self) -> float:
        """The smallest change of J that means anything."""
        return _ROUNDING * self._size

    @property
    def least_gain(self) -> float:
        """What a step must gain to keep a run going that would otherwise end."""
        return max(self.tol, 100 * self.rounding)

    def begin(self) -> None:
        """Evaluate the guess, and take up the state of a run that is continued."""
        point, memo = self.landscape.evaluate(*self.start.guess), dict(self.start.memo or {})
        if not np.isfinite(point.J):
            raise NotFinite(
                f"J must be finite for the guess, but is {point.J}. Either H amplifies the "
                "state without bound, or the energies times the time step exceed a million: "
                "check the units of H, controls, guess and tlist."
            )
        if self._rows and abs(point.J - self._rows[-1][0]) > 1e-10 * abs(point.J):
            # The problem has changed since the run that is continued.
            memo, self._rows[-1] = {}, (point.J, point.J1, point.J2, *self._before)
        self.ends = np.ravel(memo.pop("starts", [])).tolist() or [*self.start.other_ends, point.J]
        if rival := {key[6:]: memo.pop(key) for key in list(memo) if key.startswith("rival ")}:
            pulse = self.landscape.limits.project(rival.pop("field"))
            self.rival = replace(self.landscape.evaluate(*pulse), memo=rival)
        self.guess = replace(point, memo=memo)
        self._record(self.guess, is_new=not self._rows)
        self._watch(self, True)
        self._check_budget(endings.EVALUATED)

    def iterate(self, point: Point | None = None) -> bool:
        """Count a step, after which `point` is the best field. Tell whether to go on.

        Steps without a `point`, of easier problems or of a start that is behind, count by tens
        as iterations.
        """
        self._behind += point is None
        if point is None and self._behind % _STEPS_BEHIND:
            self._check_budget(endings.OUT_OF_ITERATIONS)
            return self.goes_on
        self.iterations_left -= 1
        self._record(point or self.best, is_new=True)
        if self._watch(self, False):
            self.ending = endings.BY_CALLBACK
        else:
            self._check_budget(endings.OUT_OF_ITERATIONS)
        return self.goes_on

    def amend(self, point: Point) -> None:
        """Let the last entry of the history be that of `point`, with all work since."""
        self._rows[-1] = (point.J, point.J1, point.J2, *self._spent())
        self._record(point, is_new=False)

    def _check_budget(self, without_iterations: Ending) -> None:
        """End the run if it is at its goal, or has no iterations or no time left."""
        goal, best = self.budget.goal, self.best
        if goal is not None and goal <= best.J1 and self.landscape.violation(best) <= 1:
            self.ending = endings.AT_GOAL
        elif self.iterations_left <= 0:
            self.ending = without_iterations
        elif self.budget.seconds_left <= 0:
            self.ending = endings.OUT_OF_TIME

    def _spent(self) -> tuple[float, float]:
        """Return the sweeps and the seconds so far."""
        seconds = time.perf_counter() - self._began
        return self._before[0] + self.landscape.sweeps, self._before[1] + seconds

    def _record(self, point: Point, is_new: bool) -> None:
        """Make `point` the best field, with a row of its own in the history if it `is_new`."""
        size = max(abs(point.J1), abs(point.J2))
        # J may tend to 0, as it does for track.
        self._least_size = max(self._least_size, 1e-3 * min(size, self.landscape.scale))
        self._size = max(size, self._least_size)
        if is_new:
            self._rows.append((point.J, point.J1, point.J2, *self._spent()))
        self._now = point, len(self._rows)
