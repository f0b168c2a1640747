"""Whether the state stayed clear of the grid's ends, in position and in momentum."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from .._backends.grids.dynamics import GridDynamics
from .._base import Array
from .._grid.data import as_grid_data
from .._grid.embedding import Embedding
from .._results.trajectory import Trajectory
from .._results.views import marginal
from . import time_step
from .finding import Finding, Outcome

# The probability at an end from which a warning is due; and where an absorber of H lies on it.
_LEAK, _ABSORBED_LEAK = 1e-4, 1e-2


def check(outcome: Outcome) -> Iterator[Finding]:
    trajectory, layout = outcome.trajectory, outcome.trajectory.discrete.layout
    for embedding in () if layout.mixed else trajectory.discrete.embeddings:
        mesh, frames = embedding.mesh, trajectory.frames.reshape(-1, layout.blocks, layout.block)
        states = embedding.by_level(frames).reshape(len(frames) * layout.states, -1, *mesh.shape)
        axes = range(2, states.ndim)
        waves = fft.fftshift(fft.fftn(states, axes=axes, norm="ortho"), axes)
        density, spectrum = ((z.real**2 + z.imag**2).sum(axis=1) for z in (states, waves))
        open_ends = np.equal(mesh.mask_ends, 0) & ~np.array(mesh.periodic)[:, None]
        leaks = (_at_ends(density) * open_ends).sum(axis=2).max(axis=0)
        if (leaks > np.where(_absorbs(trajectory, embedding), _ABSORBED_LEAK, _LEAK)).any():
            warning = (
                f"The density reaches the edge of the grid (probability {leaks.max():.1e}), where "
                "it wraps around. Widen the grid, or give it a mask. If it is a ring, say so "
                "with periodic=True."
            )
            yield Finding(warning, "edge", leaks.max())
        if (leak := _at_ends(spectrum).sum(axis=2).max()) > _LEAK:
            warning = (
                f"The state reaches the grid's highest momenta (probability {leak:.1e}), where "
                "it aliases. Use more grid points."
                + " Shorten the step first: it can scatter the state to such momenta."
                * _is_long(trajectory)
            )
            yield Finding(warning, "momenta", leak, unless=time_step.TOPIC)


def _is_long(trajectory: Trajectory) -> bool:
    """Tell whether a split step turns the kinetic phase by over 2 pi, so that energies alias."""
    dynamics, dt = (
        trajectory.discrete.model.dynamics,
        np.diff(trajectory.discrete.model.times).max(),
    )
    return isinstance(dynamics, GridDynamics) and bool(dt * dynamics.kinetic.spread() > 2 * np.pi)


def _at_ends(weights: Array) -> Array:
    """Return the probability in the outer thirty-second, in the shape (states, axes, 2 ends)."""
    ends = []
    for axis, points in enumerate(weights.shape[1:]):
        along, rim = marginal(weights, axis), max(1, points // 32)
        ends.append([along[:, :rim].sum(axis=1), along[:, -rim:].sum(axis=1)])
    return np.transpose(ends, (2, 0, 1))


def _absorbs(trajectory: Trajectory, embedding: Embedding) -> list[bool]:
    """Tell for each axis whether H damps all that crosses its seam."""
    H, rate = trajectory.discrete.sampled.H, np.zeros(embedding.levels * embedding.points)
    for part, c in H.terms:
        if (data := as_grid_data(part.data, embedding)) is not None:
            rate -= (c.mean() * data.potential).imag
    rates = embedding.by_level(rate).min(axis=0).reshape(embedding.mesh.shape)
    return [
        bool((rates.take(0, axis) + rates.take(-1, axis) > 0).all()) for axis in range(rates.ndim)
    ]
