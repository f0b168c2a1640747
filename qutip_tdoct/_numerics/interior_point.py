"""Cholesky factors of ``R.T @ diag(w) @ R``, for one sparse R and many positive weights w.

Convex quadratic programs, by Mehrotra's predictor-corrector interior-point method.

With ``t = offset + R x`` it minimises

    x.T (R.T diag(weights) R + U diag(signs) U.T) x / 2 - gradient . x

subject to ``low <= t <= high``, ``hypot(t[a], t[b]) <= radius`` and ``E x = e``. The low-rank term
is that of L-BFGS. General solvers would store it as a full matrix, and meet constraints only to
about 1e-9. Here it goes through Woodbury's identity, and they are met to rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._utils import Array
from .compiled.blas import substitute

Solve = Callable[[Array], Array]  # Takes an array of shape (columns of R, any).


class NormalEquations:
    """The matrix is banded but for some full blocks, so the cost is linear in its size."""

    def __init__(self, rows: csr_array, full_blocks: list[Array]) -> None:
        """Each of the `full_blocks` lists columns that share no row with any others."""
        self.rows, self.columns = rows, csr_array(rows.T)
        self._blocks = []
        for block in full_blocks:
            used = np.flatnonzero(np.diff(rows[:, block].indptr))
            self._blocks.append((block, used, rows[used][:, block].toarray()))
        rest = np.setdiff1d(np.arange(rows.shape[1]), np.concatenate([[], *full_blocks]))
        pattern = abs(rows[:, rest])
        if len(rest):
            rest = rest[reverse_cuthill_mckee(csr_array(pattern.T @ pattern), symmetric_mode=True)]
        self._banded, self._to_band = rest, _band_map(rows[:, rest].sorted_indices())

    def factor(self, weights: Array) -> tuple[Solve, Solve]:
        """Return the solves with L and with L.T. Raise LinAlgError if rounding spoils L."""
        band = (self._to_band @ weights).reshape(len(self._banded) or 1, -1).T
        if len(self._banded):
            band = np.ascontiguousarray(_checked(*lapack.dpbtrf(band, lower=1)).T)
        full = [
            (block, _checked(*lapack.dpotrf((matrix.T * weights[used]) @ matrix, lower=1)))
            for block, used, matrix in self._blocks
        ]

        def solve(b: Array, is_transposed: bool) -> Array:
            out = np.array(b, order="C")
            if len(self._banded):
                substitute(band, self._banded, out, is_transposed)
            for block, L in full:
                out[block] = lapack.dtrtrs(L, b[block], lower=1, trans=is_transposed)[0]
            return out

        return partial(solve, is_transposed=False), partial(solve, is_transposed=True)


def _checked(L: Array, status: int) -> Array:
    if status:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return L


def _band_map(rows: csr_array) -> csr_array:
    """Return the matrix that takes w to the lower band, column by column."""
    counts = np.diff(rows.indptr)
    row, pairs = np.repeat(np.arange(len(counts)), counts), [np.zeros((2, 0), int)]
    for k in range(counts.max(initial=0)):
        first = np.flatnonzero(row[k:] == row[: len(row) - k])
        pairs.append(np.array([first, first + k]))
    a, b = np.hstack(pairs)
    below = (rows.indices[b] - rows.indices[a]).astype(np.int64)
    width = below.max(initial=0) + 1
    places = rows.indices[a] * width + below, row[a]
    return csr_array(
        (rows.data[a] * rows.data[b], places), shape=(rows.shape[1] * width, len(counts))
    )


_MOST_ITERATIONS, _TO_BOUNDARY = 80, 0.995


class Quadratic(NamedTuple):
    gradient: Array
    weights: Array
    U: Array
    signs: Array


class Inequalities(NamedTuple):
    """``sign * t[row] <= limit``, and then the discs."""

    rows: Array
    signs: Array
    limits: Array
    pairs: Array  # (2, discs): their rows.
    sums: Array  # For each disc, a row of R that is the sum of its two.
    radii: Array
    rounding: Array  # By how much each may be exceeded.

    def excess(self, t: Array) -> Array:
        discs = ((t[self.pairs] ** 2).sum(axis=0) / self.radii - self.radii) / 2
        return np.concatenate([self.signs * t[self.rows] - self.limits, discs])

    def hold(self, t: Array, leeway: float = 1) -> bool:
        return bool((self.excess(t) <= leeway * (self.rounding + 1e-15 * abs(t).max())).all())

    def change(self, t: Array, dt: Array) -> Array:
        """Apply the Jacobian of the excess."""
        discs = (t[self.pairs] * dt[self.pairs]).sum(axis=0) / self.radii
        return np.concatenate([self.signs * dt[self.rows], discs])

    def force(self, t: Array, z: Array) -> Array:
        """Apply its transpose."""
        count = len(self.rows)
        out = np.bincount(self.rows, self.signs * z[:count], len(t)).astype(float, copy=False)
        out[self.pairs] += t[self.pairs] * (z[count:] / self.radii)
        return out

    def curvature(self, t: Array, z: Array, ratios: Array) -> Array:
        """Return ``J.T diag(ratios) J + z . Hessians`` as weights of the rows of R."""
        count = len(self.rows)
        out = np.bincount(self.rows, ratios[:count], len(t)).astype(float, copy=False)
        normals = t[self.pairs] / self.radii
        cross = ratios[count:] * normals[0] * normals[1]
        out[self.pairs] += ratios[count:] * normals**2 - cross + z[count:] / self.radii
        out[self.sums] += cross
        return out


def solves(E: Array, x: Array, e: Array, t: Array, leeway: float = 1) -> bool:
    """Tell whether ``E x = e`` but for rounding, for rows of length 1."""
    return bool((abs(E @ x - e) <= leeway * 1e-14 * (np.linalg.norm(x) + abs(t).max())).all())


def newton_solver(
    system: NormalEquations, weights: Array, U: Array, signs: Array, E: Array
) -> Callable[[Array, Array], Array]:
    """Return the map from ``(b, e)`` to the x with ``K x + E.T y = b`` and ``E x = e``."""
    forward, backward = system.factor(weights)
    if len(signs):
        V = forward(U)
        lu, pivots, _ = lapack.dgetrf(np.diag(signs) + V.T @ V)

    def inverse(b: Array) -> Array:
        y = forward(b)
        return backward(y - V @ lapack.dgetrs(lu, pivots, V.T @ y)[0] if len(signs) else y)

    if len(E):
        normals = inverse(E.T)
        schur = np.linalg.pinv(E @ normals, 1e-15)

    def solve(b: Array, e: Array) -> Array:
        x = inverse(b[:, None])[:, 0]
        for _ in range(2 if len(E) else 0):  # The second round removes the first one's rounding.
            x = x + normals @ (schur @ (e - E @ x))
        return x

    return solve


@np.errstate(all="ignore")  # What is not finite is not feasible, and ends the iteration.
def minimise(
    system: NormalEquations,
    model: Quadratic,
    offset: Array,
    limits: Inequalities,
    equalities: tuple[Array, Array],
    accuracy: float,
) -> Array | None:
    """Return x, to a relative duality gap of `accuracy`; None if no feasible one is found."""
    R, (gradient, weights, U, signs), (E, e) = system.rows, model, equalities
    x = newton_solver(system, weights, U, signs, E)(gradient, e)
    t, best = offset + R @ x, None
    if limits.hold(t):
        return x
    if len(limits.radii):  # Newton's method would only halve the distance to a far disc.
        x = x * min(1, 2 * (limits.radii / (1e-300 + np.hypot(*t[limits.pairs]))).min())
        t = offset + R @ x
    excess = limits.excess(t)
    reach = max(excess.max(), 1e-3 * abs(t - offset).max())
    s = np.maximum(-excess, reach)
    z = np.median(weights[weights > 0]) * reach**2 / s
    for _ in range(_MOST_ITERATIONS):
        curved = system.columns @ (weights * (t - offset)) + U @ (signs * (x @ U))
        enough = accuracy * abs(x @ (gradient - curved / 2))
        if limits.hold(t) and solves(E, x, e, t):
            best = x
            if s @ z <= enough:
                break
        try:
            solve = newton_solver(system, weights + limits.curvature(t, z, z / s), U, signs, E)
        except np.linalg.LinAlgError:
            break
        residual, target = limits.excess(t) + s, 0.0
        for is_corrector in (False, True):
            pull = system.columns @ limits.force(t, (z * residual + target) / s)
            dx = solve(gradient - curved - pull, e - E @ x)
            ds = -residual - limits.change(t, R @ dx)
            dz = (target - z * ds) / s - z
            step = 1 / max(1, (-ds / s).max() / _TO_BOUNDARY, (-dz / z).max() / _TO_BOUNDARY)
            if not is_corrector:
                centring = ((s + step * ds) @ (z + step * dz) / (s @ z)) ** 3
                # No smaller a gap than is needed, so that x ends well inside the discs.
                target = max(centring * (s @ z), min(enough / 4, s @ z)) / len(s) - step * ds * dz
        if not (step > 1e-10 and np.isfinite(dx).all()):
            break
        x, s, z = x + step * dx, s + step * ds, z + step * dz
        t = offset + R @ x
    return best
