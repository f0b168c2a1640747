"""Kets and operators that move in a prescribed way: `occupations` and `moving_density`.

Both return a plain QobjEvo, so they need no functional of their own, and serve QuTiP's solvers too.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .._grid.gaussian import MovingGaussian
from .._grid.grid import Grid
from .._grid.operator import as_evo
from .._numerics.eigensolvers import lowest_levels
from .._utils import Args, Array, describe, qobjs, validate, warn
from .._utils.qobjs import operator_norm
from .._utils.signals import SampledCoefficient, Signal, with_args


def occupations(
    H0: Qobj, levels: Mapping[int, Any], tlist: ArrayLike, *, args: Args | None = None
) -> QobjEvo:
    """Return the ket ``sum_n sqrt(p_n(t)) exp(-i E_n t) |n>`` as a target.

    Parameters
    ----------
    H0 : Qobj
        The Hamiltonian whose levels are meant, counted upwards from 0. The
        largest component of each ``|n>`` is taken real and positive.
    levels : dict
        A signal ``p_n(t)`` for each level. They must add up to 1.
    tlist : array_like
        The times to which arrays refer.
    args : dict, optional
        Parameters of the signals. They may instead be given to the optimiser.

    Examples
    --------
    >>> target = tdoct.occupations(qutip.num(2), {0: "1 - t", 1: "t"}, [0, 0.5, 1])
    >>> round(qutip.expect(qutip.num(2), target(0.25)), 12)
    0.25
    """
    qobjs.qobj(H0, "H0", "oper")
    times, size = validate.times(tlist), H0.shape[0]
    if not isinstance(levels, Mapping) or not levels:
        raise TypeError(
            "occupations needs a dict {level: signal} with at least one level, but got "
            f"{describe(levels)}."
        )
    numbers = [validate.integer(n, "A level of occupations", 0, size - 1) for n in levels]
    signals = [
        Signal(p, f"The occupation of level {n}", times).bind(args) for n, p in levels.items()
    ]
    last: dict[str, Array] = {}
    if not any(signal.lacks_args for signal in signals):
        _occupations_at(signals, last, times)
    energies, kets = lowest_levels(H0, min(max(numbers) + 2, size), "H0")
    close = 1e-9 * np.ptp(energies) + 1e-13 * min(operator_norm(H0), 1e3 * abs(energies).max())
    for n in numbers:
        if (abs(energies - energies[n]) <= close).sum() > 1:
            warn(
                f"Level {n} of H0 is degenerate (energy {energies[n]:g}), so its ket is an "
                "arbitrary one of several. Give the target as kets, or split the levels."
            )
    terms = [
        [kets[n], _LevelAmplitude(signals, last, k, n, energies[n])] for k, n in enumerate(numbers)
    ]
    return QobjEvo(terms, compress=False)


def _occupations_at(signals: list[Signal], last: dict[str, Array], times: Array) -> Array:
    """Return the p_n(t) of all levels, of shape (levels, times), if they are >= 0 and add up to 1.

    Each level's coefficient asks for the same times in turn, so the answer is remembered in `last`.
    """
    known = last.copy()  # Another thread may change it.
    if known and np.array_equal(times, known["times"]):
        return known["values"]
    values = np.array([signal.real(times) for signal in signals])
    if len(times) > 1:  # A solver may ask for a single time beyond the end.
        _require_probabilities(signals, values, times)
    last.update(times=times.copy(), values=values)
    return values


def _require_probabilities(signals: list[Signal], values: Array, times: Array) -> None:
    """Raise Undefined if any of the `values` of the occupations is negative, or a sum is not 1."""
    k, n = np.unravel_index(values.argmin(), values.shape)
    if values[k, n] < -1e-9:
        raise validate.Undefined(
            f"{signals[k].name} is negative, {values[k, n]:g} at t = {times[n]:g}. "
            "All occupations must lie in [0, 1]."
        )
    n = abs(values.sum(axis=0) - 1).argmax()
    if abs(values[:, n].sum() - 1) > 1e-6:
        raise validate.Undefined(
            f"The occupations must sum to 1, but their sum is {values[:, n].sum():.7g} at "
            f"t = {times[n]:g}. Name the remaining levels, or use track for one level."
        )


class _LevelAmplitude(SampledCoefficient):
    """The coefficient ``sqrt(p_n(t)) exp(-i E_n t)`` of the level n, whose p_n is at `index`.

    `signals` and `last` are those of `_occupations_at`, and the same objects for all levels.
    """

    def __init__(
        self, signals: list[Signal], last: dict[str, Array], index: int, n: int, energy: float
    ) -> None:
        super().__init__({})
        self._signals, self._last, self._level = signals, last, (index, n, energy)
        self.term_name = f"level {n}"  # Messages number the levels as the user's dict does.

    def __reduce__(self) -> tuple[Any, ...]:
        return _LevelAmplitude, (self._signals, self._last, *self._level)

    def sample(self, times: Array) -> Array:
        """Return the coefficient at each time, of shape (times,)."""
        index, _, energy = self._level
        occupation = _occupations_at(self._signals, self._last, times)[index]
        return np.sqrt(np.maximum(occupation, 0)) * np.exp(-1j * energy * times)

    def replace_arguments(self, _args: Args | None = None, **kwargs: Any) -> _LevelAmplitude:
        """Return the coefficient with these args bound in all levels' signals, as QuTiP asks."""
        if not (args := {**(_args or {}), **kwargs}):
            return self
        return _LevelAmplitude([signal.bind(args) for signal in self._signals], {}, *self._level)


def moving_density(
    grid: Grid, path: Any, tlist: ArrayLike, *, sigma: float, args: Args | None = None
) -> QobjEvo:
    """Return ``(sigma/pi)**0.25 exp(-sigma (x - r(t))**2)`` as a target.

    In several dimensions it is the product of one such factor for each axis. It
    counts on all internal levels; for one, take its ``qutip.tensor`` with a projector.

    Parameters
    ----------
    grid : Grid
    path : signal, or one for each axis
        The centre ``r(t)``. In several dimensions it may also be a function
        that returns a point, or an array with a point in each row.
    tlist : array_like
        The times to which arrays refer.
    sigma : float
        An inverse squared length: a larger one is sharper.
    args : dict, optional
        Parameters of the path. They may instead be given to the optimiser.

    Examples
    --------
    >>> grid = tdoct.Grid((-8, 8, 64))
    >>> target = tdoct.moving_density(grid, "2 * t", [0, 0.5, 1], sigma=1)
    >>> float(grid.coords[0][target(1).diag().argmax()])
    2.0
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, but is {describe(grid)}.")
    times = validate.times(tlist)
    sigma = validate.number(sigma, "sigma", above=0)
    width = 2 * math.sqrt(math.log(2) / sigma)
    if width < max(grid.spacing):
        warn(
            f"The Gaussian with sigma = {sigma:g} is narrower than the grid resolves: its "
            f"width at half height is {width:.3g} and the spacing {max(grid.spacing):.3g}. "
            "Lower sigma or add grid points."
        )
    signals = _components(path, len(grid.shape), times)
    gaussian = MovingGaussian(grid._mesh, signals, sigma).bind(args)
    if not any(signal.lacks_args for signal in gaussian.path):
        gaussian.centres(times)
    return as_evo(gaussian)


def _coordinate(function: Any, axis: int, count: int, /, t: float, **args: Any) -> Any:
    """Return the coordinate `axis` of the point, with `count` of them, that `function` gives."""
    point = with_args(function, args)(t)
    if np.shape(point) != (count,):
        raise ValueError(f"expected {count} coordinates, but got {point!r}")
    return point[axis]


def _components(path: Any, count: int, times: Array) -> list[Signal]:
    """Return a signal for each of the `count` axes, from any form of `path`."""
    listed = isinstance(path, list | tuple | np.ndarray) and np.iterable(path)
    if listed and len(path) == count:
        parts = list(path)
    elif count == 1:
        parts = [path[:, 0] if getattr(path, "shape", ())[1:] == (1,) else path]
    elif callable(path):
        parts = [partial(_coordinate, path, axis, count) for axis in range(count)]
    elif (points := validate.array(path, "path")).shape[1:] == (count,):
        parts = list(points.T)
    else:
        raise ValueError(
            f"path needs one signal for each of the {count} axes, but has shape {points.shape}."
        )
    names = ["path"] if count == 1 else [f"path[{axis}]" for axis in range(count)]
    return [Signal(part, name, times) for part, name in zip(parts, names, strict=True)]
