"""The lists of checks, and running them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from .._grid.operator import own_layers
from .._problem.prepare import Prepared
from .._results.record import Record
from .._utils import warn
from . import (
    as_matrices,
    coarse_spectrum,
    coarse_target,
    edges,
    gate_as_observable,
    growing_norm,
    lost_mask,
    mixed_target,
    potential_defaults,
    time_step,
    truncation,
    under_mask,
)
from .finding import Finding, Outcome

BEFORE = [
    potential_defaults,
    coarse_target,
    gate_as_observable,
    mixed_target,
    as_matrices,
    lost_mask,
    under_mask,
]
AFTER = [growing_norm, time_step, edges, truncation, coarse_spectrum]


@own_layers()
def checked(problem: Prepared) -> Prepared:
    """Warn of what speaks against a problem, and return it."""
    for module in BEFORE:
        for finding in module.check(problem):
            warn(finding.warning, finding.category)
    return problem


def diagnose(outcomes: Sequence[Outcome]) -> tuple[list[str], list[dict[str, float]]]:
    """Return the warnings, and for each outcome the size of its findings by topic."""
    found = [
        [one for module in AFTER for one in module.check(outcome)]
        for outcome in time_step.with_finer_readings(outcomes)
    ]
    worst: dict[str, Finding] = {}
    for one in chain(*found):
        key = one.topic or one.warning
        if one.warning and not (key in worst and abs(one.size) < abs(worst[key].size)):
            worst[key] = one
    sizes = [{one.topic: one.size for one in own} for own in found]
    return [one.warning for one in worst.values() if one.unless not in worst], sizes


def diagnosed(whole: Record, outcomes: Sequence[Outcome]) -> Record:
    """Return the record of a run or an ensemble with its warnings and its errors."""
    warnings, sizes = diagnose(outcomes)
    errors: list[dict[str, Any]] = [
        {key: own.get(key) for key in (time_step.TOPIC, truncation.TOPIC)} for own in sizes
    ]
    members = [replace(one, **own) for one, own in zip(whole.members, errors, strict=False)]
    means: dict[str, Any] = {}
    for key in errors[0]:
        column = np.array([own[key] for own in errors], object)
        means[key] = None if None in column else float(column @ whole.stats.get("weights", [1]))
    return replace(whole, members=members, warnings=whole.remarks + warnings, **means)
