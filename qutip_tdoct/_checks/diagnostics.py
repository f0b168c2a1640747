"""The lists of checks, and running them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from .._base import warn
from .._grid.operator import own_layers
from .._results.record import Record
from .._stages.prepare import Prepared
from . import (
    as_matrices,
    coarse_target,
    edges,
    gate_as_observable,
    lost_mask,
    time_step,
    truncation,
    under_mask,
)
from .finding import Finding, Outcome

BEFORE = [coarse_target, gate_as_observable, as_matrices, lost_mask, under_mask]
AFTER = [edges, truncation, time_step]


@own_layers()
def checked(problem: Prepared) -> Prepared:
    """Warn of what speaks against a problem, and return it."""
    for module in BEFORE:
        for finding in module.check(problem):
            warn(finding.warning, finding.category)
    return problem


def diagnose(outcomes: Sequence[Outcome]) -> tuple[list[str], list[dict[str, float]]]:
    """Return the warnings, and for each outcome the size of its findings by topic."""
    found = [[one for module in AFTER for one in module.check(outcome)] for outcome in outcomes]
    worst: dict[str, Finding] = {}
    for one in chain(*found):
        key = one.topic or one.warning
        if one.warning and not (key in worst and abs(one.size) < abs(worst[key].size)):
            worst[key] = one
    sizes = [{one.topic: one.size for one in own} for own in found]
    return [one.warning for one in worst.values()], sizes


def diagnosed(whole: Record, outcomes: Sequence[Outcome]) -> Record:
    """Return the record of a run or an ensemble with its warnings and its step error."""
    warnings, sizes = diagnose(outcomes)
    errors = np.array([own.get(time_step.TOPIC) for own in sizes], object)
    return replace(
        whole,
        step_error=None if None in errors else float(errors @ whole.stats.get("weights", [1])),
        members=[replace(one, step_error=e) for one, e in zip(whole.members, errors, strict=False)],
        warnings=warnings,
    )
