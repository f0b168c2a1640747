"""The mean of several problems as one `Landscape`.

Blocks of members only read, and pull factors back to the field. J1 is worked out here from the
readings of all, so that it may tie members together, as common angles do.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from .._controls.limits import Limits
from .._utils import Array, picked, slices
from .alike import in_groups
from .blocks import Blocks, RemoteBlocks, Task
from .inequality import Price
from .kernels.lanes.dynamics import TILE
from .lagrangian import Lagrangian
from .landscape import Point, valued
from .mean import EnsembleMean
from .middle import from_the_middle
from .readings import each_ones_readings


class Frame(Protocol):
    """A map of all members' readings, after which their objectives take them."""

    def turned(self, readings: Array) -> tuple[Array, Any]:
        """Return the new readings, and what `pull_back` needs."""

    def pull_back(self, turned: Array, memo: Any, factors: Array) -> Array:
        """Turn a derivative by the new readings into that by the old."""

    def narrowed(self, parts: Array) -> "Frame": ...


class _Group(NamedTuple):
    """A block, and where its parts belong among those of all members."""

    members: tuple[int, ...]
    places: list[int]
    columns: Array | slice
    entries: Array | slice


class Ensemble:
    """Its points are those of the stacked problem."""

    def __init__(
        self,
        blocks: Blocks | RemoteBlocks,
        mean: EnsembleMean,
        frame: Frame | None,
        limits: Limits,
        guess: Array,
    ) -> None:
        self.limits, self._blocks, self._guess = limits, blocks, guess
        self._sweeps = [0]  # Shared with the ensembles that are made from it.
        self._take(np.arange(len(blocks.models)), frame)
        self._weigh(mean)
        # A worker that has the states at hand finds the gradient at once, if it can do so alone.
        self._is_eager = blocks.is_remote and frame is None and not mean.constrained

    @property
    def sweeps(self) -> int:
        return self._sweeps[0]

    def evaluate(self, field: Array) -> Point:
        answers = self._run([Task(g.members, field, None, self._is_eager) for g in self._groups])
        parts, slopes, _ = zip(*answers, strict=True)
        readings = np.empty((len(parts[0].readings), self.objective.columns), complex)
        final, backends = np.empty(self._size, complex), np.empty((len(self._indices), 2), object)
        for group, part in zip(self._groups, parts, strict=True):
            readings[:, group.columns], final[group.entries] = part.readings, part.final
            backends[group.places] = part.backends
        memo = None if any(own is None for own in slopes) else sum(slopes)
        if self._frame:
            readings, memo = self._frame.turned(readings)
        J2, samples = self.limits.penalty(field), tuple(part.samples[0] for part in parts)
        return valued(self, Point(field, 0, J2, readings, final, backends, samples, memo=memo))

    def gradient(self, point: Point) -> Array:
        if self._is_eager and point.memo is not None:
            return self.limits.gradient(point.field, point.memo)
        factors = self.objective.factors(point.readings)
        if self._frame:
            factors = self._frame.pull_back(point.readings, point.memo, factors)
        tasks = [
            Task(group.members, point.field, np.ascontiguousarray(factors[:, group.columns]))
            for group in self._groups
        ]
        return self.limits.gradient(
            point.field, np.sum([a.slopes for a in self._run(tasks)], axis=0)
        )

    def unmoved(self, field: Array) -> Array:
        models = [self._blocks.models[k] for k in self._indices]
        readings = np.hstack([*each_ones_readings(models, field, False, self._blocks.first_read)])
        return self._frame.turned(readings)[0] if self._frame else readings

    def order(self, field: Array) -> Array:
        counted = np.flatnonzero(self.objective.weights)
        models = [self._blocks.models[k] for k in self._indices[counted]]
        return counted[from_the_middle(models, self.limits, field)]

    def narrowed(self, parts: Array) -> "Ensemble":
        out = copy.copy(self)
        out._take(self._indices[parts], self._frame and self._frame.narrowed(parts))
        out._weigh(self.objective.narrowed(parts))
        return out

    def priced(self, prices: Sequence[Price], scale: float) -> "Ensemble":
        """A member's prices are divided by its weight, so that they always count in full."""
        out, left, objectives = copy.copy(self), iter(prices), []
        weights = np.maximum(self.objective.weights, 1e-30)
        for objective, weight in zip(self.objective.objectives, weights, strict=True):
            count = sum(len(one.inequalities) for one, _ in objective.constrained)
            own = [next(left).times(1 / weight) for _ in range(count)]
            objectives.append(Lagrangian(objective, own, scale))
        out._weigh(EnsembleMean(cast(Any, objectives), weights))
        return out

    def _weigh(self, mean: EnsembleMean) -> None:
        self.objective: Any = mean
        self.scale, self.ceiling, self._is_eager = mean.scale, mean.ceiling, False

    def _take(self, indices: Array, frame: Frame | None) -> None:
        """Choose the members, and put them in blocks: one of each kind for each worker."""
        self._indices, self._frame, self._groups = indices, frame, list[_Group]()
        models = [self._blocks.models[k] for k in indices]
        columns = slices(model.columns for model in models)
        entries = slices(model.dynamics.size for model in models)
        self._size = entries[-1].stop
        for alike in in_groups(models, self._guess):
            count = min(self._blocks.workers, -(-len(alike) // TILE))
            for own in (part.tolist() for part in np.array_split(alike, count)):
                members = tuple(indices[own].tolist())
                self._groups.append(
                    _Group(members, own, picked(columns, own), picked(entries, own))
                )

    def _run(self, tasks: list[Task]) -> list[Any]:
        answers = self._blocks.run(tasks)
        self._sweeps[0] += max(answer.sweeps for answer in answers)
        return answers
