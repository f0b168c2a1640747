"""From the targets to the objective and its probes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.times import trapezoid_weights
from .._core.model import Probe
from .._core.objective import Objective, Term
from .._grid import qobjs
from .._sampling import observables, properties
from .._sampling.signals import Args, Signal
from .._sampling.states import Layout
from .._sampling.varying import Sampled, Varying
from .._targets.target import Summand, Target


@dataclass(frozen=True)
class Goal:
    """One term of the running or of the final target, ready to be sampled."""

    name: str
    label: str
    source: Varying
    weight: float
    final: bool
    is_gate: bool
    reference: Signal | None
    windows: list[Signal | tuple[float, float]]

    def sample(self, times: Array) -> Sampled:
        if self.final:  # The same at all times, so that plots can show its course.
            return self.source.sample(times[-1:])
        return self.source.sample(times, bumps=True)

    def check(self, sampled: Sampled, tlist: Array, exponent: int) -> None:
        times = tlist[-1:] if self.final else tlist
        if self.is_gate:
            properties.unitary(sampled, self.name, times)
        elif sampled.zero.isket:
            properties.normalised(sampled, self.name, times)
        else:
            properties.hermitian(sampled, self.name, times)
        if self.final:
            return
        if exponent > 1 and (fault := self._negative_part(sampled)):
            raise ValueError(
                f"exponent = {exponent} needs a positive semidefinite target, but "
                f"{self.name} {fault}. Use exponent=1, or shift the operator up."
            )
        properties.resolved(self.source, self.name, tlist)
        if self.reference is not None:
            properties.resolved(self.reference, self.name, tlist)

    def term(self, sampled: Sampled, form: str, columns: slice, times: Array) -> Term:
        is_fidelity = self.is_gate or sampled.zero.isket
        scale = 1.0 if is_fidelity else properties.scale(sampled)
        span = (0.0, 1.0) if is_fidelity else properties.span(sampled)
        reference = None
        if self.reference is not None:
            reference = self.reference.real(times)
            scale = (abs(reference).max() or scale) ** 2
            span = (-scale, 0.0)
        window = self._window(times) if self.windows else None
        return Term(
            self.label, form, columns, self.weight, scale, span, self.final, window, reference
        )

    def _negative_part(self, sampled: Sampled) -> str:
        if self.reference is not None:
            return "is made by track, which is negative"
        if self.weight < 0:
            return f"has the weight {self.weight:g}"
        if self.is_gate or sampled.zero.isket:
            return ""
        lowest = properties.lowest_value(sampled, self.name)
        negative = lowest < -1e-10 * properties.scale(sampled)
        return f"is indefinite, with the eigenvalue {lowest:.3g}" if negative else ""

    def _window(self, times: Array) -> Array:
        weights, slack = np.ones(len(times)), 1e-9 * np.diff(times).min()
        for window in self.windows:
            if isinstance(window, Signal):
                weights *= window.real(times)
            else:
                weights *= (times >= window[0] - slack) & (times <= window[1] + slack)
        if weights.min() < -1e-12 or not weights.any():
            raise ValueError(
                f"The window of {self.name} must not be negative, and must include a time "
                f"of tlist ({times[0]:g} to {times[-1]:g}), but there it ranges from "
                f"{weights.min():g} to {weights.max():g}."
            )
        return weights


def read_goals(
    target: Any, final_target: Any, layout: Layout, tlist: Array, args: Args
) -> list[Goal]:
    goals = []
    for given, argument in ((target, "target"), (final_target, "final_target")):
        summands = () if given is None else Target(given)._summands
        for k, summand in enumerate(summands):
            name = argument if len(summands) == 1 else f"{argument}[{k}]"
            goal = _goal(summand, name, layout, tlist, args)
            if not isinstance(given, Target):
                properties.not_a_gate(goal.source, name, layout, tlist[-1])
            goals.append(replace(goal, final=argument == "final_target"))
    if not goals:
        raise ValueError("target and final_target are both None. Give at least one of them.")
    for goal in goals:
        if goal.final and goal.windows:
            raise ValueError(f"{goal.name} counts at the last time only, but has a window.")
    return goals


def lower(
    goals: list[Goal], samples: list[Sampled], layout: Layout, times: Array, exponent: int
) -> tuple[list[Probe], Objective]:
    """Return the probes of all goals, and the objective on their readings."""
    probes, terms, column = [], [], 0
    for goal, sampled in zip(goals, samples, strict=True):
        measure = observables.gate if goal.is_gate else observables.expectation
        own, form = measure(sampled, layout, column)
        columns = slice(column, column + (1 if goal.is_gate else len(layout.starts)))
        terms.append(goal.term(sampled, form, columns, times))
        probes += own
        column = columns.stop
    return probes, Objective(terms, trapezoid_weights(times), exponent)


def _goal(summand: Summand, name: str, layout: Layout, tlist: Array, args: Args) -> Goal:
    source = Varying(summand.source, name, tlist, args)
    zero, count = source.zero, len(layout.given)
    if summand.is_gate:
        if not layout.listed or zero.shape != (count, count):
            found = f"has {count} kets" if layout.listed else "is not a list"
            raise ValueError(
                f"follow_gate needs a d x d unitary and a list of d kets as psi0, but the "
                f"gate of {name} has shape {zero.shape} and psi0 {found}."
            )
    elif zero.isket or zero.isoper:
        is_gate = layout.listed and zero.shape == (count, count)
        qobjs.dims(zero, name, layout.space, "For a gate, use follow_gate(U)." * is_gate)
    else:
        raise TypeError(f"{name} must be a ket or an operator, but is {checks.describe(zero)}.")
    windows = [_read_window(w, f"The window of {name}", tlist, args) for w in summand.windows]
    reference = summand.reference and summand.reference.bind(args)
    label = summand.label or name
    return Goal(name, label, source, summand.weight, False, summand.is_gate, reference, windows)


def _read_window(window: Any, name: str, tlist: Array, args: Args) -> Signal | tuple[float, float]:
    if isinstance(window, tuple | list) and len(window) == 2:
        return checks.interval(window, name)
    return Signal(window, name, tlist).bind(args)
