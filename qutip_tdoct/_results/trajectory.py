"""The states of a problem under a given field, computed when they are asked for."""

import math
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj

from .._problem.discretise import DiscreteProblem
from .._propagation.kernels.choice import Dynamics
from .._propagation.propagator import Propagator, propagator_for
from .._propagation.system import Inputs, Probe, probes_under
from .._sampling.sampled import Sampled
from .._utils import Args, Array

_MOST_FRAMES, _FRAME_BYTES = 2000, 16e6  # The most stored states, and the memory for them.
_LIST_BYTES = 64e6  # States that would take more are not kept as a list.


class Trajectory(Sequence[Any]):
    """A read-only sequence of the state at each time, as a Qobj or a list of them.

    It stores only evenly spaced *frames*, and propagates from the last frame before a state to
    reach that state. Checks and plots use the frames themselves.
    """

    def __init__(self, problem: DiscreteProblem, controls: Array, args: Args) -> None:
        """`controls`, of shape (fields, intervals), and `args` are the fields and parameters."""
        system, self._given = problem.system, (controls, args)
        self.problem, self._points = problem, len(system.times)
        frames = min(max(_FRAME_BYTES // system.initial.nbytes, 32), _MOST_FRAMES)
        self._stride = math.ceil(self._points / frames)
        self._lock = threading.Lock()
        self._block: tuple[range, Array] = range(0), np.zeros(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Trajectory, (self.problem, *self._given)

    @cached_property
    def field(self) -> Array:
        """The fields and then the parameters, of shape (rows, intervals)."""
        return self.problem.limits.rows(*self._given)

    @property
    def dynamics(self) -> Dynamics:
        """The equation of motion. With optimised names in H, it is that under this field."""
        system = self.problem.system
        return system.dynamics if system.drive is None else self._dynamics_and_inputs[0]

    @cached_property
    def frame_points(self) -> Array:
        """The indices of the times that have frames. The first and the last time are among them."""
        return np.append(np.arange(0, self._points - 1, self._stride), self._points - 1)

    @cached_property
    def frames(self) -> Array:
        """The flat states at `frame_points`, of shape (frames, entries of a state)."""
        frames = np.empty((len(self.frame_points), self.problem.system.dynamics.size), complex)
        for block, rows in self._blocks(self._new_propagator()):
            a, b = np.searchsorted(self.frame_points, [block.start, block.stop])
            frames[a:b] = rows[self.frame_points[a:b] - block.start]
        return frames

    def read(self, probes: list[Probe]) -> Array:
        """Sweep once, and return what the `probes` measure, of shape (times, columns)."""
        system = self.problem.system
        probes = probes_under(probes, system.limits, self.field)
        return self._new_propagator().read(
            self._dynamics_and_inputs[1].field, system.initial, probes
        )

    def states(self) -> Sequence[Any]:
        """Return all states: as a list if that is small, and otherwise as this sequence itself."""
        size = self._points * (self.problem.layout.state_bytes + 500)
        return list(self) if size <= _LIST_BYTES else self

    def __iter__(self) -> Iterator[Any]:
        for _, rows in self._blocks(self._new_propagator()):
            yield from map(self.problem.layout.state, rows)

    def __len__(self) -> int:
        return self._points

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        return list(map(self._state, chosen)) if isinstance(chosen, range) else self._state(chosen)

    def __repr__(self) -> str:
        return f"<{len(self)} states, made when they are read>"

    def _state(self, n: int) -> Any:
        """Return the state at the time with the index `n`. Its block is kept for the next call."""
        with self._lock:
            if n not in self._block[0]:
                k = n // self._stride
                span = range(k * self._stride, min((k + 1) * self._stride, self._points))
                blocks = self._blocks(self._propagator, self.frames[k], span)
                self._block = next(pair for pair in blocks if n in pair[0])
            block, rows = self._block
            return self.problem.layout.state(rows[n - block.start])

    @cached_property
    def held(self) -> tuple[Sampled, list[Sampled]]:
        """H without the linear controls, and the c_ops, on each interval and under this field."""
        return self.problem.held(self.field)

    @property
    def inputs(self) -> Array:
        """The field as the kernels see it, with a row for each control of `dynamics`."""
        return self._dynamics_and_inputs[1].field

    @property
    def backend(self) -> tuple[str, str]:
        """The names of the backend and of its propagator, for a result's `stats`."""
        return self._propagator.backend[:2]

    @property
    def controls(self) -> list[tuple[Qobj, Array]]:
        """The operator of each linear control, with its field of shape (intervals,)."""
        pairs = zip(self.problem.limits.controls, self.field, strict=True)
        rows = [row for control, row in pairs if control.name is None]
        return list(zip(self.problem.statement.operators, rows, strict=True))

    @cached_property
    def _dynamics_and_inputs(self) -> tuple[Dynamics, Inputs]:
        """The equation of motion, and what the kernels get for this field."""
        dynamics, inputs = self.problem.system.under(self.field)
        return dynamics, inputs._replace(memo=None)

    @cached_property
    def _propagator(self) -> Propagator:
        """The propagator for single states, which is used only under the lock."""
        return self._new_propagator()

    def _new_propagator(self) -> Propagator:
        """Return a propagator for one sweep, so that threads and iterators share none."""
        return propagator_for(self.problem.system, *self._dynamics_and_inputs)

    def _blocks(
        self, propagator: Propagator, state: Array | None = None, span: range | None = None
    ) -> Iterator[tuple[range, Array]]:
        """Propagate a flat `state` over the times of `span`; by default psi0 over all times.

        Yield a range of times' indices and the flat states there, one block after the other.
        """
        state = self.problem.system.initial if state is None else state
        return propagator.blocks(
            self._dynamics_and_inputs[1].field, state, span or range(self._points)
        )
