"""Thinned data for the plots that need states."""

import math
from dataclasses import dataclass

import numpy as np
from qutip import Qobj

from .._base.aliases import QobjEvoLike
from .._base.arrays import Array
from .._grid import qobjs
from .._grid.grid import Grid
from .._grid.levels import lowest_levels
from .._lowering.discrete import Discrete
from .._sampling import observables, properties
from .._sampling.varying import Sampled, Varying
from .record import Record, TermResult
from .trajectory import Trajectory

_LEVELS_SHOWN = 6
_ALL_LEVELS_UP_TO = 256
_DENSITY_TIMES = 500


@dataclass(frozen=True)
class Occupations:
    times: Array
    levels: Array
    achieved: Array  # (times, levels)
    wanted: Array  # The same for a running ket target; no rows if there is none.
    norm: Array


@dataclass(frozen=True)
class Density:
    times: Array
    axes: Array  # (dimensions, 3): start, stop, points.
    marginals: Array  # (times, the points of all axes, one axis after the other)
    plane: Array  # The time average over the first two axes; empty in 1D.
    path: Array  # (times, dimensions), NaN where none is prescribed.


def occupations(trajectory: Trajectory) -> Occupations:
    """Return the populations of the levels of the mean field-free Hamiltonian."""
    discrete, at = trajectory.discrete, trajectory.frame_points
    layout, bras = discrete.layout, _levels(trajectory.held[0], discrete.layout.levels).conj()
    achieved = layout.populations(trajectory.frames, bras)[:, 0]
    norm = layout.populations(trajectory.frames)[:, 0].sum(axis=1)
    wanted = achieved[:0]
    if (term := discrete.objective.followed_ket) and (ket := term.kind.sought):
        wanted = abs(ket.rows(at) @ bras.T) ** 2 + np.zeros_like(achieved)
        if term.window is not None:
            wanted[term.window[at] == 0] = np.nan
    peaks = np.nanmax(np.vstack([achieved, wanted]), axis=0)
    count = np.clip((peaks > 0.005).sum(), 2, _LEVELS_SHOWN)
    shown = np.sort(np.argsort(-peaks, kind="stable")[:count])
    return Occupations(discrete.model.times[at], shown, achieved[:, shown], wanted[:, shown], norm)


def density(trajectory: Trajectory, terms: list[TermResult]) -> Density | None:
    discrete = trajectory.discrete
    if (grid := discrete.shown_grid) is None:
        return None
    count = len(trajectory.frames)
    kept = np.unique(np.linspace(0, count - 1, min(count, _DENSITY_TIMES)).round().astype(int))
    at = trajectory.frame_points[kept]
    weights = discrete.layout.populations(trajectory.frames[kept])[:, 0].reshape(-1, *grid.shape)
    marginals = [marginal(weights, axis) / dx for axis, dx in enumerate(grid.spacing)]
    plane = np.zeros((0, 0))
    if len(grid.shape) > 1:
        plane = weights.mean(axis=0).reshape(*grid.shape[:2], -1).sum(axis=2)
        plane /= math.prod(grid.spacing[:2])
    return Density(
        discrete.model.times[at],
        np.array(grid.axes),
        np.hstack(marginals).astype(np.float32),
        plane,
        _path(discrete, terms, grid)[at],
    )


def guess_curves(trajectory: Trajectory, record: Record) -> dict[str, Array]:
    """Return the curve under the guess for each term that has a band, by the term's index."""
    if not any("band" in term.extras for term in record.terms):
        return {}
    discrete = trajectory.discrete
    readings = Trajectory(discrete, record.guess, record.guess_args).read(discrete.model.probes)
    shown = [term.kind.show(own) for term, own in discrete.objective.split(readings)]
    return {str(k): one["curve"] for k, one in enumerate(shown) if "band" in one}


def curves_of(op: QobjEvoLike, trajectory: Trajectory, record: Record) -> list[Array]:
    """Return an expectation value under the guess and under the optimised field."""
    discrete, times = trajectory.discrete, record.times
    source = Varying(op, "op", times, {})
    qobjs.qobj(source.zero, "op", "oper", discrete.layout.space)
    properties.hermitian(sampled := source.sample(times, bumps=True), "op", times)
    observable = observables.expectation(sampled, discrete.layout)
    runs = (Trajectory(discrete, record.guess, record.guess_args), trajectory)
    return [observable.mean(run.read(observable.probes)) for run in runs]


def marginal(weights: Array, axis: int) -> Array:
    return weights.sum(axis=tuple(a for a in range(1, weights.ndim) if a != axis + 1))


def _levels(H: Sampled, size: int) -> Array:
    """Return a ket in each row; the basis states if H is a Liouvillian."""
    count = size if size <= _ALL_LEVELS_UP_TO else _LEVELS_SHOWN
    if H.zero.issuper or (not H.parts and H.table is None):
        return np.eye(count, size)
    terms = [c * part for c, part in zip(H.coefficients.mean(axis=0), H.parts, strict=True)]
    if H.table is not None and H.grid is not None:
        terms.append(H.grid.potential(H.table.mean(axis=0)))
    scale = max(map(qobjs.largest, terms)) or 1.0
    mean: Qobj = sum(term / scale for term in terms)
    kets = lowest_levels((mean + mean.dag()) / 2, count, "H")[1]
    return np.array([ket.full()[:, 0] for ket in kets])


def _path(discrete: Discrete, results: list[TermResult], grid: Grid) -> Array:
    """Find the path of a moving density, or of positions that are tracked."""
    path = np.full((len(discrete.model.times), len(grid.shape)), np.nan)
    for term, result in zip(discrete.objective.terms, results, strict=True):
        if term.weight > 0 and (sought := term.kind.sought) and sought.bumps:
            return sought.bumps[0].centres
        if "axis" in result.extras:
            path[:, result.extras["axis"]] = result.reference
    return path
