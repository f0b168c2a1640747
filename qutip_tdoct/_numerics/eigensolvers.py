"""Eigensolvers for the lowest levels, on plain arrays.

A potential may be huge where the states never come. An ordinary solver then
errs by that height times the rounding unit. These work with ``S = H - floor``,
which is positive definite, and find the *largest* ``1 / (E - floor)``: every
error is then relative to the level itself, however high the walls are.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from .._base import Array

Product = Callable[[Array], Array]  # Multiplies an array of shape (size, any).

_TOLERANCE = 1e-12


def by_inverse(S: Array, count: int) -> tuple[Array, Array]:
    """Return the lowest levels of a positive definite matrix."""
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
    """Return the lowest levels of a positive definite operator, or None if that takes too long.

    The basis is orthonormal under S. The columns of `start` beyond `count` guard
    the gap above the last level, and with it copies of a degenerate one.
    ``precondition(residuals, vectors, level)`` approximates the inverse of S.
    """
    size, block = start.shape
    room = min(size, max(6 * block, 40))
    basis, images = np.zeros((2, room, size), start.dtype)
    gram, used, new, earlier = np.zeros((room, room), start.dtype), 0, start, np.zeros((0, 0))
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
            whole = np.triu(gram[:used, :used])
            whole = kept.conj().T @ (whole + np.triu(whole, 1).conj().T) @ kept
            old, used = slice(used), kept.shape[1]
            basis[:used], images[:used] = kept.T @ basis[old], kept.T @ images[old]
            gram[:used, :used], rotation = whole, kept.conj().T @ rotation
        earlier = rotation
    return None


def _orthonormal(S: Product, new: Array, basis: Array, images: Array) -> tuple[Array, Array]:
    """Return rows that extend `basis` by the columns of `new`, and their images under S."""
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


def lanczos(H: Product, size: int, count: int, dtype: type) -> tuple[Array, Array]:
    """Return the lowest levels of an operator of norm 1 or less.

    Lanczos can overlook copies of a degenerate level. So the levels found are
    lifted out of the way, and the search goes on until nothing lower is left.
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
