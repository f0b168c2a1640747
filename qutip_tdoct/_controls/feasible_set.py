"""The feasible set, a box with discs on pairs of its axes, and its active constraints."""

from typing import NamedTuple

import numpy as np

from .._utils import Array


class ActiveSet(NamedTuple):
    """The constraints that hold with equality, and against which the gradient presses."""

    free: Array  # Marks the axes that are not held at a bound.
    pairs: Array  # (2, discs): the axes of the discs whose rim is pressed.
    normals: Array  # The same shape.
    bends: Array  # Lagrange multiplier over radius: the rim's part of the Lagrangian's Hessian.

    def along(self, vector: Array) -> Array:
        """Project a vector onto the directions that keep these constraints."""
        out = vector * self.free
        if self.bends.size:
            out[self.pairs] -= self.normals * (self.normals * out[self.pairs]).sum(axis=0)
        return out


class FeasibleSet:
    def __init__(
        self, low: Array, high: Array, discs: list[tuple[Array, Array, Array]], centre: Array
    ) -> None:
        """Each disc has its first axes, its second axes and their radii."""
        self.low, self.high, self.size = low, high, len(low)
        self.has_bounds = bool(np.isfinite(low).any() or np.isfinite(high).any())
        self.has_edge = self.has_bounds or bool(discs)
        self._pairs = np.hstack([np.zeros((2, 0), int), *([a, b] for a, b, _ in discs)])
        self._radii = np.hstack([np.zeros(0), *(radii for _, _, radii in discs)])
        self._centres = centre[self._pairs]

    def clip(self, x: Array) -> Array:
        """Return the nearest allowed point."""
        if not self.has_edge:
            return x
        x = np.minimum(np.maximum(x, self.low), self.high)
        if not self._radii.size:
            return x
        offsets = x[self._pairs] - self._centres
        distance = np.hypot(*offsets)
        x[self._pairs] -= offsets * (1 - self._radii / np.maximum(distance, self._radii))
        return x

    def active_set(self, x: Array, gradient: Array) -> ActiveSet:
        held = ((x <= self.low) & (gradient <= 0)) | ((x >= self.high) & (gradient >= 0))
        normals = (x[self._pairs] - self._centres) / self._radii
        push = (normals * gradient[self._pairs]).sum(axis=0)
        on = (np.hypot(*normals) > 1 - 1e-12) & (push >= 0)
        return ActiveSet(~held, self._pairs[:, on], normals[:, on], (push / self._radii)[on])

    def gradient_change(self, x: Array, gradient: Array, step: Array, earlier: Array) -> Array:
        """Return the y of a BFGS pair: the fall of the Lagrangian's gradient on the `step` to x."""
        # Entries that rest on a bound say nothing about the curvature of the others.
        out = (earlier - gradient) * (step != 0)
        if self._radii.size:
            active = self.active_set(x, gradient)._replace(free=np.ones(len(x), bool))
            out[active.pairs] += active.bends * step[active.pairs]
            out = active.along(out)
        return out
