"""The figures of a run: plain data, which a file can hold."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._optimize.endings import Ending
from .._optimize.run import History, Snapshot
from .._problem.lower import Discrete
from .._propagation.landscape import Point
from .._targets.requirement import Requirement
from .._targets.term import Term
from .._utils import Args, Array
from .._utils.pickling import is_picklable

_CONSTRAINTS_EXTRAS = "angles", "gate", "frequencies", "filter", "spectrum", "between"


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
    ceiling: float | None = None  # The most that J1 can be, if that is known.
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
    discrete: Discrete, point: Point, snapshot: Snapshot, guess: Array, stats: dict[str, Any]
) -> Record:
    """Describe one problem at `point`, which is that of `snapshot` or a member of it."""
    model, objective, limits = discrete.model, discrete.sampled.objective, discrete.model.limits
    parts = zip(objective.split(point.readings), objective.shares(point.readings), strict=True)
    terms = [_term_result(term, own, float(share)) for (term, own), share in parts]
    backend, propagator = map(str, point.backends[0])
    history = snapshot.history
    return Record(
        times=model.times,
        controls=point.field[: limits.fields],
        guess=guess[: limits.fields],
        labels=[control.label for control in limits.controls[: limits.fields]],
        names=[control.name for control in limits.controls[: limits.fields]],
        weights=list(point.weights[: limits.fields] or [None] * limits.fields),
        args=limits.parameters(point.field),
        guess_args=limits.parameters(guess),
        J1=point.J1,
        J2=point.J2,
        terms=terms,
        constraints=[
            _constraint_result(one, point.readings[:, own], model.times)
            for one, own in objective.constrained
        ],
        history=history,
        ending=snapshot.ending,
        memo=snapshot.memo,
        stats={
            "backend": backend,
            "propagator": propagator,
            "run time": float(history.seconds[-1]),
            **stats,
        },
        final_state=discrete.layout.state(point.final),
        follows_ket=discrete.sampled.objective.followed_ket is not None,
        ceiling=objective.ceiling if terms and np.isfinite(objective.ceiling) else None,
        trace=discrete.layout.trace,
        size=objective.size(point.readings),
    )


def _term_result(term: Term, readings: Array, value: float) -> TermResult:
    shown = {key: np.array(item) for key, item in term.kind.show(readings).items()}
    curve, reference = shown.pop("curve"), shown.pop("reference", None)
    window = None if term.window is None else term.window.copy()
    return TermResult(term.label, term.weight, value, term.final, curve, reference, window, shown)


def _constraint_result(one: Requirement, readings: Array, times: Array) -> ConstraintResult:
    values, curve = one.values(readings), np.full(len(times), np.nan)
    if one.final:  # Its course shows how it gets there.
        curve[:] = sum(t.weight * t.kind.integrand(own) for t, own in one.split(readings))
    (n, value), curve[one.points] = one.worst(values), values
    shown = {
        key: np.array(x) for t, own in one.split(readings) for key, x in t.kind.show(own).items()
    }
    return ConstraintResult(
        one.label,
        value,
        all(side.miss(values) <= side.tolerance for side in one.inequalities),
        at_least=one.low if one.low > -np.inf else None,
        at_most=one.high if one.high < np.inf else None,
        time=None if one.is_of_whole_run else float(times[n]),
        curve=curve,
        extras={key: shown[key] for key in _CONSTRAINTS_EXTRAS if key in shown},
    )
