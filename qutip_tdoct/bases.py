"""Bases for ``Control(basis=...)``.

Each function returns a matrix ``B`` of shape ``(n, len(tlist) - 1)``, taken at
the intervals' midpoints. It is not stored whole: ``weights @ B`` is the field,
and ``numpy.asarray(B)`` the matrix.

Examples
--------
>>> [1, 3] @ tdoct.bases.steps(2, [0, 1, 2, 3, 4])
array([1., 1., 3., 3.])
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.interpolate import BSpline

from ._controls.control import Basis
from ._controls.playback import read_line
from ._utils import Array, validate, warn
from ._utils.validate import midpoints

__all__ = ["sines", "splines", "steps"]


def steps(n: int, tlist: ArrayLike, *, response: Callable[[float], float] | None = None) -> Basis:
    """Return `n` equal samples, each held, as a waveform generator plays them.

    The limits of the control act on the field that comes of them. For limits on the samples
    themselves, use ``Control(sample_time=..., response=...)``.

    Parameters
    ----------
    n : int
    tlist : array_like
        Each interval goes to the sample that holds its midpoint. If the samples then differ in
        length, a warning says so.
    response : function, optional
        An impulse response of the delay, through which the samples pass. It is
        scaled to unit area, and needs a uniform `tlist`. It is called at negative
        delays too; if it does not die away there, it is taken as causal.
    """
    times, phase = _phase(n, tlist, 1)
    line = None if response is None else read_line(response, "response", times)
    edges = (phase * n).astype(np.int64).searchsorted(np.arange(n + 1))
    if np.ptp(lengths := np.diff(times[edges])) > 1e-6 * lengths.mean():
        warn(
            f"The {n} steps last from {lengths.min():g} to {lengths.max():g}, since their "
            "edges are not points of tlist. A generator holds each sample equally long: use a "
            f"uniform tlist with a multiple of {n} intervals, or Control(sample_time=...)."
        )
    functions = partial(_steps, (times[edges] - times[0]) / np.ptp(times))
    return Basis(functions(phase), functions if line else None, line)


def splines(n: int, tlist: ArrayLike) -> Basis:
    """Return `n` cubic B-splines on even knots. They add up to 1, so they suit `bounds`."""
    _, phase = _phase(n, tlist, 4)
    return Basis(_splines(int(n), phase), partial(_splines, int(n)))


def sines(n: int, tlist: ArrayLike) -> Basis:
    """Return ``sin(k pi (t - t0) / T)`` for k = 1 to `n`."""
    _, phase = _phase(n, tlist, 1)
    return Basis(_sines(n, phase), partial(_sines, n))


# The functions of each basis at any phases (t - t0) / T, of shape (functions, phases).


def _steps(edges: Array, phase: Array) -> Any:
    places = edges[1:-1].searchsorted(phase), np.arange(len(phase))
    return sparse.csr_array((np.ones(len(phase)), places), (len(edges) - 1, len(phase)))


def _splines(n: int, phase: Array) -> Any:
    knots = np.pad(np.linspace(0, 1, n - 2), 3, "edge")
    return BSpline.design_matrix(np.clip(phase, 0, 1), knots, 3).T


def _sines(n: int, phase: Array) -> Array:
    return np.sin(np.pi * np.outer(np.arange(1, n + 1), phase))


def _phase(n: int, tlist: ArrayLike, least: int) -> tuple[Array, Array]:
    """Check that ``least <= n <= intervals``. Return the times, and (t - t0) / T at midpoints."""
    times = validate.times(tlist)
    if validate.integer(n, "n", least) >= len(times):
        raise ValueError(f"n must be at most the {len(times) - 1} intervals of tlist, but is {n}.")
    return times, (midpoints(times) - times[0]) / np.ptp(times)
