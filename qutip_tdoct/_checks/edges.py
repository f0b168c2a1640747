"""Whether the state stayed clear of the grid's ends, in position and in momentum."""

from collections.abc import Iterator

import numpy as np

from .._grid.data import as_grid_data
from .._grid.mesh import LEAK, Embedding, at_highest_momenta, at_open_ends
from .._propagation.kernels.grids.dynamics import GridDynamics
from .._results.trajectory import Trajectory
from . import time_step
from .finding import Finding, Outcome

_ABSORBED_LEAK = 1e-2  # In place of `LEAK`, at an end on which H has an absorber.


def check(outcome: Outcome) -> Iterator[Finding]:
    trajectory, layout = outcome.trajectory, outcome.trajectory.discrete.layout
    for embedding in () if layout.mixed else trajectory.discrete.embeddings:
        mesh, frames = embedding.mesh, trajectory.frames.reshape(-1, layout.blocks, layout.block)
        states = embedding.by_level(frames).reshape(
            len(frames) * layout.states, -1, embedding.points
        )
        leaks = (at_open_ends(mesh, states) * np.equal(mesh.mask_ends, 0)).sum(axis=2).max(axis=0)
        if (leaks > np.where(_absorbs(trajectory, embedding), _ABSORBED_LEAK, LEAK)).any():
            warning = (
                f"The density reaches the edge of the grid (probability {leaks.max():.1e}), where "
                "it wraps around. Widen the grid, or give it a mask. If it is a ring or a box, say "
                "so with periodic=True or walls=True."
            )
            yield Finding(warning, "edge", leaks.max())
        if (leak := at_highest_momenta(mesh, states)) > LEAK:
            warning = (
                f"The state reaches the grid's highest momenta (probability {leak:.1e}), where "
                "it aliases. Use more grid points."
                + " Shorten the step first: it can scatter the state to such momenta."
                * _is_long(trajectory)
            )
            yield Finding(warning, "momenta", leak, unless=time_step.TOPIC)


def _is_long(trajectory: Trajectory) -> bool:
    """Tell whether a split step turns the kinetic phase by over 2 pi, so that energies alias."""
    dynamics = trajectory.discrete.model.dynamics
    dt = np.diff(trajectory.discrete.model.times).max()
    return isinstance(dynamics, GridDynamics) and bool(dt * dynamics.kinetic.spread() > 2 * np.pi)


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
