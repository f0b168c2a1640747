"""From sampled kets, operators and gates to the probes that measure them."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
from qutip import Qobj

from .._base import memory
from .._base.arrays import Array
from .._core.model import Probe
from .._core.objective import LINEAR, QUADRATIC, SQUARED
from .._grid.data import as_grid_data, as_sparse
from .._kernels.probes import DIAGONAL, GAUSSIAN, MATRIX, SPECTRAL, VECTOR
from .bump import Gaussians
from .states import Layout, outer_blocks
from .varying import Sampled

_ONE = np.ones(1)


def expectation(sampled: Sampled, layout: Layout, column: int) -> tuple[list[Probe], str]:
    """Return probes that fill a column for each state, and the form of the readings."""
    if sampled.zero.isket:
        vectors = [(part.full().T, c) for part, c in sampled.terms]
        if sampled.table is not None:
            vectors.append((sampled.table[:, None], _ONE))
        probes, form = _overlap(vectors, layout.mixed)
    elif layout.mixed:
        probes, form = [_trace(part, c) for part, c in sampled.terms], LINEAR
    else:
        probes, form = _operator(sampled), QUADRATIC
    placed = [
        replace(probe, column=column + k, start=start)
        for k, start in enumerate(layout.starts)
        for probe in probes
    ]
    return placed, form


def gate(sampled: Sampled, layout: Layout, column: int) -> tuple[list[Probe], str]:
    """The trace of ``U^† V`` is the overlap with the kets that U would give."""
    kets = layout.kets()
    images = [(part.full().T @ kets / len(kets), c) for part, c in sampled.terms]
    probes, form = _overlap(images, layout.mixed)
    return [replace(probe, column=column) for probe in probes], form


def _overlap(vectors: list[tuple[Array, Array]], mixed: bool) -> tuple[list[Probe], str]:
    """Each vector has the shape ([points,] kets, levels), and comes with coefficients."""
    count, size = len(vectors), math.prod(vectors[0][0].shape[-2:])
    # Add them up if they would make many pairs, or if the sum takes no more room.
    many = count > 4 or any(v.ndim == 3 for v, _ in vectors)
    merge = many if mixed else size <= count
    if merge:
        whole = np.asarray(sum(c[:, None, None] * v for v, c in vectors))
        memory.require(
            32 * len(whole) * size ** (1 + mixed),
            "A target ket that moves through many levels",
            "Give it as a sum of at most four fixed kets with coefficients.",
        )
        vectors = [(whole[0] if len(whole) == 1 else whole, _ONE)]
    if not mixed:
        return [Probe(VECTOR, size, v.reshape(*v.shape[:-2], size), c) for v, c in vectors], SQUARED
    pairs = product(vectors, repeat=2)
    blocks = [(outer_blocks(u, v), f * g.conj()) for (u, f), (v, g) in pairs]
    return [Probe(VECTOR, v.shape[-1], v, c) for v, c in blocks], LINEAR


def _trace(op: Qobj, coefficients: Array) -> Probe:
    """``Tr(c O rho)`` is the overlap with the column-stacked adjoint of ``c O``."""
    vector = op.full().conj().ravel()
    return Probe(VECTOR, len(vector), vector, coefficients.conj())


def _operator(sampled: Sampled) -> list[Probe]:
    size = sampled.zero.shape[0]
    probes = [_gaussian(bump, size) for bump in sampled.bumps]
    if sampled.table is not None:
        probes.append(Probe(DIAGONAL, size, sampled.table, _ONE))
    for part, c in sampled.terms:
        split = as_grid_data(part.data)
        if split is None:
            matrix = as_sparse(part.data)
            indices = np.concatenate([matrix.indptr, matrix.indices])
            probes.append(Probe(MATRIX, size, matrix.data, c, indices))
            continue
        if split.is_local or split.potential.any():
            probes.append(Probe(DIAGONAL, size, split.potential, c))
        if split.grid is not None and not split.is_local:
            probes.append(Probe(SPECTRAL, size, split.kinetic, c, np.array(split.grid.shape)))
    return probes or [Probe(DIAGONAL, size, np.zeros(size), _ONE)]


def _gaussian(bump: Gaussians, size: int) -> Probe:
    """The kernel counts in grid points, and always has three axes."""
    grid, centres, missing = bump.grid, bump.centres, 3 - len(bump.grid.shape)
    starts, spacing = np.array(grid.axes)[:, 0], np.array(grid.spacing)
    axes = np.full((len(centres), 3), 1j)
    axes[:, missing:] = (centres - starts) / spacing + 1j * bump.sigma * spacing**2
    shape = np.array([1] * missing + list(grid.shape))
    return Probe(GAUSSIAN, size, axes, bump.height * _ONE, shape)
