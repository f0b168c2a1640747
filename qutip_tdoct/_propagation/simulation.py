"""The simulation of an ensemble under one field. A single problem is an ensemble of one.

`Simulation.forward` turns a field into the measured values of all members, side by side in one
table. `Simulation.backward` turns the derivatives of J1 by those values into its gradient by the
field. What J1 is, the simulation does not know.

The members are swept in *blocks*: each is one member, or several that are alike and are stacked
into one `System`. Blocks are swept in this process, or by the workers of an executor.
"""

import contextlib
import copy
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._controls.limits import Limits
from .._utils import Array, picked, slices
from .._utils.validate import Undefined
from .kernels.lanes.dynamics import TILE
from .stack import in_groups, measure_each, stack
from .sweeper import Measurement, Sweeper
from .system import System
from .workers import Resident

Members = tuple[int, ...]


class SumOverMembers(Protocol):
    """A J1 whose derivatives by a block's measured values follow from those values alone."""

    def block_derivatives(self, members: Members, measured: Array) -> Array:
        """Return the derivatives of J1 by the `measured` values of these members."""


class _Task(NamedTuple):
    """A forward sweep of one block, or with `derivatives` a backward sweep."""

    members: Members
    field: Array
    derivatives: Array | None = None
    anticipates: bool = False  # Whether a backward sweep is to follow the forward one at once.


class _Blocks:
    """Does each `_Task`, with one `Sweeper` for each block of members. Workers get a copy of it."""

    def __init__(
        self, systems: list[System], first_measured: int, max_memory: float, threads: int
    ) -> None:
        self.systems, self.first_measured, self._threads = systems, first_measured, threads
        sizes = np.array([system.dynamics.size for system in systems])
        self._allowed = max_memory * sizes / sizes.sum()  # Each member's share of the memory.
        self.sweepers: dict[Members, Sweeper] = {}
        self._owners: dict[int, Members] = {}  # The block in which each member last was.
        # The J1 whose gradient a worker computes right after each forward sweep, unasked.
        self.anticipated: SumOverMembers | None = None

    def __call__(self, task: _Task) -> tuple[Any, int]:
        """Return the `Measurement` or the gradient, and the sweeps that it has taken."""
        members, field, derivatives, anticipates = task
        sweeper = self.sweepers.get(members) or self.add(members)
        found: Any = (
            sweeper.forward(field) if derivatives is None else sweeper.backward(field, derivatives)
        )
        if anticipates and self.anticipated:
            # What is undefined here is so for the caller too, if it comes to ask for the gradient.
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                derivatives = self.anticipated.block_derivatives(members, found.values)
                found = found._replace(gradient=sweeper.backward(field, derivatives))
        sweeps, sweeper.sweeps = sweeper.sweeps, 0
        return found, sweeps

    def add(self, members: Members, are_alike: bool = True) -> Sweeper:
        """Return a new sweeper for a block, and drop those of other blocks with its members.

        Members that `are_alike` run in lanes, and others as one block-diagonal system.
        """
        for k in members:
            self.sweepers.pop(self._owners.get(k, ()), None)
            self._owners[k] = members
        system = stack([self.systems[k] for k in members], are_alike)
        system = replace(system, first_measured=self.first_measured)
        threads = self._threads if members[1:] or not self.systems[1:] else 1
        self.sweepers[members] = Sweeper(system, self._allowed[list(members)].sum(), threads)
        return self.sweepers[members]


class _Block(NamedTuple):
    """A block, and where its results belong among those of all members."""

    members: Members
    places: list[int]  # Among the members that are simulated,
    columns: Array | slice  # in the measured values,
    entries: Array | slice  # and in the final state.


class Simulation:
    """Forward and backward sweeps of all members, within a bound on memory."""

    def __init__(
        self,
        systems: list[System],
        guess: Array,
        max_memory: float,
        threads: int = 1,
        first_measured: int = 0,
    ) -> None:
        """Arrange the members in blocks. The `guess` only decides which gain from sharing a sweep.

        The probes measure from the point `first_measured` on.
        """
        self._blocks, self._guess = _Blocks(systems, first_measured, max_memory, threads), guess
        self._run_tasks: Callable[[list[_Task]], Iterable[Any]] = partial(map, self._blocks)
        self._workers = 1
        self._whole: Sweeper | None = None
        self._layout: list[_Block]
        self._sweeps = [0]  # Shared with the simulations that `of_members` makes.
        self._arrange(np.arange(len(systems)))

    @property
    def systems(self) -> list[System]:
        """The system of each member that is simulated."""
        return [self._blocks.systems[k] for k in self._indices]

    @property
    def sweeps(self) -> int:
        """The passes over the time grid so far. One of all members counts once."""
        return self._sweeps[0] + (self._whole.sweeps if self._whole else 0)

    @property
    def recomputes(self) -> bool:
        """Whether a trajectory in this process is too large to be stored whole."""
        return any(sweeper.recomputes for sweeper in self._blocks.sweepers.values())

    def forward(self, field: Array, objective: object = None) -> Measurement:
        """Propagate all members under `field`, of shape (rows, intervals), and measure them.

        If `objective` is the one that `distribute` was told to anticipate, the workers find its
        gradient at once.
        """
        anticipates = objective is self._blocks.anticipated and objective is not None
        tasks = [_Task(block.members, field, None, anticipates) for block in self._layout]
        parts = self._counted(list(self._run_tasks(tasks)))
        if len(parts) == 1:
            return parts[0]
        values = np.empty((len(parts[0].values), self._columns), complex)
        final, backends = np.empty(self._size, complex), np.empty((len(self._indices), 2), object)
        for block, part in zip(self._layout, parts, strict=True):
            values[:, block.columns], final[block.entries] = part.values, part.final
            backends[block.places] = part.backends
        gradients = [part.gradient for part in parts if part.gradient is not None]
        gradient = np.sum(gradients, axis=0) if len(gradients) == len(parts) else None
        samples = tuple(part.samples[0] for part in parts)
        return Measurement(field, values, final, backends, samples, gradient)

    def backward(self, field: Array, derivatives: Array) -> Array:
        """Turn the derivatives of J1 by the measured values into dJ1/dfield.

        The `derivatives` have the shape (times, columns), and the result that of `field`. They
        hold the members' weights and any Lagrange multipliers already, so the blocks' gradients
        only add up. Within a block, the compiled sweep sums over the members.
        """
        tasks = [
            _Task(block.members, field, np.ascontiguousarray(derivatives[:, block.columns]))
            for block in self._layout
        ]
        first, *others = self._counted(list(self._run_tasks(tasks)))
        return sum(others, first)

    def at_rest(self, field: Array) -> Array:
        """Return the measured values, of shape (times, columns), if every state stayed psi0."""
        return np.hstack([*measure_each(self.systems, field, False, self._blocks.first_measured)])

    def of_members(self, members: Array) -> "Simulation":
        """Return the simulation of some members. It shares the work space and the sweeps' count."""
        out = copy.copy(self)
        out._arrange(self._indices[members])
        return out

    def together(self, limits: Limits) -> Sweeper:
        """Return one sweeper that steps all members from now on, as the paper's scheme must."""
        if self._whole is None:
            members = tuple(self._indices.tolist())
            self._whole = self._blocks.add(members, len(self._layout) == 1)
            self._whole.system = replace(self._whole.system, limits=limits)
            self._layout = [_Block(members, list(members), slice(None), slice(None))]
        return self._whole

    def distribute(
        self, pool: Executor, workers: int, anticipated: SumOverMembers | None
    ) -> Callable[[], None]:
        """Leave the sweeps to workers. Return a function that lets them forget the ensemble.

        The next task of a block may go to a worker that lacks its states. So a worker follows each
        forward sweep with the backward one, if it can differentiate the `anticipated` J1 alone.
        That is None under constraints or shared angles. The backward sweep is then a task of its
        own, and a worker that lacks the states repeats the forward sweep first.
        """
        self._blocks.anticipated = anticipated
        remote = Resident(self._blocks, pool, workers)
        self._run_tasks, self._workers = remote.map, workers
        self._arrange(self._indices)
        return remote.release

    def _arrange(self, indices: Array) -> None:
        """Put the members with these `indices` in blocks: of those alike, one for each worker."""
        self._indices, self._layout = indices, []
        columns = slices(system.columns for system in self.systems)
        entries = slices(system.dynamics.size for system in self.systems)
        self._columns, self._size = columns[-1].stop, entries[-1].stop
        for alike in in_groups(self.systems, self._guess):
            count = min(self._workers, -(-len(alike) // TILE))
            for own in (part.tolist() for part in np.array_split(alike, count)):
                members = tuple(indices[own].tolist())
                self._layout.append(
                    _Block(members, own, picked(columns, own), picked(entries, own))
                )

    def _counted(self, answers: Iterable[tuple[Any, int]]) -> tuple[Any, ...]:
        """Return what the tasks of one pass over all blocks have found, and count its sweeps."""
        found, sweeps = zip(*answers, strict=True)
        self._sweeps[0] += max(sweeps)
        return found
