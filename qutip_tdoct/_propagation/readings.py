"""The readings of many problems under one field, by sweeps that store nothing."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._utils import Array
from .alike import in_groups
from .model import Model
from .propagator import readings_under
from .stack import stack

_BATCH_BYTES = 8e6


def each_ones_readings(
    models: list[Model], field: Array, moving: bool = True, first: int = 0
) -> Iterator[Array]:
    """Yield them in order, from the point `first` on. Problems that are alike share a sweep."""
    each = 16 * (field.shape[1] + 1 - first) * max(model.columns for model in models)
    count = max(16, int(_BATCH_BYTES // each))
    for start in range(0, len(models), count):
        batch, found = models[start : start + count], dict[int, Array]()
        for group in in_groups(batch, field):
            own = [batch[k] for k in group]
            whole = replace(stack(own, np.ones(len(own)), own[0].limits, True), first_read=first)
            ends = np.cumsum([model.columns for model in own])
            parts = np.hsplit(readings_under(whole, field, moving), ends[:-1])
            found.update(zip(group, parts, strict=True))
        yield from (found[k] for k in range(len(batch)))
