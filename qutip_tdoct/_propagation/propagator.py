"""Python's side of the compiled sweeps: one backend with its work space, on one thread or several.

A `Propagator` calls the kernels of `kernels.sweep` over a span of the time grid, in slices short
enough for Ctrl-C to be noticed. `measure` is a whole sweep that stores nothing.

With several threads, each has a `Propagator` of its own, and runs the same sweep on its share:

- With a series, the share is some of the kets.
- With a full matrix for each step, it is some of the intervals. A thread works out their matrices
  and their gradient, which is the dear part, and takes the cheap steps of all intervals.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._numerics.compiled import blas, fourier, jit
from .._utils import Array, aligned, padded
from .._utils.validate import steps
from .kernels import probes, sweep
from .kernels.choice import Dynamics, candidates
from .kernels.interface import INTERVALS, KETS, Backend
from .kernels.probes import MatrixProbes, Probes, VectorProbes
from .kernels.sweep import Slopes, Steering, Storage, full_storage
from .system import GIVEN, Inputs, Probe, System, add_given, column_count

_SLICE_SECONDS = 0.05  # Ctrl-C is noticed between slices of a sweep.
_BLOCK_BYTES = 2**21  # Of the states that `Propagator.blocks` yields at once.
_FROM_NANOSECONDS = 3e6  # Shorter iterations gain too little from threads.
_WAKING = 1e6  # The nanoseconds that it takes to wake a thread, in the two sweeps of an iteration.
_NOTHING = np.zeros((0, 0))


def pack(items: list[Probe], state_size: int, highest_kind: int, first: int) -> Probes:
    """Return the kernels' table of the probes, which measure from the point `first` on."""
    items = [item for item in items if item.kind != GIVEN]
    values, offsets = [np.zeros(0, complex)], {}
    indices = [np.zeros(0, int), *(item.indices for item in items)]
    starts = np.cumsum([len(own) for own in indices])
    table = np.zeros((len(items), 8), np.intp)
    points = max((len(item.coefficients) for item in items), default=1)
    coefficients = np.zeros((points, len(items)), complex)
    end = 0
    for k, item in enumerate(items):
        if id(item.values) not in offsets:  # Copies of a state share their data.
            offsets[id(item.values)] = end
            values += [item.values.ravel(), np.zeros(-item.values.size % 4)]
            end += padded(item.values.size)
        stride = item.values.shape[1] if item.rows > 1 else 0
        place = offsets[id(item.values)], stride, starts[k]
        table[k] = item.kind, item.column, item.start, item.size, *place, item.step
        coefficients[:, k] = item.coefficients
    if len(grids := {item.transform for item in items if item.transform}) > 1:
        raise ValueError(
            "Targets and e_ops that take the momentum must be on grids of one shape, but (shape, "
            f'walls) is {sorted(grids)}. Convert those of all grids but one with .to("csr").'
        )
    transforms = (fourier.plan(shape, walls=walls) for shape, walls in grids)
    work = max((item.indices[1] for item in items if item.kind == probes.PRODUCT), default=0)
    highest_kind = max([highest_kind, *(item.kind for item in items)])
    return (VectorProbes, MatrixProbes, MatrixProbes, Probes)[min(highest_kind, probes.SPECTRAL)](
        table,
        coefficients,
        np.concatenate(values, out=aligned(end)),
        np.concatenate(indices).astype(np.intp),
        aligned(state_size + work),
        next(transforms, None) or fourier.no_transform(),
        first,
    )


def fixed(field: Array) -> Steering:
    """Wrap `field`, of shape (controls, intervals), as the `Steering` that the kernels take.

    A `Steering` is a field with the rule by which method "monotonic" updates it during a sweep.
    This one has a mixing of 0, so the field stays as it is, as all other methods need.
    """
    return Steering(
        np.require(field, float, ("C", "W")), 0.0, _NOTHING, _NOTHING, Slopes(_NOTHING, _NOTHING)
    )


class Propagator:
    """One backend with its work space, and the `state` that the sweeps advance.

    It serves one caller at a time.
    """

    def __init__(
        self, backend: Backend, size: int, points: int, highest_kind: int, threads: int = 1
    ) -> None:
        """Build the backend, for a state of `size` entries on a time grid of so many `points`.

        All its sweeps are compiled for probes up to the `highest_kind`.
        """
        jit.require_compiler()
        self.backend, self._highest_kind = backend, highest_kind
        self.stepper: Any = backend.build()
        self._linear: Any = getattr(self.stepper, "linear", self.stepper)  # With no interaction.
        self.stop = threading.Event()  # Ends a sweep in another thread.
        self.state: Array = self.stepper.state
        self._no_probes = self.pack([])
        self._size, self._points = size, points
        self._slices = [1, 1, 1]  # The points in a slice, for each kind of sweep.
        self._by_kets, self._workers = backend.parts == KETS, list[Propagator]()
        if threads > 1 and backend.parts is not None and backend.cost * points >= _FROM_NANOSECONDS:
            self._add_workers(threads)

    def pack(self, items: list[Probe], first: int = 0) -> Probes:
        """Return the kernels' table of these probes, which measure from the point `first` on."""
        assert all(item.rows in (1, self._points) for item in items)  # Kernels check no bounds.
        return pack(items, len(self.state), self._highest_kind, first)

    def set_potential(self, potential: Array | None) -> None:
        """Enter a drive's potential, of shape (intervals, levels), for each ket of the state."""
        for places in self._places_of(potential):
            self._linear.potential[:, places] = potential

    def sensitivity(self, potential: Array | None) -> Any:
        """Return the last backward sweep's derivative by the `potential`, summed over the kets.

        It has the shape (intervals, levels), or is 0 with no potential. A change dV changes J1 by
        ``2 Im sum(dt * result * dV)``. It has nothing to do with the target `sensitivity`.
        """
        return sum(self._linear.sensitivity[:, places] for places in self._places_of(potential))

    def _places_of(self, potential: Array | None) -> list[Array | slice]:
        """Return, for each ket of the state, the columns in which the backend has a potential."""
        rows = [] if potential is None else self._linear.order.reshape(-1, potential.shape[1])
        return [slice(row[0], row[-1] + 1) if (np.diff(row) == 1).all() else row for row in rows]

    def load(self, state: Array) -> None:
        """Set `state` to this flat vector, padded with zeros."""
        self.state[: len(state)] = state
        self.state[len(state) :] = 0

    def forward(
        self, table: Probes, storage: Storage, steering: Steering, measured: Array, span: range
    ) -> None:
        """Propagate `state` over the points of `span`, and add the probes' values to `measured`."""
        helps = self._helps(table, steering)
        if helps and self._by_kets:
            own = np.zeros((len(self._workers), *measured.shape), complex)
            self._on_threads(
                Propagator.forward, table, storage, [(steering, one, span) for one in own]
            )
            measured += own.sum(axis=0)
            return
        if helps:
            self._each([partial(one._prepare, steering.field, span) for one in self._workers])
        self._in_slices(sweep.FORWARD, span, table, storage, steering, measured, steering.seen)

    def backward(
        self,
        table: Probes,
        storage: Storage,
        steering: Steering,
        derivatives: Array,
        slopes: Slopes,
        span: range,
    ) -> None:
        """Propagate the costate in `state` backwards over `span`, and fill in `slopes` there.

        Its sources are the `derivatives` of J1 by the measured values. `storage` must hold the
        states of `span`. ``2 dt slopes.exact`` is the gradient of J1 by the kernels' fields.
        """
        if not self._helps(table, steering) or storage.overwrite or slopes.at_points.size:
            return self._in_slices(
                sweep.BACKWARD, span[::-1], table, storage, steering, derivatives, slopes
            )
        own = np.zeros((len(self._workers), *slopes.exact.shape))
        rests = [(steering, derivatives, Slopes(one, slopes.at_points), span) for one in own]
        self._on_threads(Propagator.backward, table, storage, rests)
        slopes.exact[span.start : span.stop] = own[:, span.start : span.stop].sum(axis=0)

    def advance(self, field: Array, storage: Storage, span: range) -> None:
        """Propagate `state` over `span` under a fixed `field`, without measuring."""
        self.forward(self._no_probes, storage, fixed(field), np.zeros((0, 0), complex), span)

    def blocks(self, field: Array, state: Array, span: range) -> Iterator[tuple[range, Array]]:
        """Propagate `state` over `span`, and yield ranges of points with their states.

        The states have the shape (points, size), and lie in a buffer that the next range
        overwrites.
        """
        length = min(len(span), max(1, _BLOCK_BYTES // self.state.nbytes))
        rows = aligned((length, len(self.state)))
        self.load(state)
        for first in span[::length]:
            block = range(first, min(first + length, span.stop))
            storage = full_storage(self.state, rows, first, True)
            self.advance(field, storage, block)
            yield block, rows[: len(block), : self._size]

    def read(self, field: Array, state: Array, items: list[Probe], first: int = 0) -> Array:
        """Propagate `state` over the whole time grid, and return what the probes `items` measure.

        The result has the shape (points - first, columns). No states are stored.
        """
        measured = np.zeros((self._points - first, column_count(items)), complex)
        self.load(state)
        storage = full_storage(self.state, self.state[None], 0, False)
        table = self.pack(items, first)
        self.forward(table, storage, fixed(field), measured, range(self._points))
        return add_given(items, measured)

    def remeasure(self, table: Probes, storage: Storage, measured: Array, span: range) -> None:
        """Add to `measured` what the probes measure in the stored states of `span`."""
        steering = fixed(_NOTHING)
        self._in_slices(sweep.REMEASURE, span, table, storage, steering, measured, steering.seen)

    def _in_slices(self, kind: int, span: range, *arguments: Any) -> None:
        """Run a `kind` of sweep over `span`, in slices that each take about `_SLICE_SECONDS`."""
        while span and not self.stop.is_set():
            length = self._slices[kind]
            part, span = span[:length], span[length:]
            start, stop = min(part[0], part[-1]), max(part[0], part[-1]) + 1
            began = time.perf_counter()
            with blas.one_thread() if self.backend.parts == INTERVALS else contextlib.nullcontext():
                sweep.sweep(self.stepper, kind, start, stop, *arguments)
            fitting = len(part) * _SLICE_SECONDS / (time.perf_counter() - began + 1e-9)
            self._slices[kind] = max(1, int(min(fitting, 16 * length)))

    # Threads.

    def _add_workers(self, threads: int) -> None:
        """Make a propagator for each thread's share of the kets or of the intervals."""
        backend, points = self.backend, self._points
        unit, end = self.stepper.lanes if self._by_kets else 1, self.stepper.share[1]
        count = min(threads, -(-end // unit))
        if count < 2 or not (self._by_kets or len(self.stepper.steps.kept) >= points):
            return
        # The first share is the calling thread's. It starts sooner, and should not have to wait.
        units, lead = -(-end // unit), _WAKING / (backend.cost * points) if self._by_kets else 0
        inner = (units * np.linspace(lead, 1, count + 1)[1:]).round().astype(int)
        edges = unit * np.unique([0, *inner])
        for share in pairwise(np.minimum(edges, end)):
            worker = Propagator(backend, self._size, points, self._highest_kind)
            if not self._by_kets:
                steps = worker.stepper.steps._replace(
                    kept=self.stepper.steps.kept, keys=self.stepper.steps.keys
                )
                worker.stepper = worker.stepper._replace(steps=steps)
            worker.stepper.share[:] = share
            self._workers.append(worker)
        self._pool = ThreadPoolExecutor(count)  # Its threads end when it is collected.

    def _helps(self, table: Probes, steering: Steering) -> bool:
        """Tell whether the workers can share a sweep.

        Steering ties all kets together at each step, and a probe's Fourier transform has one
        buffer.
        """
        return bool(self._workers) and not (steering.mixing or table.fourier.execute)

    def _on_threads(
        self,
        method: Callable[..., None],
        table: Probes,
        storage: Storage,
        rests: Sequence[tuple[Any, ...]],
    ) -> None:
        """Let each worker sweep its part of `state`: ``method(worker, table, storage, *rest)``."""
        tasks, parts = [], []
        for worker, rest in zip(self._workers, rests, strict=True):
            stepper = worker.stepper
            low, high = stepper.share * stepper.levels if self._by_kets else (0, len(self.state))
            worker.state[:] = 0
            worker.state[low:high] = self.state[low:high]
            probes = table._replace(scratch=aligned(len(table.scratch)))
            own = storage._replace(state=worker.state, low=low, high=high)
            tasks.append(partial(method, worker, probes, own, *rest))
            parts.append(slice(low, high))
        self._each(tasks)
        for worker, part in zip(self._workers, parts, strict=True):
            self.state[part] = worker.state[part]

    def _prepare(self, field: Array, span: range) -> None:
        """As a worker, work out the matrices of its intervals, by stepping a state of zeros."""
        self.state[:] = 0
        own = range(max(span.start, self.stepper.share[0]), min(span.stop, self.stepper.share[1]))
        self.advance(field, full_storage(self.state, self.state[None], 0, False), own)

    def _each(self, tasks: Sequence[Callable[[], None]]) -> None:
        """Run the workers' tasks at once; the first in this thread, where Ctrl-C arrives."""
        stop = threading.Event()
        for worker in self._workers:
            worker.stop = stop
        futures: list[Future[None]] = []
        with contextlib.nullcontext() if self._by_kets else blas.one_thread():
            try:
                futures.extend(map(self._pool.submit, tasks[1:]))
                tasks[0]()
                for future in futures:
                    future.result()
            finally:
                stop.set()
                wait(futures)


def propagator_for(system: System, dynamics: Dynamics, inputs: Inputs) -> Propagator:
    """Return the quickest propagator of a system, given what `System.under` returns for a field."""
    backend = candidates(dynamics, steps(system.times), inputs.field)[0]
    engine = Propagator(backend, dynamics.size, len(system.times), system.highest_kind)
    engine.set_potential(inputs.potential)
    return engine


def measure(system: System, field: Array, moving: bool = True) -> tuple[Array, Array]:
    """Return the measured values, of shape (times, columns), and the final state under `field`.

    No states are stored. Unless it is `moving`, the state stays psi0.
    """
    dynamics, inputs = system.under(field)
    steering = inputs.field if moving else inputs.field[:, :0]  # No intervals, so no steps.
    engine = propagator_for(system, dynamics, inputs)
    probes = system.probes_under(field)
    measured = engine.read(steering, system.initial, probes, system.first_measured)
    return measured, engine.state[: dynamics.size]
