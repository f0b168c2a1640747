"""How much of a state lies at the ends of a grid, and at its highest momenta."""

import numpy as np

from .._base import Array
from .mesh import Mesh

LEAK = 1e-4  # The probability there from which a state has reached them.


def marginal(weights: Array, axis: int) -> Array:
    return weights.sum(axis=tuple(a for a in range(1, weights.ndim) if a != axis + 1))


def at_open_ends(mesh: Mesh, states: Array) -> Array:
    """Turn (states, levels, points) into (states, axes, 2 ends). Walls and rings have 0."""
    is_open = ~np.logical_or(mesh.periodic, mesh.walls)
    return _at_ends(mesh, states, [0] * len(mesh.shape)) * is_open[:, None]


def at_highest_momenta(mesh: Mesh, states: Array) -> float:
    """Return the most on any axis, in any of the states."""
    # The highest plane waves are in the middle, and the highest sines at the end.
    shifts = [
        max(1, n // 32) if walled else n // 2
        for n, walled in zip(mesh.shape, mesh.walls, strict=True)
    ]
    return float(_at_ends(mesh, mesh.transform(states), shifts).sum(axis=2).max())


def _at_ends(mesh: Mesh, states: Array, shifts: list[int]) -> Array:
    """Return the probability in the outer thirty-seconds, after rolling each axis."""
    weights, ends = (states.real**2 + states.imag**2).sum(axis=1).reshape(-1, *mesh.shape), []
    for axis, (points, shift) in enumerate(zip(mesh.shape, shifts, strict=True)):
        along, rim = np.roll(marginal(weights, axis), shift, axis=1), max(1, points // 32)
        ends.append([along[:, :rim].sum(axis=1), along[:, -rim:].sum(axis=1)])
    return np.transpose(ends, (2, 0, 1))
