"""A few states of a trajectory, which show how far another field has moved it."""

import math
from typing import NamedTuple

import numpy as np

from .._utils import Array
from .kernels.choice import Dynamics
from .kernels.lanes.dynamics import LaneDynamics
from .kernels.matrices.dynamics import MatrixDynamics

_MOST_STATES, _MOST_ENTRIES = 32, 2**20


class Samples(NamedTuple):
    states: Array  # (times, members, kets or matrices, entries)
    are_matrices: bool


def sample_points(points: int, dynamics: Dynamics) -> Array:
    """Return the points of tlist at which the states are kept."""
    most = _MOST_STATES // 4 if isinstance(dynamics, LaneDynamics) else _MOST_STATES
    count = int(np.clip(_MOST_ENTRIES // dynamics.size, 2, most))
    return np.unique(np.ceil(np.arange(1, count + 1) * (points - 1) / count).astype(int))


def samples_of(rows: Array, dynamics: Dynamics) -> Samples:
    if not isinstance(dynamics, MatrixDynamics):
        return Samples(rows.reshape(len(rows), 1, dynamics.batch, -1), False)
    members = dynamics.members if isinstance(dynamics, LaneDynamics) else 1
    return Samples(rows.reshape(len(rows), members, -1, dynamics.levels), dynamics.is_liouvillian)


def distance(a: Samples, b: Samples) -> float:
    """Return ``max |a(t) - exp(i phi(t)) b(t)| / max |a(t)|``, for the ket that has moved most.

    It is about the angle between the trajectories, and the root of 2 once they are orthogonal.
    A density matrix counts without its trace, which hides a weak polarisation, and in such a way
    that a pure one is as far from another as their kets are.
    """
    x, y = _without_trace(a), _without_trace(b)
    overlaps = np.einsum("nmki,nmki->nmk", x.conj(), y)
    norms = np.add(*(np.einsum("nmki,nmki->nmk", z.view(float), z.view(float)) for z in (x, y)))
    if not a.are_matrices:
        overlaps = overlaps * np.exp(-1j * np.angle(overlaps.sum(axis=2, keepdims=True)))
    squares = (norms - 2 * overlaps.real).max(axis=0) / (norms.max(axis=0) / 2 + 1e-24)
    square = abs(squares.max())
    if a.are_matrices:
        fidelity = 1 - square * (1 - 1 / math.isqrt(x.shape[-1])) / 2
        square = 2 - 2 * math.sqrt(max(fidelity, 0))
    return math.sqrt(square)


def _without_trace(samples: Samples) -> Array:
    if not samples.are_matrices:
        return samples.states
    out = samples.states.copy()
    diagonal = out[..., :: math.isqrt(out.shape[-1]) + 1]
    diagonal -= diagonal.mean(axis=-1, keepdims=True)
    return out
