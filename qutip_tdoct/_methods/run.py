"""The bookkeeping of one optimisation: its history, and how it ends."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from .. import _interrupts
from .._arrays import Array
from .._core.landscape import Landscape, Point

_RELATIVE_TOL = 1e-9
_ROUNDING = 4e-16


@dataclass(frozen=True)
class Ending:
    """Why a run stopped, in words that say what to do next."""

    message: str
    converged: bool = False
    interrupted: bool = False


CONVERGED = Ending("Converged: J gains less than tol.", converged=True)
AT_ROUNDING = Ending("Converged: J cannot be raised within rounding.", converged=True)
OUT_OF_ITERATIONS = Ending(
    "Stopped at max_iter before convergence. Pass continue_from=result to go on."
)
STALLED = Ending("Not converged: no step raises J. Try method 'auto', or a finer tlist.")
BY_CALLBACK = Ending("Stopped by the callback. Pass continue_from=result to go on.")
INTERRUPTED = Ending(
    "Interrupted: this is the last complete iteration. Pass continue_from=result to go on.",
    interrupted=True,
)
UNFINISHED = Ending("Saved before the run ended. Pass continue_from=result to go on.")
ZERO_GRADIENT = Ending(
    "Not converged: there is zero gradient at the guess, so no direction is better than "
    "another. Give a guess that is not zero, and check that the controls couple psi0 to "
    "the target."
)
FIELD_VANISHED = Ending(
    "Not converged: the field fell to zero, where there is zero gradient. Give a stronger "
    "or resonant guess, or lower alpha, and check that the controls couple psi0 to the target."
)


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

    guess: Array
    history: History | None = None
    memo: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """A run so far. It is replaced whole, so an interrupt cannot tear it."""

    point: Point
    memo: dict[str, Array]
    rows: list[tuple[float, ...]]  # Shared with later outcomes, which add to it.
    count: int
    ending: Ending = UNFINISHED

    @property
    def history(self) -> History:
        return History.from_rows(self.rows[: self.count])

    @property
    def iteration(self) -> Iteration:
        J, J1, J2, sweeps, seconds = self.rows[self.count - 1]
        controls = self.point.field.view()
        controls.flags.writeable = False
        return Iteration(self.count - 1, J, J1, J2, int(sweeps), seconds, controls)


class _Stop(Exception):
    """Carries an `Ending` out of a method."""


class Run:
    """Takes a method's iterations, and stops it when it is time."""

    def __init__(
        self,
        landscape: Landscape,
        start: Start,
        max_iter: int,
        tol: float | None,
        watch: Callable[[Outcome, bool], bool],
    ) -> None:
        """`watch` gets each outcome and whether it is the guess; true stops the run."""
        self.landscape = landscape
        self._start, self._left, self._tol, self._watch = start, max_iter, tol, watch
        self._rows = start.history.rows() if start.history else []
        self._before = self._rows[-1][3:] if self._rows else (0, 0.0)
        self._began = time.perf_counter()
        self._size = self._floor = 0.0  # What tolerances are relative to, and its least.
        self._faint = False  # Whether the gradient at the guess may be only rounding.
        self.outcome: Outcome | None = None

    @property
    def tol(self) -> float:
        return _RELATIVE_TOL * self._size if self._tol is None else self._tol

    @property
    def rounding(self) -> float:
        """The smallest change of J that means anything."""
        return _ROUNDING * self._size

    def execute(self, method: Callable[["Run", Outcome], Ending]) -> Outcome:
        try:
            with _interrupts.allowed():
                ending = self._optimise(method)
        except _Stop as stop:
            ending = stop.args[0]
        except KeyboardInterrupt:
            if self.outcome is None:
                raise
            ending = INTERRUPTED
        assert self.outcome is not None
        self.outcome = replace(self.outcome, ending=ending)
        return self.outcome

    def accept(self, point: Point, memo: dict[str, Array] | None = None) -> None:
        """Record an iteration. This does not return if the callback ends the run."""
        self._left -= 1
        if self._watch(self._record(point, memo or {}, new=True), False):
            raise _Stop(BY_CALLBACK)

    def proceed(self) -> None:
        """Call before each iteration. This does not return if none is left."""
        if self._left <= 0:
            raise _Stop(OUT_OF_ITERATIONS)

    def require_slope(self, gradient: Array) -> None:
        """End a run that starts where J is flat, unless earlier iterations led there."""
        assert self.outcome is not None
        change, scale = (abs(gradient).sum(axis=1) * self._turn()).sum(), self.landscape.scale
        if not np.isfinite(change):
            raise ValueError("The gradient at the guess must be finite, but it overflows.")
        self._faint = change <= 1e-13 * scale
        # The scale is only a bound, so J1 is the better measure, unless it is rounding too.
        size = abs(self.outcome.point.J1)
        if change <= 1e-13 * (size if size > 1e-24 * scale else scale):
            raise _Stop(AT_ROUNDING if len(self._rows) > 1 else ZERO_GRADIENT)

    def _optimise(self, method: Callable[["Run", Outcome], Ending]) -> Ending:
        point = self.landscape.evaluate(self._start.guess)
        if not np.isfinite(point.J):
            raise ValueError(
                f"J must be finite for the guess, but is {point.J}. Either H amplifies the "
                "state without bound, or the energies times the time step exceed a million: "
                "check the units of H, controls, guess and tlist."
            )
        memo = self._start.memo
        if self._rows and abs(point.J - self._rows[-1][0]) > 1e-10 * abs(point.J):
            # The problem has changed since the run that is continued.
            memo, self._rows[-1] = {}, (point.J, point.J1, point.J2, *self._before)
        first = self._record(point, memo, new=not self._rows)
        self._watch(first, True)
        self.proceed()
        ending = method(self, first)
        if ending.converged and self._faint and len(self._rows) == 1:
            return ZERO_GRADIENT
        return FIELD_VANISHED if ending.converged and self._vanished(point) else ending

    def _record(self, point: Point, memo: dict[str, Array], new: bool) -> Outcome:
        size = max(abs(point.J1), abs(point.J2))
        # J may tend to 0, as it does for track.
        self._floor = max(self._floor, 1e-3 * min(size, self.landscape.scale))
        self._size = max(size, self._floor)
        if new:
            sweeps = self._before[0] + self.landscape.sweeps
            seconds = self._before[1] + time.perf_counter() - self._began
            self._rows.append((point.J, point.J1, point.J2, sweeps, seconds))
        self.outcome = Outcome(point, memo, self._rows, len(self._rows))
        return self.outcome

    def _turn(self) -> Array:
        """Return, for each control, the constant field that turns the state by 1."""
        limits = self.landscape.limits
        return 1 / (np.array([c.strength for c in limits.controls]) * limits.dt.sum())

    def _vanished(self, guess: Point) -> bool:
        """Tell whether the run only took the guess away, and with it all that it reached."""
        assert self.outcome is not None
        point, noise = self.outcome.point, 1e-24 * self.landscape.scale
        weak = abs(point.field).max() < 1e-2 * abs(guess.field).max()
        return bool(weak and noise >= point.J and abs(point.J1) <= 1e-2 * guess.J1 + noise)
