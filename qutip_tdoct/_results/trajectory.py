"""The states under a given field, recomputed when they are asked for."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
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

_MOST_FRAMES = 2000
_FRAME_BYTES = 16e6
_LIST_BYTES = 64e6  # States that would take more are not kept as a list.


class Trajectory:
    """Keeps evenly spaced frames, from which any state is a short way off."""

    def __init__(self, problem: DiscreteProblem, controls: Array, args: Args) -> None:
        system, self._given = problem.system, (controls, args)
        self.problem, self.points = problem, len(system.times)
        frames = min(max(_FRAME_BYTES // system.initial.nbytes, 32), _MOST_FRAMES)
        self._stride = math.ceil(self.points / frames)
        self._lock = threading.Lock()
        self._block: tuple[range, Array] = range(0), np.zeros(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Trajectory, (self.problem, *self._given)

    @cached_property
    def field(self) -> Array:
        return self.problem.limits.rows(*self._given)

    @property
    def dynamics(self) -> Dynamics:
        system = self.problem.system
        return system.dynamics if system.drive is None else self._under[0]

    @cached_property
    def frame_points(self) -> Array:
        return np.append(np.arange(0, self.points - 1, self._stride), self.points - 1)

    @cached_property
    def frames(self) -> Array:
        """The flat states at `frame_points`."""
        frames = np.empty((len(self.frame_points), self.problem.system.dynamics.size), complex)
        for block, rows in self._blocks(self._new_engine()):
            a, b = np.searchsorted(self.frame_points, [block.start, block.stop])
            frames[a:b] = rows[self.frame_points[a:b] - block.start]
        return frames

    def read(self, probes: list[Probe]) -> Array:
        system = self.problem.system
        probes = probes_under(probes, system.limits, self.field)
        return self._new_engine().read(self._under[1].field, system.initial, probes)

    def states(self) -> Sequence[Any]:
        size = self.points * (self.problem.layout.state_bytes + 500)
        return list(self) if size <= _LIST_BYTES else LazyStates(self)

    def __iter__(self) -> Iterator[Any]:
        for _, rows in self._blocks(self._new_engine()):
            yield from map(self.problem.layout.state, rows)

    def state(self, n: int) -> Any:
        with self._lock:
            if n not in self._block[0]:
                k = n // self._stride
                span = range(k * self._stride, min((k + 1) * self._stride, self.points))
                blocks = self._blocks(self._engine, self.frames[k], span)
                self._block = next(pair for pair in blocks if n in pair[0])
            block, rows = self._block
            return self.problem.layout.state(rows[n - block.start])

    @cached_property
    def held(self) -> tuple[Sampled, list[Sampled]]:
        """H without the linear controls, and the c_ops."""
        return self.problem.held(self.field)

    @property
    def backend(self) -> tuple[str, str]:
        return self._engine.backend[:2]

    @property
    def controls(self) -> list[tuple[Qobj, Array]]:
        """Each linear control with its field."""
        pairs = zip(self.problem.limits.controls, self.field, strict=True)
        rows = [row for control, row in pairs if control.name is None]
        return list(zip(self.problem.statement.operators, rows, strict=True))

    @cached_property
    def _under(self) -> tuple[Dynamics, Inputs]:
        dynamics, inputs = self.problem.system.under(self.field)
        return dynamics, inputs._replace(memo=None)

    @cached_property
    def _engine(self) -> Propagator:
        return self._new_engine()

    def _new_engine(self) -> Propagator:
        return propagator_for(self.problem.system, *self._under)

    def _blocks(
        self, engine: Propagator, state: Array | None = None, span: range | None = None
    ) -> Iterator[tuple[range, Array]]:
        state = self.problem.system.initial if state is None else state
        return engine.blocks(self._under[1].field, state, span or range(self.points))


class LazyStates(Sequence[Any]):
    """A read-only list of states, each of which is made when it is read."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory

    def __len__(self) -> int:
        return self._trajectory.points

    def __iter__(self) -> Iterator[Any]:
        return iter(self._trajectory)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        state: Callable[[int], Any] = self._trajectory.state
        return list(map(state, chosen)) if isinstance(chosen, range) else state(chosen)

    def __repr__(self) -> str:
        return f"<{len(self)} states, made when they are read>"
