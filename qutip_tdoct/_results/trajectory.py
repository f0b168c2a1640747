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
from .._propagation.system import Inputs, Probe, at_points, probes_under, values_of
from .._sampling.sampled import Sampled
from .._utils import Args, Array
from .._utils.functions import Values

_MOST_FRAMES, _FRAME_BYTES = 2000, 16e6  # The most stored states, and the memory for them.


class Trajectory(Sequence[Any]):
    """A read-only sequence of the state at each time, as a Qobj or a list of them.

    It stores only evenly spaced *frames*, and propagates from the last frame before a state to
    reach that state. Checks and plots use the frames themselves.
    """

    def __init__(self, problem: DiscreteProblem, controls: Array, args: Args) -> None:
        """`controls`, of shape (fields, intervals), and `args` are the fields and parameters."""
        self.problem, self._given = problem, (controls, args)
        frames = min(max(_FRAME_BYTES // problem.system.initial.nbytes, 32), _MOST_FRAMES)
        self._stride = math.ceil(len(self) / frames)
        self._lock = threading.Lock()
        self._block: tuple[range, Array] = range(0), np.zeros(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Trajectory, (self.problem, *self._given)

    @cached_property
    def field(self) -> Array:
        """The fields and then the parameters, of shape (rows, intervals)."""
        return self.problem.limits.rows(*self._given)

    @property
    def values(self) -> Values:
        """The values of the optimised names at each point of the time grid."""
        return values_of(self.problem.limits, at_points(self.field))

    @property
    def controls(self) -> list[tuple[Qobj, Array]]:
        """The operator of each linear control, with its field of shape (intervals,)."""
        pairs = zip(self.problem.limits.controls, self.field, strict=True)
        rows = [row for control, row in pairs if control.name is None]
        return list(zip(self.problem.statement.operators, rows, strict=True))

    @cached_property
    def held(self) -> tuple[Sampled, list[Sampled]]:
        """H without the linear controls, and the c_ops, on each interval and under this field."""
        return self.problem.held(self.field)

    @property
    def dynamics(self) -> Dynamics:
        """The equation of motion. With optimised names in H, it is that under this field."""
        system = self.problem.system
        return system.dynamics if system.drive is None else self._dynamics_and_inputs[0]

    @property
    def inputs(self) -> Array:
        """The field as the kernels see it, with a row for each control of `dynamics`."""
        return self._dynamics_and_inputs[1].field

    @cached_property
    def frame_points(self) -> Array:
        """The indices of the times that have frames. The first and the last time are among them."""
        return np.append(np.arange(0, len(self) - 1, self._stride), len(self) - 1)

    @cached_property
    def frames(self) -> Array:
        """The flat states at `frame_points`, of shape (frames, entries of a state)."""
        frames = np.empty((len(self.frame_points), self.problem.system.dynamics.size), complex)
        for block, rows in self._sweep():
            a, b = np.searchsorted(self.frame_points, [block.start, block.stop])
            frames[a:b] = rows[self.frame_points[a:b] - block.start]
        return frames

    def read(self, probes: list[Probe]) -> Array:
        """Sweep once, and return what the `probes` measure, of shape (times, columns)."""
        probes = probes_under(probes, self.problem.system.limits, self.field)
        return self._new_propagator().read(self.inputs, self.problem.system.initial, probes)

    def __iter__(self) -> Iterator[Any]:
        return (self.problem.layout.state(row) for _, rows in self._sweep() for row in rows)

    def __len__(self) -> int:
        return len(self.problem.system.times)

    def __getitem__(self, index: Any) -> Any:
        """Return a state, or a list for a slice. The block of a state is kept for the next call."""
        n = range(len(self))[index]
        if isinstance(n, range):
            return [self[k] for k in n]
        with self._lock:
            if n not in self._block[0]:
                frame = n // self._stride
                span = range(len(self))[frame * self._stride : (frame + 1) * self._stride]
                blocks = self.propagator.blocks(self.inputs, self.frames[frame], span)
                self._block = next(pair for pair in blocks if n in pair[0])
            block, rows = self._block
            return self.problem.layout.state(rows[n - block.start])

    def __repr__(self) -> str:
        return f"<{len(self)} states, made when they are read>"

    @cached_property
    def propagator(self) -> Propagator:
        """The propagator for single states, which advances only under the lock."""
        return self._new_propagator()

    @cached_property
    def _dynamics_and_inputs(self) -> tuple[Dynamics, Inputs]:
        """The equation of motion, and what the kernels get for this field."""
        dynamics, inputs = self.problem.system.under(self.field)
        return dynamics, inputs._replace(memo=None)

    def _new_propagator(self) -> Propagator:
        """Return a propagator for one sweep, so that threads and iterators share none."""
        return propagator_for(self.problem.system, *self._dynamics_and_inputs)

    def _sweep(self) -> Iterator[tuple[range, Array]]:
        """Propagate psi0, and yield each block of times' indices with the flat states there."""
        initial = self.problem.system.initial
        return self._new_propagator().blocks(self.inputs, initial, range(len(self)))
