"""The allowed points: a box, and discs on pairs of its axes."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array


class Face(NamedTuple):
    """The directions that are left where the gradient presses against the region's edge."""

    free: Array  # Marks the axes that are not held at a bound.
    pairs: Array  # (2, discs): the axes of the discs whose rim is pressed.
    normals: Array  # The same shape.
    bends: Array  # By how much the rim's own curvature adds to that of J.

    def along(self, vector: Array) -> Array:
        """Project a vector onto the face."""
        out = vector * self.free
        if self.bends.size:
            out[self.pairs] -= self.normals * (self.normals * out[self.pairs]).sum(axis=0)
        return out


class Region:
    def __init__(
        self, low: Array, high: Array, discs: list[tuple[Array, Array, Array]], centre: Array
    ) -> None:
        """Each disc has its first axes, its second axes and their radii."""
        self.low, self.high = low, high
        self.has_bounds = bool(np.isfinite(low).any() or np.isfinite(high).any())
        self.has_edge = self.has_bounds or bool(discs)
        self._pairs = np.hstack([np.zeros((2, 0), int), *([a, b] for a, b, _ in discs)])
        self._radii = np.hstack([np.zeros(0), *(radii for _, _, radii in discs)])
        self._centres = centre[self._pairs]

    def clip(self, x: Array) -> Array:
        """Return the nearest allowed point."""
        if not self.has_edge:
            return x
        x = np.clip(x, self.low, self.high)
        offsets = x[self._pairs] - self._centres
        distance = np.hypot(*offsets)
        x[self._pairs] -= offsets * (1 - self._radii / np.maximum(distance, self._radii))
        return x

    def face(self, x: Array, gradient: Array) -> Face:
        held = ((x <= self.low) & (gradient <= 0)) | ((x >= self.high) & (gradient >= 0))
        normals = (x[self._pairs] - self._centres) / self._radii
        push = (normals * gradient[self._pairs]).sum(axis=0)
        on = (np.hypot(*normals) > 1 - 1e-12) & (push >= 0)
        return Face(~held, self._pairs[:, on], normals[:, on], (push / self._radii)[on])

    def fall(self, x: Array, gradient: Array, step: Array, earlier: Array) -> Array:
        """Return by how much the gradient fell on the `step` to x, as far as the edge lets it."""
        # Entries that rest on a bound say nothing about the curvature of the others.
        out = (earlier - gradient) * (step != 0)
        if self._radii.size:
            face = self.face(x, gradient)._replace(free=np.ones(len(x), bool))
            out[face.pairs] += face.bends * step[face.pairs]
            out = face.along(out)
        return out
