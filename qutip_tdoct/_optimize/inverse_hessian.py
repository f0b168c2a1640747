"""L-BFGS with a long memory: an estimate of the Hessian of -J by the unknowns, and its inverse.

The estimate is made of pairs (s, y), where s is a step and y the fall of dJ/dx along it.
`InverseHessian.direction` applies the inverse, for a step within a box. `InverseHessian.model`
gives the Hessian itself, for a quadratic program.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrsv

from .._controls.coordinates import Preconditioner
from .._utils import Array

_ENTRIES = 6_000_000  # The most numbers in all s, and in all y: 100 MB together.
_RECENT = 20  # The last pairs, of which the flattest scales the initial Hessian.
_IN_MODEL = 50  # The pairs in a quadratic program, whose cost grows as their square.


def inner(a: Array, b: Array) -> Any:
    """Return ``a @ b`` for a vector `b`, without BLAS.

    BLAS's threads would compete with other workers, and their number would
    change the rounding.
    """
    return np.einsum("...i,i->...", a, b)


def length(a: Array) -> float:
    """Return the Euclidean norm of a vector, without BLAS."""
    return math.sqrt(inner(a, a))


def combine(weights: Array, rows: Array) -> Array:
    """Return ``weights @ rows`` for a vector of weights, without BLAS."""
    return np.einsum("k,ki->i", weights, rows)


class InverseHessian:
    """The last 10 to 200 pairs (s, y) for `size` unknowns. Its length is the number of pairs.

    J curves strongly in a few directions, those that move the state, and only
    by the penalty in all others. So many pairs are kept, to learn the few, and
    the initial Hessian is scaled by the flattest recent pair rather than by the last.
    """

    def __init__(self, size: int) -> None:
        room = int(np.clip(_ENTRIES // size, 10, 200))
        self._s, self._y = np.zeros((2, room, size))
        self._sy = np.zeros((room, room))  # s[i] . y[j], where pair i is no newer than pair j.
        self.clear()

    def __len__(self) -> int:
        return len(self._order)

    def clear(self) -> None:
        """Forget all pairs."""
        self._order: list[int] = []  # The rows in use, oldest first.
        self._scales: list[float] = []  # s . y / (y . preconditioner(y)) of the recent pairs.

    def add(self, s: Array, y: Array, precondition: Preconditioner) -> None:
        """Keep a pair if J curves downwards along it, ``s . y > 0``. The oldest may make room."""
        if not inner(s, y) > 1e-10 * length(s) * length(y):
            return
        row = self._order.pop(0) if len(self) == len(self._s) else len(self)
        self._order.append(row)
        self._s[row], self._y[row] = s, y
        self._sy[: len(self), row] = inner(self._s[: len(self)], y)
        scale = inner(s, y) / inner(y, precondition(y) if precondition else y)
        self._scales = [*self._scales[1 - _RECENT :], scale]

    def direction(self, gradient: Array, precondition: Preconditioner) -> Array:
        """Return the inverse Hessian times the gradient. With no pairs, it has the length 1."""
        if not self._order:
            step = precondition(gradient) if precondition else gradient
            return step / length(step)
        # The two-loop recursion of L-BFGS, as two triangular systems.
        s, y = self._s[: len(self)], self._y[: len(self)]
        back = (order := np.array(self._order)).argsort()
        upper = np.asfortranarray(self._sy[order][:, order])
        a = dtrsv(upper, inner(s, gradient)[order])
        step = gradient - combine(a[back], y)
        step = max(self._scales) * (precondition(step) if precondition else step)
        rest = upper.diagonal() * a - inner(y, step)[order]
        b = dtrsv(upper, rest, trans=1)
        return step + combine(b[back], s)

    def model(self, base: Callable[[Array], Array]) -> tuple[float, Array, Array]:
        """Return the Hessian itself, as ``sigma * base + U diag(signs) U.T``, from the last pairs.

        It is the compact form of Byrd, Nocedal and Schnabel. `base` applies the initial Hessian, up
        to its factor sigma, to an array (unknowns, pairs). U has the shape (unknowns, 2 pairs).
        Raise LinAlgError if the pairs depend on each other.
        """
        order = self._order[-_IN_MODEL:]
        s, y = self._s[order].T, self._y[order].T
        sy, bs = s.T @ y, base(s)
        sigma = (sy.diagonal() / (s * bs).sum(axis=0))[-_RECENT:].min()
        gained, lower = y / np.sqrt(sy.diagonal()), np.tril(sy, -1) / np.sqrt(sy.diagonal())
        triangle = np.linalg.cholesky(sigma * s.T @ bs + lower @ lower.T)
        lost = solve_triangular(triangle, (sigma * bs + gained @ lower.T).T, lower=True).T
        return sigma, np.hstack([gained, lost]), np.repeat([1.0, -1.0], len(order))
