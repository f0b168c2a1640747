"""Where a run begins: at a guess, or at the end of an earlier run."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._controls.channel import Channel
from .._controls.limits import default_labels
from .._optimize.run import Start
from .._problem.prepare import Prepared
from .._results.record import Record
from .._utils import PathLike, SignalLike, describe, validate
from .result import Result, load


def start_of(
    problem: Prepared,
    earlier: Result | PathLike | None = None,
    guess: SignalLike | Sequence[SignalLike] | None = None,
) -> Start:
    statement = problem.statement
    if earlier is None:
        if guess is None:
            return Start(statement.first, is_default=statement.guess.is_default)
        return Start(statement.other_guess(guess))
    if isinstance(earlier, str | bytes | os.PathLike):
        earlier = load(earlier)
    if not isinstance(earlier, Result):
        raise TypeError(
            "continue_from must be an earlier result or the path of one, but is "
            f"{describe(earlier)}."
        )
    field = validate.array(earlier.optimized_controls, "The field of continue_from")
    times, tlist = np.array(earlier.times), statement.tlist
    limits, record = statement.limits, earlier._record
    shape = limits.fields, len(tlist) - 1
    if field.shape != shape or abs(times - tlist).max() > 1e-9 * np.ptp(tlist):
        raise ValueError(
            f"continue_from must have the same tlist and controls, here {len(tlist)} times "
            f"from {tlist[0]:g} to {tlist[-1]:g} and {limits.fields} control(s), but "
            f"has {len(times)} from {times[0]:g} to {times[-1]:g} and {len(field)}. To "
            "start from it on other times, interpolate its field and pass that as guess."
        )
    args = limits.parameters(statement.first.field)  # A parameter may be new.
    for name, value in earlier.optimized_args.items():
        if name not in args or np.shape(value) != np.shape(args[name]):
            raise ValueError(
                f"continue_from has the parameter {name!r} of shape {np.shape(value)}, which "
                "controls must have too. To fix its value, give it equal bounds."
            )
        args[name] = value
    order = _matching_rows(limits.controls[: limits.fields], record)
    rows, weights = limits.rows(field[order], args), [record.weights[k] for k in order]
    pulse = limits.project(rows, (*weights, *[None] * (len(rows) - len(field))))
    # Under a new shape the old field's penalty may be astronomical.
    if limits.penalty(pulse.field) < -100 * problem.discrete.model.objective.scale:
        tapered = [c.taper(row) for c, row in zip(limits.controls, pulse.field, strict=True)]
        pulse = limits.project(np.array(tapered), pulse.weights)
    same = np.array_equal(pulse.field, record.controls)
    return Start(pulse, record.history, record.memo if same else {}, statement.guess.is_default)


def _matching_rows(channels: list[Channel], record: Record) -> list[int]:
    """Return the earlier row of each field: that with its name or its label, or else the next."""
    plain, order = default_labels(len(channels)), list[Any]([None] * len(channels))
    names = record.names or record.labels  # Old files have only labels, whose default is the name.
    for earlier, keys in (
        (names, [c.name for c in channels]),
        (record.labels, [c.label for c in channels]),
    ):
        for j, key in enumerate(keys):
            if order[j] is None and key and key not in plain and earlier.count(key) == 1:
                order[j] = None if earlier.index(key) in order else earlier.index(key)
    rest = iter(k for k in range(len(channels)) if k not in order)
    return [next(rest) if k is None else k for k in order]
