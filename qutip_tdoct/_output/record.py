"""The figures of a run: plain data, which a file can hold."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

from .._backends import choice
from .._base.arrays import Array
from .._core.landscape import Point
from .._lowering.statement import Discrete
from .._methods.endings import Ending
from .._methods.run import History, Outcome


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
        Its expectation value at each time.
    reference, window : array or None
        The signal of `track`, and the weight of the window, at each time.
    """

    label: str
    weight: float
    value: float
    final: bool
    curve: Array = field(repr=False)
    reference: Array | None = field(default=None, repr=False)
    window: Array | None = field(default=None, repr=False)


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
    step_error: float | None = None  # The estimated error of J1, with its sign.
    members: list["Record"] = field(default_factory=list)


def record(
    discrete: Discrete, point: Point, outcome: Outcome, guess: Array, stats: dict[str, Any]
) -> Record:
    """Describe one problem at `point`, which is that of `outcome` or a member of it."""
    model = discrete.model
    shares = model.objective.shares(point.readings)
    terms = [
        TermResult(
            t.label,
            t.weight,
            float(share),
            t.final,
            t.curve(point.readings),
            copy(t.reference),
            copy(t.window),
        )
        for t, share in zip(model.objective.terms, shares, strict=True)
    ]
    backend, propagator, _ = choice.choose(model.dynamics)
    history = outcome.history
    return Record(
        times=model.times,
        controls=point.field,
        guess=guess,
        J1=point.J1,
        J2=point.J2,
        terms=terms,
        history=history,
        ending=outcome.ending,
        memo=outcome.memo,
        stats={
            "backend": backend,
            "propagator": propagator,
            "run time": float(history.seconds[-1]),
            **stats,
        },
        final_state=discrete.layout.state(point.final),
        follows_ket=any(
            target.zero.isket and not term.final
            for target, term in zip(discrete.targets, terms, strict=True)
        ),
    )
