"""The global maximum of ``v^† M v`` over the angles of ``v = exp(i charges @ angles)``.

This finds the free phases, such as local Z rotations, with which a gate comes closest to its
target. `charges` has the shape (entries of v, angles), and M is Hermitian.
"""

import math
from fractions import Fraction

import numpy as np
from scipy import linalg

from .._utils import Array

# The most points in the scan, how many of the best go on to Newton's method, and the multiples of 2
# pi that stand in for the period if there is none.
_MOST_STARTS, _POLISHED, _MOST_TURNS = 4096, 6, 24
_BLOCK = 2**21  # Matrices are searched in batches of about this many array entries.


class PhaseSearch:
    """The search for one table of charges, which serves any number of matrices M.

    The unknowns x are the phases of a few entries of v, the *leaders*, relative to the first
    entry. They fix all other phases. They are scanned over their whole period, and the best
    points are refined by Newton's method. If there is no period, the scan covers `_MOST_TURNS`
    times 2 pi.
    """

    def __init__(self, charges: Array) -> None:
        self._size = abs(charges).max(axis=0, initial=1e-300)
        relative = (charges - charges[0]) / self._size
        _, triangle, order = linalg.qr(relative.T, pivoting=True)
        self._leaders = order[: (abs(triangle.diagonal()) > 1e-9).sum()]
        self._to_angles = np.linalg.pinv(relative[self._leaders])
        self._to_phases = relative @ self._to_angles  # All phases, from those of the leaders.
        turns = np.array([_turns(column) for column in self._to_phases.T])
        self._period = 2 * np.pi * turns
        needed = np.prod(6.0 * turns * np.ptp(self._to_phases, axis=0))
        self._starts = self._period * _quasi_random(int(min(2 * needed, _MOST_STARTS)), len(turns))

    def best(self, M: Array) -> Array:
        """Return the best angles for each M, of shape (count, angles).

        M holds Hermitian matrices, of shape (count, entries, entries). Or it holds vectors z, of
        shape (count, entries), which stand for ``M = z z^†``.
        """
        count = max(1, _BLOCK // ((len(self._starts) + M[0].size) * M.shape[1]))
        x = np.vstack([self._search(M[k : k + count]) for k in range(0, len(M), count)])
        x = (x + self._period / 2) % self._period - self._period / 2
        return x @ self._to_angles.T / self._size

    def _v(self, x: Array) -> Array:
        """Return v for the leaders' phases x, which run along the last axis."""
        return np.exp(1j * x @ self._to_phases.T)

    def _search(self, M: Array) -> Array:
        """Return the best phases of the leaders for each M, of shape (count, leaders)."""
        if not len(self._leaders):
            return np.zeros((len(M), 0))
        v, column = self._v(self._starts), M if M.ndim == 2 else M[:, :, 0]
        scan = abs(M @ v.conj().T) if M.ndim == 2 else (v.conj().T * (M @ v.T)).sum(axis=1).real
        chosen = self._starts[np.argsort(-scan, axis=1)[:, :_POLISHED]]
        aligned = np.angle(column[:, self._leaders] * column[:, :1].conj())
        x = np.concatenate([aligned[:, None], chosen], axis=1)
        value, step = self._newton(M, x)
        step[value < 0.5 * value.max(axis=1, keepdims=True)] = 0  # These cannot win.
        for _ in range(100):
            new_value, new_step = self._newton(M, x + step)
            good = ((new_value >= value - 1e-15 * abs(value)) & step.any(axis=2))[..., None]
            x, step = np.where(good, x + step, x), np.where(good, new_step, step / 4)
            value = np.where(good[..., 0], new_value, value)
            if abs(step).max() < 1e-9:
                break
        return x[np.arange(len(x)), value.argmax(axis=1)]

    def _newton(self, M: Array, x: Array) -> tuple[Array, Array]:
        """Return ``v^† M v`` and a Newton step at each x, of shape (count, starts, leaders).

        The step uses the moduli of the Hessian's eigenvalues, so that it always leads uphill. It
        changes no phase by more than 1.
        """
        v, B = self._v(x), self._to_phases
        if M.ndim == 2:
            w = v.conj() * M[:, None]
            rows, moments = w * w.sum(axis=2, keepdims=True).conj(), w @ B
            cross = (moments[..., None] * moments[..., None, :].conj()).real
        else:
            W = v.conj()[..., None] * M[:, None] * v[..., None, :]
            rows, cross = W.sum(axis=3), B.T @ W.real @ B
        value, gradient = rows.real.sum(axis=2), rows.imag @ B
        curvatures, axes = np.linalg.eigh((B.T * rows.real[..., None, :]) @ B - cross)
        curvatures = abs(curvatures) + 1e-4 * abs(value)[..., None] + 1e-300
        step = (axes @ ((gradient[..., None, :] @ axes)[..., 0, :] / curvatures)[..., None])[..., 0]
        return value, step / np.maximum(1, abs(step).max(axis=2, keepdims=True))


def _turns(ratios: Array) -> int:
    """Return after how many multiples of 2 pi in one leader's phase all phases repeat.

    `ratios` holds the derivative of each phase by that of the leader.
    """
    fractions = [Fraction(ratio).limit_denominator(1000) for ratio in ratios.tolist()]
    if abs(np.array(fractions, float) - ratios).max() > 1e-9:
        return _MOST_TURNS
    return math.lcm(*(fraction.denominator for fraction in fractions))


def _quasi_random(count: int, dimensions: int) -> Array:
    """Return `count` points that fill the centred unit cube evenly, in golden-ratio steps."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1 - 0.5
