"""Where a grid stands among the factors of a tensor product."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.arrays import Array

if TYPE_CHECKING:
    from .grid import Grid


class Place(NamedTuple):
    """A grid, and the sizes of all factors before it and after it: its internal levels."""

    grid: Grid
    before: int = 1
    after: int = 1

    @property
    def points(self) -> int:
        return math.prod(self.grid.shape)

    @property
    def levels(self) -> int:
        return self.before * self.after

    def by_level(self, vectors: Array) -> Array:
        """Turn the last axis, which has the order of the product, into (levels, points)."""
        parts = vectors.reshape(*vectors.shape[:-1], self.before, self.points, self.after)
        return parts.swapaxes(-1, -2).reshape(*vectors.shape[:-1], self.levels, self.points)

    def joined(self, vectors: Array) -> Array:
        """Undo `by_level`."""
        parts = vectors.reshape(*vectors.shape[:-2], self.before, self.after, self.points)
        return parts.swapaxes(-1, -2).reshape(*vectors.shape[:-2], -1)

    def spread(self, profiles: Array) -> Array:
        """Repeat values on the points, along the last axis, for every level."""
        return self.joined(np.repeat(profiles[..., None, :], self.levels, axis=-2))

    def indices(self) -> Array:
        """Return the index in the product of each level and point."""
        return self.by_level(np.arange(self.levels * self.points, dtype=np.int64))

    def internal_dims(self, dims: list[int]) -> tuple[list[int], list[int]]:
        """Return the factors of `dims` before the grid and after it."""
        count = len(self.grid.shape)
        k = next(
            k
            for k in range(len(dims))
            if math.prod(dims[:k]) == self.before and tuple(dims[k : k + count]) == self.grid.shape
        )
        return dims[:k], dims[k + count :]


def find_place(grid: Grid, dims: list[int]) -> Place | None:
    """Return the first place in `dims` at which the grid fits."""
    count = len(grid.shape)
    found = (k for k in range(len(dims)) if tuple(dims[k : k + count]) == grid.shape)
    k = next(found, None)
    return None if k is None else Place(grid, math.prod(dims[:k]), math.prod(dims[k + count :]))


def common_grid(*grids: Grid | None, what: str = "Operators") -> Grid | None:
    known = [grid for grid in grids if grid is not None]
    for other in known[1:]:
        if other != known[0]:
            raise ValueError(
                f"{what} must belong to one grid, but there are two different grids: "
                f"{known[0]} and {other}. Build all operators from the same Grid."
            )
    return known[0] if known else None


def common_place(*places: Place | None, what: str = "Operators") -> Place | None:
    """Return the one place that there is, or None. No factor can belong to two grids."""
    known = set(filter(None, places))
    for place in known:
        common_grid(*(other.grid for other in known if other[1:] == place[1:]), what=what)
    return known.pop() if len(known) == 1 else None
