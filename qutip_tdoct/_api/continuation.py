"""Where a run starts: at a guess, or at the end of an earlier run, also one on other times."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._controls.control_row import ControlRow
from .._controls.limits import default_labels
from .._optimize.run import Start
from .._problem.discretise import DiscreteProblem
from .._results.record import Record
from .._utils import PathLike, SignalLike, describe, validate
from .result import Result, load


def start_of(
    problem: DiscreteProblem,
    earlier: Result | PathLike | None = None,
    guess: SignalLike | Sequence[SignalLike] | None = None,
) -> Start:
    """Return the start for a call's `continue_from`, or else for its `guess` or the problem's."""
    statement = problem.statement
    if earlier is None:
        if guess is None:
            return Start(statement.first, statement.guess.is_default)
        return Start(statement.other_guess(guess))
    if isinstance(earlier, str | bytes | os.PathLike):
        earlier = load(earlier)
    if not isinstance(earlier, Result):
        raise TypeError(
            "continue_from must be an earlier result or the path of one, but is "
            f"{describe(earlier)}."
        )
    field = validate.array(earlier.optimized_controls, "The field of continue_from")
    return continued(problem, replace(earlier._record, controls=field, args=earlier.optimized_args))


def continued(problem: DiscreteProblem, record: Record) -> Start:
    """Return the start at the end of an earlier run. On other times, its pulse is stretched."""
    statement, tlist, limits = problem.statement, problem.statement.tlist, problem.limits
    if len(record.controls) != limits.fields:
        raise ValueError(
            f"continue_from must have the same controls, here {limits.fields} field(s), but has "
            f"{len(record.controls)}."
        )
    args = limits.parameters(statement.first.field)  # A parameter may be new.
    for name, value in record.args.items():
        if name not in args or np.shape(value) != np.shape(args[name]):
            raise ValueError(
                f"continue_from has the parameter {name!r} of shape {np.shape(value)}, which "
                "controls must have too. To fix its value, give it equal bounds."
            )
        args[name] = value
    has_same_times = len(record.times) == len(tlist) and abs(
        record.times - tlist
    ).max() <= 1e-9 * np.ptp(tlist)
    times = record.times[0] + (tlist - tlist[0]) * (np.ptp(record.times) / np.ptp(tlist))
    fields = np.empty((limits.fields, len(limits.dt)))
    weights: list[Any] = [None] * len(limits.controls)
    for j, k in enumerate(_matching_rows(limits.controls[: limits.fields], record)):
        control, waveform, weights[j] = limits.controls[j], record.waveforms[k], record.weights[k]
        if control.line and waveform.line:  # It is the samples that go on, and not what arrives.
            fields[j] = replace(waveform, line=None).on_steps(times)
        elif has_same_times:
            fields[j] = record.controls[k]
        else:
            fields[j] = waveform.on_steps(times)
        if (
            not has_same_times
            and control.basis is not None
            and np.shape(weights[j]) == (len(control.basis),)
        ):
            fields[j] = control.held(control.field(weights[j]))
    pulse = limits.project(rows := limits.rows(fields, args), tuple(weights))
    # Under a new shape the old field's penalty may be astronomical.
    if limits.penalty(pulse.field) < -100 * problem.targets.scale:
        pairs = zip(limits.controls, pulse.field, strict=True)
        tapered = [c.held(c.taper(c.samples(row))) for c, row in pairs]
        pulse = limits.project(np.array(tapered), pulse.weights)
    if not has_same_times:
        return Start(pulse, statement.guess.is_default)
    same = np.allclose(pulse.field, rows, 1e-12, 1e-12 * abs(rows).max(axis=1, keepdims=True))
    return Start(pulse, statement.guess.is_default, record.history, record.memo if same else None)


def _matching_rows(channels: list[ControlRow], record: Record) -> list[int]:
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
