"""The lowest levels of any Hermitian Qobj."""

from functools import singledispatch

import numpy as np
from qutip import Qobj
from qutip.core import data as layer
from scipy import linalg

from .._base import Array
from .._numerics import eigensolvers
from .._numerics.matrices import norm_bound
from . import qobjs
from .qobjs import as_sparse
from .qutip_private import dims_of

DIRECT_UP_TO, _INVERSE_UP_TO = 256, 4096


def lowest_levels(H: Qobj, count: int, name: str) -> tuple[Array, list[Qobj]]:
    """Return `count` energies and kets."""
    qobjs.hermitian(H, name, "Take the levels of its Hermitian part.")
    energies, vectors = eigenpairs(H.data, count, name)
    return energies, as_kets(vectors, H)


def as_kets(vectors: Array, H: Qobj) -> list[Qobj]:
    """Return the columns as kets, each with its largest component positive."""
    # Of components that are equal by symmetry, the last one counts.
    large = abs(vectors) >= (1 - 1e-6) * abs(vectors).max(axis=0)
    pivots = vectors[len(vectors) - 1 - large[::-1].argmax(axis=0), np.arange(vectors.shape[1])]
    vectors = vectors * (abs(pivots) / pivots)
    return [Qobj(v[:, None], dims=[dims_of(H)[0], [1]]) for v in vectors.T]


@singledispatch
def eigenpairs(data: layer.Data, count: int, name: str) -> tuple[Array, Array]:
    """Return the lowest eigenvalues, and a column for each. A data layer may register another."""
    matrix, size = as_sparse(data), data.shape[0]
    diagonal = matrix.diagonal()
    if matrix.count_nonzero() == np.count_nonzero(diagonal):
        order = np.argsort(diagonal.real, kind="stable")[:count]
        return diagonal.real[order], (np.arange(size)[:, None] == order).astype(float)
    matrix = matrix / (scale := norm_bound(matrix))
    if not abs(matrix.data.imag).max(initial=0) > 1e-14 * np.median(abs(matrix.data)):
        matrix = matrix.real
    diagonal = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - abs(diagonal)
    full = size <= DIRECT_UP_TO or 4 * count > size or matrix.nnz > 0.05 * size**2
    if np.ptp(diagonal) > 1e4 * radii.max() and (full or size <= _INVERSE_UP_TO):
        lowest = np.sort(diagonal)[:count]
        floor = (diagonal - radii).min() - np.ptp(lowest) - radii.max()
        energies, vectors = eigensolvers.by_inverse(matrix.toarray() - floor * np.eye(size), count)
        # Each vector is accurate relative to the walls, and so is its energy.
        energies = np.einsum("ik,ik->k", vectors.conj(), matrix @ vectors).real
    elif full:
        energies, vectors = linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
    else:
        energies, vectors = eigensolvers.lanczos(matrix.__matmul__, size, count, matrix.dtype.type)
    return energies * scale, vectors
