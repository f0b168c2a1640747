"""The error of the time step.

The run's field is propagated once more, with every step cut in two and all
functions sampled anew. A carrier or a potential whose phase turns by a multiple
of 2 pi in a step hides from halved steps too, so each cut falls somewhere else.
If H still looks rough on the new times, the steps are cut further.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backends.dynamics import GridDynamics
from .._base.arrays import Array
from .._base.times import midpoints
from .._core.model import Model
from .._core.propagator import Propagator
from .._lowering.statement import Discrete, Statement
from .record import Record

_LARGE, _NOTABLE = 1e-2, 1e-3  # Relative errors that mislead: always, and beside a smaller miss.
_MOST_POINTS, _MOST_PARTS = 2e5, 128
_EARLY_BYTES = 1e8


def refined(statement: Statement) -> Model:
    """Return the problem with each step in two parts, or in as many as resolve H."""
    count, parts = len(statement.tlist) - 1, 2
    while True:
        model = statement.with_cut_steps(_fractions(count, parts))
        parts *= 4
        if parts > _MOST_PARTS or parts * count > _MOST_POINTS or _is_resolved(model):
            return model


def refined_J1(model: Model, field: Array) -> float:
    """Return J1 of a model with cut steps, under the field of the whole ones."""
    field = np.repeat(field, (len(model.times) - 1) // field.shape[1], axis=1)
    readings = Propagator(model.dynamics, model.times).read(field, model.initial, model.probes)
    return float(model.objective.shares(readings).sum())


def error(model: Model, record: Record) -> float:
    """Return by how much the record's J1 is too high, if the error falls as the step squared."""
    left = (np.diff(model.times) ** 3).sum() / (np.diff(record.times) ** 3).sum()
    return (record.J1 - refined_J1(model, record.controls)) / (1 - left)


def _fractions(count: int, parts: int) -> Array:
    """Return where each step is cut: evenly spread, and never periodic."""
    golden = np.arange(1, count * (parts - 1) + 1) * (np.sqrt(5) - 1) / 2 % 1 - 0.5
    return np.arange(1, parts) / parts + 0.7 * golden.reshape(count, -1) / (parts - 1)


def _is_resolved(model: Model) -> bool:
    """Tell whether each coefficient lies near the line between its neighbours."""
    times = midpoints(model.times)
    share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    for c in model.dynamics.varying():
        bend = c[1:-1] - (1 - share) * c[:-2] - share * c[2:]
        if (np.linalg.norm(bend, axis=0) > 0.1 * np.linalg.norm(c, axis=0)).any():
            return False
    return True


class StepCheck:
    """Samples the problem on cut steps, at once unless that would hold much memory.

    Later its functions may mean something else, as lambdas made in a loop do.
    """

    def __init__(self, statement: Statement, discrete: Discrete) -> None:
        self._statement, self._exact = statement, statement.has_exact_steps
        tables = [one.table for one in (discrete.physics.H, *discrete.targets)]
        early = sum(table.nbytes for table in tables if table is not None) < _EARLY_BYTES
        self._model = self._sample() if early and not self._exact else None
        self._late = not early

    def error(self, record: Record) -> float | None:
        """Return by how much J1 is too high, or None if the problem has no other times."""
        if self._exact:
            return 0.0
        model = self._sample() if self._late else self._model
        return None if model is None else error(model, record)

    def _sample(self) -> Model | None:
        try:
            return refined(self._statement)
        except (ValueError, RuntimeError, MemoryError):  # A function may know only tlist.
            return None


def step_doubts(problems: Sequence[Discrete], records: Sequence[Record]) -> list[str]:
    """Return a warning about the worst step error, if it is large enough to mislead."""
    found: list[tuple[Any, ...]] = []
    for problem, record in zip(problems, records, strict=True):
        objective, off = problem.model.objective, abs(record.step_error or 0)
        size = objective.size([term.curve for term in record.terms])
        missed = objective.ceiling - record.J1
        if not off <= np.clip(missed, _NOTABLE * size, _LARGE * size):
            found.append((off, size, record.J1, problem.model))
    if not found:
        return []
    off, size, J1, model = max(found, key=lambda one: one[0])
    longest = np.diff(model.times).max()
    factor = np.ceil(np.sqrt(min(off / size, 1) / _NOTABLE) + 1) if np.isfinite(off) else 10
    cause = "Something in H, the target or the motion changes too much within one."
    if isinstance(model.dynamics, GridDynamics):
        T, V = (
            longest * part.spread() for part in (model.dynamics.kinetic, model.dynamics.potential)
        )
        cause = (
            f"One turns the kinetic phase by up to {T:.3g} rad and that of the potential by up "
            f"to {V:.3g}; a wall holds only below about pi, so cap a higher one."
        )
    return [
        f"The time step is too long: J1 = {J1:.4g} has an error of about {off:.2g} from steps "
        f"of {longest:.3g}. {cause} Use a tlist with at least {factor:.0f} times as many points."
    ]
