"""L-BFGS with a long memory: an estimate of the inverse Hessian of -J."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrsv

from .._utils import Array

_ENTRIES = 6_000_000  # In each of the two stores: 100 MB together.
_RECENT = 20

Smoother = Callable[[Array], Array] | None  # The inverse curvature that is known beforehand.
_IN_MODEL = 50  # The pairs in a quadratic program, whose cost grows as their square.


def inner(a: Array, b: Array) -> Any:
    """Return ``a @ b`` for a vector `b`, without BLAS.

    BLAS's threads would compete with other workers, and their number would
    change the rounding.
    """
    return np.einsum("...i,i->...", a, b)


def length(a: Array) -> float:
    return math.sqrt(inner(a, a))


def combine(weights: Array, rows: Array) -> Array:
    return np.einsum("k,ki->i", weights, rows)


class InverseHessian:
    """Pairs of a step ``s`` and the fall ``y`` of the gradient along it.

    J curves strongly in a few directions, those that move the state, and only
    by the penalty in all others. So many pairs are kept, to learn the few, and
    the rest is scaled by the flattest recent pair rather than by the last.
    """

    def __init__(self, size: int) -> None:
        room = int(np.clip(_ENTRIES // size, 10, 200))
        self._s, self._y = np.zeros((2, room, size))
        self._sy = np.zeros((room, room))
        self.clear()

    def __len__(self) -> int:
        return len(self._order)

    def clear(self) -> None:
        self._order: list[int] = []  # The rows in use, oldest first.
        self._scales: list[float] = []

    def add(self, s: Array, y: Array, smooth: Smoother) -> None:
        """Keep a pair, if J curves down along it."""
        if not inner(s, y) > 1e-10 * length(s) * length(y):
            return
        row = self._order.pop(0) if len(self) == len(self._s) else len(self)
        self._order.append(row)
        self._s[row], self._y[row] = s, y
        self._sy[: len(self), row] = inner(self._s[: len(self)], y)
        self._scales = [
            *self._scales[1 - _RECENT :],
            inner(s, y) / inner(y, smooth(y) if smooth else y),
        ]

    def direction(self, gradient: Array, smooth: Smoother) -> Array:
        """Return the quasi-Newton step, or one of unit length if nothing is known."""
        if not self._order:
            step = smooth(gradient) if smooth else gradient
            return step / length(step)
        # The two loops of the usual recursion, as two triangular systems.
        s, y = self._s[: len(self)], self._y[: len(self)]
        back = (order := np.array(self._order)).argsort()
        upper = np.asfortranarray(self._sy[order][:, order])
        a = dtrsv(upper, inner(s, gradient)[order])
        step = gradient - combine(a[back], y)
        step = max(self._scales) * (smooth(step) if smooth else step)
        rest = upper.diagonal() * a - inner(y, step)[order]
        b = dtrsv(upper, rest, trans=1)
        return step + combine(b[back], s)

    def model(self, base: Callable[[Array], Array]) -> tuple[float, Array, Array]:
        """Return the Hessian itself, as ``sigma * base + U diag(signs) U.T``, from the last pairs.

        It is the compact form of Byrd, Nocedal and Schnabel.
        """
        order = self._order[-_IN_MODEL:]
        s, y = self._s[order].T, self._y[order].T
        sy, bs = s.T @ y, base(s)
        sigma = (sy.diagonal() / (s * bs).sum(axis=0))[-_RECENT:].min()
        gained, lower = y / np.sqrt(sy.diagonal()), np.tril(sy, -1) / np.sqrt(sy.diagonal())
        triangle = np.linalg.cholesky(sigma * s.T @ bs + lower @ lower.T)
        lost = solve_triangular(triangle, (sigma * bs + gained @ lower.T).T, lower=True).T
        return sigma, np.hstack([gained, lost]), np.repeat([1.0, -1.0], len(order))
