"""The probes that measure grid operators and moving Gaussians without a matrix."""

import numpy as np

from .._base import Array
from .._core.probe import Probe, matrix_probe
from .._kernels.probes import DIAGONAL, GAUSSIAN, SPECTRAL
from .data import GridData
from .gaussian import SampledGaussian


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
