"""Finer times on which the error of the time step shows.

A carrier or a potential whose phase turns by a multiple of 2 pi in a step hides
from halved steps too, so each step is cut at another place. If H still looks
rough on the new times, the steps are cut further.
"""

from collections.abc import Callable

import numpy as np

from .._propagation.model import Model
from .._utils import Array
from .._utils.validate import midpoints

_MOST_POINTS, _MOST_PARTS = 2e5, 128


def refined(with_cut_steps: Callable[[Array], Model], guess: Array) -> Model:
    """Return a problem with each step in two, or in as many as resolve H."""
    parts, count = 2, guess.shape[1]
    while True:
        model = with_cut_steps(_fractions(count, parts))
        parts *= 4
        if parts > _MOST_PARTS or parts * count > _MOST_POINTS or _is_resolved(model, guess):
            return model


def _fractions(count: int, parts: int) -> Array:
    """Return where each step is cut: evenly spread, and never periodic."""
    golden = np.arange(1, count * (parts - 1) + 1) * (np.sqrt(5) - 1) / 2 % 1 - 0.5
    return np.arange(1, parts) / parts + 0.7 * golden.reshape(count, -1) / (parts - 1)


def _is_resolved(model: Model, guess: Array) -> bool:
    """Tell whether each coefficient lies near the line between its neighbours."""
    times = midpoints(model.times)
    share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    tables = model.dynamics.varying()
    if model.drive is not None:  # Under constant names, what varies is the functions' own doing.
        field = np.repeat(guess[:, [guess.shape[1] // 2]], len(times), axis=1)
        tables.append(model.under(field)[1].field.T)
    for c in tables:
        bend = c[1:-1] - (1 - share) * c[:-2] - share * c[2:]
        if (np.linalg.norm(bend, axis=0) > 0.1 * np.linalg.norm(c, axis=0)).any():
            return False
    return True
