"""Plots of the states: the occupations of levels, the matrix of a gate, and the density on a grid.

The data come from `details`, which has computed them from the trajectory and thinned them out.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._utils import Array
from ..details import Density, Details, Occupations, Transfer
from ..record import Record
from ..text import NEGLIGIBLE
from . import figures
from .canvas import DASHED, WANTED, Panel, colour, label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAINTEST = 1e-6  # The lowest density shown on a logarithmic scale, as a fraction of the peak.


def overview(record: Record, details: Details, absorbed: float) -> Iterator[Panel]:
    """Yield the panels of the states that suit a run, which has lost the probability `absorbed`.

    Nothing is computed for a panel before it is asked for.
    """
    yield from figures.filter_functions(record, details)
    yield from figures.emission(record, details)
    if record.having("gate"):
        yield from gate(record, details)
    if record.follows_ket or (abs(absorbed) > NEGLIGIBLE and details.density is None):
        yield from occupations(details.occupations)[:1] if details.occupations else []
    if details.density:
        yield from density_in_brief(details.density)


def occupations(view: Occupations) -> list[Panel]:
    """Return the panels of the levels' occupations over time, one for each ket of psi0."""
    return [Panel(partial(_draw_occupations, view, k)) for k in range(max(1, len(view.starts)))]


def _draw_occupations(view: Occupations, ket: int, ax: Axes) -> None:
    """Draw the occupations that start from the ket with this index, and the wanted ones.

    If psi0 is a list, levels that stay below 0.5% are left out.
    """
    achieved = view.achieved if view.others is None or not ket else view.others[ket - 1]
    names = view.names or [f"level {level}" for level in view.levels]
    shown = np.flatnonzero(achieved.max(axis=0) > 0.005) if view.starts else range(len(names))
    ax.update_datalim([(view.times[0], 0)])  # Or rounding would fill a panel of constant curves.
    for k in shown:
        ax.plot(view.times, achieved[:, k], color=colour(int(k)), label=names[k])
    for k in np.flatnonzero((view.wanted > 1e-6).any(axis=0)):
        label = f"wanted for {names[k].split(' = ')[0]}"
        ax.plot(view.times, view.wanted[:, k], color=colour(int(k)), label=label, **WANTED)
    if abs(view.norm - 1).max() > NEGLIGIBLE:
        ax.plot(
            view.times, 1 - view.norm, "k:", label=f"absorbed: {100 * (1 - view.norm[-1]):.3g} %"
        )
    label_axes(ax, "time", "occupation" + (f", from {view.starts[ket]}" if view.starts else ""))


def gate(record: Record, details: Details) -> list[Panel]:
    """Return the panel of the final amplitudes between the kets of psi0, if those are known."""
    wanted = next((one.extras["gate"] for one in record.having("gate").values()), None)
    view = details.transfer
    return [Panel(partial(_draw_gate, view, wanted), square=True)] if view else []


def _draw_gate(view: Transfer, wanted: Array | None, ax: Axes) -> None:
    """Draw the matrix of final amplitudes between the kets of psi0, as a Hinton diagram.

    Each entry is a square whose side is its magnitude and whose colour is its phase, if that is
    known. Dashed outlines show the magnitudes of the `wanted` gate, or a magnitude of 1 if there is
    none.
    """
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import LinearSegmentedColormap

    V, size = view.matrix, len(view.matrix)
    corners = 0.42 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
    centres = np.stack(np.meshgrid(range(size), range(size)), axis=-1).reshape(-1, 1, 2)
    squares = PolyCollection(centres + abs(V).reshape(-1, 1, 1) * corners, facecolors=colour(0))
    if view.has_phases:
        wheel = LinearSegmentedColormap.from_list("phase", [colour(k) for k in (1, 3, 0, 2, 1)])
        phases = np.angle(V * V[abs(V[:, 0]).argmax(), 0].conj())  # Without the global one.
        squares.set(array=phases.ravel() / np.pi, cmap=wheel, clim=(-1, 1))
        ax.figure.colorbar(
            squares, ax=ax, label=r"relative phase / $\pi$", ticks=[-1, -0.5, 0, 0.5, 1]
        )
    ax.add_collection(squares)
    sides = np.ones(size * size) if wanted is None else abs(wanted).ravel()
    gapped = np.vstack([corners, (np.nan, np.nan)])
    outlines = (centres + sides[:, None, None] * gapped)[sides > 1e-3].reshape(-1, 2)
    label = "size of an amplitude of 1" if wanted is None else "size of the wanted amplitude"
    ax.plot(*outlines.T, color="black", label=label, **DASHED)
    ticks = range(0, size, -(-size // 16))
    ax.set_xticks(ticks, [view.names[k] for k in ticks], rotation=90 * (size > 4))
    ax.set_yticks(ticks, [view.names[k] for k in ticks])
    ax.set(xlim=(-0.55, size - 0.45), ylim=(size - 0.45, -0.55), aspect="equal")
    label_axes(ax, "initial state", "final state")


def density(view: Density) -> list[Panel]:
    """Return the panels of the density over time, one for each internal level shown and each axis.

    In 2D and 3D a last panel shows the time-averaged density in the x-y plane.
    """
    found = [
        Panel(partial(_draw_density_over_time, view, axis, level))
        for level in range(len(view.names)) or [None]
        for axis in range(len(view.axes))
    ]
    return found + [Panel(partial(_draw_mean_density, view), square=True)] * (len(view.axes) > 1)


def density_in_brief(view: Density) -> list[Panel]:
    """Return the panels of the density that belong in an overview.

    Those are all of `density` in 1D, and the x-y plane otherwise. A panel of occupations follows
    if there are internal levels, or if probability is absorbed.
    """
    found = density(view)[-1 if len(view.axes) > 1 else 0 :]
    norm, levels = _probability(view, None), np.arange(len(view.names))
    if not view.names and abs(norm - 1).max() <= NEGLIGIBLE:
        return found
    each = np.reshape([_probability(view, int(k)) for k in levels], (-1, len(norm))).T
    return found + occupations(Occupations(view.times, levels, each, each[:0], norm, view.names))


def _draw_density_over_time(view: Density, axis: int, level: int | None, ax: Axes) -> None:
    """Draw the density along `axis` against time, with the mean position and any path.

    It is the density on one internal `level`, or with None the total.
    """
    (x, values), name = _marginal(view, axis, level), "xyz"[axis]
    floor, peak = _colour_floor(view), _marginal(view, axis, None)[1].max()
    label = "density" if level is None else f"density on {view.names[level]}"
    _draw_image(ax, view.times, x, values.T, floor, peak, label)
    _draw_course(view.times, _mean_position(view, axis, level), view.times, view.path[:, axis], ax)
    ax.set_ylim(_visible_range(view, axis, floor))
    label_axes(ax, "time", f"position ${name}$")


def _draw_mean_density(view: Density, ax: Axes) -> None:
    """Draw the time-averaged density in the x-y plane, with the mean position and any path."""
    x, y, floor = _marginal(view, 0, None)[0], _marginal(view, 1, None)[0], _colour_floor(view)
    _draw_image(ax, x, y, view.plane.T, floor, view.plane.max(), "density, averaged over time")
    _draw_course(
        _mean_position(view, 0, None),
        _mean_position(view, 1, None),
        view.path[:, 0],
        view.path[:, 1],
        ax,
    )
    limits = _visible_range(view, 0, floor), _visible_range(view, 1, floor)
    comparable = 0.25 < np.ptp(limits[0]) / np.ptp(limits[1]) < 4
    ax.set(xlim=limits[0], ylim=limits[1], aspect="equal" if comparable else "auto")
    label_axes(ax, "position $x$", "position $y$")


def _draw_course(x: Array, y: Array, path_x: Array, path_y: Array, ax: Axes) -> None:
    """Draw the mean position, and the path that it should follow unless that is NaN."""
    ax.plot(x, y, color=colour(0), label="mean position")
    if not np.isnan(path_x + path_y).all():
        ax.plot(path_x, path_y, color="black", label="wanted path", **DASHED)


def _marginal(view: Density, axis: int, level: int | None) -> tuple[Array, Array]:
    """Return the coordinates along `axis`, and the density integrated over the other axes.

    The shapes are (points,) and (times, points). The density is that on one internal `level`, or
    with None the total.
    """
    (start, stop, points), first = view.axes[axis], int(view.axes[:axis, 2].sum())
    rows = view.marginals if level is None or view.surfaces is None else view.surfaces[level]
    x = np.linspace(start, stop, int(points), endpoint=False)
    return x, rows[:, first : first + int(points)].astype(float)


def _probability(view: Density, level: int | None) -> Array:
    """Return the probability on one internal `level`, or with None on all, of shape (times,)."""
    x, values = _marginal(view, 0, level)
    return values.sum(axis=1) * (x[1] - x[0])


def _mean_position(view: Density, axis: int, level: int | None) -> Array:
    """Return the mean position along `axis` of what has not been absorbed, of shape (times,).

    For one internal `level` it is NaN while that level holds less than 1%.
    """
    x, values = _marginal(view, axis, level)
    mean = values @ x / np.maximum(values.sum(axis=1), 1e-300)
    return mean if level is None else np.where(_probability(view, level) > 0.01, mean, np.nan)


def _colour_floor(view: Density) -> float:
    """Return the lowest density of a log colour scale, as a fraction of the peak; 0 for linear.

    A linear scale would hide a faint wave packet that leaves. So the scale is logarithmic if the
    faint parts spread over three times as far as the bulk, or if more than 0.1% is absorbed.
    """
    widths = np.array(
        [[np.ptp(_visible_range(view, k, f)) for f in (1e-4, 0)] for k in range(len(view.axes))]
    )
    spreads = (widths[:, 0] > 3 * widths[:, 1]).any() or _probability(view, None)[-1] < 1 - 1e-3
    return _FAINTEST if spreads else 0


def _visible_range(view: Density, axis: int, floor: float) -> tuple[float, float]:
    """Return the range of `axis` that holds the wanted path and all visible density.

    Density is visible if it ever reaches `floor` times the peak, or 1% of the peak if `floor` is 0.
    """
    x, values = _marginal(view, axis, None)
    seen = np.r_[x[values.max(axis=0) >= (floor or 0.01) * values.max()], view.path[:, axis]]
    return np.nanmin(seen) - (x[1] - x[0]) / 2, np.nanmax(seen) + (x[1] - x[0]) / 2


def _draw_image(
    ax: Axes, x: Array, y: Array, values: Array, floor: float, peak: float, label: str
) -> None:
    """Draw a density `values`, of shape (len(y), len(x)), in colours, with a colour bar.

    The scale is logarithmic from ``floor * peak`` to `peak`, or linear from 0 if `floor` is 0.
    """
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize

    # Light throughout, so that the dark curves stay visible on it.
    colours = LinearSegmentedColormap.from_list("density", ["white", "#F5D58C", "#E07B22"])
    norm = LogNorm(floor * peak, peak) if floor else Normalize(0, peak)
    mesh = ax.pcolormesh(
        x, y, np.maximum(values, floor * peak), cmap=colours, norm=norm, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
