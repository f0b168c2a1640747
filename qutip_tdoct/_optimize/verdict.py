"""What the end of a run means.

A run has converged if no step raises J, *and that is worth something*: J1 has a slope by all that
it depends on, and is above what doing nothing gives, in an ensemble for every member.
With constraints, it is worth something if it meets them.
"""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._targets.objective import Objective
from .._utils.validate import Undefined
from . import endings
from .endings import Ending
from .run import Run

_NOTABLE = 0.01  # The share of the way to J1's ceiling that counts as getting somewhere.
_FAR_APART = 0.2  # For members, as a share of J1's scale.


class Idle:
    """Two ways of doing nothing: the fields are off, or the state stays psi0.

    Neither serves alone. A phase or a detuning of zero may be the optimum, and a state that
    is to be kept cannot do better than stay. If the limits do not let the fields be off, or
    there are none, the guess stands in.
    """

    def __init__(self, run: Run) -> None:
        self._landscape, self._last = landscape, last = run.landscape, run.last
        limits, self._off = landscape.limits, run.first_J1
        fields = limits.controls[: limits.fields]
        if fields and all(c.allows_zero for c in fields):
            rest = last.field * (np.arange(len(last.field)) >= len(fields))[:, None]
            with contextlib.suppress(Undefined):  # A function need not be defined there.
                self._off = landscape.evaluate(rest).J1
        elif not fields and abs(last.J1 - self._unmoved) <= run.tol:
            self._off = last.J1
        room = _room(self._off, landscape.upper_bound, abs(last.J2))
        share = 1e-6 if limits.is_weak(last.field) else 1e-18
        self._margin = max(1e-8 * abs(self._off), run.tol, share * room)
        self.bar = max(last.J, self._off) + self._margin  # What another start must reach.

    def matches(self) -> bool:
        """Tell whether the fields are not worth their price, and J1 has got nowhere."""
        last = self._last
        if self._off + self._margin < last.J:
            return False
        idle = np.fmin(self._off, self._unmoved)
        return last.J1 - idle <= _NOTABLE * _room(idle, self._landscape.upper_bound, abs(last.J2))

    @cached_property
    def _unmoved(self) -> float:
        with contextlib.suppress(Undefined), np.errstate(all="ignore"):
            measured = self._landscape.at_rest(self._last.field)
            return self._landscape.objective.value(measured)
        return np.nan  # A function of the user's is not defined there.


def is_best(run: Run) -> bool:
    """Tell whether J1 has reached its ceiling."""
    landscape, J1 = run.landscape, run.last.J1
    return landscape.upper_bound - J1 <= 1e-6 * landscape.scale + 1e-4 * abs(J1)


def judge(run: Run, ending: Ending) -> Ending:
    """Return the method's ending, corrected by what the run has achieved."""
    if run.landscape.objective.is_constrained:
        return _with_constraints(run, ending)
    idle, last = Idle(run), run.last
    faults: list[str] = []
    remarks = endings.on_bounds(run.landscape.limits, last.field)
    if is_best(run):
        return endings.NO_FIELD_NEEDED if ending.converged and idle.matches() else ending
    if ending.stationary and (names := run.stepwise_names()):
        faults.append(endings.no_slope(names))
    elif ending is not endings.ZERO_GRADIENT and idle.matches():
        faults.append(endings.idle(last.J1, run.landscape.limits, last.field))
    elif len((mean := run.landscape.objective).members) > 1:
        gaps = mean.gaps(last.measured)
        if np.nanmax(gaps) - np.nanmin(gaps) > _FAR_APART:
            worst, best = int(np.nanargmax(gaps)), int(np.nanargmin(gaps))
            given_up, text = _far_apart(run, mean, worst, best)
            (faults if given_up else remarks).append(text)
    if faults and ending.stationary:
        return Ending(" ".join([f"Not converged: {faults[0]}", *remarks]))
    texts = [text[0].upper() + text[1:] for text in faults + remarks]
    return replace(ending, message=" ".join([ending.message, *texts]))


def _with_constraints(run: Run, ending: Ending) -> Ending:
    """Name each constraint that is missed; in an ensemble, by its worst member."""
    objective, measured = run.landscape.objective, run.last.measured
    whose = " of member {}" * (len(objective.members) > 1)
    missed = sorted(
        (miss / one.tolerance, c.label, endings.missed(repr(c.label) + whose.format(k), one, miss))
        for k, c, columns in objective.constraints
        for one in c.sides
        if not (miss := one.miss(c.values(measured[:, columns]))) <= one.tolerance
    )
    texts = [*{label: text for _, label, text in missed}.values()]
    texts += endings.on_bounds(run.landscape.limits, run.last.field)
    return replace(ending, message=" ".join([ending.message, *texts]))


def _far_apart(run: Run, mean: Objective, worst: int, best: int) -> tuple[bool, str]:
    """Return whether the worst member has got nowhere, and what to say of it."""
    values, given_up = mean.member_values(run.last.measured), False
    with contextlib.suppress(Undefined), np.errstate(all="ignore"):
        unmoved = mean.member_values(run.landscape.at_rest(run.last.field))[worst]
        upper_bound = min(mean.members[worst].upper_bound, values[best])
        given_up = (
            values[worst] - unmoved <= _NOTABLE * (upper_bound - unmoved) and unmoved < upper_bound
        )
    return given_up, endings.far_apart(values, worst, best, run.start.is_default)


def _room(idle: float, upper_bound: float, penalty: float) -> float:
    """Return how much there is to gain, or without a ceiling the size of what is at stake."""
    return upper_bound - idle if np.isfinite(upper_bound) else abs(idle) + penalty
