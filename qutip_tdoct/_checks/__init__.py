"""Checks that warn when a problem or a result is not what it seems.

A check is a function that yields each `Finding`. Before a run it gets the `DiscreteProblem`, and is
listed in `problem.checked`. After a run it gets the `Outcome`, and is listed in `diagnostics`.
"""

from typing import Any, NamedTuple

from .._controls.playback import Waveform
from .._results.record import Record
from .._results.trajectory import Trajectory
from .._utils import AccuracyWarning

# The topics whose sizes are reported, as the result's attributes of these names.
STEP_ERROR, CUTOFF_ERROR, CONSTRAINT_ERROR = "step_error", "cutoff_error", "constraint_error"
GRID_ERROR, GRID_NOTE = "grid_error", "grid_note"


class Finding(NamedTuple):
    """What a check has found."""

    warning: str  # Its cause, its size and a remedy. Empty if there is only a figure to report.
    topic: str = ""  # Of the warnings on one topic, only the largest is shown.
    size: Any = 0.0  # Compared within its topic. That of `GRID_NOTE` is a text.
    unless: str = ""  # A topic whose warning would explain this one, and so replaces it.
    unless_from: float = 0.0  # The size from which on that topic's warning does so.
    joins: str = ""  # A topic whose warning has the same cause, so that the two make one.
    category: type[Warning] = AccuracyWarning  # Before a run it may be another.


class Outcome(NamedTuple):
    """One problem under the field that a run has found."""

    trajectory: Trajectory
    record: Record | None  # There is none for `propagate`.
    refines: bool = True  # Whether the checks may sweep finer models.
    max_memory: float | None = None  # The option of that name.
    on_finer_steps: Any = None  # Its `Comparison` with those, if an ensemble has found that.

    @property
    def waveforms(self) -> list[Waveform]:
        """What the generator plays for each field; nothing for `propagate`."""
        return self.record.waveforms if self.record else []
