"""Sweeps over blocks of an ensemble's members, in this process or in workers.

An executor gives no say over which worker takes a task. So a task names its ensemble by a token,
and each worker keeps the ensembles that it has been sent. One that lacks it says so, and it goes
out with the task once more.
"""

import contextlib
import pickle
import threading
import uuid
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._utils import Array
from .landscape import Point
from .model import Model
from .stack import stack
from .sweeper import Sweeper

_MOST_ENSEMBLES = 4  # A worker forgets older ones, should a release not reach it.


class Task(NamedTuple):
    members: tuple[int, ...]  # One, or several that are alike.
    field: Array
    factors: Array | None = None  # To be turned into slopes by the field.
    with_own_factors: bool = False  # Whether those of the members' own objectives are to be.


class Answer(NamedTuple):
    point: Point | None  # Unless the task came with factors.
    slopes: Array | None
    sweeps: int


@dataclass
class _Workplace:
    sweeper: Sweeper
    point: Point | None = None  # The last, whose states the sweeper holds.


class Blocks:
    """Does the tasks. Each block's trajectory gets its share of `max_memory`."""

    workers = 1
    is_remote = False

    def __init__(
        self, models: list[Model], weights: Array, first_read: int, max_memory: float, threads: int
    ) -> None:
        self.models, self.first_read = models, first_read
        self._weights, self._threads = weights, threads
        sizes = np.array([model.dynamics.size for model in models])
        self._allowed = max_memory * sizes / sizes.sum()
        self._places: dict[tuple[int, ...], _Workplace] = {}
        self._owners: dict[int, tuple[int, ...]] = {}  # The block in which each member last was.

    def run(self, tasks: list[Task]) -> list[Answer]:
        return list(map(self.do, tasks))

    def do(self, task: Task) -> Answer:
        place, factors = self._workplace(task.members), task.factors
        sweeper, point = place.sweeper, place.point
        sweeper.sweeps = 0
        if factors is None or point is None or not np.array_equal(point.field, task.field):
            place.point = point = sweeper.read(task.field.copy())
        if task.with_own_factors:
            # What fails here fails for the caller too, if it comes to ask for the gradient.
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):
                slopes = sweeper.pull_back(point, sweeper.objective.factors(point.readings))
                return Answer(point, slopes, sweeper.sweeps)
        if factors is None:
            return Answer(point, None, sweeper.sweeps)
        return Answer(None, sweeper.pull_back(point, factors), sweeper.sweeps)

    def release(self) -> None:
        self._places.clear()

    def _workplace(self, members: tuple[int, ...]) -> _Workplace:
        if (place := self._places.get(members)) is None:
            for k in members:  # Other blocks with these members make room.
                self._places.pop(self._owners.get(k, ()), None)
                self._owners[k] = members
            own, chosen = [self.models[k] for k in members], list(members)
            model = stack(own, self._weights[chosen], own[0].limits, True)
            model = replace(model, first_read=self.first_read)
            threads = self._threads if own[1:] else 1
            sweeper = Sweeper(model, self._allowed[chosen].sum(), threads)
            place = self._places[members] = _Workplace(sweeper)
        return place


class RemoteBlocks:
    """Has the tasks done by copies of some `Blocks` in the workers of an executor."""

    is_remote = True

    def __init__(self, blocks: Blocks, pool: Executor, workers: int) -> None:
        self.models, self.first_read = blocks.models, blocks.first_read
        self._pool, self.workers = pool, workers
        self._token, self._parcel = uuid.uuid4().hex, pickle.dumps(blocks)
        self._most_tasks = 0

    def run(self, tasks: list[Task]) -> list[Answer]:
        answers: list[Any] = [None] * len(tasks)
        parcels = 0 if self._most_tasks else self.workers
        self._most_tasks = max(self._most_tasks, len(tasks))
        while missing := [k for k, answer in enumerate(answers) if answer is None]:
            futures = [
                self._pool.submit(
                    _work, self._token, tasks[k], self._parcel if i < parcels else None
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
            parcels = max(self.workers, 2 * parcels)
        return answers

    def release(self) -> None:
        """Ask the workers to forget the ensemble."""
        _release(self._token)
        with contextlib.suppress(RuntimeError):  # The executor may have broken down.
            for _ in range(self._most_tasks):
                self._pool.submit(_release, self._token)


_held: dict[str, Blocks] = {}
_lock = threading.Lock()


def _work(token: str, task: Task, parcel: bytes | None) -> Answer | None:
    with _lock:
        if token not in _held:
            if parcel is None:
                return None
            for old in list(_held)[: 1 - _MOST_ENSEMBLES]:
                del _held[old]
            _held[token] = pickle.loads(parcel)
        blocks = _held[token]
    return blocks.do(task)


def _release(token: str) -> None:
    with _lock:
        _held.pop(token, None)
