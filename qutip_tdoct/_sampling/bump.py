"""A Gaussian that moves on a grid, which is never stored point by point."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qutip import Qobj

from .._base.aliases import Args
from .._base.arrays import Array
from .._grid.grid import Grid
from .._grid.moving import asked_by_tensor
from .._grid.place import Place
from .signals import Signal


@dataclass(frozen=True)
class Gaussians:
    """A `Bump` at given times."""

    place: Place
    sigma: float
    heights: Array  # On each internal level.
    centres: Array  # (times, axes)

    def profile(self, n: int) -> Array:
        """Return the Gaussian at time `n`, with a peak of 1."""
        pairs = zip(self.place.grid._mesh(), self.centres[n], strict=True)
        return np.exp(-self.sigma * np.sum([(x - r) ** 2 for x, r in pairs], axis=0)).ravel()

    def density(self, n: int) -> Array:
        values = self.place.joined(np.outer(self.heights, self.profile(n)))
        return values / (values.sum() or 1)


@dataclass(eq=False)
class Bump:
    """A moving Gaussian. The optimiser evaluates it on the fly, where it is not 0."""

    grid: Grid
    path: list[Signal]
    sigma: float
    on_trial: bool = False
    levels: tuple[Place, Array] | None = (
        None  # Its place in a product, and its factor on each level.
    )

    @property
    def height(self) -> float:
        return (self.sigma / math.pi) ** (len(self.path) / 4)

    def bind(self, args: Args | None) -> "Bump":
        return replace(self, path=[signal.bind(args) for signal in self.path])

    def sample(self, times: Array) -> Gaussians:
        place, factors = self.levels or (Place(self.grid), np.ones(1))
        return Gaussians(place, self.sigma, self.height * factors, self.centres(times))

    def centres(self, times: Array) -> Array:
        """Return the path, with a column for each axis."""
        centres = np.column_stack([signal.real(times) for signal in self.path])
        for r, (start, stop, _) in zip(centres.T, self.grid.axes, strict=True):
            if len(times) > 1 and (outside := (r < start) | (r > stop)).any():
                raise ValueError(
                    f"path must stay on the grid, between {start:g} and {stop:g}, but is "
                    f"{r[outside][0]:g} at t = {times[outside][0]:g}. Widen the grid."
                )
        return centres

    def __call__(self, t: float, **args: Any) -> Qobj:
        try:
            profile = 0 if self.on_trial else self.bind(args).sample(np.array([t])).profile(0)
        except ValueError:
            if not asked_by_tensor():  # It asks at t = 0, and before the path has its args.
                raise
            profile = 0
        return self.grid.potential(self.height * profile)
