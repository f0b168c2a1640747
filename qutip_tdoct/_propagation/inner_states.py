"""A whole basis of kets at nodes inside each interval, and the way back to the field.

The intervals are cut at the nodes, and the usual sweeps run on the pieces.
"""

from dataclasses import replace

import numpy as np

from .._utils import Array, aligned, machine
from .._utils.validate import steps
from .kernels.choice import candidates
from .kernels.matrices.dynamics import MatrixDynamics
from .kernels.probes import VECTOR
from .kernels.sweep import Slopes, full_storage
from .probe import Probe
from .propagator import Propagator, fixed


class InnerStates:
    """It serves one thread at a time. Its fields are those that the kernels see."""

    def __init__(
        self, dynamics: MatrixDynamics, times: Array, nodes: Array, field: Array, operators: bool
    ) -> None:
        """`field` only chooses the backend, and `operators` is `Model.reads_operators`."""
        self._shares, levels, table = np.diff(nodes), dynamics.levels, dynamics.coefficients
        dt = np.outer(steps(times), self._shares).ravel()
        machine.require(
            150 * len(dt) * levels**2,
            f"A sensitivity on {levels} levels, with {len(nodes)} points in each step,",
            "Use fewer levels or times, or an ensemble in its place.",
        )
        table = table if len(table) == 1 else table.repeat(len(self._shares), axis=0)
        whole = replace(dynamics, copies=levels, coefficients=table)
        self._span, self._shape = range(len(dt) + 1), (len(dt) + 1, levels, levels)
        backend = candidates(whole, dt, self._cut(field))[0]
        self._engine = Propagator(backend, whole.size, len(dt) + 1, operators)
        self._rows = aligned((len(dt) + 1, whole.width))
        source = Probe(VECTOR, whole.size, np.zeros((len(dt) + 1, whole.size)), np.ones(1))
        self._sources = self._engine.pack([source])
        self._picks = np.arange(0, len(dt), len(self._shares))[:, None] + np.arange(len(nodes))

    def propagate(self, field: Array, kets: Array) -> Array:
        """Return the shape (intervals, nodes, kets, levels)."""
        engine = self._engine
        engine.load(kets.ravel())
        engine.advance(
            self._cut(field), full_storage(engine.state, self._rows, 0, True), self._span
        )
        return self._rows[:, : kets.size].reshape(self._shape)[self._picks]

    def pull_back(self, field: Array, sources: Array) -> Array:
        """Turn ``dJ/d conj(states)`` into slopes. The field must be that last propagated."""
        engine, parts = self._engine, len(self._shares)
        table = self._sources.values[: np.prod(self._shape)].reshape(self._shape)
        table[-1], table[:-1] = 0, sources[:, :-1].reshape(-1, *self._shape[1:])
        table[parts::parts] += sources[:, -1]
        slopes = Slopes(np.empty((len(table) - 1, len(field))), np.empty((len(table), 0)))
        engine.state[:] = 0
        storage, ones = full_storage(engine.state, self._rows, 0, False), np.ones((len(table), 1))
        engine.backward(
            self._sources, storage, fixed(self._cut(field)), ones + 0j, slopes, self._span
        )
        return self._shares @ slopes.exact.reshape(-1, parts, len(field))

    def _cut(self, field: Array) -> Array:
        return field.repeat(len(self._shares), axis=1)
