"""Where a grid stands among the factors of a tensor product."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._base import Array
from .mesh import Mesh


class Embedding(NamedTuple):
    """A grid, and the sizes of all factors before it and after it: its internal levels."""

    mesh: Mesh
    before: int = 1
    after: int = 1

    @property
    def points(self) -> int:
        return math.prod(self.mesh.shape)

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
        count = len(self.mesh.shape)
        k = next(
            k
            for k in range(len(dims))
            if math.prod(dims[:k]) == self.before and tuple(dims[k : k + count]) == self.mesh.shape
        )
        return dims[:k], dims[k + count :]


def find_embedding(mesh: Mesh, dims: list[int]) -> Embedding | None:
    """Return the first embedding in `dims` at which the grid fits."""
    count = len(mesh.shape)
    found = (k for k in range(len(dims)) if tuple(dims[k : k + count]) == mesh.shape)
    k = next(found, None)
    return None if k is None else Embedding(mesh, math.prod(dims[:k]), math.prod(dims[k + count :]))


def common_mesh(*meshes: Mesh | None, what: str = "Operators") -> Mesh | None:
    known = [mesh for mesh in meshes if mesh is not None]
    for other in known[1:]:
        if other != known[0]:
            raise ValueError(
                f"{what} must belong to one grid, but there are two different grids: "
                f"{known[0]} and {other}. Build all operators from the same Grid."
            )
    return known[0] if known else None


def common_embedding(*embeddings: Embedding | None, what: str = "Operators") -> Embedding | None:
    """Return the one embedding that there is, or None. No factor can belong to two grids."""
    known = set(filter(None, embeddings))
    for embedding in known:
        common_mesh(*(other.mesh for other in known if other[1:] == embedding[1:]), what=what)
    return known.pop() if len(known) == 1 else None


def absorption_rate(embeddings: Iterable[Embedding], dt: float) -> Array | None:
    """Return the W on the whole space for which ``exp(-W dt)`` is the masks' product."""
    rates = [one.spread(one.mesh.absorber(dt)) for one in embeddings if one.mesh.has_mask]
    return np.sum(rates, axis=0) if rates else None
