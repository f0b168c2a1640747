"""The figures of a run: plain data, which a file can hold."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from .._optimize.endings import Ending
from .._optimize.run import History, Run
from .._problem.discretise import DiscreteProblem
from .._propagation.stack import measure_each
from .._targets.constraint import Requirement
from .._targets.functional import Term
from .._targets.shared_angles import SharedAngles
from .._targets.target_sum import TargetSum
from .._utils import Args, Array, slices
from .._utils.functions import is_picklable

_CONSTRAINTS_EXTRAS = "angles", "gate", "frequencies", "filter", "spectrum", "between"
_CLEARLY_WORSE = 1e-4, 1e-2  # A loss of fidelity counts from the infidelity on, within this range.


def number(value: float) -> str:
    """Show a fidelity by what it lacks."""
    return f"1 - {1 - value:.1e}" if 0 < 1 - value < 1e-3 else f"{value:.4g}"


@dataclass(frozen=True)
class TermResult:
    """One term of the targets, under the optimised field.

    Attributes
    ----------
    label : str
    weight : float
    value : float
        Its part of J1, weight included. The values of all terms add up to J1.
    final : bool
        Whether it belongs to `final_target`.
    curve : array
        Its expectation value at each time; for a gate or a function, its integrand.
    reference, window : array or None
        The signal of `track`, and the weight of the window, at each time.
    angles : array or None
        The best angles of `follow_gate` with `up_to`.
    """

    label: str
    weight: float
    value: float
    final: bool
    curve: Array = field(repr=False)
    reference: Array | None = field(default=None, repr=False)
    window: Array | None = field(default=None, repr=False)
    extras: dict[str, Array] = field(default_factory=dict, repr=False)  # What else its kind shows.

    @property
    def angles(self) -> Array | None:
        """The best angles of a gate with `up_to`."""
        return self.extras.get("angles")


@dataclass(frozen=True)
class ConstraintResult:
    """One constraint, under the optimised field.

    Attributes
    ----------
    label : str
    value : float
        The worst of its values: that farthest outside its range, or nearest to a bound.
    met : bool
    at_least, at_most : float or None
    time : float or None
        When it has that value, unless it belongs to the whole run.
    curve : array
        Its value at each time; NaN outside its window.
    angles : array or None
        The best angles of `follow_gate` with `up_to`.
    """

    label: str
    value: float
    met: bool
    at_least: float | None
    at_most: float | None
    time: float | None
    curve: Array = field(repr=False)
    extras: dict[str, Array] = field(default_factory=dict, repr=False)  # What else its kinds show.

    @property
    def angles(self) -> Array | None:
        """The best angles of a gate with `up_to`."""
        return self.extras.get("angles")

    @property
    def miss(self) -> float:
        """By how much `value` is outside the range; below 0 if it is inside."""
        low = -np.inf if self.at_least is None else self.at_least
        return max(
            low - self.value, self.value - (np.inf if self.at_most is None else self.at_most)
        )


@dataclass(frozen=True)
class Record:
    times: Array
    controls: Array
    guess: Array
    J1: float
    J2: float
    terms: list[TermResult]
    history: History
    ending: Ending
    memo: dict[str, Array]
    stats: dict[str, Any]
    final_state: Any
    follows_ket: bool  # Whether the summary plot shows occupations.
    constraints: list[ConstraintResult] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # Of the controls.
    names: list[str | None] = field(default_factory=list)  # Their entries of args.
    weights: list[Array | None] = field(default_factory=list)  # Of their bases.
    args: Args = field(default_factory=dict)  # The parameters' values,
    guess_args: Args = field(default_factory=dict)  # and their guesses.
    step_error: float | None = None  # The estimated error of J1, with its sign.
    cutoff_error: float | None = None  # The same from truncated oscillators, if there are any.
    upper_bound: float | None = None  # The most that J1 can be, if that is known.
    trace: float = 1.0  # That of psi0.
    size: float = 0.0  # That of J1, beside which an error is large or small.
    warnings: list[str] | None = None  # Those of the checks after the run, once they are done.
    gave_up_arrays: bool = False  # Whether the functions must be called with single times.
    error: Exception | None = None  # What ended the run, if anything was raised.
    members: list["Record"] = field(default_factory=list)
    alone: "Record | None" = None  # If a member has common angles: the same with its own.
    remarks: list[str] = field(default_factory=list)  # Warnings that the run itself has given.

    @property
    def parts(self) -> list["Record"]:
        """The record of each problem as that stands, with which its checks compare."""
        return [member.alone or member for member in self.members or [self]]

    @property
    def figures(self) -> list[float]:
        return [self.J1, *(one.value for one in self.constraints)]

    def mean_terms(self) -> list[TermResult]:
        """Return the terms; of an ensemble, the weighted mean of each over the members with it."""
        if not self.members:
            return self.terms
        groups: dict[tuple[int, str], list[tuple[float, TermResult]]] = {}
        for weight, member in zip(self.stats["weights"], self.members, strict=True):
            for k, term in enumerate(member.terms if weight else []):
                groups.setdefault((k, term.label), []).append((weight, term))
        means = []
        for group in groups.values():
            weights, terms = zip(*group, strict=True)
            curve = np.average([term.curve for term in terms], axis=0, weights=weights)
            value = float(np.dot(weights, [term.value for term in terms]))
            means.append(replace(terms[0], curve=curve, value=value))
        return means

    def __getstate__(self) -> dict[str, Any]:
        """An exception that cannot be unpickled would break a whole pool of workers."""
        error = self.error if is_picklable(self.error) else RuntimeError(repr(self.error))
        return {**self.__dict__, "error": error}


def record_of(
    problems: list[DiscreteProblem],
    run: Run,
    stats: dict[str, Any],
    shares_angles: bool | None = None,
) -> Record:
    """Describe where a run stands. If `stats` has "weights", it is that of an ensemble."""
    point, history, guess, objective = (
        run.best,
        run.history,
        run.start.guess.field,
        run.landscape.objective,
    )
    limits, systems = problems[0].limits, [problem.system for problem in problems]
    fields, entries = limits.controls[: limits.fields], slices(s.dynamics.size for s in systems)
    common: Any = {
        "times": systems[0].times,
        "controls": point.field[: limits.fields],
        "guess": guess[: limits.fields],
        "labels": [control.label for control in fields],
        "names": [control.name for control in fields],
        "weights": list(point.weights[: limits.fields] or [None] * limits.fields),
        "args": limits.parameters(point.field),
        "guess_args": limits.parameters(guess),
        "history": history,
        "ending": run.ending,
        "memo": run.memo,
    }

    def member(k: int, targets: TargetSum, measured: Array) -> Record:
        layout, (backend, propagator) = (
            problems[k].layout,
            point.measurement.backends[k % len(point.measurement.backends)],
        )
        shares = targets.shares(measured)
        pairs = zip(targets.split(measured), shares.tolist(), strict=True)
        return Record(
            J1=float(shares.sum()),
            J2=problems[k].limits.penalty(point.field),
            terms=[_term_result(term, own, share) for (term, own), share in pairs],
            constraints=[
                _constraint_result(one, measured[:, own], systems[k].times)
                for one, own in targets.constrained
            ],
            stats={
                "backend": backend,
                "propagator": propagator,
                "run time": float(history.seconds[-1]),
                **stats,
            },
            final_state=layout.state(point.measurement.final[entries[k]]),
            follows_ket=targets.followed_ket is not None,
            upper_bound=targets.upper_bound
            if targets.terms and targets.upper_bound < np.inf
            else None,
            trace=layout.trace,
            size=targets.size(measured),
            **common,
        )

    # The run may have measured only at the last time.
    values = point.measurement.values
    measured: Iterable[Array] = [values[:, own] for own in objective.columns]
    if len(values) == 1:
        measured = measure_each(systems, point.field)
    own_targets = [problem.targets for problem in problems]
    angles, remarks = SharedAngles(own_targets, objective.weights), []
    if "weights" in stats and angles.families and shares_angles is not False:
        joined = np.hstack(measured := list(measured))
        remarks = [] if shares_angles else _on_own_angles(angles, joined)
    members = list(map(member, count(), own_targets, measured))
    if shares_angles:
        turned = map(member, count(), angles.objectives(joined), measured)
        members = [replace(one, alone=alone) for one, alone in zip(turned, members, strict=True)]
    whole = _of_ensemble(members, stats["weights"]) if "weights" in stats else members[0]
    return replace(whole, J1=point.J1, J2=point.J2, remarks=remarks)


def _of_ensemble(members: list[Record], weights: list[float]) -> Record:
    """Join the members' records: all their terms, and each constraint of its worst member."""
    terms = [
        replace(t, label=f"member {k}, {t.label}", weight=w * t.weight, value=w * t.value)
        for k, (w, member) in enumerate(zip(weights, members, strict=True))
        for t in member.terms
    ]
    worst: dict[tuple[int, str], ConstraintResult] = {}
    for k, one in (pair for member in members for pair in enumerate(member.constraints)):
        worst[k, one.label] = max(
            worst.get((k, one.label), one), one, key=lambda c: (not c.met, c.miss)
        )
    best: list[Any] = [member.upper_bound for member in members]
    return replace(
        members[0],
        upper_bound=None if None in best else float(np.dot(weights, best)),
        terms=terms,
        constraints=list(worst.values()),
        members=members,
        alone=None,
    )


def _on_own_angles(angles: SharedAngles, measured: Array) -> list[str]:
    """Warn of each gate that would do clearly worse with one set of angles for all members."""
    return [
        f"Each member has taken its own angles for up_to in {label!r}, with which the mean "
        f"fidelity is {number(own)}. With one set for all it would be {number(common)}. If one "
        "correction must serve them all, pass shared_angles=True, and otherwise False."
        for label, own, common in angles.fidelities(measured)
        if own - common > np.clip(1 - own, *_CLEARLY_WORSE)
    ]


def _term_result(term: Term, measured: Array, value: float) -> TermResult:
    shown = {key: np.array(item) for key, item in term.functional.show(measured).items()}
    curve, reference = shown.pop("curve"), shown.pop("reference", None)
    window = None if term.window is None else term.window.weights.copy()
    return TermResult(term.label, term.weight, value, term.final, curve, reference, window, shown)


def _constraint_result(one: Requirement, measured: Array, times: Array) -> ConstraintResult:
    values, curve = one.values(measured), np.full(len(times), np.nan)
    if one.final:  # Its course shows how it gets there.
        curve[:] = sum(t.weight * t.functional.integrand(own) for t, own in one.split(measured))
    (n, value), curve[one.points] = one.worst(values), values
    shown = {
        key: np.array(x)
        for t, own in one.split(measured)
        for key, x in t.functional.show(own).items()
    }
    return ConstraintResult(
        one.label,
        value,
        all(side.miss(values) <= side.tolerance for side in one.sides),
        at_least=one.low if one.low > -np.inf else None,
        at_most=one.high if one.high < np.inf else None,
        time=None if one.is_of_whole_run else float(times[n]),
        curve=curve,
        extras={key: shown[key] for key in _CONSTRAINTS_EXTRAS if key in shown},
    )
