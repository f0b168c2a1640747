"""The option ``accuracy``: how finely to cut the steps next, and when to stop."""

import math
from dataclasses import replace

from .._checks.refinement import order_of_error
from .._optimize import endings
from .._problem.discretise import DiscreteProblem
from .._results.record import Record
from .._utils import machine
from .options import Options

_MOST_PARTS = 16  # Into which one round cuts a step, since a large error is a rough guide.
_MOST_STEPS = 2e6
_BYTES_PER_VALUE = 100  # For a field or a measured value on one step, with copies and the check's.


def next_cut(
    record: Record, options: Options, problems: list[DiscreteProblem], iterations: int
) -> tuple[Record, int]:
    """Return the checked record, and into how many parts to cut each of its steps; 0 to stop.

    If it stops short of the accuracy, after a round of so many `iterations`, the record says why.
    """
    assert options.accuracy
    if record.step_error is None:
        return _stopped(record, options, "a function has no values between the points of tlist"), 0
    if (error := max(abs(record.step_error), record.constraint_error)) < options.accuracy:
        return record, 0
    order = order_of_error(record, abs(record.step_error))
    wanted = 1.15 * (error / options.accuracy) ** (1 / order)
    steps, allowed = len(record.times) - 1, machine.budget(options.max_memory)
    values = sum(
        len(one.limits.controls) + one.system.columns + _table_width(one) for one in problems
    )
    room = min(allowed / (_BYTES_PER_VALUE * values), _MOST_STEPS) // steps
    obstacles = {
        "the callback has stopped the run": record.ending.message == endings.BY_CALLBACK.message,
        "max_time has passed": options.seconds_left <= 0,
        "max_iter is used up": 0 < (options.max_iter or 0) <= iterations,
        "it is down to rounding": error < 1e-14 * steps**0.5 * record.size,
        f"finer steps would exceed max_memory, or {_MOST_STEPS:.0e} in number": room < 2,
    }
    if reason := next((text for text, is_there in obstacles.items() if is_there), ""):
        return _stopped(record, options, reason), 0
    return record, int(min(math.ceil(min(wanted, _MOST_PARTS)), room))


def _table_width(problem: DiscreteProblem) -> int:
    """Return how many numbers the samples of H and of the targets take for each step."""
    tables = [problem.H.table, *(probe.values for probe in problem.system.probes)]
    return sum(
        table.shape[-1] for table in tables if table is not None and table.ndim > 1 < len(table)
    )


def _stopped(record: Record, options: Options, reason: str) -> Record:
    found = (
        "not known"
        if record.step_error is None
        else f"{max(abs(record.step_error), record.constraint_error):.2g}"
    )
    text = (
        f"The accuracy {options.accuracy:g} was not reached: on {len(record.times) - 1} steps the "
        f"step error is {found}, and {reason}."
    )
    ending = endings.Ending(f"{text} On these steps: {record.ending.message}")
    return replace(record, ending=ending, warnings=[*(record.warnings or []), text])
