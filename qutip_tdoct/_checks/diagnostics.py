"""Runs the checks after a run, and gathers what they find for all members of an ensemble."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from .._results.record import Record
from .._results.trajectory import Trajectory
from . import CUTOFF_ERROR, STEP_ERROR, Finding, Outcome, evolution, refinement

_CHECKS = [
    evolution.growing_norm,
    refinement.time_step,
    evolution.grid_edges,
    refinement.cutoff,
    evolution.targets_own_warnings,
]


def diagnose(outcomes: Sequence[Outcome]) -> tuple[list[str], list[dict[str, float]]]:
    """Return the warnings, and for each outcome the size of its findings by topic."""
    found = [
        [one for check in _CHECKS for one in check(outcome)]
        for outcome in refinement.with_shared_sweeps(outcomes)
    ]
    worst: dict[str, Finding] = {}
    for one in chain(*found):
        key = one.topic or one.warning
        if one.warning and not (key in worst and abs(one.size) < abs(worst[key].size)):
            worst[key] = one
    sizes = [{one.topic: one.size for one in own} for own in found]
    return [one.warning for one in worst.values() if one.unless not in worst], sizes


def diagnosed(whole: Record, trajectories: Sequence[Trajectory], refines: bool) -> Record:
    """Return the record of a run or an ensemble with its warnings and its errors."""
    pairs = zip(trajectories, whole.parts, strict=True)
    warnings, sizes = diagnose([Outcome(*pair, refines) for pair in pairs])
    errors: list[dict[str, Any]] = [
        {key: own.get(key) for key in (STEP_ERROR, CUTOFF_ERROR)} for own in sizes
    ]
    members = [replace(one, **own) for one, own in zip(whole.members, errors, strict=False)]
    means: dict[str, Any] = {}
    for key in errors[0]:
        column = np.array([own[key] for own in errors], object)
        means[key] = None if None in column else float(column @ whole.stats.get("weights", [1]))
    return replace(whole, members=members, warnings=whole.remarks + warnings, **means)
