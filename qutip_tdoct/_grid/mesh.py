"""The points of a grid, with its masses and its mask. `Grid` is its public face.

Where a grid stands among the factors of a tensor product.

How much of a state lies at the ends of a grid, and at its highest momenta.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .._utils import Array, validate
from .._utils.functions import on_points

Profile = Callable[..., ArrayLike] | ArrayLike


@dataclass(frozen=True, repr=False)
class Mesh:
    """Each attribute has an entry for each axis."""

    axes: tuple[tuple[float, float, int], ...]
    masses: tuple[float, ...]
    mask_ends: tuple[tuple[float, ...], ...]  # The widths at the low and the high end.
    periodic: tuple[bool, ...]
    walls: tuple[bool, ...]

    def __repr__(self) -> str:
        axes = ", ".join(f"({a:g}, {b:g}, {points})" for a, b, points in self.axes)
        mass, mask, periodic, walls = self.keywords()
        mass = mass if isinstance(mass, tuple) else f"{mass:g}"
        ends = f", periodic={periodic}" * bool(periodic) + f", walls={walls}" * bool(walls)
        return f"Grid({axes}, mass={mass}, mask={mask}{ends})"

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(points for _, _, points in self.axes)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple((stop - start) / points for start, stop, points in self.axes)

    @cached_property
    def coords(self) -> tuple[Array, ...]:
        return tuple(
            _points(*axis, walled) for axis, walled in zip(self.axes, self.walls, strict=True)
        )

    @property
    def has_mask(self) -> bool:
        return any(map(any, self.mask_ends))

    def keywords(self) -> tuple[Any, Any, Any, Any]:
        """Return `mass`, `mask`, `periodic` and `walls` in the shortest form that `Grid` takes."""
        mask = _short([_short(ends) for ends in self.mask_ends]) or None
        if len(self.axes) > 1 and isinstance(mask, tuple) and len(set(self.mask_ends)) == 1:
            mask = self.mask_ends  # A bare pair would mean one for each axis.
        return _short(self.masses), mask, _short(self.periodic), _short(self.walls)

    def absorber(self, dt: float) -> Array:
        """Return the flat rate W for which ``exp(-W dt)`` is the mask."""
        rate = np.zeros(self.shape)
        for x, (start, stop, _), ends in zip(
            self.positions(), self.axes, self.mask_ends, strict=True
        ):
            for sign, width in zip((-1, 1), ends, strict=True):
                outwards = sign * (2 * x - start - stop) / (stop - start)
                depth = np.clip((outwards - 1 + width) / width, 0, 1) if width else 0
                rate -= np.log(np.maximum(np.cos(np.pi / 2 * depth), 1e-12)) / (8 * dt)
        return rate.ravel()

    def positions(self) -> tuple[Array, ...]:
        return np.meshgrid(*self.coords, indexing="ij")

    def momenta(self) -> tuple[Array, ...]:
        """Those of the plane waves, and between walls the wave numbers of the sines."""
        waves = [
            np.arange(1, n + 1) / (2 * n * dx) if walled else np.fft.fftfreq(n, dx)
            for n, dx, walled in zip(self.shape, self.spacing, self.walls, strict=True)
        ]
        return np.meshgrid(*(2 * np.pi * k for k in waves), indexing="ij")

    def transform(self, values: Array, back: bool = False) -> Array:
        """Go unitarily from the points to the `momenta` or back, along the last, flat axis."""
        out = values.reshape(*values.shape[:-1], *self.shape)
        for walled, there, home in ((False, fft.fftn, fft.ifftn), (True, fft.dstn, fft.idstn)):
            if axes := [k - len(self.shape) for k, one in enumerate(self.walls) if one == walled]:
                out = (home if back else there)(out, axes=axes, norm="ortho")
        return out.reshape(values.shape)

    def sample(self, f: Profile, name: str) -> Array:
        values = validate.array(on_points(f, name, self.positions()) if callable(f) else f, name)
        if values.shape not in (self.shape, (math.prod(self.shape),), ()):
            raise ValueError(
                f"{name} needs one value for each grid point, shape {self.shape}, "
                f"but got shape {values.shape}."
            )
        values = values + np.zeros(self.shape).reshape(values.shape or self.shape)
        # Denormal tails would slow every time step down.
        return np.where(abs(values) < 1e-150 * min(abs(values).max(), 1e20), 0, values).ravel()

    def refuse_poles(self, f: Callable[..., ArrayLike], values: Array) -> None:
        """A point that misses a pole only by rounding has a huge value, which means nothing."""
        sizes = abs(values)
        if not sizes.max() > 1e6 * np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]:
            return
        points, n = self.positions(), sizes.argmax()
        changes = []
        for k, side in product(range(len(points)), (-1, 1)):
            nudged = [x + side * 1e-9 * self.spacing[k] * (i == k) for i, x in enumerate(points)]
            with np.errstate(all="ignore"):
                changes.append(abs(np.ravel(on_points(f, "potential", nudged))[n]) / sizes[n])
        # A pole falls off on both sides, and the edge of a wall on one.
        if (np.reshape(changes, (-1, 2)) < 0.1).all(axis=1).any():
            point = ", ".join(f"{x.flat[n]:g}" for x in points)
            raise ValueError(
                f"potential must be finite, with no NaN, inf or gap, but has a singularity at "
                f"({point}), where only rounding makes it {values[n]:.3g}. Soften it, or shift "
                "the grid by half a spacing."
            )


def read_mesh(axes: Sequence[Any], mass: Any, mask: Any, periodic: Any, walls: Any) -> Mesh:
    if not 1 <= len(axes) <= 3:
        raise ValueError(
            f"Grid needs one to three axes (start, stop, points), but got {len(axes)}."
        )
    checked = tuple(_axis(axis, f"axes[{i}]") for i, axis in enumerate(axes))
    masses = tuple(validate.number(m, "mass", above=0) for m in _each(mass, len(axes), "mass"))
    rings = tuple(validate.flag(p, "periodic") for p in _each(periodic, len(axes), "periodic"))
    boxes = tuple(validate.flag(one, "walls") for one in _each(walls, len(axes), "walls"))
    if any(ring and box for ring, box in zip(rings, boxes, strict=True)):
        raise ValueError(
            f"An axis cannot both be periodic and have walls, but periodic is {periodic!r} and "
            f"walls is {walls!r}. Give an entry for each axis."
        )
    return Mesh(checked, masses, _mask_ends(mask, rings), rings, boxes)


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
            validate.number(0 if end is None else end, "mask", 0, 1)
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


def _points(start: float, stop: float, count: int, walled: bool) -> Array:
    points = np.linspace(start, stop, count, endpoint=False) + walled * (stop - start) / (2 * count)
    points[abs(points) < 4 * np.spacing(max(abs(start), abs(stop)))] = 0
    return points


def _axis(axis: Any, name: str) -> tuple[float, float, int]:
    if isinstance(axis, numbers.Number) or len(axis) != 3:
        raise ValueError(f"{name} must be (start, stop, points), but is {axis!r}.")
    start = validate.number(axis[0], f"The start of {name}")
    stop = validate.number(axis[1], f"The stop of {name}", above=start)
    return start, stop, validate.integer(axis[2], f"The points of {name}", 2)


class Embedding(NamedTuple):
    """A grid, and the sizes of all factors before it and after it: its internal levels."""

    mesh: Mesh
    before: int = 1
    after: int = 1

    @property
    def points(self) -> int:
        return math.prod(self.mesh.shape)

    @property
    def levels(self) -> int:
        return self.before * self.after

    def by_level(self, vectors: Array) -> Array:
        """Turn the last axis, which has the order of the product, into (levels, points)."""
        parts = vectors.reshape(*vectors.shape[:-1], self.before, self.points, self.after)
        return parts.swapaxes(-1, -2).reshape(*vectors.shape[:-1], self.levels, self.points)

    def joined(self, vectors: Array) -> Array:
        """Undo `by_level`."""
        parts = vectors.reshape(*vectors.shape[:-2], self.before, self.after, self.points)
        return parts.swapaxes(-1, -2).reshape(*vectors.shape[:-2], -1)

    def spread(self, profiles: Array) -> Array:
        """Repeat values on the points, along the last axis, for every level."""
        return self.joined(np.repeat(profiles[..., None, :], self.levels, axis=-2))

    def indices(self) -> Array:
        """Return the index in the product of each level and point."""
        return self.by_level(np.arange(self.levels * self.points, dtype=np.int64))

    def internal_dims(self, dims: list[int]) -> tuple[list[int], list[int]]:
        """Return the factors of `dims` before the grid and after it."""
        count = len(self.mesh.shape)
        k = next(
            k
            for k in range(len(dims))
            if math.prod(dims[:k]) == self.before and tuple(dims[k : k + count]) == self.mesh.shape
        )
        return dims[:k], dims[k + count :]


def find_embedding(mesh: Mesh, dims: list[int]) -> Embedding | None:
    """Return the first embedding in `dims` at which the grid fits."""
    count = len(mesh.shape)
    found = (k for k in range(len(dims)) if tuple(dims[k : k + count]) == mesh.shape)
    k = next(found, None)
    return None if k is None else Embedding(mesh, math.prod(dims[:k]), math.prod(dims[k + count :]))


def common_mesh(*meshes: Mesh | None, what: str = "Operators") -> Mesh | None:
    known = [mesh for mesh in meshes if mesh is not None]
    for other in known[1:]:
        if other != known[0]:
            raise ValueError(
                f"{what} must belong to one grid, but there are two different grids: "
                f"{known[0]} and {other}. Build all operators from the same Grid."
            )
    return known[0] if known else None


def common_embedding(*embeddings: Embedding | None, what: str = "Operators") -> Embedding | None:
    """Return the one embedding that there is, or None. No factor can belong to two grids."""
    known = set(filter(None, embeddings))
    for embedding in known:
        common_mesh(*(other.mesh for other in known if other[1:] == embedding[1:]), what=what)
    return known.pop() if len(known) == 1 else None


def absorption_rate(embeddings: Iterable[Embedding], dt: float) -> Array | None:
    """Return the W on the whole space for which ``exp(-W dt)`` is the masks' product."""
    rates = [one.spread(one.mesh.absorber(dt)) for one in embeddings if one.mesh.has_mask]
    return np.sum(rates, axis=0) if rates else None


LEAK = 1e-4  # The probability there from which a state has reached them.


def marginal(weights: Array, axis: int) -> Array:
    return weights.sum(axis=tuple(a for a in range(1, weights.ndim) if a != axis + 1))


def at_open_ends(mesh: Mesh, states: Array) -> Array:
    """Turn (states, levels, points) into (states, axes, 2 ends). Walls and rings have 0."""
    is_open = ~np.logical_or(mesh.periodic, mesh.walls)
    return _at_ends(mesh, states, [0] * len(mesh.shape)) * is_open[:, None]


def at_highest_momenta(mesh: Mesh, states: Array) -> float:
    """Return the most on any axis, in any of the states."""
    # The highest plane waves are in the middle, and the highest sines at the end.
    shifts = [
        max(1, n // 32) if walled else n // 2
        for n, walled in zip(mesh.shape, mesh.walls, strict=True)
    ]
    return float(_at_ends(mesh, mesh.transform(states), shifts).sum(axis=2).max())


def _at_ends(mesh: Mesh, states: Array, shifts: list[int]) -> Array:
    """Return the probability in the outer thirty-seconds, after rolling each axis."""
    weights, ends = (states.real**2 + states.imag**2).sum(axis=1).reshape(-1, *mesh.shape), []
    for axis, (points, shift) in enumerate(zip(mesh.shape, shifts, strict=True)):
        along, rim = np.roll(marginal(weights, axis), shift, axis=1), max(1, points // 32)
        ends.append([along[:, :rim].sum(axis=1), along[:, -rim:].sum(axis=1)])
    return np.transpose(ends, (2, 0, 1))
