"""Convex quadratic programs, by Mehrotra's predictor-corrector interior-point method.

With a sparse matrix R and ``t = offset + R x``, `minimise` finds the minimum over x of

    x.T K x / 2 - gradient . x,    K = R.T diag(weights) R + U diag(signs) U.T

subject to ``low <= t <= high``, to the discs ``hypot(t[a], t[b]) <= radius``, and to
``E x = e``.

The low-rank term with U is that of L-BFGS. General solvers would store it as a full matrix, and
meet constraints only to about 1e-9. Here it goes through Woodbury's identity, and the
constraints are met to rounding. Each Newton step changes only the weights of the rows of R, so
`NormalEquations` analyses the sparsity once for all steps.

The limits may leave no interior: a mean of values that are not negative may have to be 0. Some
slack variables then tend to 0 while their multipliers grow, and the weights come to span 30 orders
of magnitude. Three things keep the method accurate there: the diagonal is raised by its rounding
before it is factorised, the equalities are never squared, and the iteration aims at inequalities
that are wider by half their rounding, which do have an interior.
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

# A triangular solve, for right-hand sides of shape (columns of R, any).
Solve = Callable[[Array], Array]

_RAISED = 1 + 1e-14  # The factor on the diagonal, so that rounding makes no pivot negative.


class NormalEquations:
    """Cholesky factors L of ``R.T @ diag(w) @ R``, for one sparse R and many weights w > 0.

    After a reordering the matrix is banded but for some full blocks, so the cost is linear in
    its size. The attribute `rows` is R, and `columns` is its transpose.
    """

    def __init__(self, rows: csr_array, full_blocks: list[Array]) -> None:
        """Each of the `full_blocks` lists columns of R that share no row with any other column."""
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
        """Factorise for these `weights`, and return the functions that solve with L and with L.T.

        Raise LinAlgError if rounding has left the matrix not positive definite.
        """
        band = (self._to_band @ weights).reshape(len(self._banded) or 1, -1).T
        if len(self._banded):
            band[0] *= _RAISED
            band = np.ascontiguousarray(_checked(*lapack.dpbtrf(band, lower=1)).T)
        full = []
        for block, used, rows in self._blocks:
            matrix = (rows.T * weights[used]) @ rows
            np.fill_diagonal(matrix, _RAISED * matrix.diagonal())
            full.append((block, _checked(*lapack.dpotrf(matrix, lower=1))))

        def solve(b: Array, is_transposed: bool) -> Array:
            out = np.array(b, order="C")
            if len(self._banded):
                substitute(band, self._banded, out, is_transposed)
            for block, L in full:
                out[block] = lapack.dtrtrs(L, b[block], lower=1, trans=is_transposed)[0]
            return out

        return partial(solve, is_transposed=False), partial(solve, is_transposed=True)


def _checked(L: Array, status: int) -> Array:
    """Return the Cholesky factor L, or raise LinAlgError if LAPACK's `status` is a failure."""
    if status:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return L


def _band_map(rows: csr_array) -> csr_array:
    """Return the matrix that takes w to the lower band of ``R.T @ diag(w) @ R``.

    The band comes column by column, each from the diagonal downwards.
    """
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


# Both are for a cold start and for a warm one. A step goes at most the fraction `_TO_BOUNDARY` of
# the way to where a slack or a multiplier is 0.
_MOST_ITERATIONS, _TO_BOUNDARY = (80, 25), (0.995, 0.9)


class Quadratic(NamedTuple):
    """The function ``x.T K x / 2 - gradient . x``, with K as in the module's docstring."""

    gradient: Array  # (unknowns,)
    weights: Array  # (rows of R,)
    U: Array  # (unknowns, rank)
    signs: Array  # (rank,), each 1 or -1.


class Inequalities(NamedTuple):
    """The bounds ``signs * t[rows] <= limits`` and the discs ``hypot(*t[pairs]) <= radii``.

    Arrays with an entry for each inequality list the bounds first and then the discs.
    """

    rows: Array  # (bounds,)
    signs: Array
    limits: Array
    pairs: Array  # (2, discs): the two rows of R of each disc.
    sums: Array  # (discs,): a row of R that is the sum of the disc's two rows.
    radii: Array
    rounding: Array  # (inequalities,): by how much each may be exceeded.

    def excess(self, t: Array) -> Array:
        """Return the constraint functions g(t), which are positive where a limit is violated.

        For a disc, ``g = (t[a]**2 + t[b]**2 - radius**2) / (2 radius)``.
        """
        discs = ((t[self.pairs] ** 2).sum(axis=0) / self.radii - self.radii) / 2
        return np.concatenate([self.signs * t[self.rows] - self.limits, discs])

    def tolerance(self, t: Array) -> Array:
        """Return by how much t may exceed each inequality: its own rounding, and that of t."""
        return self.rounding + 1e-15 * abs(t).max()

    def hold(self, t: Array, leeway: float = 1) -> bool:
        """Tell whether t meets all inequalities, to within `leeway` times their tolerance."""
        return bool((self.excess(t) <= leeway * self.tolerance(t)).all())

    def change(self, t: Array, dt: Array) -> Array:
        """Return ``J dt``, where J is the Jacobian of `excess` at t."""
        discs = (t[self.pairs] * dt[self.pairs]).sum(axis=0) / self.radii
        return np.concatenate([self.signs * dt[self.rows], discs])

    def force(self, t: Array, z: Array) -> Array:
        """Return ``J.T z``, for the Jacobian J of `excess` and Lagrange multipliers z."""
        count = len(self.rows)
        out = np.bincount(self.rows, self.signs * z[:count], len(t)).astype(float, copy=False)
        out[self.pairs] += t[self.pairs] * (z[count:] / self.radii)
        return out

    def curvature(self, t: Array, z: Array, ratios: Array) -> Array:
        """Return ``J.T diag(ratios) J + z . Hessians`` of `excess`, as weights of the rows of R.

        A disc's cross term ``2 t[a] t[b]`` is written as ``(t[a] + t[b])**2`` less the two
        squares, which is why R has the rows `sums`.
        """
        count = len(self.rows)
        out = np.bincount(self.rows, ratios[:count], len(t)).astype(float, copy=False)
        normals = t[self.pairs] / self.radii
        cross = ratios[count:] * normals[0] * normals[1]
        out[self.pairs] += ratios[count:] * normals**2 - cross + z[count:] / self.radii
        out[self.sums] += cross
        return out


def solves(E: Array, x: Array, e: Array, t: Array, leeway: float = 1) -> bool:
    """Tell whether ``E x = e`` to within `leeway` times rounding. E's rows must have norm 1."""
    return bool((abs(E @ x - e) <= leeway * 1e-14 * (np.linalg.norm(x) + abs(t).max())).all())


def newton_solver(
    system: NormalEquations, weights: Array, U: Array, signs: Array, E: Array
) -> Callable[[Array, Array], Array]:
    """Return the function from ``(b, e)`` to the x with ``K x + E.T y = b`` and ``E x = e``.

    K is the matrix of the module's docstring. Its low-rank term is inverted by Woodbury's
    identity, and the multipliers y are eliminated by a Schur complement. That is formed in an
    orthonormal basis of ``inv(L) E.T``, since ``E inv(K) E.T`` has the square of its condition.
    """
    forward, backward = system.factor(weights)
    if len(signs):
        V = forward(U)
        lu, pivots, _ = lapack.dgetrf(np.diag(signs) + V.T @ V)

    def low_rank_inverse(y: Array) -> Array:
        """Apply the inverse of ``1 + V diag(signs) V.T``, which is ``inv(L) K inv(L.T)``."""
        return y - V @ lapack.dgetrs(lu, pivots, V.T @ y)[0] if len(signs) else y

    if len(E):
        Q, singular, right = np.linalg.svd(forward(E.T), full_matrices=False)
        normals = backward(inner := low_rank_inverse(Q))
        schur = np.linalg.solve(Q.T @ inner, right / singular.clip(1e-16 * singular[0])[:, None])

    def solve(b: Array, e: Array) -> Array:
        x = backward(low_rank_inverse(forward(b[:, None])))[:, 0]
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
    expected: float = 0.0,
) -> Array | None:
    """Return the x that minimises `model` within the `limits` and the `equalities` (E, e).

    The iteration ends at a relative duality gap of `accuracy`. If it stalls before that, the
    result is the last feasible x, or None if there was none. In the code, s are the slack
    variables of the inequalities and z their Lagrange multipliers.

    It starts from the minimum without inequalities. Given by how much the model is `expected` to
    fall, it starts from x = 0 instead, which must be feasible, with that as its duality gap. Such
    a warm start takes a few iterations where the other takes dozens, and returns None if it stalls.
    """
    R, (gradient, weights, U, signs), (E, e) = system.rows, model, equalities
    # Where t is near 0, it still has the rounding of the offset from which it was reached.
    limits = limits._replace(rounding=limits.rounding + 1e-15 * abs(offset).max())
    x, t, best, unsolved = np.zeros(len(gradient)), offset, None, 0.0
    if is_warm := bool(expected and len(limits.rounding)):
        s = np.maximum(-limits.excess(t), limits.tolerance(t))
        z, unsolved = expected / len(s) / s, 1.0  # The share of the first Newton step that is left.
    else:
        x = newton_solver(system, weights, U, signs, E)(gradient, e)
        if limits.hold(t := offset + R @ x):
            return x
        if len(limits.radii):  # Newton's method would only halve the distance to a far disc.
            x = x * min(1, 2 * (limits.radii / (1e-300 + np.hypot(*t[limits.pairs]))).min())
            t = offset + R @ x
        excess = limits.excess(t)
        reach = max(excess.max(), 1e-3 * abs(t - offset).max())
        s = np.maximum(-excess, reach)
        z = np.median(weights[weights > 0]) * reach**2 / s
    for _ in range(_MOST_ITERATIONS[is_warm]):
        curved = system.columns @ (weights * (t - offset)) + U @ (signs * (x @ U))
        fall, gap = x @ (gradient - curved / 2), s @ z
        excess, tolerance = limits.excess(t), limits.tolerance(t)
        enough = accuracy * (max(fall, 0) if is_warm else abs(fall))
        if (excess <= tolerance).all() and solves(E, x, e, t):
            best = x
            if gap <= enough and unsolved < 0.5:
                # The gap says nothing while multipliers that start far too large hold x in place.
                rest = gradient - curved - system.columns @ limits.force(t, z)
                if not is_warm or abs(rest - rest @ E.T @ E).max() <= 10 * abs(gradient).max():
                    return x
        ratios = z / s
        try:
            solve = newton_solver(system, weights + limits.curvature(t, z, ratios), U, signs, E)
        except np.linalg.LinAlgError:
            break
        residual, target = excess + s - tolerance / 2, 0.0  # The target is that of s z, over s.
        descent, missing, pushed = gradient - curved, e - E @ x, ratios * residual
        for is_corrector in (False, True):
            dx = solve(descent - system.columns @ limits.force(t, pushed + target), missing)
            ds = -residual - limits.change(t, R @ dx)
            dz = target - ratios * ds - z
            shrinking = (ds / s).min(initial=0 if is_warm and is_corrector else (dz / z).min())
            step = 1 / max(1, -shrinking / _TO_BOUNDARY[is_warm])
            if not is_corrector:
                centring = (1 - step + step**2 * (ds @ dz) / gap) ** 3
                # No smaller a gap than is needed, so that x ends well inside the discs.
                mean = np.clip(enough / 2, centring * gap, max(centring, 1) * gap) / len(s)
                target = (mean - step * ds * dz) / s
        if not (step > 1e-10 and np.isfinite(dx).all()):
            break
        # After a warm start the multipliers are far off, so none of them may hold up the others.
        z = np.maximum(z + dz, z / 3) if is_warm else z + step * dz
        x, s, unsolved = x + step * dx, s + step * ds, unsolved * (1 - step)
        t = offset + R @ x
    return None if is_warm else best
