"""Bases for ``Control(basis=...)``.

Each function returns a matrix ``B`` of shape ``(n, len(tlist) - 1)``, taken at
the intervals' midpoints. It is not stored whole: ``weights @ B`` is the field,
and ``numpy.asarray(B)`` the matrix.

Examples
--------
>>> [1, 3] @ tdoct.bases.steps(2, [0, 1, 2, 3, 4])
array([1., 1., 3., 3.])
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.interpolate import BSpline

from ._controls.control import Basis
from ._utils import Array, describe, validate
from ._utils.functions import UserFunction, Values, comparing_all
from ._utils.validate import Undefined, midpoints, uniform_step

__all__ = ["sines", "splines", "steps"]


def steps(n: int, tlist: ArrayLike, *, response: Callable[[float], float] | None = None) -> Basis:
    """Return `n` equal samples, each held, as a waveform generator plays them.

    Parameters
    ----------
    n : int
    tlist : array_like
        Its intervals should divide the samples. Each goes to the sample that holds its midpoint.
    response : function, optional
        An impulse response of the delay, through which the samples pass. It is
        scaled to unit area, and needs a uniform `tlist`. It is called at negative
        delays too; if it does not die away there, it is taken as causal.
    """
    times, phase = _phase(n, tlist, 1)
    sample = (phase * n).astype(np.int64)
    rows = sparse.csr_array((np.ones(len(sample)), (sample, range(len(sample)))), (n, len(sample)))
    return Basis(rows, None if response is None else _sample_response(response, times))


def splines(n: int, tlist: ArrayLike) -> Basis:
    """Return `n` cubic B-splines on even knots. They add up to 1, so they suit `bounds`."""
    phase = _phase(n, tlist, 4)[1]
    knots = np.pad(np.linspace(0, 1, int(n) - 2), 3, "edge")
    return Basis(BSpline.design_matrix(phase, knots, 3).T)


def sines(n: int, tlist: ArrayLike) -> Basis:
    """Return ``sin(k pi (t - t0) / T)`` for k = 1 to `n`."""
    phase = _phase(n, tlist, 1)[1]
    return Basis(np.sin(np.pi * np.outer(np.arange(1, n + 1), phase)))


def _phase(n: int, tlist: ArrayLike, least: int) -> tuple[Array, Array]:
    """Check that ``least <= n <= intervals``. Return the times, and (t - t0) / T at midpoints."""
    times = validate.times(tlist)
    if validate.integer(n, "n", least) >= len(times):
        raise ValueError(f"n must be at most the {len(times) - 1} intervals of tlist, but is {n}.")
    return times, (midpoints(times) - times[0]) / np.ptp(times)


def _sample_response(response: Callable[[float], float], times: Array) -> Array:
    """Return the discrete impulse response of a field that is constant on each interval.

    Its entry for a delay of k steps is the integral of `response` from (k - 1/2) dt to
    (k + 1/2) dt. The entries add up to 1, and the middle one is that of k = 0.
    """
    if not callable(response):
        raise TypeError(f"response must be a function of t, but is {describe(response)}.")
    dt, count = uniform_step(times, "A response"), len(times) - 1
    nodes, weights = np.polynomial.legendre.leggauss(3)

    function = UserFunction(response, "response")

    def half_cells(sign: int) -> Array:
        """Integrate over each half step of positive or negative delay, by Gauss's rule."""
        delays = sign * dt / 2 * (np.arange(2 * count - 1)[:, None] + (nodes + 1) / 2)
        with comparing_all():  # There may be millions, so single calls get a selection.
            chosen = np.unique(np.geomspace(1, delays.size, 1000).astype(int) - 1)
            function.over_time(delays.ravel()[chosen], Values({}, {}))
        values = function.over_time(delays.ravel(), Values({}, {}))
        return validate.real(values, "response").reshape(delays.shape) @ weights

    after = half_cells(1)
    try:
        before = half_cells(-1)
    except Undefined:  # It is not finite there.
        before = np.zeros_like(after)
    if abs(before[-1]) > 0.5 * abs(after).max():
        before = np.zeros_like(after)
    cells = np.concatenate([before[::-1], after]).reshape(-1, 2).sum(axis=1)
    if not abs(cells.sum()) > 1e-9 * abs(cells).sum():
        raise ValueError(
            f"response must have an area to be scaled by, but on steps of {dt:g} it has "
            f"{cells.sum() * dt / 4:g}. Check its unit of time."
        )
    reach = abs(np.flatnonzero(abs(cells) > 1e-17 * abs(cells).max()) - (count - 1)).max()
    return cells[count - 1 - reach : count + reach] / cells.sum()
