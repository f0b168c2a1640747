"""The shortest duration in which some constraints can be met."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from .._optimize import endings
from .._utils import OptionsLike, describe, validate
from .._utils.validate import Undefined
from .optimize_ensemble import optimize_ensemble
from .options import Options, read_options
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
    name = "The range of durations"
    low, high = (validate.number(x, name, 0) for x in validate.pair(limits, name, "(low, high)"))
    if not low < high:
        raise ValueError(f"{name} must have low < high, but is {limits}.")
    rtol, settings = validate.number(rtol, "rtol", 1e-12, 1), read_options(options, many=True)
    run = partial(_run, problem_for, settings)
    given = {key: value for key, value in (options or {}).items() if value is not None}
    # A trial ends as soon as its constraints are met, and is checked only for an accuracy.
    trial = {"goal": -1e300, "check_step": "accuracy" in given} | given | {"checkpoint": None}
    low = max(low, 1e-9 * high)  # Constraints that hold at once must not lead on to a time of 0.

    best = latest = run(high, None, trial)
    fails, meets = low, high
    try:
        while _is_met(best) and meets > low and not _is_stopped(latest):
            if settings.seconds_left <= 0:
                break
            # A local search is quick to fail, but may be caught in a form that no shorter pulse
            # has. So when the bisection has ended, all starts are tried a little below it.
            leaps = meets - fails <= rtol * meets
            duration = max(low, _LEAP * meets) if leaps else (fails + meets) / 2
            with contextlib.suppress(Undefined):  # The limits may allow no field so short.
                latest = run(duration, best, trial if leaps else {"starts": 1} | trial)
            if latest is not best and _is_met(latest):
                best, meets, fails = latest, duration, low if leaps else fails
            elif leaps:
                break
            else:
                fails = duration
    except KeyboardInterrupt:
        latest.interrupted = True
    if _is_stopped(latest):
        best.interrupted = True
        return best
    result = run(meets, best, {"starts": 1} | given)
    if _is_met(best) and not _is_met(result):  # It was stopped on its way.
        result = run(meets, best, given | {"max_iter": 0})
    found = f"The shortest duration found is {result.times[-1] - result.times[0]:.6g}"
    if not _is_met(result):
        found = f"Even the longest duration, {high:.6g}, was not enough"
    elif meets <= low:
        found += ", the lower end of the range"
    elif meets - fails > rtol * meets:
        found += ", but max_time has ended the search"
    ending = replace(result._record.ending, message=f"{result.message} {found}.")
    return Result(replace(result._record, ending=ending), result._all_details, result.options)


def _run(
    problem_for: Callable[[float], Any],
    settings: Options,
    duration: float,
    earlier: Result | None,
    options: dict[str, Any],
) -> Result:
    """Optimise the problem of this `duration` in the time left, from any `earlier` pulse."""
    problems, name = problem_for(duration), f"problem_for({duration:g})"
    if not isinstance(problems, Problem | list | tuple):
        raise TypeError(
            f"{name} must return a Problem or a list of them, but gave {describe(problems)}."
        )
    if not any(one.targets.constraints for one in discretised(validate.listed(problems))):
        raise ValueError(
            f"{name} must have constraints, which say what is to be reached, but has none."
        )
    options = options | {"max_time": max(settings.seconds_left, 0)}
    if isinstance(problems, Problem):
        return problems.optimize(continue_from=earlier, options=options)
    return optimize_ensemble(problems, continue_from=earlier, options=options)


def _is_met(result: Result) -> bool:
    """Tell whether a run has met all its constraints."""
    return all(one.met for one in result.constraints)


def _is_stopped(result: Result) -> bool:
    """Tell whether the user has stopped a run, by Ctrl-C or through the callback."""
    return result.interrupted or endings.BY_CALLBACK.message in result.message
