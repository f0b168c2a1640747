"""The same operators and states on a grid with twice the points, which shows the spacing's error.

Each cell is cut in two along each axis, so no new point falls on an old one, or on a pole between
two. States keep their momenta. A potential is an array of values, but `Grid.potential` leaves a
note of what its function gives on the finer points, and that note follows it through sums and
products.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj
from scipy.interpolate import make_interp_spline
from scipy.ndimage import laplace, maximum_filter1d, minimum_filter1d

from .._utils import Array
from .._utils.functions import on_points
from .data import Defaults, GridData
from .mesh import Embedding, Mesh

_NOTE = "finer samples"  # Its key among an operator's `Defaults`. No argument has this name.
_MOST_NOTED = 2**21  # The most points of a finer grid on which a potential is sampled.
_IN_CELL = 32  # The points from which the mean over a cell is taken.
# Where those lie in a cell of size 1 around 0, for up to three axes: a lattice that fills it.
_OFFSETS = (np.outer([1, 7, 13], np.arange(_IN_CELL)) + 0.5) % _IN_CELL / _IN_CELL - 0.5


class Samples(NamedTuple):
    """A potential on the points of a grid, and on those of the finer grid."""

    coarse: Array
    fine: Array


class NoFinerGrid(Exception):
    """An operator has no meaning on a finer grid. The message says why."""


@lru_cache(8)
def finer_mesh(mesh: Mesh) -> Mesh:
    """Return the mesh whose points lie a quarter of a spacing to either side of those of `mesh`."""
    shifts = [0 if walled else dx / 4 for dx, walled in zip(mesh.spacing, mesh.walls, strict=True)]
    axes = [
        (a - shift, b - shift, 2 * n) for (a, b, n), shift in zip(mesh.axes, shifts, strict=True)
    ]
    return replace(mesh, axes=tuple(axes))


def noted(mesh: Mesh, f: Callable[..., ArrayLike], values: Array) -> Defaults:
    """Return the note for a potential with these `values`; none if `f` fails on finer points."""
    if len(values) * 2 ** len(mesh.shape) > _MOST_NOTED:
        return ()
    try:
        with np.errstate(all="ignore"):
            return ((_NOTE, Samples(values, _with_steps_averaged(finer_mesh(mesh), f))),)
    except Exception:  # It may hold an array over the grid, or anything else.
        return ()


def _with_steps_averaged(mesh: Mesh, f: Callable[..., ArrayLike]) -> Array:
    """Return a potential on the points, but as its mean over each cell in which it jumps.

    Otherwise the finer grid would misplace a step too, and might agree with the coarse one by
    chance. Only the cells in which the values bend most are searched for a jump.
    """
    values = mesh.sample(f, "potential")
    bends = laplace(values.real.reshape(mesh.shape), mode="constant", cval=np.nan).ravel()
    bends = np.fmax(abs(bends), 0)  # The outermost cells have NaN, and get 0.
    cells = np.flatnonzero(bends > bends.mean() + 0.05 * bends.max())[: _MOST_NOTED // _IN_CELL]
    if len(cells):
        axes = zip(mesh.positions(), mesh.spacing, _OFFSETS, strict=False)
        points = [x.ravel()[cells, None] + dx * offsets for x, dx, offsets in axes]
        inside = np.asarray(on_points(f, "potential", points))
        gaps = np.sort(np.diff(np.sort(inside.real)))
        jumps = gaps[:, -1] > 20 * gaps[:, -2]  # At a pole the gaps fall off slowly.
        values[cells[jumps]] = inside[jumps].mean(axis=1)
    return values


class FinerGrid:
    """Takes states and operators from a grid, with its internal levels, to the finer one.

    `is_interpolated` tells whether some potential so far had features that only its values show.
    """

    def __init__(
        self, coarse: Embedding, notes: Defaults, further: Iterable[Samples] = (), reach: float = 2
    ) -> None:
        """`notes` are those of all operators, and `further` any other potentials that they hold.

        Momenta beyond `reach` times the coarse grid's highest get the kinetic energy of that.
        """
        mesh, fine = coarse.mesh, finer_mesh(coarse.mesh)
        self._coarse, self._reach = coarse, np.pi * reach
        self.embedding, self.is_interpolated = coarse._replace(mesh=fine), False
        # Where each momentum of the coarse grid is among the finer one's, and its shift of phase.
        waves = [
            np.arange(n) if walled else np.fft.ifftshift(np.arange(n) - n // 2)
            for n, walled in zip(mesh.shape, mesh.walls, strict=True)
        ]
        self._places = np.ravel_multi_index(np.ix_(*waves), fine.shape, mode="wrap").ravel()
        axes = zip(mesh.momenta(), fine.axes, mesh.axes, strict=True)
        self._phases = np.exp(1j * sum(k.ravel() * (new[0] - old[0]) for k, new, old in axes))
        own = [one for key, one in notes if key == _NOTE and len(one.coarse) == coarse.points]
        self._known = [one for one in (*own, *further) if self._has_features(one.coarse)]

    def embed(self, states: Array) -> Array:
        """Return states of shape (..., size) on the finer grid, with no higher momenta."""
        waves = self._coarse.mesh.transform(self._coarse.by_level(states))
        out = np.zeros((*waves.shape[:-1], self.embedding.points), complex)
        out[..., self._places] = waves * self._phases
        return self.embedding.joined(self.embedding.mesh.transform(out, back=True))

    def restrict(self, states: Array) -> Array:
        """Return states of the finer grid without its higher momenta, but with their norms."""
        waves = self.embedding.mesh.transform(self.embedding.by_level(states))[..., self._places]
        out = self._coarse.joined(self._coarse.mesh.transform(waves / self._phases, back=True))
        before, after = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (states, out))
        return out * (before / np.maximum(after, 1e-300))

    def operator(self, data: GridData) -> Qobj:
        """Return T(k) + V(x), with any interaction, on the finer grid."""
        coarse, fine = self._coarse, self.embedding
        interaction = data.interaction * fine.points / coarse.points
        if data.couplings is None:
            T = fine.joined(self._kinetic(coarse.by_level(data.kinetic)))
            out = GridData(fine, T, self.table(data.potential), interaction=interaction)
        else:
            T, V = data.blocks(coarse)
            blocks = np.array([self._kinetic(T), self._potential(V)])
            out = GridData.from_blocks(fine, blocks, interaction)
        return Qobj(out, copy=False, dtype=GridData)

    def table(self, potentials: Array) -> Array:
        """Return potentials of shape (..., size) on the finer grid."""
        return self.embedding.joined(self._potential(self._coarse.by_level(potentials)))

    def level_shifts(self, H: GridData, kets: Array) -> Array:
        """Return how the finer grid moves the energy of each eigenstate, a row of `kets`.

        It is perturbation theory: of first order in the finer samples of the potential, and of
        second order in the couplings to the higher momenta.
        """
        grid, fine, states = self.embedding, self.operator(H).data, self.embed(kets)
        # Interpolated states reach a little into a wall, whose height must not count beyond this.
        highest = H.potential.real[abs(kets).argmax(axis=1)].max() + np.ptp(H.kinetic.real)
        images, old = _images(fine, grid, states, highest), _images(H, self._coarse, kets, highest)
        first = ((states.conj() * images).sum(axis=1) - (kets.conj() * old).sum(axis=1)).real
        T = kinetic_energies(fine, grid)
        T[:, self._places] = 0
        couplings = abs(grid.mesh.transform(grid.by_level(images))) ** 2
        return first - couplings[:, T > 0] @ (1 / T[T > 0])

    def _kinetic(self, values: Array) -> Array:
        """Extend values of shape (..., points) to the higher momenta, as a polynomial in them."""
        if not values.any():
            return np.zeros((*values.shape[:-1], self.embedding.points))
        rows, powers = values.reshape(-1, values.shape[-1]), self._powers(self._coarse.mesh)
        weights = np.linalg.lstsq(powers.T, rows.T, rcond=None)[0].T
        if abs(weights @ powers - rows).max() > 1e-9 * abs(rows).max():
            raise NoFinerGrid("a kinetic term is no low power of the momenta")
        weights[abs(weights) < 1e-12 * abs(weights).max()] = 0
        return (weights @ self._powers(self.embedding.mesh)).reshape(*values.shape[:-1], -1)

    def _powers(self, mesh: Mesh) -> Array:
        """Return the monomials of the momenta up to degree two, and ``|k|**4``, as rows."""
        k = np.reshape(mesh.momenta(), (len(mesh.shape), -1)) * np.vstack(self._coarse.mesh.spacing)
        k = np.clip(k, -self._reach, self._reach)
        pairs = combinations_with_replacement([np.ones(k.shape[1]), *k], 2)
        return np.array([a * b for a, b in pairs] + [(k**2).sum(axis=0) ** 2])

    def _potential(self, values: Array) -> Array:
        """Return values of shape (..., points) on the finer points.

        Whatever multiples of the known potentials give their sharp features come from those. The
        rest is interpolated.
        """
        rows = values.reshape(-1, values.shape[-1])
        size, out = abs(rows).max(), np.zeros((len(rows), self.embedding.points), complex)
        if self._known and size:
            coarse, fine = map(np.array, zip(*self._known, strict=True))
            norms = np.linalg.norm(features := self._features(coarse), axis=1)
            fit = np.linalg.lstsq(features.T / norms, self._features(rows).T, rcond=1e-10)[0]
            weights = fit.T / norms
            rows, out = rows - weights @ coarse, out + weights @ fine
        self.is_interpolated |= self._has_features(rows, size)
        rest = rows.reshape(-1, *self._coarse.mesh.shape)
        for axis in range(1, rest.ndim):
            rest = _interpolated(rest.real, axis) + 1j * _interpolated(rest.imag, axis)
        return (out + rest.reshape(out.shape)).reshape(*values.shape[:-1], -1)

    def _features(self, rows: Array) -> Array:
        """Return the sixth differences of potentials (any, points), which interpolation misses."""
        shaped = rows.reshape(-1, *self._coarse.mesh.shape)
        parts = [
            np.diff(shaped, 6, axis).reshape(len(shaped), -1) for axis in range(1, shaped.ndim)
        ]
        return np.hstack(parts)

    def _has_features(self, rows: Array, size: float = 0.0) -> bool:
        """Tell whether any `_features` exceed rounding, beside `size` or else the rows' own."""
        return bool(abs(self._features(rows)).max(initial=0) > 1e-9 * (size or abs(rows).max()))


def _images(H: GridData, grid: Embedding, kets: Array, highest: float) -> Array:
    """Return ``H psi`` for each row of `kets`, with the potential cut off at `highest`.

    Any interaction acts with that row's own density.
    """
    capped = GridData(grid, H.kinetic, np.minimum(H.potential.real, highest), H.couplings)
    return capped.apply(kets.T).T + H.interaction * grid.density(kets) * kets


def kinetic_energies(H: GridData, grid: Embedding) -> Array:
    """Return the diagonal of T, counted from its minimum on each level, as (levels, points)."""
    T = grid.by_level(H.kinetic.real)
    return T - T.min(axis=1, keepdims=True)


def _interpolated(values: Array, axis: int) -> Array:
    """Return real values a quarter of a step to either side of each entry along `axis`.

    They are those of a quintic spline, held near their neighbours so that a step does not ring.
    """
    if (count := values.shape[axis]) < 6 or not values.any():
        return values.repeat(2, axis)
    spline: Any = make_interp_spline(np.arange(count), values, 5, axis=axis)
    padding = [(1, 1) if k == axis else (0, 0) for k in range(values.ndim)]
    wider = np.pad(values, padding, "reflect", reflect_type="odd")
    bends = np.pad(abs(np.diff(values, 2, axis)), padding, "edge")
    slack, inner = minimum_filter1d(bends, 3, axis), np.arange(1, count + 1)
    low, high = (
        extreme(wider, 3, axis).take(inner, axis)
        for extreme in (minimum_filter1d, maximum_filter1d)
    )
    # Only beside an extremum can a smooth curve leave the range of its neighbours.
    slack *= maximum_filter1d((values == low) | (values == high), 3, axis)
    out = spline(np.arange(2 * count) / 2 - 0.25)
    return np.clip(out, (low - slack).repeat(2, axis), (high + slack).repeat(2, axis))
