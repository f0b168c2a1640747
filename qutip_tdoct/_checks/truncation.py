"""Whether the state reached the top level of an oscillator that has been cut off.

A tensor factor counts as an oscillator if some operator raises it with matrix
elements that grow as those of a power of the creation operator. A spin's do not.
The error is estimated by one more sweep, with one more level in each.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from qutip.core.data import Data

from .._grid.data import GridData
from .._propagation.further_levels import with_further_levels
from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._propagation.propagator import propagator_for
from .._results.trajectory import Trajectory
from .._utils import Array
from .._utils.matrices import Matrix, triplets
from .._utils.qobjs import as_matrix
from .._utils.qutip_private import is_product
from . import time_step
from .finding import Finding, Outcome

TOPIC = "cutoff_error"  # The attribute of the record that gets its size.

_MISSING = 2e-3  # The occupation of the first missing level from which a warning is due,
_CHANGED = 1e-3  # unless one more level is known to move the final state by less than this.
_MOST_GROWTH = 16  # Of the state's size, by the further levels.


def check(outcome: Outcome) -> Iterator[Finding]:
    trajectory, record, finer, _ = outcome
    found = _oscillators(trajectory)
    if not found:
        return
    dims, moved, error = trajectory.discrete.layout.space.as_list(), np.inf, 0.0
    if finer is not None and (wider := _wider(trajectory, found)) is not None:
        (moved, readings), objective = wider, trajectory.discrete.model.objective
        error = moved if record is None else record.J1 - float(objective.shares(readings).sum())
        yield Finding("", TOPIC, error)
        misses = time_step.further_misses(objective, readings, record) if record else ()
        for label, miss, _ in misses:
            warning = (
                f"The constraint {label!r} relies on the cut-off of an oscillator: with one more "
                f"level it is missed by {miss:.2g}. Repeat the run with more levels."
            )
            yield Finding(warning, f"cut-off and constraint {label}", miss)
    misleads = record is not None and time_step.misleads(error, record)
    for rank, (last, before, factor) in enumerate(found):
        # The next level would follow the trend of the last two.
        is_full = last * min(1, last / max(before, 1e-300)) > _MISSING and not moved < _CHANGED
        if is_full or (misleads and rank == 0):
            which = f"factor {factor} of the dims {dims}" if dims[1:] else "the system"
            warning = (
                f"The top level of a truncated oscillator is occupied: {which} has {dims[factor]} "
                f"levels, and the last holds up to {100 * last:.3g} %. The levels above would "
                f"change the result{f', J1 by about {abs(error):.2g}' * misleads}, so repeat the "
                "run with more, or penalise the top one."
            )
            yield Finding(warning, f"top level of factor {factor}", last)


def _oscillators(trajectory: Trajectory) -> list[tuple[float, float, int]]:
    """Return the peaks in each one's last two levels, and its factor. The fullest is first."""
    discrete, layout = trajectory.discrete, trajectory.discrete.layout
    few = layout.levels < 3 or any(one.levels < 3 for one in discrete.embeddings)
    if few or not is_product(layout.space):
        return []
    terms = [term for one in (trajectory.held[0], *trajectory.held[1]) for term in one.terms]
    acting = [op for op, values in terms + trajectory.controls if op.isoper and values.any()]
    entries = [triplets(_local(op.data)) for op in acting]
    dims, found = layout.space.as_list(), []
    for factor, levels in enumerate(dims):
        stride = math.prod(dims[factor + 1 :])
        if rungs := [rung for own in entries for rung in _last_rungs(*own, levels, stride)]:
            below, top = (np.unique(np.concatenate(states)) for states in zip(*rungs, strict=True))
            found.append((_peak(trajectory, top), _peak(trajectory, below), factor))
    return sorted(found, reverse=True)


def _wider(
    trajectory: Trajectory, found: list[tuple[float, float, int]]
) -> tuple[float, Array] | None:
    """Return by how much further levels move the final state, and the readings with them."""
    discrete, layout = trajectory.discrete, trajectory.discrete.layout
    dynamics, inputs = discrete.model.under(trajectory.field)
    if (
        not isinstance(dynamics, MatrixDynamics)
        or discrete.embeddings
        or layout.block != dynamics.levels
    ):
        return None
    dims, factors, growth = layout.space.as_list(), [], 1.0
    for last, _, factor in found:
        growth *= (1 + 1 / dims[factor]) ** (1 + layout.mixed)
        if last > 1e-20 and growth <= _MOST_GROWTH:
            factors.append(factor)
    if layout.mixed:  # Its rows and its columns each have all factors.
        dims, factors = 2 * dims, [*factors, *(len(dims) + factor for factor in factors)]
    model = replace(discrete.model, probes=discrete.model.probes_under(trajectory.field))
    model = with_further_levels(model, dynamics, dims, factors)
    engine = propagator_for(model, model.dynamics, inputs)
    readings = engine.read(inputs.field, model.initial, model.probes)
    final = engine.state[: len(model.initial)].reshape(layout.blocks, -1)
    ours = np.pad(
        trajectory.frames[-1].reshape(layout.blocks, -1),
        ((0, 0), (0, final.shape[1] - layout.block)),
    )
    return time_step.distance(ours, final) / float(np.linalg.norm(model.initial)), readings


def _local(data: Data) -> Matrix:
    """Return the matrix; of a grid operator, only the part that is local."""
    if isinstance(data, GridData):
        couplings = (
            None if data.couplings is None else data.couplings * np.reshape([0, 1], (2, 1, 1, 1))
        )
        data = GridData(data.embedding, 0, data.potential, couplings)
    return as_matrix(data)


def _last_rungs(
    rows: Array, columns: Array, values: Array, levels: int, stride: int
) -> list[tuple[Array, Array]]:
    """Return the basis states that a matrix would raise out of the space, after those below."""
    source, rungs = columns // stride % levels, []
    rise = rows // stride % levels - source
    for k in (1, 2):
        if levels < k + 2 or not (chosen := rise == k).any():
            continue
        sums = np.bincount(source[chosen], abs(values[chosen]) ** 2, levels - k)
        weights = sums / [math.perm(n + k, k) for n in range(levels - k)]
        # A few levels could follow the law by chance; many may be a little anharmonic.
        if np.ptp(weights) < (1e-9 if levels < 5 else 0.25) * weights.max():
            last = chosen & (source >= levels - 2 * k)
            rungs.append((columns[last], columns[last] + k * stride))
            break
    return rungs


def _peak(trajectory: Trajectory, states: Array) -> float:
    """Return the most that any state of the run ever has in these basis states."""
    layout = trajectory.discrete.layout
    populations = abs(layout.populations(trajectory.frames)) / (layout.deviation or 1)
    return populations[..., states].sum(axis=2).max()
