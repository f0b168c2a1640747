"""The mean of several problems as one `Landscape`, evaluated by workers.

An executor gives no say over which worker takes a task. So a task names its
problem by a token, and each worker keeps the problems that it has been sent.
One that lacks them says so, and they go out with the task once more.
"""

import contextlib
import copy
import pickle
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .._base import Array
from .._core.inequality import Price
from .._core.lagrangian import Lagrangian
from .._core.landscape import Point
from .._core.limits import Limits
from .._core.model import Model, Objective
from .._core.propagator import unmoved
from .._core.stack import EnsembleMean
from .._core.sweeper import Sweeper
from .middle import from_the_middle

_MOST_ENSEMBLES = 4  # A worker forgets older ones, should a release not reach it.


@dataclass
class _Held:
    models: list[Model]
    max_memory: float
    sweepers: dict[int, Sweeper]


_held: dict[str, _Held] = {}
_lock = threading.Lock()


def _work(token: str, k: int, field: Array, pricing: Any, parcel: bytes | None) -> Any:
    """Return the point, gradient and sweeps of member `k`, or None if it is not here."""
    with _lock:
        if token not in _held:
            if parcel is None:
                return None
            for old in list(_held)[: 1 - _MOST_ENSEMBLES]:
                del _held[old]
            models, max_memory = pickle.loads(parcel)
            _held[token] = _Held(models, max_memory, {})
        held = _held[token]
    if k not in held.sweepers:
        held.sweepers[k] = Sweeper(held.models[k], held.max_memory)
    sweeper = held.sweepers[k]
    sweeper.sweeps = 0
    landscape = sweeper.priced(*pricing) if pricing else sweeper
    point = landscape.evaluate(field)
    gradient = landscape.gradient(point) if np.isfinite(point.J) else np.zeros_like(field)
    return point, gradient, sweeper.sweeps


def _release(token: str) -> None:
    with _lock:
        _held.pop(token, None)


class Ensemble:
    """Its points are those of the stacked problem. Each comes with its gradient."""

    _last: tuple[Point, Array] | None

    def __init__(
        self,
        models: list[Model],
        weights: Array,
        limits: Limits,
        max_memory: float,
        pool: Executor,
        workers: int,
    ) -> None:
        self.limits, self._models = limits, models
        self._pool, self._workers = pool, workers
        self._token = uuid.uuid4().hex
        self._parcel = pickle.dumps((models, max_memory))
        self._pricing: dict[int, Any] = {}  # For each member, the arguments of `priced`.
        self._sweeps = [0]  # Shared with its subsets.
        self._take(
            np.arange(len(models)), EnsembleMean([model.objective for model in models], weights)
        )

    @property
    def sweeps(self) -> int:
        return self._sweeps[0]

    def evaluate(self, field: Array) -> Point:
        points, gradients, sweeps = zip(*self._gather(field), strict=True)
        self._sweeps[0] += max(sweeps)
        point = Point(
            field,
            float(self._weights @ [one.J1 for one in points]),
            self.limits.penalty(field),
            np.hstack([one.readings for one in points]),
            np.concatenate([one.final for one in points]),
            tuple(one.backends[0] for one in points),
            tuple(one.samples[0] for one in points),
        )
        self._last = point, np.einsum("k,kjn->jn", self._weights, gradients)
        return point

    def unmoved(self, field: Array) -> Array:
        return np.hstack([unmoved(self._models[k], field) for k in self._indices])

    def order(self, field: Array) -> Array:
        counted = np.flatnonzero(self._weights)
        return counted[from_the_middle([self._models[k] for k in counted], self.limits, field)]

    def narrowed(self, parts: Array) -> "Ensemble":
        subset = copy.copy(self)
        subset._take(parts, self.objective.narrowed(parts))
        return subset

    def priced(self, prices: Sequence[Price], scale: float) -> "Ensemble":
        """A member's prices are divided by its weight, so that they always count in full."""
        out, left, weights = copy.copy(self), iter(prices), np.maximum(self._weights, 1e-30)
        out._pricing, objectives = {}, []
        for k, weight in zip(self._indices, weights, strict=True):
            objective = self._models[k].objective
            count = sum(len(one.inequalities) for one, _ in objective.constrained)
            out._pricing[k] = [next(left).times(1 / weight) for _ in range(count)], scale
            objectives.append(Lagrangian(objective, *out._pricing[k]))
        out._take(self._indices, EnsembleMean(cast(Any, objectives), weights))
        return out

    def gradient(self, point: Point) -> Array:
        if self._last is None or self._last[0].readings is not point.readings:
            self.evaluate(point.field)
        assert self._last is not None
        return self._last[1]

    def release(self) -> None:
        """Ask the workers to forget the problems."""
        _release(self._token)
        with contextlib.suppress(RuntimeError):  # The executor may have broken down.
            for _ in self._weights:
                self._pool.submit(_release, self._token)

    def _take(self, indices: Array, mean: Any) -> None:
        self._indices, self._weights = indices, mean.weights
        self.objective: Objective = mean
        self.scale, self.ceiling = mean.scale, mean.ceiling
        self._last = None

    def _gather(self, field: Array) -> list[Any]:
        answers: list[Any] = [None] * len(self._weights)
        parcels = 0 if self._sweeps[0] else self._workers
        while missing := [k for k, answer in enumerate(answers) if answer is None]:
            futures = [
                self._pool.submit(
                    _work,
                    self._token,
                    int(self._indices[k]),
                    field,
                    self._pricing.get(self._indices[k]),
                    self._parcel if i < parcels else None,
                )
                for i, k in enumerate(missing)
            ]
            try:
                for k, future in zip(missing, futures, strict=True):
                    answers[k] = future.result()
            except BaseException:
                for future in futures:
                    future.cancel()
                raise
            parcels = max(self._workers, 2 * parcels)
        return answers
