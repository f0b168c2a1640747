"""The bookkeeping of one optimisation: its history, and how it ends."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from .._controls.channel import Pulse
from .._controls.limits import Limits
from .._utils import Args, Array, machine
from . import endings, flat_names
from .endings import Ending
from .landscape import Landscape, Point

_RELATIVE_TOL = 1e-9
_ROUNDING = 4e-16
_MOST_UNRECORDED = 300  # Iterations in which a new start must overtake the old one.

Method = Callable[["Run", Point], Ending]
Judge = Callable[["Run", Ending], Ending]


@dataclass(frozen=True)
class Iteration:
    """What a callback is given. The arrays are read-only."""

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
    """One entry for the guess and one for each iteration."""

    J: Array
    J1: Array
    J2: Array
    sweeps: Array
    seconds: Array

    def rows(self) -> list[tuple[float, ...]]:
        return list(zip(*(getattr(self, f.name) for f in fields(self)), strict=True))

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[float]]) -> "History":
        J, J1, J2, sweeps, seconds = np.array(rows).T.copy()
        return cls(J, J1, J2, sweeps.astype(int), seconds)


@dataclass(frozen=True)
class Start:
    """Where a run begins. `memo` is what the method wrote down beside the field."""

    guess: Pulse
    history: History | None = None
    memo: dict[str, Array] = field(default_factory=dict)
    is_default: bool = False  # Whether the user gave no guess.


@dataclass(frozen=True)
class Snapshot:
    """A run so far. It is replaced whole, so an interrupt cannot tear it."""

    point: Point
    memo: dict[str, Array]
    rows: list[tuple[float, ...]]  # Shared with later snapshots, which add to it.
    count: int
    ending: Ending = endings.UNFINISHED

    @cached_property
    def history(self) -> History:
        return History.from_rows(self.rows[: self.count])

    def iteration(self, limits: Limits) -> Iteration:
        J, J1, J2, sweeps, seconds = self.rows[self.count - 1]
        controls = self.point.field[: limits.fields]
        controls.flags.writeable = False
        return Iteration(
            self.count - 1,
            J,
            J1,
            J2,
            int(sweeps),
            seconds,
            controls,
            limits.parameters(self.point.field),
        )


class _Stop(Exception):
    """Carries an `Ending` out of a method."""


class Abandoned(Exception):
    """Ends a climb from another start that does not overtake the run."""


class Run:
    """Takes a method's iterations, and stops it when it is time."""

    guess: Point
    stuck: Array  # Marks the named rows by which J1 has no slope at the guess.

    def __init__(
        self,
        landscape: Landscape,
        start: Start,
        max_iter: int,
        tol: float | None,
        watch: Callable[[Snapshot, bool], bool] = lambda *_: False,
    ) -> None:
        """`watch` gets each snapshot and whether it is the guess; true stops the run."""
        self.landscape, self.start = landscape, start
        self.iterations_left, self.given_tol, self._watch = max_iter, tol, watch
        self._rows = start.history.rows() if start.history else []
        self._before = self._rows[-1][3:] if self._rows else (0, 0.0)
        self._began = time.perf_counter()
        self._size = self._floor = 0.0  # What tolerances are relative to, and its least.
        self._faint = False  # Whether the gradient at the guess may be only rounding.
        self._bar, self._patience = -np.inf, 0  # See `recording_above`.
        self.snapshot: Snapshot | None = None

    @property
    def tol(self) -> float:
        return _RELATIVE_TOL * self._size if self.given_tol is None else self.given_tol

    @property
    def fine_tol(self) -> float:
        """As `tol`, but by default also far below what J still lacks of its ceiling."""
        lacking = 1e-5 * (self.landscape.upper_bound - self.last.J)
        return (
            self.tol if self.given_tol is not None else min(self.tol, max(lacking, 1e-4 * self.tol))
        )

    @property
    def rounding(self) -> float:
        """The smallest change of J that means anything."""
        return _ROUNDING * self._size

    @property
    def least_gain(self) -> float:
        """What a step must gain to keep a run going that would otherwise end."""
        return max(self.tol, 100 * self.rounding)

    @property
    def memo(self) -> dict[str, Array]:
        """What the method wrote down beside the last field."""
        return self.snapshot.memo if self.snapshot else {}

    @property
    def last(self) -> Point:
        assert self.snapshot is not None
        return self.snapshot.point

    @property
    def first_J1(self) -> float:
        """J1 at the first guess, which may be that of an earlier call."""
        return self._rows[0][1]

    @property
    def has_iterations_left(self) -> bool:
        return self.iterations_left > 0

    def execute(self, method: Method, judge: Judge | None = None) -> Snapshot:
        """Run the method. A `judge` may correct how it says that it ended."""
        try:
            with machine.allowed():
                ending = self._optimise(method)
                if judge and ending not in (endings.EVALUATED, endings.BY_CALLBACK):
                    ending = judge(self, ending)
        except KeyboardInterrupt:
            if self.snapshot is None:
                raise
            ending = endings.INTERRUPTED
        assert self.snapshot is not None
        self.snapshot = replace(self.snapshot, ending=ending)
        return self.snapshot

    def accept(self, point: Point, memo: dict[str, Array] | None = None) -> None:
        """Record an iteration. This does not return if the callback ends the run."""
        if self._bar >= point.J:
            self._patience -= 1
            if self._patience <= 0 or self.landscape.limits.turns(point.field).max() < 1e-3:
                raise Abandoned
            return
        self.iterations_left -= 1
        if self._watch(self._record(point, memo or {}, new=True), False):
            raise _Stop(endings.BY_CALLBACK)

    def proceed(self) -> None:
        """Call before each iteration. This does not return if none is left."""
        if self.iterations_left <= 0:
            raise _Stop(endings.OUT_OF_ITERATIONS)

    @contextmanager
    def recording_above(self, bar: float) -> Iterator[None]:
        """Keep a climb from another start out of the history until J is above `bar`.

        So J never falls. A climb that takes too long to get there is `Abandoned`.
        """
        outer = self._bar, self._patience
        self._bar, self._patience = max(bar, self._bar), _MOST_UNRECORDED
        try:
            yield
        finally:
            self._bar, self._patience = outer

    def count_sweeps(self) -> None:
        """Add the work since the last iteration to that iteration's entry."""
        self._rows[-1] = (*self._rows[-1][:3], *self._spent())

    def flat_start(self, point: Point, gradient: Array) -> Ending | None:
        """Return the ending of a climb that starts where J has no slope."""
        limits, scale = self.landscape.limits, self.landscape.scale
        change = (abs(gradient).sum(axis=1) / limits.turns(np.ones_like(gradient))).sum()
        if not np.isfinite(change):
            raise ValueError("The gradient at the guess must be finite, but it overflows.")
        self._faint = change <= 1e-13 * scale
        # The scale is only a bound, so J1 is the better measure, unless it is rounding too.
        size = abs(point.J1)
        if change > 1e-13 * (size if size > 1e-24 * scale else scale):
            return None
        return endings.AT_ROUNDING if len(self._rows) > 1 else endings.ZERO_GRADIENT

    def stepwise_names(self) -> list[str]:
        return flat_names.stepwise(self.landscape, self.last, self.stuck)

    def _optimise(self, method: Method) -> Ending:
        self.guess = point = self.landscape.evaluate(*self.start.guess)
        if not np.isfinite(point.J):
            raise ValueError(
                f"J must be finite for the guess, but is {point.J}. Either H amplifies the "
                "state without bound, or the energies times the time step exceed a million: "
                "check the units of H, controls, guess and tlist."
            )
        memo = self.start.memo
        if self._rows and abs(point.J - self._rows[-1][0]) > 1e-10 * abs(point.J):
            # The problem has changed since the run that is continued.
            memo, self._rows[-1] = {}, (point.J, point.J1, point.J2, *self._before)
        try:
            self._watch(self._record(point, memo, new=not self._rows), True)
        except _Stop as stop:  # That of a run around this one.
            return stop.args[0]
        if self.iterations_left <= 0:
            return endings.EVALUATED
        self.stuck = np.zeros(len(point.field), bool)
        if not self.landscape.objective.is_constrained:  # Else J1 alone does not tell.
            self.stuck = flat_names.without_slope(self.landscape, point)
        first = flat_names.beside(self.landscape, point, self.stuck)
        try:
            with self.recording_above(-np.inf if first is point else point.J):
                ending = method(self, first)
        except _Stop as stop:
            return stop.args[0]
        except Abandoned:
            ending = endings.CONVERGED
        never_moved = ending.converged and self._faint and len(self._rows) == 1
        return endings.ZERO_GRADIENT if never_moved else ending

    def _spent(self) -> tuple[float, float]:
        """Return the sweeps and the seconds so far."""
        seconds = time.perf_counter() - self._began
        return self._before[0] + self.landscape.sweeps, self._before[1] + seconds

    def _record(self, point: Point, memo: dict[str, Array], new: bool) -> Snapshot:
        size = max(abs(point.J1), abs(point.J2))
        # J may tend to 0, as it does for track.
        self._floor = max(self._floor, 1e-3 * min(size, self.landscape.scale))
        self._size = max(size, self._floor)
        if new:
            self._rows.append((point.J, point.J1, point.J2, *self._spent()))
        self.snapshot = Snapshot(point, memo, self._rows, len(self._rows))
        return self.snapshot
