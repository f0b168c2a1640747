"""Where a run begins: at a guess, or at the end of an earlier run."""

import os
from collections.abc import Sequence

import numpy as np

from .._base import PathLike, SignalLike, describe, validate
from .._methods.run import Start
from .._stages.prepare import Prepared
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
    if field.shape != (limits.fields, len(tlist) - 1) or abs(times - tlist).max() > 1e-9 * np.ptp(
        tlist
    ):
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
    rows = limits.rows(field, args)
    pulse = limits.project(rows, (*record.weights, *[None] * (len(rows) - len(field))))
    if (
        limits.penalty(pulse.field) < -100 * problem.discrete.sampled.objective.scale
    ):  # A new shape?
        tapered = [c.taper(row) for c, row in zip(limits.controls, pulse.field, strict=True)]
        pulse = limits.project(np.array(tapered), pulse.weights)
    same = np.array_equal(pulse.field, record.controls)
    return Start(pulse, record.history, record.memo if same else {}, statement.guess.is_default)
