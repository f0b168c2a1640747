"""What a check is given, and what it gives back.

A check is a file with a function ``check(subject)`` that yields each `Finding`. Before a
run the subject is the `Prepared` problem, and after it the `Outcome`.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._propagation.model import Model
from .._results.record import Record
from .._results.trajectory import Trajectory
from .._utils import AccuracyWarning
from .._utils.arrays import Array


class Finding(NamedTuple):
    warning: str  # Its cause, its size and a remedy. Empty if there is only a figure to report.
    topic: str = ""  # Of the warnings on one topic, only the largest is shown.
    size: float = 0.0  # Compared within its topic. The step error is reported this way.
    unless: str = ""  # A topic whose warning would explain this one, and so replaces it.
    category: type[Warning] = AccuracyWarning  # Before a run it may be another.


class Outcome(NamedTuple):
    trajectory: Trajectory
    record: Record | None  # There is none for `propagate`.
    finer: Callable[[], Model | None] | None  # Samples finer steps; None if they are not wanted.
    finer_readings: Array | None = None  # Those on the finer steps, if they are known already.
