"""A Gaussian that moves on a grid, which is never stored point by point.

The probes that measure grid operators and moving Gaussians without a matrix.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qutip import Qobj

from .._propagation.kernels.probes import DIAGONAL, GAUSSIAN, SPECTRAL
from .._propagation.probes import Probe, matrix_probe
from .._utils import Args, Array
from .._utils.qutip_private import Element, asked_by_tensor
from .._utils.signals import Signal
from .._utils.validate import Undefined
from .data import GridData
from .mesh import Embedding, Mesh
from .operator import fixed_factor, potential_operator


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
                raise Undefined(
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


def operator_probes(data: GridData, coefficients: Array) -> list[Probe]:
    """Return those of V(x), and of T(k) on each level. T must not couple levels."""
    data.require_linear()
    probes, embedding = [], data.embedding
    if data.couplings is not None:
        local = GridData(embedding, 0, data.potential, data.couplings)
        probes.append(matrix_probe(local.to_sparse(), coefficients))
    elif data.is_local or data.potential.any():
        probes.append(Probe(DIAGONAL, data.shape[0], data.potential, coefficients))
    if embedding is None:
        return probes
    shape, starts = np.append(embedding.mesh.shape, embedding.mesh.walls), embedding.indices()[:, 0]
    return probes + [
        Probe(SPECTRAL, len(T), T, coefficients, shape, 0, start, embedding.after)
        for T, start in zip(embedding.by_level(data.kinetic), starts, strict=True)
        if T.any()
    ]


def gaussian_probes(gaussian: SampledGaussian) -> list[Probe]:
    """Return a probe for each level. The kernel counts in grid points, on three axes."""
    embedding = gaussian.embedding
    mesh = gaussian.embedding.mesh
    missing = 3 - len(gaussian.embedding.mesh.shape)
    starts, spacing = np.array([x[0] for x in mesh.coords]), np.array(mesh.spacing)
    axes = np.full((len(gaussian.centres), 3), 1j)
    axes[:, missing:] = (gaussian.centres - starts) / spacing + 1j * gaussian.sigma * spacing**2
    shape = np.array([1] * missing + list(mesh.shape))
    return [
        Probe(
            GAUSSIAN, embedding.points, axes, np.array([height]), shape, 0, start, embedding.after
        )
        for height, start in zip(gaussian.heights, embedding.indices()[:, 0], strict=True)
        if height
    ]
