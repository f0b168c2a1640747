"""A Gaussian that moves on a grid, which is never stored point by point."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qutip import Qobj

from .._base import Args, Array
from .._functions.signals import Signal
from .._grid.embedding import Embedding
from .._qobjs.qutip_private import Element, asked_by_tensor
from .mesh import Mesh
from .moving import fixed_factor
from .operator import potential_operator


@dataclass(frozen=True)
class SampledGaussian:
    """A `MovingGaussian` at given times."""

    embedding: Embedding
    sigma: float
    heights: Array  # On each internal level.
    centres: Array  # (times, axes)

    def profile(self, n: int) -> Array:
        """Return the Gaussian at time `n`, with a peak of 1."""
        pairs = zip(self.embedding.mesh.positions(), self.centres[n], strict=True)
        return np.exp(-self.sigma * np.sum([(x - r) ** 2 for x, r in pairs], axis=0)).ravel()

    def density(self, n: int) -> Array:
        values = self.embedding.joined(np.outer(self.heights, self.profile(n)))
        return values / (values.sum() or 1)


@dataclass(eq=False)
class MovingGaussian:
    """A moving Gaussian. The optimiser evaluates it on the fly, where it is not 0."""

    mesh: Mesh
    path: list[Signal]
    sigma: float
    on_trial: bool = False
    levels: tuple[Embedding, Array] | None = None  # With its factor on each internal level.

    @property
    def height(self) -> float:
        return (self.sigma / math.pi) ** (len(self.path) / 4)

    def bind(self, args: Args | None) -> "MovingGaussian":
        return replace(self, path=[signal.bind(args) for signal in self.path])

    def sample(self, times: Array) -> SampledGaussian:
        embedding, factors = self.levels or (Embedding(self.mesh), np.ones(1))
        return SampledGaussian(embedding, self.sigma, self.height * factors, self.centres(times))

    def centres(self, times: Array) -> Array:
        """Return the path, with a column for each axis."""
        centres = np.column_stack([signal.real(times) for signal in self.path])
        for r, (start, stop, _) in zip(centres.T, self.mesh.axes, strict=True):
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
        return potential_operator(self.mesh, self.height * profile)


def as_gaussian(function: object) -> MovingGaussian | None:
    """Return the moving Gaussian in a term of a QobjEvo, if that only weights its levels."""
    if not (isinstance(function, Element) and function.has_fixed_coefficient):
        return None
    gaussian, args = function.source()
    if not (
        isinstance(gaussian, MovingGaussian) and (found := fixed_factor(function, gaussian.mesh))
    ):
        return None
    factors = found[0].by_level(found[1]) * function.coefficient(0)
    if factors.imag.any() or (factors != factors[:, :1]).any():
        return None
    return replace(gaussian.bind(args), levels=(found[0], factors[:, 0].real))
