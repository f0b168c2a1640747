"""Whether the state stayed clear of the grid's ends."""

from scipy import fft

from .._base.arrays import Array
from .trajectory import Trajectory
from .views import marginal

_LEAK = 1e-4  # The probability at an edge from which a warning is due.


def doubts(trajectory: Trajectory) -> list[str]:
    """Return warnings if the state feels the ends of the grid, in position or momentum."""
    if (grid := trajectory.discrete.grid) is None:
        return []
    states, found = trajectory.frames.reshape(-1, *grid.shape), []
    axes = range(1, states.ndim)
    waves = fft.fftshift(fft.fftn(states, axes=axes, norm="ortho"), axes)
    if not grid.mask and (leak := _at_ends(abs(states) ** 2)) > _LEAK:
        found.append(
            f"The density reaches the edge of the grid (probability {leak:.1e}), where it "
            "wraps around. Widen the grid, or give it a mask."
        )
    if (leak := _at_ends(abs(waves) ** 2)) > _LEAK:
        found.append(
            f"The state reaches the grid's highest momenta (probability {leak:.1e}), where "
            "it aliases. Use more grid points."
        )
    return found


def _at_ends(weights: Array) -> float:
    """Return the largest probability in the outer sixteenth of any axis."""
    leaks = []
    for axis, points in enumerate(weights.shape[1:]):
        along, rim = marginal(weights, axis), max(1, points // 32)
        leaks.append((along[:, :rim] + along[:, -rim:]).sum(axis=1).max())
    return max(leaks)
