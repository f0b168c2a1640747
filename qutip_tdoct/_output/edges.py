"""Whether the state stayed clear of the grid's ends."""

import numpy as np
from scipy import fft

from .._base.arrays import Array
from .._grid.data import as_grid_data
from .._grid.place import Place
from .trajectory import Trajectory
from .views import marginal

# The probability at an end from which a warning is due; and where an absorber of H lies on it.
_LEAK, _ABSORBED_LEAK = 1e-4, 1e-2


def doubts(trajectory: Trajectory) -> list[str]:
    """Return warnings if the state feels the ends of the grid, in position or momentum."""
    layout, found = trajectory.discrete.layout, []
    for place in () if layout.mixed else trajectory.discrete.places:
        grid, frames = (
            place.grid,
            trajectory.frames.reshape(len(trajectory.frames), -1, layout.block),
        )
        states = place.by_level(frames).reshape(len(frames) * layout.states, -1, *grid.shape)
        axes = range(2, states.ndim)
        waves = fft.fftshift(fft.fftn(states, axes=axes, norm="ortho"), axes)
        density, spectrum = ((z.real**2 + z.imag**2).sum(axis=1) for z in (states, waves))
        open_ends = np.equal(grid._mask_ends, 0) & ~np.array(grid._periodic_axes)[:, None]
        leaks = (_at_ends(density) * open_ends).sum(axis=2).max(axis=0)
        if (leaks > np.where(_absorbs(trajectory, place), _ABSORBED_LEAK, _LEAK)).any():
            found.append(
                f"The density reaches the edge of the grid (probability {leaks.max():.1e}), where "
                "it wraps around. Widen the grid, or give it a mask. If it is a ring, say so "
                "with periodic=True."
            )
        if (leak := _at_ends(spectrum).sum(axis=2).max()) > _LEAK:
            found.append(
                f"The state reaches the grid's highest momenta (probability {leak:.1e}), where "
                "it aliases. Use more grid points."
            )
    return found


def _at_ends(weights: Array) -> Array:
    """Return the probability in the outer thirty-second, in the shape (states, axes, 2 ends)."""
    ends = []
    for axis, points in enumerate(weights.shape[1:]):
        along, rim = marginal(weights, axis), max(1, points // 32)
        ends.append([along[:, :rim].sum(axis=1), along[:, -rim:].sum(axis=1)])
    return np.transpose(ends, (2, 0, 1))


def _absorbs(trajectory: Trajectory, place: Place) -> list[bool]:
    """Tell for each axis whether H damps all that crosses its seam."""
    H, rate = trajectory.discrete.H, np.zeros(place.levels * place.points)
    for part, c in H.terms:
        if (data := as_grid_data(part.data, place)) is not None:
            rate -= (c.mean() * data.potential).imag
    rates = place.by_level(rate).min(axis=0).reshape(place.grid.shape)
    return [
        bool((rates.take(0, axis) + rates.take(-1, axis) > 0).all()) for axis in range(rates.ndim)
    ]
