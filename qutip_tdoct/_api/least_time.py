"""The shortest duration in which some constraints can be met."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from .._utils import OptionsLike, describe, validate
from .._utils.validate import Undefined
from .optimize_ensemble import optimize_ensemble
from .options import read_options
from .problem import Problem, discretised
from .result import Result

_LEAP = 0.97  # Below the end of a bisection, all starts are tried at this share of the duration.


def least_time(
    problem_for: Callable[[float], Problem | Sequence[Problem]],
    limits: tuple[float, float],
    *,
    rtol: float = 1e-3,
    options: OptionsLike | None = None,
) -> Result:
    """Find the shortest duration for which a problem meets its constraints.

    It bisects the duration, and each run starts from the shortest pulse so far. So slew, areas,
    bands, spectra and decay are all stated in real time.

    Parameters
    ----------
    problem_for : function
        ``problem_for(T)`` returns a `Problem` with constraints that lasts for T, or a list of
        them as an ensemble.
    limits : (low, high)
        The range of durations.
    rtol : float
        The relative accuracy of the duration.
    options : dict, optional
        As for `optimize_td_target`. They hold for each run, but ``max_time`` for all together.

    Returns
    -------
    Result
        That of the shortest duration found, which is ``result.times[-1]``. If even `high` fails,
        its result comes back, not converged.

    Examples
    --------
    >>> def pi_pulse(T):
    ...     arrival = tdoct.Constraint(qutip.basis(2, 1), at_least=1 - 1e-8, final=True)
    ...     drive = tdoct.Control(qutip.sigmax() / 2, alpha=0, bounds=(-1, 1))
    ...     return tdoct.Problem(
    ...         qutip.qzero(2), qutip.basis(2, 0), np.linspace(0, T, 21), None, drive,
    ...         constraints=arrival,
    ...     )
    >>> round(tdoct.least_time(pi_pulse, (1, 10)).times[-1], 2)
    3.14
    """
    if not callable(problem_for):
        raise TypeError(
            f"problem_for must be a function of the duration, but is {describe(problem_for)}."
        )
    low, high = (
        validate.number(x, "The range of durations", 0)
        for x in validate.pair(limits, "The range of durations", "(low, high)")
    )
    if not low < high:
        raise ValueError(f"The range of durations must have low < high, but is {limits}.")
    rtol = validate.number(rtol, "rtol", 1e-12, 1)
    runs = _Runs(problem_for, options)
    if not runs.meet(high, {}, may_clash=False):
        return runs.finished(high)
    fails, meets = low, high
    while runs.may_go_on:
        if meets - fails > rtol * meets:
            # A local search is quick to fail, but may be caught in a form that no shorter pulse
            # has.
            middle = (fails + meets) / 2
            fails, meets = (fails, middle) if runs.meet(middle, {"starts": 1}) else (middle, meets)
        elif meets > (leap := max(low, _LEAP * meets)) > 0 and runs.meet(leap, {}):
            fails, meets = low, leap
        else:
            break
    return runs.finished(meets)


class _Runs:
    """The runs of one search. `best` is the last that met its constraints, or the first."""

    best: Result

    def __init__(self, problem_for: Callable[[float], Any], options: OptionsLike | None) -> None:
        settings = read_options(options, many=True)
        self._problem_for, self._options, self._is_interrupted = (
            problem_for,
            dict(options or {}),
            False,
        )
        self._deadline = settings.began + (
            math.inf if settings.max_time is None else settings.max_time
        )

    @property
    def may_go_on(self) -> bool:
        return not self._is_interrupted and time.time() < self._deadline

    def meet(self, duration: float, changes: dict[str, Any], may_clash: bool = True) -> bool:
        """Tell whether the constraints can be met in this time, by a run that ends if they are."""
        quiet = {"goal": -1e300, "check_step": "accuracy" in self._options, "checkpoint": None}
        ours = {key: value for key, value in self._options.items() if value is not None}
        try:
            result = self._run(duration, quiet | changes | ours | {"checkpoint": None})
        except (Undefined, KeyboardInterrupt) as error:  # The limits may allow no field so short.
            if not may_clash:
                raise
            self._is_interrupted = isinstance(error, KeyboardInterrupt)
            return False
        self._is_interrupted = result.interrupted or "callback" in result.message
        if (is_met := _is_met(result)) or not may_clash:
            self.best = result
        return is_met

    def finished(self, duration: float) -> Result:
        """Return the best result, optimised to the end and checked."""
        if self._is_interrupted:
            self.best.interrupted = True
            return self.best
        result = self._run(duration, {"starts": 1} | self._options)
        if _is_met(self.best) and not _is_met(result):  # It was stopped on its way.
            return self._run(duration, self._options | {"max_iter": 0})
        return result

    def _run(self, duration: float, options: dict[str, Any]) -> Result:
        problems, earlier = self._problem_for(duration), getattr(self, "best", None)
        name = f"problem_for({duration:g})"
        if not isinstance(problems, Problem | list | tuple):
            raise TypeError(
                f"{name} must return a Problem or a list of them, but gave {describe(problems)}."
            )
        if not any(one.targets.constraints for one in discretised(validate.listed(problems))):
            raise ValueError(
                f"{name} must have constraints, which say what is to be reached, but has none."
            )
        options = options | {"max_time": max(self._deadline - time.time(), 0)}
        if isinstance(problems, Problem):
            return problems.optimize(continue_from=earlier, options=options)
        return optimize_ensemble(problems, continue_from=earlier, options=options)


def _is_met(result: Result) -> bool:
    return all(one.met for one in result.constraints)
