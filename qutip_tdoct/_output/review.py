"""What a finished run checks about itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._core.model import Model
from . import edges, step_error, truncation
from .record import Record
from .trajectory import Trajectory


def review(
    whole: Record, trajectories: Sequence[Trajectory], finer: Callable[[int], Model | None] | None
) -> Record:
    """Return the record with its step error, and with what speaks against the run.

    ``finer(k)`` is problem k on finer steps; None leaves the step unchecked.
    """
    doubts, parts, worst = [], list(whole.members or [whole]), 0.0
    step_doubts: list[str] = []
    for k, trajectory in enumerate(trajectories):
        discrete = trajectory.discrete
        doubts += edges.doubts(trajectory) + truncation.doubts(trajectory)
        if finer is not None:
            error = 0.0 if discrete.has_exact_steps else step_error.estimate(finer(k), parts[k])
            parts[k] = replace(parts[k], step_error=error)
            if error and step_error.misleads(discrete.model, parts[k]) and not abs(error) < worst:
                step_doubts, worst = [step_error.doubt(discrete.model, parts[k])], abs(error)
    errors = np.array([part.step_error for part in parts], object)
    return replace(
        whole,
        step_error=None if None in errors else float(errors @ whole.stats.get("weights", [1])),
        members=parts if whole.members else [],
        doubts=list(dict.fromkeys(doubts + step_doubts)),
    )
