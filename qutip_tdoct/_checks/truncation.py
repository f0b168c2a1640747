"""Whether the state reached the top level of an oscillator that has been cut off.

A tensor factor counts as an oscillator if some operator raises it with matrix
elements that grow as those of a power of the creation operator. A spin's do not.
"""

import math
from collections.abc import Iterator

import numpy as np
from qutip.core.data import Data
from scipy import sparse
from scipy.sparse import csr_array

from .._base import Array
from .._grid.data import GridData
from .._qobjs.qobjs import as_sparse
from .._qobjs.qutip_private import is_product
from .._results.trajectory import Trajectory
from .finding import Finding, Outcome

_MISSING = 2e-3  # The occupation of the first missing level from which a warning is due.


def check(outcome: Outcome) -> Iterator[Finding]:
    trajectory = outcome.trajectory
    discrete, layout = trajectory.discrete, trajectory.discrete.layout
    if not is_product(layout.space) or any(
        embedding.levels < 3 for embedding in discrete.embeddings
    ):
        return
    operators = [part for one in (trajectory.held[0], *trajectory.held[1]) for part in one.parts]
    entries = [
        sparse.coo_array(_local(op.data)) for op in operators + discrete.controls if op.isoper
    ]
    dims = layout.space.as_list()
    for factor, levels in enumerate(dims):
        stride = math.prod(dims[factor + 1 :])
        rungs = [rung for matrix in entries for rung in _last_rungs(matrix, levels, stride)]
        if not rungs:
            continue
        below, top = (np.unique(np.concatenate(states)) for states in zip(*rungs, strict=True))
        last, before = (_peak(trajectory, states) for states in (top, below))
        # The next level would follow the trend of the last two.
        if last * min(1, last / max(before, 1e-300)) > _MISSING:
            which = f"factor {factor} of the dims {dims}" if dims[1:] else "the system"
            warning = (
                f"The top level of a truncated oscillator is occupied: {which} has {levels} "
                f"levels, and the last holds up to {100 * last:.3g} %. The levels above would "
                "change the result, so repeat the run with more, or penalise the top one."
            )
            yield Finding(warning, f"top level of factor {factor}", last)


def _local(data: Data) -> csr_array:
    """Return the matrix; of a grid operator, only the part that is local."""
    if isinstance(data, GridData):
        couplings = (
            None if data.couplings is None else data.couplings * np.reshape([0, 1], (2, 1, 1, 1))
        )
        data = GridData(data.embedding, 0, data.potential, couplings)
    return as_sparse(data)


def _last_rungs(matrix: sparse.coo_array, levels: int, stride: int) -> list[tuple[Array, Array]]:
    """Return the basis states that `matrix` would raise out of the space, after those below."""
    source, rungs = matrix.col // stride % levels, []
    rise = matrix.row // stride % levels - source
    for k in (1, 2):
        if levels < k + 2 or not (chosen := rise == k).any():
            continue
        sums = np.bincount(source[chosen], abs(matrix.data[chosen]) ** 2, levels - k)
        weights = sums / [math.perm(n + k, k) for n in range(levels - k)]
        # A few levels could follow the law by chance; many may be a little anharmonic.
        if np.ptp(weights) < (1e-9 if levels < 5 else 0.25) * weights.max():
            last = chosen & (source >= levels - 2 * k)
            rungs.append((matrix.col[last], matrix.col[last] + k * stride))
            break
    return rungs


def _peak(trajectory: Trajectory, states: Array) -> float:
    """Return the most that any state of the run ever has in these basis states."""
    populations = trajectory.discrete.layout.populations(trajectory.frames)
    return populations[..., states].sum(axis=2).max()
