"""The figures of a run as plain data, which a worker can return and a file can hold."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import count, repeat
from typing import Any

import numpy as np

from .._controls.playback import Waveform
from .._optimize.endings import Ending
from .._optimize.run import History, Run
from .._problem.discretise import DiscreteProblem
from .._propagation.stack import measure_each
from .._targets.constraint import Requirement
from .._targets.functional import EXPECTATION, POPULATION, Term
from .._targets.shared_angles import SharedAngles
from .._targets.target_sum import TargetSum
from .._utils import Args, Array, slices
from .._utils.functions import is_picklable

_CLEARLY_WORSE = 1e-4, 1e-2  # A loss of fidelity counts from the infidelity on, within this range.
FIDELITY = "fidelity"


def correction(value: float, error: float, best: float = 1.0) -> float:
    """Return what to take off a figure, so that it has no more nines than its `error` supports.

    That is the error, if the figure is within 10 % of its `best` value and the error is over a
    tenth of that gap. Otherwise it is 0.
    """
    return min(error, abs(value)) if abs(best - value) < min(10 * error, abs(best) / 10) else 0.0


def number(value: float, error: float = 0.0, digits: int = 4, best: float = 1.0) -> str:
    """Return a figure as text; after any `correction`, with "about" before it.

    A value that the `digits` would round to 1 is written as ``1 - x``.
    """
    if lost := correction(value, error, best):
        return f"about {number(value - lost, 0, digits)}"
    return f"1 - {1 - value:.1e}" if 0 < 1 - value < 10 ** (1 - digits) else f"{value:.{digits}g}"


@dataclass(frozen=True, kw_only=True)
class CurveResult:
    """What the results of terms and of constraints have in common.

    Attributes
    ----------
    label : str
    value : float
    curve : array of shape (times,)
    quantity : str
        What the curve is, such as "fidelity".
    angles : array or None
        The best angles of `follow_gate` with `up_to`.
    extras : dict
        Further arrays by name, such as a sensitivity's "frequencies" and "filter". A plot of the
        result draws those that it knows.
    """

    label: str
    value: float
    curve: Array = field(repr=False)
    quantity: str = field(default="value", repr=False)
    extras: dict[str, Array] = field(default_factory=dict, repr=False)

    @property
    def angles(self) -> Array | None:
        return self.extras.get("angles")


@dataclass(frozen=True, kw_only=True)
class TermResult(CurveResult):
    """One term of the targets, under the optimised field.

    Attributes
    ----------
    value : float
        Its part of J1, weight included. The values of all terms add up to J1.
    curve : array
        Its expectation value at each time; for a gate or a function, its integrand.
    weight : float
    final : bool
        Whether it belongs to `final_target`.
    reference, window : array or None
        The signal of `track`, and the weight of the window, at each time.
    summary : str
        The format string of its `TargetFunctional`.
    """

    weight: float
    final: bool
    reference: Array | None = field(default=None, repr=False)
    window: Array | None = field(default=None, repr=False)
    summary: str = field(default="", repr=False)


@dataclass(frozen=True, kw_only=True)
class ConstraintResult(CurveResult):
    """One constraint, under the optimised field.

    Attributes
    ----------
    value : float
        The worst of its values: that farthest outside its range, or nearest to a bound.
    curve : array
        Its value at each time; NaN outside its window.
    met : bool
    at_least, at_most : float or None
    time : float or None
        When it has that value, unless it belongs to the whole run. It may be an edge of its
        window, between two points of tlist.
    worst_ket : float or None
        If the constraint holds for the mean over several kets of psi0, the worst value that any
        one of them has. It may lie outside the range even though the constraint is met.
    """

    met: bool
    at_least: float | None
    at_most: float | None
    time: float | None
    worst_ket: float | None = None

    @property
    def miss(self) -> float:
        """By how much `value` is outside the range; below 0 if it is inside."""
        low = -np.inf if self.at_least is None else self.at_least
        high = np.inf if self.at_most is None else self.at_most
        return max(low - self.value, self.value - high)


@dataclass(frozen=True)
class Record:
    """All that a run has found, for a single problem, an ensemble or one of its members.

    Attributes
    ----------
    times : array of shape (times,)
    controls, guess : arrays of shape (fields, intervals)
        The optimised fields, and those from which the run began, as the system sees them.
    waveforms
        Each field as its generator plays it, and at any time.
    labels, names, weights
        For each field: its label; its name in ``args``, or None; the weights of its basis, or None.
    args, guess_args
        The optimised value and the guess of each parameter, by its name.
    J1, J2, terms, constraints, final_state
        As in `Result`, under the optimised field.
    stats
        As in `Result`. An ensemble's has the members' "weights".
    follows_ket
        Whether a running target asks for a ket, so that the overview plot shows occupations.
    upper_bound
        The most that J1 can be, or None if that is not known.
    size
        The magnitude of J1 in this run, by which the checks judge an error.
    trace
        The trace of psi0: 1, or 0 for a traceless operator.
    step_error, cutoff_error
        The errors of J1, with their signs, from the time step and from the cut-off of oscillators.
        Each is None unless a check has estimated it.
    grid_error, grid_note
        The same from a grid's spacing, and in words what of that could not be checked.
    constraint_error
        The most by which finer steps miss a constraint that is met.
    remarks
        Warnings that came up while this record was made.
    warnings
        The `remarks` and the warnings of the checks. It is None until the checks have run.
    members
        The record of each member of an ensemble. The fields and the history are the same in all.
    alone
        For a member whose gates have the ensemble's common angles, its record with its own angles.
    """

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
    follows_ket: bool
    constraints: list[ConstraintResult] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    names: list[str | None] = field(default_factory=list)
    weights: list[Array | None] = field(default_factory=list)
    waveforms: list[Waveform] = field(default_factory=list)
    args: Args = field(default_factory=dict)
    guess_args: Args = field(default_factory=dict)
    step_error: float | None = None
    cutoff_error: float | None = None
    grid_error: float | None = None
    grid_note: str = ""
    constraint_error: float = 0.0
    upper_bound: float | None = None
    trace: float = 1.0
    size: float = 0.0
    warnings: list[str] | None = None
    gave_up_arrays: bool = False  # Whether the functions must be called with single times.
    error: Exception | None = None  # What ended the run, if anything was raised.
    members: list["Record"] = field(default_factory=list)
    alone: "Record | None" = None
    remarks: list[str] = field(default_factory=list)

    @property
    def parts(self) -> list["Record"]:
        """The record of each problem by itself, with which that problem's checks compare."""
        return [member.alone or member for member in self.members or [self]]

    @property
    def terms_and_constraints(self) -> list[Any]:
        """The results of the terms and then of the constraints, as files number them."""
        return [*self.terms, *self.constraints]

    def having(self, key: str) -> dict[int, Any]:
        """Return those of `terms_and_constraints` with this key in their `extras`, by their index.

        For an ensemble they are the first member's, whose states the result shows.
        """
        results = (self.members or [self])[0].terms_and_constraints
        return {k: one for k, one in enumerate(results) if key in one.extras}

    @property
    def error_of_J1(self) -> float:
        """The sum of the errors that the checks have estimated."""
        return abs(self.step_error or 0) + abs(self.cutoff_error or 0) + abs(self.grid_error or 0)

    @property
    def figures(self) -> list[float]:
        """J1, and then the worst value of each constraint."""
        return [self.J1, *(one.value for one in self.constraints)]

    def mean_terms(self) -> list[TermResult]:
        """Return the terms; for an ensemble, each one's weighted mean over the members with it."""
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
    point, guess, objective = run.best, run.start.guess.field, run.landscape.objective
    limits, systems = problems[0].limits, [problem.system for problem in problems]
    fields, entries = limits.controls[: limits.fields], slices(s.dynamics.size for s in systems)
    common: Any = {
        "times": systems[0].times,
        "controls": point.measurement.field[: limits.fields],
        "waveforms": [
            control.waveform(row, weights, systems[0].times)
            for control, row, weights in zip(
                fields, point.field, point.weights or repeat(None), strict=False
            )
        ],
        "guess": limits.played(guess)[: limits.fields],
        "labels": [control.label for control in fields],
        "names": [control.name for control in fields],
        "weights": list(point.weights[: limits.fields] or [None] * limits.fields),
        "args": limits.parameters(point.field),
        "guess_args": limits.parameters(guess),
        "history": run.history,
        "ending": run.ending,
        "memo": run.memo,
    }

    def member(k: int, targets: TargetSum, measured: Array) -> Record:
        """Return the record of the problem with the index `k`, from its own measured values."""
        layout, backends = problems[k].layout, point.measurement.backends
        backend, propagator = backends[k % len(backends)]
        shares = targets.shares(measured)
        pairs = zip(targets.split(measured), shares.tolist(), strict=True)
        return Record(
            J1=float(shares.sum()),
            J2=problems[k].limits.penalty(point.field),
            terms=[_term_result(term, own, share) for (term, own), share in pairs],
            constraints=[
                _constraint_result(one, measured[:, own], systems[k].times, layout.states)
                for one, own in targets.constrained
            ],
            stats={
                "backend": backend,
                "propagator": propagator,
                "run time": float(run.history.seconds[-1]),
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
        measured = measure_each(systems, point.measurement.field)
    own_targets = [problem.targets for problem in problems]
    angles, remarks = SharedAngles(own_targets, objective.weights), []
    if "weights" in stats and angles.families and shares_angles is not False:
        measured = list(measured)
        joined = np.hstack(measured)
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
    alike: dict[tuple[int, str], list[ConstraintResult]] = {}
    for k, one in (pair for member in members for pair in enumerate(member.constraints)):
        alike.setdefault((k, one.label), []).append(one)
    best: list[Any] = [member.upper_bound for member in members]
    return replace(
        members[0],
        upper_bound=None if None in best else float(np.dot(weights, best)),
        terms=terms,
        constraints=[max(own, key=lambda c: (not c.met, c.miss)) for own in alike.values()],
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


def _quantity(term: Term, is_wanted: bool) -> str:
    """Return what a term's curve is. A population that `is_wanted`, not avoided, is a fidelity."""
    quantity = term.functional.quantity
    return FIDELITY if quantity == POPULATION and is_wanted else quantity


def _term_result(term: Term, measured: Array, value: float) -> TermResult:
    """Return the result of a term, from its own columns and its part `value` of J1."""
    shown = {key: np.array(item) for key, item in term.functional.show(measured).items()}
    return TermResult(
        label=term.label,
        weight=term.weight,
        value=value,
        final=term.final,
        quantity=_quantity(term, term.weight > 0),
        curve=shown.pop("curve"),
        reference=shown.pop("reference", None),
        window=None if term.window is None else term.window.weights.copy(),
        extras=shown,
        summary=term.functional.summary,
    )


def _constraint_result(
    one: Requirement, measured: Array, times: Array, kets: int
) -> ConstraintResult:
    """Return the result of a constraint, from its own columns of the measured values.

    `kets` is the number of states in psi0.
    """
    values, curve = one.values(measured), np.full(len(times), np.nan)
    time, value = one.worst(values)
    if one.final:  # Its course shows how it gets there.
        curve[:] = sum(t.weight * t.functional.integrand(own) for t, own in one.split(measured))
    curve[one.points] = values[: len(one.points)]
    extras = {
        key: np.array(item)
        for term, own in one.split(measured)
        if not term.functional.extras_need_curve
        for key, item in term.functional.show(own).items()
        if key != "curve"
    }
    averaged = [
        columns[:kets]
        for term, columns in one.split(np.arange(measured.shape[1]))
        if term.functional.quantity in (POPULATION, EXPECTATION) and kets > 1
    ]
    # The value is the term's quantity unless it is a sum, a multiple, or a function of that.
    first = one.terms[0]
    is_function = first.functional.quantity == EXPECTATION and not first.functional.ket_or_operator
    is_plain = [term.weight for term in one.terms] == [1] and not is_function
    return ConstraintResult(
        label=one.label,
        value=value,
        met=one.is_met(values),
        at_least=one.low if one.low > -np.inf else None,
        at_most=one.high if one.high < np.inf else None,
        time=None if one.is_of_whole_run else time,
        worst_ket=_worst_ket(one, measured, np.array(averaged)) if averaged else None,
        curve=curve,
        quantity=_quantity(first, one.high == np.inf) if is_plain else "value",
        extras=extras,
    )


def _worst_ket(one: Requirement, measured: Array, columns: Array) -> float:
    """Return the worst value that a constraint on a mean over kets has for any single ket.

    `columns`, of shape (terms, kets), are where its averaged terms measure each ket. With one ket's
    values in all of them, the mean is that ket's own value.
    """
    alone, values = measured.copy(), []
    for own in columns.T:
        alone[:, columns] = measured[:, own, None]
        values.append(one.worst(one.values(alone))[1])
    return max(values, key=lambda value: max(one.low - value, value - one.high))
