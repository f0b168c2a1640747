"""A density that follows a path."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import QobjEvo

from .._grid.gaussian import MovingGaussian
from .._grid.grid import Grid
from .._grid.operator import as_evo
from .._utils import Args, Array, describe, validate, warn
from .._utils.signals import Signal, with_args


def moving_density(
    grid: Grid, path: Any, tlist: ArrayLike, *, sigma: float, args: Args | None = None
) -> QobjEvo:
    """Return ``(sigma/pi)**0.25 exp(-sigma (x - r(t))**2)`` as a target.

    In several dimensions it is the product of one such factor for each axis. It
    counts on all internal levels; for one, take its ``qutip.tensor`` with a projector.

    Parameters
    ----------
    grid : Grid
    path : signal, or one for each axis
        The centre ``r(t)``. In several dimensions it may also be a function
        that returns a point, or an array with a point in each row.
    tlist : array_like
        The times to which arrays refer.
    sigma : float
        An inverse squared length: a larger one is sharper.
    args : dict, optional
        Parameters of the path. They may instead be given to the optimiser.

    Examples
    --------
    >>> grid = tdoct.Grid((-8, 8, 64))
    >>> target = tdoct.moving_density(grid, "2 * t", [0, 0.5, 1], sigma=1)
    >>> float(grid.coords[0][target(1).diag().argmax()])
    2.0
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, but is {describe(grid)}.")
    times = validate.times(tlist)
    sigma = validate.number(sigma, "sigma", above=0)
    width = 2 * math.sqrt(math.log(2) / sigma)
    if width < max(grid.spacing):
        warn(
            f"The Gaussian with sigma = {sigma:g} is narrower than the grid resolves: its "
            f"width at half height is {width:.3g} and the spacing {max(grid.spacing):.3g}. "
            "Lower sigma or add grid points."
        )
    signals = _components(path, len(grid.shape), times)
    gaussian = MovingGaussian(grid._mesh, signals, sigma).bind(args)
    if not any(signal.lacks_args for signal in gaussian.path):
        gaussian.centres(times)
    return as_evo(gaussian)


@dataclass(frozen=True)
class _Component:
    """One coordinate of a function that returns a point."""

    function: Any
    axis: int
    count: int

    def __call__(self, t: float, **args: Any) -> Any:
        point = with_args(self.function, args)(t)
        if np.shape(point) != (self.count,):
            raise ValueError(f"expected {self.count} coordinates, but got {point!r}")
        return point[self.axis]


def _components(path: Any, count: int, times: Array) -> list[Signal]:
    listed = isinstance(path, list | tuple | np.ndarray) and np.iterable(path)
    if listed and len(path) == count:
        parts = list(path)
    elif count == 1:
        parts = [path[:, 0] if getattr(path, "shape", ())[1:] == (1,) else path]
    elif callable(path):
        parts = [_Component(path, axis, count) for axis in range(count)]
    elif (points := validate.array(path, "path")).shape[1:] == (count,):
        parts = list(points.T)
    else:
        raise ValueError(
            f"path needs one signal for each of the {count} axes, but has shape {points.shape}."
        )
    names = ["path"] if count == 1 else [f"path[{axis}]" for axis in range(count)]
    return [Signal(part, name, times) for part, name in zip(parts, names, strict=True)]
