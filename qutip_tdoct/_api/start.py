"""Where a run begins: at a guess, or at the end of an earlier run."""

import os
from collections.abc import Sequence

import numpy as np

from .._base import checks
from .._base.aliases import PathLike, SignalLike
from .._lowering.statement import Statement
from .._methods.run import Start
from .._output.result import Result, load


def start_of(
    statement: Statement,
    earlier: Result | PathLike | None = None,
    guess: SignalLike | Sequence[SignalLike] | None = None,
) -> Start:
    if earlier is None:
        if guess is None:
            return Start(statement.guess, is_default=statement.has_default_guess)
        return Start(statement.other_guess(guess))
    if isinstance(earlier, str | bytes | os.PathLike):
        earlier = load(earlier)
    if not isinstance(earlier, Result):
        raise TypeError(
            "continue_from must be an earlier result or the path of one, but is "
            f"{checks.describe(earlier)}."
        )
    field = checks.array(earlier.optimized_controls, "The field of continue_from")
    times, tlist = np.array(earlier.times), statement.tlist
    if field.shape != statement.guess.shape or abs(times - tlist).max() > 1e-9 * np.ptp(tlist):
        raise ValueError(
            f"continue_from must have the same tlist and controls, here {len(tlist)} times "
            f"from {tlist[0]:g} to {tlist[-1]:g} and {len(statement.guess)} control(s), but "
            f"has {len(times)} from {times[0]:g} to {times[-1]:g} and {len(field)}. To "
            "start from it on other times, interpolate its field and pass that as guess."
        )
    model, record = statement.discrete.model, earlier._record
    field = model.limits.project(field)
    if model.limits.penalty(field) < -100 * model.objective.scale:  # A shape may be new.
        field = statement.other_guess(field)
    same = np.array_equal(field, record.controls)
    return Start(field, record.history, record.memo if same else {}, statement.has_default_guess)
