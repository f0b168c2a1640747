"""The geometry of a grid: its points, its momenta, its mask, and its place in a tensor product.

`Mesh` holds the numbers that define a grid; the public `Grid` wraps one. `Embedding` says where the
grid stands among the factors of a Hilbert space such as spin x grid. The functions at the end
measure whether a state has outgrown its grid, in position or in momentum.

In the shapes below, ``points`` is the number of all grid points, flattened in C order, and
``levels`` is the number of internal levels, such as a molecule's surfaces.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .._utils import Array, validate
from .._utils.functions import on_points

#: Values on a grid: an array, or a function that takes one array of coordinates for each axis.
Profile = Callable[..., ArrayLike] | ArrayLike


@dataclass(frozen=True, repr=False)
class Mesh:
    """The numbers that define a grid. Two meshes are equal if these are.

    Attributes
    ----------
    axes
        ``(start, stop, number of points)`` for each axis.
    masses
        The mass for each axis.
    mask_ends
        For each axis, the width of the absorbing mask at the low and at the high end, as a
        fraction of half the axis. A width of 0 means no mask.
    periodic, walls
        For each axis, whether it is a ring, and whether the wave function vanishes at its ends.
        An axis that is neither is called open.
    is_absorber
        Whether the `mask_ends` are those of an absorbing potential, and not of the paper's mask.
    """

    axes: tuple[tuple[float, float, int], ...]
    masses: tuple[float, ...]
    mask_ends: tuple[tuple[float, ...], ...]
    periodic: tuple[bool, ...]
    walls: tuple[bool, ...]
    is_absorber: bool = False

    def __repr__(self) -> str:
        axes = [f"({a:g}, {b:g}, {points})" for a, b, points in self.axes]
        mass, ends, periodic, walls = self.keywords()
        words = [
            f"mass={mass}" if isinstance(mass, tuple) else f"mass={mass:g}",
            f"{'absorber' if self.is_absorber else 'mask'}={ends}",
            periodic and f"periodic={periodic}",
            walls and f"walls={walls}",
        ]
        return f"Grid({', '.join(axes + [word for word in words if word])})"

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(points for _, _, points in self.axes)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbouring points along each axis."""
        return tuple((stop - start) / points for start, stop, points in self.axes)

    @cached_property
    def coords(self) -> tuple[Array, ...]:
        """The coordinates along each axis, as one 1D array for each."""
        return tuple(
            _axis_points(*axis, walled) for axis, walled in zip(self.axes, self.walls, strict=True)
        )

    @property
    def has_mask(self) -> bool:
        """Whether any end of any axis has a mask or an absorber."""
        return any(map(any, self.mask_ends))

    def keywords(self) -> tuple[Any, Any, Any, Any]:
        """Return `mass`, `mask`, `periodic` and `walls` in the shortest form that `Grid` takes."""
        mask = _one_if_equal([_one_if_equal(ends) for ends in self.mask_ends]) or None
        if len(self.axes) > 1 and isinstance(mask, tuple) and len(set(self.mask_ends)) == 1:
            mask = self.mask_ends  # A bare (low, high) would be read as one width for each axis.
        return (
            _one_if_equal(self.masses),
            mask,
            _one_if_equal(self.periodic),
            _one_if_equal(self.walls),
        )

    def width(self, axis: int, end: int) -> float:
        """Return the length over which the low (0) or the high (1) `end` of an axis absorbs."""
        return self.mask_ends[axis][end] * (self.axes[axis][1] - self.axes[axis][0]) / 2

    def rate_at(self, axis: int, end: int, x: Array, dt: float) -> Array:
        """Return the rate W of one end's absorbing potential ``-i W``, at the coordinates `x`.

        It is a function of the depth, which runs from 0 at the inner edge of the absorbing stretch
        to 1 at the end. For a mask, ``exp(-W dt)`` is ``cos(pi depth / 2)**(1/8)``. An absorber is
        that of Manolopoulos (J. Chem. Phys. 117, 9552), whose pole at the end is cut off half a
        spacing before it.
        """
        c, width = 2.62206, self.width(axis, end)
        depth = np.clip(1 - (x - self.axes[axis][end]) * (1 - 2 * end) / width, 0, 1)
        if not self.is_absorber:
            return -np.log(np.maximum(np.cos(np.pi / 2 * depth), 1e-12)) / (8 * dt)
        z = c * np.minimum(depth, max(1 - self.spacing[axis] / (2 * width), 0.5))
        y = 4 / (c - z) ** 2 + 4 / (c + z) ** 2 - 8 / c**2
        return y * (2 * np.pi / width) ** 2 / (2 * self.masses[axis])

    def absorption(self, dt: float, positions: Sequence[Array] = ()) -> Array:
        """Return the rate W of all ends together, flat, at the `positions` or at the points."""
        positions = positions or self.positions()
        rate = np.zeros(positions[0].size)
        for axis, end in np.argwhere(np.array(self.mask_ends)):
            rate += self.rate_at(axis, end, positions[axis].ravel(), dt)
        return rate

    def positions(self) -> tuple[Array, ...]:
        """Return the coordinates of all points: for each axis, an array of the grid's shape."""
        return np.meshgrid(*self.coords, indexing="ij")

    def momenta(self) -> tuple[Array, ...]:
        """Return the wave numbers of the basis: for each axis, an array of the grid's shape.

        They are those of plane waves, in the order of the FFT. Between walls a distance L apart the
        basis consists of sines, with the wave numbers ``n pi / L`` for n = 1, 2, ...
        """
        waves = [
            np.arange(1, n + 1) / (2 * n * dx) if walled else np.fft.fftfreq(n, dx)
            for n, dx, walled in zip(self.shape, self.spacing, self.walls, strict=True)
        ]
        return np.meshgrid(*(2 * np.pi * k for k in waves), indexing="ij")

    def transform(self, values: Array, back: bool = False) -> Array:
        """Transform `values` of shape (..., points) from position to momentum, or `back`.

        The transform is unitary: an FFT, or along an axis with walls a discrete sine transform. Its
        entries are ordered as the flattened `momenta`.
        """
        out = values.reshape(*values.shape[:-1], *self.shape)
        for walled, forward, inverse in ((False, fft.fftn, fft.ifftn), (True, fft.dstn, fft.idstn)):
            if axes := [k - len(self.shape) for k, w in enumerate(self.walls) if w == walled]:
                out = (inverse if back else forward)(out, axes=axes, norm="ortho")
        return out.reshape(values.shape)

    def sample(self, f: Profile, name: str) -> Array:
        """Return a function, an array or a number as finite values on the grid, of shape (points,).

        `name` is what an error message calls `f`.
        """
        values = validate.array(on_points(f, name, self.positions()) if callable(f) else f, name)
        if values.shape not in (self.shape, (math.prod(self.shape),), ()):
            raise ValueError(
                f"{name} needs one value for each grid point, shape {self.shape}, "
                f"but got shape {values.shape}."
            )
        values = values + np.zeros(self.shape).reshape(values.shape or self.shape)
        # Tails that underflow to denormal numbers would slow every time step down.
        return np.where(abs(values) < 1e-150 * min(abs(values).max(), 1e20), 0, values).ravel()

    def refuse_poles(self, f: Callable[..., ArrayLike], values: Array) -> None:
        """Raise ValueError if the potential `f`, sampled as `values`, has a pole on a grid point.

        A point that misses a pole only by rounding has a huge but finite value, which means
        nothing. So if the largest value exceeds a million times the median, `f` is evaluated again
        at 1e-9 spacings to either side of that point.
        """
        sizes = abs(values)
        if not sizes.max() > 1e6 * np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]:
            return
        points, n = np.array(self.positions()), sizes.argmax()
        for nudge in 1e-9 * np.diag(self.spacing):
            with np.errstate(all="ignore"):
                beside = [on_points(f, "potential", (points.T + d).T) for d in (-nudge, nudge)]
            # A pole falls off on both sides of the point, but the edge of a high wall only on one.
            if all(abs(np.ravel(one)[n]) < 0.1 * sizes[n] for one in beside):
                point = ", ".join(f"{x.flat[n]:g}" for x in points)
                raise ValueError(
                    f"potential must be finite, with no NaN, inf or gap, but has a singularity at "
                    f"({point}), where only rounding makes it {values[n]:.3g}. Soften it, or shift "
                    "the grid by half a spacing."
                )


def read_mesh(
    axes: Sequence[Any], mass: Any, mask: Any, absorber: Any, periodic: Any, walls: Any
) -> Mesh:
    """Check the arguments of `Grid`, and return them as a `Mesh`."""
    if not 1 <= len(axes) <= 3:
        raise ValueError(
            f"Grid needs one to three axes (start, stop, points), but got {len(axes)}."
        )
    checked = tuple(_read_axis(axis, f"axes[{i}]") for i, axis in enumerate(axes))
    masses = tuple(
        validate.number(m, "mass", above=0) for m in _one_for_each(mass, len(axes), "mass")
    )
    rings = tuple(
        validate.flag(p, "periodic") for p in _one_for_each(periodic, len(axes), "periodic")
    )
    boxes = tuple(validate.flag(one, "walls") for one in _one_for_each(walls, len(axes), "walls"))
    if any(ring and box for ring, box in zip(rings, boxes, strict=True)):
        raise ValueError(
            f"An axis cannot both be periodic and have walls, but periodic is {periodic!r} and "
            f"walls is {walls!r}. Give an entry for each axis."
        )
    if mask is not None and absorber is not None:
        raise ValueError(
            f"A Grid takes a mask or an absorber, but has mask={mask!r} and absorber={absorber!r}."
        )
    name, widths = ("mask", mask) if absorber is None else ("absorber", absorber)
    ends = _read_mask(widths, rings, name)
    return Mesh(checked, masses, ends, rings, boxes, absorber is not None and any(map(any, ends)))


def _one_for_each(value: Any, count: int, name: str) -> list[Any]:
    """Return a list of `count` entries, from a sequence that long or from a single value."""
    if not (isinstance(value, list | tuple) or np.ndim(value)):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} must have one entry, or one for each of {count}, but is {value!r}."
        )
    return list(value)


def _read_mask(mask: Any, periodic: tuple[bool, ...], name: str) -> tuple[tuple[float, ...], ...]:
    """Return the mask's widths ``(low end, high end)`` for each axis, from the argument `name`.

    A single width for the whole grid skips the periodic axes. A width that is meant for a periodic
    axis is an error.
    """
    listed = isinstance(mask, list | tuple) or np.ndim(mask) > 0
    entries = (
        [mask]
        if listed and len(periodic) == 1 < len(mask)
        else _one_for_each(mask, len(periodic), name)
    )
    out = []
    for entry, is_ring in zip(entries, periodic, strict=True):
        ends = tuple(
            validate.number(0 if end is None else end, name, 0, 1)
            for end in _one_for_each(entry, 2, name)
        )
        if is_ring and any(ends) and (listed or all(periodic)):
            raise ValueError(
                f"{name} must be 0 on a periodic axis, which has no ends, but is {mask!r}."
            )
        out.append((0.0, 0.0) if is_ring else ends)
    return tuple(out)


def _one_if_equal(values: Sequence[Any]) -> Any:
    """Return the common value if all `values` are equal, and otherwise a tuple of them."""
    return values[0] if len(set(values)) == 1 else tuple(values)


def _axis_points(start: float, stop: float, count: int, walled: bool) -> Array:
    """Return the coordinates along one axis, which between walls are the centres of the cells.

    A coordinate that differs from 0 only by rounding is set to 0, so that a pole there is noticed.
    """
    points = np.linspace(start, stop, count, endpoint=False) + walled * (stop - start) / (2 * count)
    points[abs(points) < 4 * np.spacing(max(abs(start), abs(stop)))] = 0
    return points


def _read_axis(axis: Any, name: str) -> tuple[float, float, int]:
    """Check one ``(start, stop, points)`` of `Grid`, and return it as plain numbers."""
    if isinstance(axis, numbers.Number) or len(axis) != 3:
        raise ValueError(f"{name} must be (start, stop, points), but is {axis!r}.")
    start = validate.number(axis[0], f"The start of {name}")
    stop = validate.number(axis[1], f"The stop of {name}", above=start)
    return start, stop, validate.integer(axis[2], f"The points of {name}", 2)


class Embedding(NamedTuple):
    """The place of a grid in a tensor product: (factors before) x grid x (factors after).

    `before` and `after` are the dimensions of those factors, taken together. They make up the
    internal levels. A state vector in QuTiP's order has ``before * points * after`` entries.
    """

    mesh: Mesh
    before: int = 1
    after: int = 1

    @property
    def points(self) -> int:
        """The number of all grid points."""
        return math.prod(self.mesh.shape)

    @property
    def levels(self) -> int:
        """The number of internal levels, which is 1 for a grid alone."""
        return self.before * self.after

    def by_level(self, vectors: Array) -> Array:
        """Rearrange vectors in QuTiP's order, (..., levels * points), as (..., levels, points)."""
        parts = vectors.reshape(*vectors.shape[:-1], self.before, self.points, self.after)
        return parts.swapaxes(-1, -2).reshape(*vectors.shape[:-1], self.levels, self.points)

    def joined(self, vectors: Array) -> Array:
        """Rearrange (..., levels, points) as vectors in QuTiP's order, which undoes `by_level`."""
        parts = vectors.reshape(*vectors.shape[:-2], self.before, self.after, self.points)
        return parts.swapaxes(-1, -2).reshape(*vectors.shape[:-2], -1)

    def spread(self, profiles: Array) -> Array:
        """Repeat values of shape (..., points) on every level, to give (..., levels * points)."""
        return self.joined(np.repeat(profiles[..., None, :], self.levels, axis=-2))

    def density(self, a: Array, b: Array | None = None) -> Array:
        """Return ``Re(conj(a) b)``, or ``|a|**2``, summed over the levels and repeated on each.

        The vectors and the result have the shape (..., levels * points).
        """
        return self.spread(self.by_level((a.conj() * (a if b is None else b)).real).sum(axis=-2))

    def indices(self) -> Array:
        """Return the index in a state vector of each level and point, of shape (levels, points)."""
        return self.by_level(np.arange(self.levels * self.points, dtype=np.int64))

    def internal_dims(self, dims: list[int]) -> tuple[list[int], list[int]]:
        """Return the entries of QuTiP's `dims` that stand before the grid, and those after it."""
        first = int(np.searchsorted(np.cumprod(dims), self.before, side="right"))
        return dims[:first], dims[first + len(self.mesh.shape) :]


def find_embedding(mesh: Mesh, dims: list[int]) -> Embedding | None:
    """Return the first place at which the grid's shape occurs in QuTiP's `dims`, or None."""
    for k in range(len(dims)):
        if tuple(dims[k : (end := k + len(mesh.shape))]) == mesh.shape:
            return Embedding(mesh, math.prod(dims[:k]), math.prod(dims[end:]))
    return None


def common_embedding(*embeddings: Embedding | None, what: str = "Operators") -> Embedding | None:
    """Return the embedding that all `embeddings` but None share; None if there are none or several.

    Different factors of a tensor product may have different grids. Two different grids for the same
    factor raise a ValueError, which calls their owners `what`.
    """
    known = set(filter(None, embeddings))
    for one, other in combinations(known, 2):
        if (one.before, one.after) == (other.before, other.after):
            raise ValueError(
                f"{what} must belong to one grid, but there are two different grids: "
                f"{one.mesh} and {other.mesh}. Build all operators from the same Grid."
            )
    return known.pop() if len(known) == 1 else None


def absorption_rate(embeddings: Iterable[Embedding], dt: float) -> Array | None:
    """Return the rate W for which ``exp(-W dt)`` is the product of the masks of these grids.

    W has an entry for each component of a state vector. The result is None if no grid has a mask.
    """
    rates = [one.spread(one.mesh.absorption(dt)) for one in embeddings if one.mesh.has_mask]
    return np.sum(rates, axis=0) if rates else None


#: A state has reached the ends of a grid, or its highest momenta, if it has more probability there.
LEAK = 1e-4


def marginal(weights: Array, axis: int) -> Array:
    """Sum `weights` of shape (states, *grid shape) over all grid axes but `axis`.

    The result has the shape (states, points along that axis).
    """
    return weights.sum(axis=tuple(a for a in range(1, weights.ndim) if a != axis + 1))


def at_open_ends(mesh: Mesh, states: Array) -> Array:
    """Return the probability near the low and the high end of each axis.

    `states` has the shape (states, levels, points), and the result (states, axes, 2). An end is the
    outer thirty-second of its axis. Rings and axes with walls give 0, since a state may well reach
    their ends.
    """
    is_open = ~np.logical_or(mesh.periodic, mesh.walls)
    return _probability_at_ends(mesh, states, [0] * len(mesh.shape)) * is_open[:, None]


def at_highest_momenta(mesh: Mesh, states: Array) -> float:
    """Return the largest probability that any state has at the highest momenta of any axis.

    `states` has the shape (states, levels, points). The highest momenta are the top sixteenth of an
    axis.
    """
    # The highest plane waves are in the middle, and the highest sines at the end.
    shifts = [
        max(1, n // 32) if walled else n // 2
        for n, walled in zip(mesh.shape, mesh.walls, strict=True)
    ]
    return float(_probability_at_ends(mesh, mesh.transform(states), shifts).sum(axis=2).max())


def _probability_at_ends(mesh: Mesh, states: Array, shifts: list[int]) -> Array:
    """Return the probability in the first and in the last thirty-second of each axis.

    Each axis is first rolled by its entry of `shifts`. `states` has the shape (states, levels,
    points), and the result (states, axes, 2).
    """
    weights, ends = (states.real**2 + states.imag**2).sum(axis=1).reshape(-1, *mesh.shape), []
    for axis, (points, shift) in enumerate(zip(mesh.shape, shifts, strict=True)):
        along, rim = np.roll(marginal(weights, axis), shift, axis=1), max(1, points // 32)
        ends.append([along[:, :rim].sum(axis=1), along[:, -rim:].sum(axis=1)])
    return np.transpose(ends, (2, 0, 1))
