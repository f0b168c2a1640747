"""The grid: its points, its operators and its kets."""

import math
import numbers
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo
from qutip.core.dimensions import Space

from .._base import checks
from .._base.arrays import Array
from . import qobjs
from .data import GridData, place_of
from .levels import lowest_levels
from .moving import MovingPotential, further_arguments
from .operator import GridOperator, made_on, own_layers
from .place import Place, common_grid, find_place

Profile = Callable[..., ArrayLike] | ArrayLike


class Grid:
    """A real-space grid in one, two or three dimensions.

    Its operators are Qobj that hold only the diagonals of T(k) and V(x). A
    problem that is built from them runs on the split-operator backend. For
    internal levels, such as a molecule's surfaces, take ``qutip.tensor`` of its
    operators or kets with small ones, in either order.

    Parameters
    ----------
    *axes : (start, stop, points)
        One for each dimension. `stop` is left out.
    mass : float, or one for each axis
        The mass in `kinetic`, with hbar = 1.
    mask : float, or a list with an entry for each axis, optional
        The outer fraction of each half-axis over which an absorbing
        ``cos**(1/8)`` mask falls off. It acts once in each (mean) time step. An
        entry is a number or a pair ``(low end, high end)``, and in 1D a bare pair
        will do: a radial grid takes ``(0, 0.2)``.
    periodic : bool, or one for each axis
        Whether the axis is a ring. It then has no mask, and no edge to warn of.

    Attributes
    ----------
    coords : tuple of arrays
        The points of each axis.
    shape, spacing : tuple
        The number of points of each axis, and their distance.

    Examples
    --------
    >>> grid = tdoct.Grid((-10, 10, 64))
    >>> H = grid.kinetic() + grid.potential(lambda x: x**2 / 2)
    >>> energies, kets = grid.eigenstates(H, 3)
    >>> energies.round(8)
    array([0.5, 1.5, 2.5])
    """

    def __init__(
        self,
        *axes: tuple[float, float, int],
        mass: float | Sequence[float] = 1,
        mask: float | Sequence[float | Sequence[float] | None] | None = None,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        if not 1 <= len(axes) <= 3:
            raise ValueError(
                f"Grid needs one to three axes (start, stop, points), but got {len(axes)}."
            )
        self.axes = tuple(_axis(axis, f"axes[{i}]") for i, axis in enumerate(axes))
        self._masses = tuple(
            checks.number(m, "mass", above=0) for m in _each(mass, len(axes), "mass")
        )
        self._periodic_axes = tuple(
            checks.flag(p, "periodic") for p in _each(periodic, len(axes), "periodic")
        )
        self._mask_ends = _mask_ends(mask, self._periodic_axes)
        self.mass, self.periodic = _short(self._masses), _short(self._periodic_axes)
        self.mask = _short([_short(ends) for ends in self._mask_ends]) or None
        if len(axes) > 1 and isinstance(self.mask, tuple) and len(set(self._mask_ends)) == 1:
            self.mask = self._mask_ends  # A bare pair would mean one for each axis.
        self.shape = tuple(points for _, _, points in self.axes)
        self.spacing = tuple((stop - start) / points for start, stop, points in self.axes)
        self.coords = tuple(_points(*axis) for axis in self.axes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        axes = ", ".join(f"({a:g}, {b:g}, {points})" for a, b, points in self.axes)
        mass = self.mass if isinstance(self.mass, tuple) else f"{self.mass:g}"
        ring = f", periodic={self.periodic}" if self.periodic else ""
        return f"Grid({axes}, mass={mass}, mask={self.mask}{ring})"

    def kinetic(self) -> Qobj:
        """Return the kinetic energy ``p**2 / (2 mass)``."""
        return self._operator(
            sum(k**2 / (2 * m) for k, m in zip(self._momenta(), self._masses, strict=True)), 0
        )

    def potential(self, f: Profile) -> Qobj | QobjEvo:
        """Return a local operator, real or complex.

        `f` is an array of the grid's shape, or a function that takes one such
        array of coordinates for each axis. If it needs further arguments, they
        are ``t`` or names in ``args``, and the result is a QobjEvo.

        Examples
        --------
        >>> trap = tdoct.Grid((-2, 2, 4)).potential(lambda x, t, u: (x - u * t) ** 2)
        >>> trap(1, u=1).diag()
        array([9., 4., 1., 0.])
        """
        if callable(f) and any(further_arguments(f, len(self.shape)).values()):
            return MovingPotential(self, f).evo()
        values = self._sample(f, "potential")
        if callable(f):
            self._refuse_poles(f, values)
        return self._operator(0, values)

    def position(self, axis: int = 0) -> Qobj:
        """Return the position along `axis`."""
        return self._operator(0, self._mesh()[self._index(axis)])

    def momentum(self, axis: int = 0) -> Qobj:
        """Return the momentum along `axis`."""
        return self._operator(self._momenta()[self._index(axis)], 0)

    def ket(self, f: Profile) -> Qobj:
        """Return a wave function, given as for `potential`, as a ket of norm 1."""
        values = self._sample(f, "ket").reshape(-1, 1)
        if not values.any():
            raise ValueError("ket needs a wave function to normalise, but it is all zero.")
        values = values / abs(values).max()
        return made_on(Qobj(values / np.linalg.norm(values), dims=[list(self.shape), [1]]), self)

    def density(self, ket: Qobj, *, by_level: bool = False) -> Array:
        """Return the probability per unit volume, as an array of the grid's shape.

        It takes a density matrix too. Internal levels are added up, or `by_level`
        make a first axis.
        """
        mixed = isinstance(ket, Qobj) and ket.isoper
        place = self._place_in(ket, "ket", "oper" if mixed else "ket")
        weights = ket.diag().real if mixed else abs(ket.full()[:, 0]) ** 2
        levels = place.by_level(weights).reshape(-1, *self.shape) / math.prod(self.spacing)
        return levels if by_level else levels.sum(axis=0)

    def eigenstates(self, H: Qobj, k: int) -> tuple[Array, list[Qobj]]:
        """Return the `k` lowest energies of `H` and their kets. The mask plays no part.

        The largest component of each ket is real and positive.
        """
        self._place_in(H, "H", "oper")
        common_grid(self, getattr(place_of(H.data), "grid", None), what="H and the eigenstates")
        with own_layers():
            energies, kets = lowest_levels(H, checks.integer(k, "k", 1, H.shape[0]), "H")
        return energies, [made_on(ket, self) for ket in kets]

    def _absorber(self, dt: float) -> Array:
        """Return the flat rate W for which ``exp(-W dt)`` is the mask."""
        rate = np.zeros(self.shape)
        for x, (start, stop, _), ends in zip(self._mesh(), self.axes, self._mask_ends, strict=True):
            for sign, width in zip((-1, 1), ends, strict=True):
                outwards = sign * (2 * x - start - stop) / (stop - start)
                depth = np.clip((outwards - 1 + width) / width, 0, 1) if width else 0
                rate -= np.log(np.maximum(np.cos(np.pi / 2 * depth), 1e-12)) / (8 * dt)
        return rate.ravel()

    def _place_in(self, value: Qobj, name: str, kind: str) -> Place:
        place = find_place(self, qobjs.qobj(value, name, kind).dims[0])
        if place is None:
            qobjs.dims(value, name, Space(list(self.shape)))
        return place or Place(self)

    def _key(self) -> tuple[Any, ...]:
        return self.axes, self._masses, self._mask_ends, self._periodic_axes

    def _index(self, axis: int) -> int:
        return checks.integer(axis, "axis", 0, len(self.axes) - 1)

    def _mesh(self) -> tuple[Array, ...]:
        return np.meshgrid(*self.coords, indexing="ij")

    def _momenta(self) -> tuple[Array, ...]:
        waves = map(np.fft.fftfreq, self.shape, self.spacing)
        return np.meshgrid(*(2 * np.pi * k for k in waves), indexing="ij")

    def _operator(self, kinetic: ArrayLike, potential: ArrayLike) -> Qobj:
        data = GridData(Place(self), np.ravel(kinetic), np.ravel(potential))
        return GridOperator(data, dims=[list(self.shape)] * 2, copy=False, dtype=GridData)

    def _sample(self, f: Profile, name: str) -> Array:
        values = checks.array(self._call(f, name, self._mesh()) if callable(f) else f, name)
        if values.shape not in (self.shape, (math.prod(self.shape),), ()):
            raise ValueError(
                f"{name} needs one value for each grid point, shape {self.shape}, "
                f"but got shape {values.shape}."
            )
        values = values + np.zeros(self.shape).reshape(values.shape or self.shape)
        # Denormal tails would slow every time step down.
        return np.where(abs(values) < 1e-150 * min(abs(values).max(), 1e20), 0, values).ravel()

    def _refuse_poles(self, f: Callable[..., ArrayLike], values: Array) -> None:
        """A point that misses a pole only by rounding has a huge value, which means nothing."""
        sizes = abs(values)
        if not sizes.max() > 1e6 * np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]:
            return
        mesh, n = self._mesh(), sizes.argmax()
        changes = []
        for k, side in product(range(len(mesh)), (-1, 1)):
            nudged = [x + side * 1e-9 * self.spacing[k] * (i == k) for i, x in enumerate(mesh)]
            with np.errstate(all="ignore"):
                changes.append(abs(np.ravel(self._call(f, "potential", nudged))[n]) / sizes[n])
        # A pole falls off on both sides, and the edge of a wall on one.
        if (np.reshape(changes, (-1, 2)) < 0.1).all(axis=1).any():
            point = ", ".join(f"{x.flat[n]:g}" for x in mesh)
            raise ValueError(
                f"potential must be finite, with no NaN, inf or gap, but has a singularity at "
                f"({point}), where only rounding makes it {values[n]:.3g}. Soften it, or shift "
                "the grid by half a spacing."
            )

    def _call(self, f: Callable[..., ArrayLike], name: str, mesh: Sequence[Array]) -> ArrayLike:
        try:
            return f(*mesh)
        except (TypeError, ValueError):  # Perhaps it takes only scalars.
            try:
                return np.vectorize(f, otypes=[complex])(*mesh)
            except TypeError as error:
                raise TypeError(
                    f"{name} needs a function of {len(self.axes)} coordinate(s), but "
                    f"calling it raised: {error}"
                ) from error


def _each(value: Any, count: int, name: str) -> list[Any]:
    """Return an entry for each axis."""
    if not (isinstance(value, list | tuple) or np.ndim(value)):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} must have one entry, or one for each of {count}, but is {value!r}."
        )
    return list(value)


def _mask_ends(mask: Any, periodic: tuple[bool, ...]) -> tuple[tuple[float, ...], ...]:
    listed = isinstance(mask, list | tuple) or np.ndim(mask) > 0
    entries = (
        [mask] if listed and len(periodic) == 1 < len(mask) else _each(mask, len(periodic), "mask")
    )
    out = []
    for entry, is_ring in zip(entries, periodic, strict=True):
        ends = tuple(
            checks.number(0 if end is None else end, "mask", 0, 1)
            for end in _each(entry, 2, "mask")
        )
        if is_ring and any(ends) and (listed or all(periodic)):
            raise ValueError(
                f"mask must be 0 on a periodic axis, which has no ends, but is {mask!r}."
            )
        out.append((0.0, 0.0) if is_ring else ends)
    return tuple(out)


def _short(values: Sequence[Any]) -> Any:
    """Return one value in place of several that are equal."""
    return values[0] if len(set(values)) == 1 else tuple(values)


def _points(start: float, stop: float, count: int) -> Array:
    points = np.linspace(start, stop, count, endpoint=False)
    points[abs(points) < 4 * np.spacing(max(abs(start), abs(stop)))] = 0
    return points


def _axis(axis: Any, name: str) -> tuple[float, float, int]:
    if isinstance(axis, numbers.Number) or len(axis) != 3:
        raise ValueError(f"{name} must be (start, stop, points), but is {axis!r}.")
    start = checks.number(axis[0], f"The start of {name}")
    stop = checks.number(axis[1], f"The stop of {name}", above=start)
    return start, stop, checks.integer(axis[2], f"The points of {name}", 2)
