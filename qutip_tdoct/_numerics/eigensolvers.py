"""The lowest eigenvalues and eigenvectors of a Hermitian operator.

`lowest_levels` takes a Qobj, and `eigenpairs` picks a solver for its data. The solvers work on
plain arrays. Each returns the eigenvalues in ascending order, of shape (count,), and the
eigenvectors as columns, of shape (size, count).

A potential may be huge where the states never come. An ordinary solver then errs by the height
of these walls times the rounding unit. So `by_inverse` and `davidson` work with
``S = H - floor``, which is positive definite, and find the *largest* ``1 / (E - floor)``. Every
error is then relative to the level itself, however high the walls are.
"""

from collections.abc import Callable
from functools import singledispatch

import numpy as np
from qutip import Qobj
from qutip.core import data as layer
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from .._utils import Array, qobjs
from .._utils.matrices import norm_bound
from .._utils.qobjs import as_sparse
from .._utils.qutip_private import dims_of

Product = Callable[[Array], Array]  # An operator, as a function on arrays of shape (size, any).

_TOLERANCE = 1e-12
# The sizes up to which a matrix is always diagonalised in full, and up to which a sparse one with
# high walls goes to `by_inverse`.
DIRECT_UP_TO, _INVERSE_UP_TO = 256, 4096


def by_inverse(S: Array, count: int) -> tuple[Array, Array]:
    """Return the `count` lowest eigenpairs of a full, positive definite matrix S.

    They come from the largest eigenvalues of the generalised problem ``v = (1 / E) S v``.
    """
    size = len(S)
    inverse, vectors = linalg.eigh(np.eye(size), S, subset_by_index=(size - count, size - 1))
    return 1 / inverse[::-1], vectors[:, ::-1] / np.linalg.norm(vectors, axis=0)[::-1]


def davidson(
    S: Product,
    precondition: Callable[[Array, Array, float], Array],
    start: Array,
    count: int,
    most_products: float,
) -> tuple[Array, Array] | None:
    """Return the `count` lowest eigenpairs of a positive definite S, by Davidson's method.

    `start` holds the first guesses, of shape (size, block). Its columns beyond `count` guard the
    gap above the last level, so that no copy of a degenerate level is missed.
    ``precondition(residuals, vectors, level)`` approximates the inverse of S on the residuals,
    given the present eigenvectors and the highest wanted eigenvalue. The search basis is
    orthonormal in the inner product ``<a|S|b>``, so the eigenvalues of its Gram matrix are those
    of the inverse of S.

    The result is None if it has not converged after `most_products` products of S with a vector.
    """
    size, block = start.shape
    room = min(size, max(6 * block, 40))
    basis, images = np.zeros((2, room, size), start.dtype)
    gram = np.zeros((room, room), start.dtype)  # Only its upper triangle is used.
    used, new, earlier = 0, start, np.zeros((0, 0))
    while most_products > 0:
        new, image = _orthonormal(S, new, basis[:used], images[:used])
        most_products -= max(1, len(new))
        fresh = slice(used, used := used + len(new))
        basis[fresh], images[fresh] = new, image
        gram[:used, fresh] = (basis[:used] @ new.conj().T).conj()
        inverse, rotation = linalg.eigh(gram[:used, :used], lower=False)
        inverse, rotation = inverse[: -block - 1 : -1], rotation[:, : -block - 1 : -1]
        vectors = (rotation.T @ basis[:used]).T
        residuals = (rotation.T @ images[:used]).T - vectors / inverse
        new = precondition(residuals, vectors * np.sqrt(1 / inverse), 1 / inverse[count - 1])
        errors = np.sqrt(abs(np.einsum("ik,ik->k", residuals.conj(), new)))
        if errors[:count].max() < _TOLERANCE or (fresh.start == used and errors.max() < 1e-8):
            return 1 / inverse[:count], vectors[:, :count] / np.sqrt(inverse[:count])
        new = new[:, errors > np.where(np.arange(block) < count, _TOLERANCE / 2, 1e-4)]
        if used + new.shape[1] > room:  # Keep the last two steps, as conjugate gradients do.
            earlier = np.pad(earlier, ((0, used - len(earlier)), (0, 0)))
            kept = np.linalg.qr(np.hstack([rotation, earlier]))[0]
            old, used = slice(used), kept.shape[1]
            basis[:used], images[:used] = kept.T @ basis[old], kept.T @ images[old]
            gram[:used, :used] = basis[:used].conj() @ basis[:used].T
            rotation = kept.conj().T @ rotation
        earlier = rotation
    return None


def lanczos(H: Product, size: int, count: int, dtype: type) -> tuple[Array, Array]:
    """Return the `count` lowest eigenpairs of an operator of norm 1 or less, by ARPACK.

    Lanczos' method can overlook copies of a degenerate level. So the levels found are shifted up
    out of the way, and the search goes on until nothing lower is left.
    """
    rng = np.random.default_rng(0)
    energies = np.zeros(0)
    found: Array = np.zeros((size, 0), dtype)

    def lifted(x: Array) -> Array:
        x = x.reshape(size, -1)
        # ARPACK's tolerance is relative to the eigenvalue; the shift keeps it from 0.
        return H(x) + 2 * x + 2 * found @ (found.conj().T @ x)

    operator = LinearOperator((size, size), matvec=lifted, dtype=dtype)
    while True:
        k = 1 if len(energies) else count
        start: Array = rng.normal(size=size).astype(dtype)
        values, vectors = eigsh(
            operator, k, which="SA", v0=start, ncv=min(size, 2 * k + 40), maxiter=10**4
        )
        if len(energies) and values.min() - 2 >= energies[-1] - 1e-12:
            return energies, found
        basis = np.linalg.qr(np.hstack([found, vectors]))[0]
        energies, rotation = linalg.eigh(basis.conj().T @ H(basis))
        energies, found = energies[:count], basis @ rotation[:, :count]


def _orthonormal(S: Product, new: Array, basis: Array, images: Array) -> tuple[Array, Array]:
    """Make the columns of `new` orthonormal under S, to each other and to the rows of `basis`.

    `images` holds S times each row of `basis`. Return the new vectors as rows, and S times each
    of them. Directions that are nearly linearly dependent are dropped.
    """
    rows = new.T / np.linalg.norm(new, axis=0)[:, None]
    for _ in range(2):  # The second round removes the first one's rounding.
        rows = rows - (rows.conj() @ images.T).conj() @ basis
    image = S(rows.T).T
    for _ in range(2):
        overlaps = rows.conj() @ image.T
        scale = 1 / np.sqrt(np.maximum(overlaps.diagonal().real, 1e-300))
        values, turn = linalg.eigh(overlaps * scale * scale[:, None])
        good = values > 1e-7
        turn = (scale[:, None] * turn[:, good] / np.sqrt(values[good])).T
        rows, image = turn @ rows, turn @ image
    return rows, image


def lowest_ritz_value(H: Qobj) -> float:
    """Return an upper bound on the lowest eigenvalue of a Hermitian H, from a few Lanczos steps.

    It typically exceeds that eigenvalue by less than a thousandth of the width of the spectrum.
    """
    # ARPACK's tolerance is relative to the eigenvalue, which this shift keeps away from 0.
    shift, start = 2 * qobjs.largest(H) or 1.0, qobjs.generic_vector(H.shape[0])[:, 0]
    shifted = LinearOperator(
        H.shape,
        lambda v: qobjs.apply(H, v.reshape(-1, 1)).ravel() + shift * v.ravel(),
        dtype=complex,
    )
    return float(eigsh(shifted, 1, which="SA", v0=start, ncv=30, tol=1e-3)[0][0]) - shift


def lowest_levels(H: Qobj, count: int, name: str) -> tuple[Array, list[Qobj]]:
    """Return the `count` lowest energies of H and their kets. Errors call H by `name`."""
    qobjs.hermitian(H, name, "Take the levels of its Hermitian part.")
    energies, vectors = eigenpairs(H.data, count, name)
    return energies, as_kets(vectors, H)


def as_kets(vectors: Array, H: Qobj) -> list[Qobj]:
    """Return the columns of `vectors` as kets of H, each with its largest component positive."""
    # Of components that are equal by symmetry, the last one counts.
    large = abs(vectors) >= (1 - 1e-6) * abs(vectors).max(axis=0)
    pivots = vectors[len(vectors) - 1 - large[::-1].argmax(axis=0), np.arange(vectors.shape[1])]
    vectors = vectors * (abs(pivots) / pivots)
    return [Qobj(v[:, None], dims=[dims_of(H)[0], [1]]) for v in vectors.T]


@singledispatch
def eigenpairs(data: layer.Data, count: int, name: str) -> tuple[Array, Array]:
    """Return the `count` lowest eigenpairs of a Hermitian matrix in a QuTiP data layer.

    A diagonal matrix is sorted. One whose diagonal dwarfs the rest goes to `by_inverse` if its
    size allows, any other small or full one to LAPACK, and a large sparse one to `lanczos`. A
    data layer may register a solver of its own, as the grid's does.
    """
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
        energies, vectors = by_inverse(matrix.toarray() - floor * np.eye(size), count)
        # Each vector is accurate relative to the walls, and so is its energy.
        energies = np.einsum("ik,ik->k", vectors.conj(), matrix @ vectors).real
    elif full:
        energies, vectors = linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))
    else:
        energies, vectors = lanczos(matrix.__matmul__, size, count, matrix.dtype.type)
    return energies * scale, vectors
