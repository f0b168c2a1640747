"""The paper's two kinds of path: occupations and a moving density."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from .._arrays import Array
from .._grid.grid import Grid
from .._grid.levels import lowest_levels, operator_norm
from .._grid.operator import own_layers
from . import checks
from .signals import Args, SampledCoefficient, Signal, with_args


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
    checks.qobj(H0, "H0", "oper")
    times, size = checks.times(tlist), H0.shape[0]
    if not isinstance(levels, Mapping) or not levels:
        raise TypeError(
            "occupations needs a dict {level: signal} with at least one level, but got "
            f"{checks.describe(levels)}."
        )
    numbers = [checks.integer(n, "A level of occupations", 0, size - 1) for n in levels]
    signals = [
        Signal(p, f"The occupation of level {n}", times).bind(args) for n, p in levels.items()
    ]
    curves = _Curves(signals)
    if not any(signal.lacks_args for signal in signals):
        curves.sample(times)
    with own_layers():
        energies, kets = lowest_levels(H0, min(max(numbers) + 2, size), "H0")
    close = 1e-9 * np.ptp(energies) + 1e-13 * min(operator_norm(H0), 1e3 * abs(energies).max())
    for n in numbers:
        if (abs(energies - energies[n]) <= close).sum() > 1:
            checks.warn(
                f"Level {n} of H0 is degenerate (energy {energies[n]:g}), so its ket is an "
                "arbitrary one of several. Give the target as kets, or split the levels."
            )
    terms = [[kets[n], _Amplitude(curves, k, energies[n])] for k, n in enumerate(numbers)]
    return QobjEvo(terms, compress=False)


class _Curves:
    """The occupations of all levels, which can only be checked together."""

    def __init__(self, signals: list[Signal]) -> None:
        self.signals = signals
        self._last = np.zeros(0), np.zeros(0)

    def sample(self, times: Array) -> Array:
        last_times, values = self._last
        if np.array_equal(times, last_times):
            return values
        values = np.array([signal.real(times) for signal in self.signals])
        if len(times) > 1:  # A solver may ask for a single time beyond the end.
            self._check(values, times)
        self._last = times.copy(), values
        return values

    def _check(self, values: Array, times: Array) -> None:
        k, n = np.unravel_index(values.argmin(), values.shape)
        if values[k, n] < -1e-9:
            raise ValueError(
                f"{self.signals[k].name} is negative, {values[k, n]:g} at t = {times[n]:g}. "
                "All occupations must lie in [0, 1]."
            )
        total = values.sum(axis=0)
        n = abs(total - 1).argmax()
        if abs(total[n] - 1) > 1e-6:
            raise ValueError(
                f"The occupations must sum to 1, but their sum is {total[n]:.7g} at "
                f"t = {times[n]:g}. Name the remaining levels, or use track for one level."
            )


class _Amplitude(SampledCoefficient):
    def __init__(self, curves: _Curves, index: int, energy: float) -> None:
        super().__init__({})
        self._curves, self._index, self._energy = curves, index, energy

    def __reduce__(self) -> tuple[Any, ...]:
        return _Amplitude, (self._curves, self._index, self._energy)

    def sample(self, times: Array) -> Array:
        occupation = np.maximum(self._curves.sample(times)[self._index], 0)
        return np.sqrt(occupation) * np.exp(-1j * self._energy * times)

    def replace_arguments(self, _args: Args | None = None, **kwargs: Any) -> "_Amplitude":
        if not (args := {**(_args or {}), **kwargs}):
            return self
        curves = _Curves([signal.bind(args) for signal in self._curves.signals])
        return _Amplitude(curves, self._index, self._energy)


def moving_density(
    grid: Grid, path: Any, tlist: ArrayLike, *, sigma: float, args: Args | None = None
) -> QobjEvo:
    """Return ``(sigma/pi)**0.25 exp(-sigma (x - r(t))**2)`` as a target.

    In several dimensions it is the product of one such factor for each axis.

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
        raise TypeError(f"grid must be a Grid, but is {checks.describe(grid)}.")
    times = checks.times(tlist)
    sigma = checks.number(sigma, "sigma", above=0)
    width = 2 * math.sqrt(math.log(2) / sigma)
    if width < max(grid.spacing):
        checks.warn(
            f"The Gaussian with sigma = {sigma:g} is narrower than the grid resolves: its "
            f"width at half height is {width:.3g} and the spacing {max(grid.spacing):.3g}. "
            "Lower sigma or add grid points."
        )
    bump = Bump(grid, _components(path, len(grid.shape), times), sigma).bind(args)
    if not any(signal.lacks_args for signal in bump.path):
        bump.centres(times)
    # QobjEvo tries a function out at t = 0, where the path may not be defined,
    # perhaps before it has its args, and remembers the last value that it got.
    bump.on_trial = True
    target = QobjEvo(bump, compress=False)
    target(np.nan)
    bump.on_trial = False
    return target


@dataclass(frozen=True)
class Gaussians:
    """A `Bump` at given times."""

    grid: Grid
    sigma: float
    height: float
    centres: Array  # (times, axes)

    def profile(self, n: int) -> Array:
        """Return the Gaussian at time `n`, with a peak of 1."""
        pairs = zip(self.grid._mesh(), self.centres[n], strict=True)
        return np.exp(-self.sigma * np.sum([(x - r) ** 2 for x, r in pairs], axis=0)).ravel()

    def density(self, n: int) -> Array:
        return (values := self.profile(n)) / (values.sum() or 1)


@dataclass(eq=False)
class Bump:
    """A moving Gaussian. The optimiser evaluates it on the fly, where it is not 0."""

    grid: Grid
    path: list[Signal]
    sigma: float
    on_trial: bool = False

    @property
    def height(self) -> float:
        return (self.sigma / math.pi) ** (len(self.path) / 4)

    def bind(self, args: Args | None) -> "Bump":
        return replace(self, path=[signal.bind(args) for signal in self.path])

    def sample(self, times: Array) -> Gaussians:
        return Gaussians(self.grid, self.sigma, self.height, self.centres(times))

    def centres(self, times: Array) -> Array:
        """Return the path, with a column for each axis."""
        centres = np.column_stack([signal.real(times) for signal in self.path])
        for r, (start, stop, _) in zip(centres.T, self.grid.axes, strict=True):
            if len(times) > 1 and (outside := (r < start) | (r > stop)).any():
                raise ValueError(
                    f"path must stay on the grid, between {start:g} and {stop:g}, but is "
                    f"{r[outside][0]:g} at t = {times[outside][0]:g}. Widen the grid."
                )
        return centres

    def __call__(self, t: float, **args: Any) -> Qobj:
        if self.on_trial:
            return self.grid.potential(0)
        return self.grid.potential(self.height * self.bind(args).sample(np.array([t])).profile(0))


@dataclass(frozen=True)
class _Component:
    """One coordinate of a function that returns a point."""

    function: Any
    axis: int
    count: int

    def __call__(self, t: float, **args: Any) -> Any:
        point = with_args(self.function, args)(t)
        if np.shape(point) != (self.count,):
            raise ValueError(f"expected {self.count} coordinates, but got {point!r}")
        return point[self.axis]


def _components(path: Any, count: int, times: Array) -> list[Signal]:
    listed = isinstance(path, list | tuple | np.ndarray) and np.iterable(path)
    if listed and len(path) == count:
        parts = list(path)
    elif count == 1:
        parts = [path[:, 0] if getattr(path, "shape", ())[1:] == (1,) else path]
    elif callable(path):
        parts = [_Component(path, axis, count) for axis in range(count)]
    elif (points := checks.array(path, "path")).shape[1:] == (count,):
        parts = list(points.T)
    else:
        raise ValueError(
            f"path needs one signal for each of the {count} axes, but has shape {points.shape}."
        )
    names = ["path"] if count == 1 else [f"path[{axis}]" for axis in range(count)]
    return [Signal(part, name, times) for part, name in zip(parts, names, strict=True)]
