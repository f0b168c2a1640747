"""The lowest levels of an operator, without its matrix if it is large."""

from collections.abc import Callable

import numpy as np
from qutip import Qobj
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from .._arrays import Array
from .._core.model import norm_bound
from .._inputs import checks
from .data import GridData, as_grid_data, as_sparse

_DIRECT_UP_TO = 256


def operator_norm(op: Qobj) -> float:
    """Bound the spectral norm."""
    if isinstance(op.data, GridData):
        return op.data.largest()
    return norm_bound(as_sparse(op.data))


def lowest_levels(H: Qobj, count: int, name: str) -> tuple[Array, list[Qobj]]:
    """Return `count` energies and kets, each with its largest component positive."""
    checks.hermitian(H, name, "Take the levels of its Hermitian part.")
    size, scale = H.shape[0], operator_norm(H) or 1.0
    split = as_grid_data(H.data)
    if split is not None and split.is_local:
        order = np.argsort(split.potential.real, kind="stable")[:count]
        energies = split.potential.real[order]
        vectors = (np.arange(size)[:, None] == order).astype(float)
    else:
        real = checks.largest(H - H.conj()) <= 1e-14 * scale
        product = split.apply if split is not None else as_sparse(H.data).__matmul__

        def apply(x: Array) -> Array:
            return (product(x).real if real else product(x)) / scale

        if size <= _DIRECT_UP_TO or 4 * count > size:
            energies, vectors = linalg.eigh(apply(np.eye(size)), subset_by_index=(0, count - 1))
        else:
            energies, vectors = _lanczos(apply, size, count, float if real else complex)
        energies = energies * scale
    # Of components that are equal by symmetry, the last one counts.
    large = abs(vectors) >= (1 - 1e-6) * abs(vectors).max(axis=0)
    pivots = vectors[size - 1 - large[::-1].argmax(axis=0), np.arange(count)]
    vectors = vectors * (abs(pivots) / pivots)
    return energies, [Qobj(v[:, None], dims=[H.dims[0], [1]]) for v in vectors.T]


def _lanczos(
    apply: Callable[[Array], Array], size: int, count: int, dtype: type
) -> tuple[Array, Array]:
    """Find the lowest levels of an operator of norm 1 or less.

    Lanczos can overlook copies of a degenerate level. So the levels found are
    lifted out of the way, and the search goes on until nothing lower is left.
    """
    rng = np.random.default_rng(0)
    energies = np.zeros(0)
    found: Array = np.zeros((size, 0), dtype)

    def lifted(x: Array) -> Array:
        x = x.reshape(size, -1)
        # ARPACK's tolerance is relative to the eigenvalue; the shift keeps it from 0.
        return apply(x) + 2 * x + 2 * found @ (found.conj().T @ x)

    operator = LinearOperator((size, size), matvec=lifted, dtype=dtype)
    while True:
        k = 1 if len(energies) else count
        start: Array = rng.normal(size=size).astype(dtype)
        values, vectors = eigsh(
            operator, k, which="SA", v0=start, ncv=min(size, 2 * k + 40), maxiter=10**5
        )
        if len(energies) and values.min() - 2 >= energies[-1] - 1e-12:
            return energies, found
        basis = np.linalg.qr(np.hstack([found, vectors]))[0]
        energies, rotation = linalg.eigh(basis.conj().T @ apply(basis))
        energies, found = energies[:count], basis @ rotation[:, :count]
