"""One sweep on several threads.

Each thread has work space of its own, and runs the same compiled sweep on its share.

- With a series, the share is some of the kets.
- With a full matrix for each step, it is some of the intervals. A thread works out their matrices
  and their slopes, which is the dear part, and takes the cheap steps of all intervals.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise

import numpy as np

from .._numerics.compiled import blas
from .._utils import Array, aligned
from .kernels.interface import KETS, Backend
from .kernels.probes import Probes
from .kernels.sweep import Slopes, Steering, Storage, full_storage
from .propagator import Propagator

_FROM_NANOSECONDS = 3e6  # Shorter iterations gain too little.
_WAKING = 1e6  # What it takes to wake a thread, in the two sweeps of an iteration.


class ThreadedPropagator(Propagator):
    """A propagator with helpers, for the sweeps that leave the field as it is."""

    def __init__(
        self, backend: Backend, size: int, points: int, reads_operators: bool, threads: int
    ) -> None:
        super().__init__(backend, size, points, reads_operators)
        self._by_kets = backend.parts == KETS
        self._workers: list[Propagator] = []
        if backend.parts is None or backend.cost * points < _FROM_NANOSECONDS:
            return
        unit, end = self.stepper.lanes if self._by_kets else 1, self.stepper.share[1]
        count = min(threads, -(-end // unit))
        if count < 2 or not (self._by_kets or len(self.stepper.steps.kept) >= points):
            return
        # The first share is the calling thread's. It starts sooner, and should not have to wait.
        units, lead = -(-end // unit), _WAKING / (backend.cost * points) if self._by_kets else 0
        inner = (units * np.linspace(lead, 1, count + 1)[1:]).round().astype(int)
        edges = unit * np.unique([0, *inner])
        for share in pairwise(np.minimum(edges, end)):
            worker = Propagator(backend, size, points, reads_operators)
            if not self._by_kets:
                steps = worker.stepper.steps._replace(
                    kept=self.stepper.steps.kept, keys=self.stepper.steps.keys
                )
                worker.stepper = worker.stepper._replace(steps=steps)
            worker.stepper.share[:] = share
            self._workers.append(worker)
        self._pool = ThreadPoolExecutor(count)  # Its threads end when it is collected.

    def forward(
        self, table: Probes, storage: Storage, steering: Steering, measured: Array, span: range
    ) -> None:
        if not self._helps(table, steering):
            return super().forward(table, storage, steering, measured, span)
        if not self._by_kets:
            self._each(lambda worker, _: self._prepare(worker, steering.field, span))
            return super().forward(table, storage, steering, measured, span)
        own = np.zeros((len(self._workers), *measured.shape), complex)

        def run(worker: Propagator, k: int) -> None:
            worker.forward(_private(table), self._storage(worker, storage), steering, own[k], span)

        self._each(run)
        measured += own.sum(axis=0)
        self._gather()

    def backward(
        self,
        table: Probes,
        storage: Storage,
        steering: Steering,
        derivatives: Array,
        slopes: Slopes,
        span: range,
    ) -> None:
        if not self._helps(table, steering) or storage.overwrite or slopes.at_points.size:
            return super().backward(table, storage, steering, derivatives, slopes, span)
        own = np.zeros((len(self._workers), *slopes.exact.shape))

        def run(worker: Propagator, k: int) -> None:
            found = Slopes(own[k], slopes.at_points)
            worker.backward(
                _private(table), self._storage(worker, storage), steering, derivatives, found, span
            )

        self._each(run)
        slopes.exact[span.start : span.stop] = own[:, span.start : span.stop].sum(axis=0)
        self._gather()

    def _helps(self, table: Probes, steering: Steering) -> bool:
        """Steering ties all kets together at each step, and a probe's transform has one buffer."""
        return bool(self._workers) and not (steering.mixing or table.fourier.execute)

    def _part(self, worker: Propagator) -> slice:
        """Return the entries of the state that a worker keeps right."""
        if self._by_kets:
            return slice(*worker.stepper.share * worker.stepper.levels)
        return slice(0, len(self.state))

    def _storage(self, worker: Propagator, storage: Storage) -> Storage:
        part = self._part(worker)
        worker.state[:] = 0
        worker.state[part] = self.state[part]
        return storage._replace(state=worker.state, low=part.start, high=part.stop)

    def _gather(self) -> None:
        for worker in self._workers:
            self.state[self._part(worker)] = worker.state[self._part(worker)]

    def _prepare(self, worker: Propagator, field: Array, span: range) -> None:
        """Have the worker work out its matrices, by stepping a state that does not count."""
        worker.state[:] = 0
        own = range(
            max(span.start, worker.stepper.share[0]), min(span.stop, worker.stepper.share[1])
        )
        worker.advance(field, full_storage(worker.state, worker.state[None], 0, False), own)

    def _each(self, task: Callable[[Propagator, int], None]) -> None:
        """Run a task for each worker; the first in this thread, where Ctrl-C arrives."""
        stop = threading.Event()
        for worker in self._workers:
            worker.stop = stop
        futures = []
        with contextlib.nullcontext() if self._by_kets else blas.one_thread():
            try:
                for k, worker in enumerate(self._workers[1:], 1):
                    futures.append(self._pool.submit(task, worker, k))
                task(self._workers[0], 0)
                for future in futures:
                    future.result()
            finally:
                stop.set()
                wait(futures)


def _private(table: Probes) -> Probes:
    """Return the probes with work space of their own."""
    return table._replace(scratch=aligned(len(table.scratch)))
