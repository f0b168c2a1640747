"""The occupations of levels, and a gate.

The density on a grid.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._utils import Array
from ..text import NEGLIGIBLE, percent
from ..views import Density, Occupations, Transfer
from .canvas import WANTED, Panel, colour, finish, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def occupations(view: Occupations) -> list[Panel]:
    """Return a panel for each ket of psi0."""
    return [panel(_occupations, view, k) for k in range(max(1, len(view.starts)))]


def _occupations(view: Occupations, ket: int, ax: Axes) -> None:
    achieved = view.achieved if view.others is None or not ket else view.others[ket - 1]
    names = view.names or [f"level {level}" for level in view.levels]
    shown = np.flatnonzero(achieved.max(axis=0) > 0.005) if view.starts else range(len(names))
    for k in shown:
        ax.plot(view.times, achieved[:, k], color=colour(int(k)), label=names[k])
    wanted = [curve for curve in view.wanted.T if (curve > 1e-6).any()]
    for k, curve in enumerate(wanted):
        ax.plot(view.times, curve, label=None if k else "wanted", **WANTED)
    absorbed(view.times, view.norm, ax)
    finish(ax, "time", "occupation" + (f", from {view.starts[ket]}" if view.starts else ""))


def absorbed(times: Array, norm: Array, ax: Axes) -> None:
    if abs(norm - 1).max() > NEGLIGIBLE:
        label = f"absorbed: {percent(1 - norm[-1])}"
        ax.plot(times, 1 - norm, color="black", linestyle=":", label=label)


def gate(view: Transfer, wanted: Array | None, ax: Axes) -> None:
    """Draw each amplitude as a square of that side, coloured by its phase."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import LinearSegmentedColormap

    V, size = view.matrix, len(view.matrix)
    if view.has_phases:  # Take out the global phase.
        V = V * np.exp(-1j * np.angle(V[abs(V[:, 0]).argmax(), 0]))
    corners = 0.42 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
    centres = np.stack(np.meshgrid(range(size), range(size)), axis=-1).reshape(-1, 1, 2)
    squares = PolyCollection(centres + abs(V).reshape(-1, 1, 1) * corners, facecolors=colour(0))
    if view.has_phases:
        wheel = LinearSegmentedColormap.from_list("phase", [colour(k) for k in (1, 3, 0, 2, 1)])
        squares.set(array=np.angle(V).ravel() / np.pi, cmap=wheel, clim=(-1, 1))
        ax.figure.colorbar(squares, ax=ax, label=r"phase / $\pi$", ticks=[-1, -0.5, 0, 0.5, 1])
    ax.add_collection(squares)
    sides = np.ones(size * size) if wanted is None else abs(wanted).ravel()
    gapped = np.vstack([corners, (np.nan, np.nan)])
    outlines = (centres + 1.08 * sides[:, None, None] * gapped)[sides > 1e-3].reshape(-1, 2)
    ax.plot(*outlines.T, label=None if wanted is None else "wanted size", **WANTED)
    ticks = range(0, size, -(-size // 16))
    ax.set_xticks(ticks, [view.names[k] for k in ticks], rotation=90 * (size > 4))
    ax.set_yticks(ticks, [view.names[k] for k in ticks])
    ax.set(xlim=(-0.55, size - 0.45), ylim=(size - 0.45, -0.55), aspect="equal")
    finish(ax, "from", "to")


if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAINTEST = 1e-6  # Of the peak, on a log scale.


def panels(view: Density) -> list[Panel]:
    """Return one for each axis and internal level, and last the plane if there is one."""
    levels = [None] if view.surfaces is None else range(len(view.surfaces))
    found = [
        panel(_over_time, view, axis, level) for level in levels for axis in range(len(view.axes))
    ]
    return [*found, panel(_plane, view, square=True)] if len(view.axes) > 1 else found


def summary(view: Density) -> list[Panel]:
    """Return those that say the most, and the probabilities that change."""
    found = panels(view)[-1 if len(view.axes) > 1 else 0 :]
    changes = view.surfaces is not None or abs(_norm(view, None) - 1).max() > NEGLIGIBLE
    return found + [panel(_probabilities, view)] * bool(changes)


def _probabilities(view: Density, ax: Axes) -> None:
    for k, name in enumerate(view.names):
        ax.plot(view.times, _norm(view, k), color=colour(k), label=name)
    absorbed(view.times, _norm(view, None), ax)
    finish(ax, "time", "probability")


def _over_time(view: Density, axis: int, level: int | None, ax: Axes) -> None:
    (x, values), name = _along(view, axis, level), "xyz"[axis]
    floor, peak = _floor(view), _along(view, axis, None)[1].max()
    label = "density" if level is None else f"density on {view.names[level]}"
    _image(ax, view.times, x, values.T, floor, peak, label)
    ax.plot(
        view.times, _mean(view, axis, level), color=colour(0), label=rf"$\langle {name} \rangle$"
    )
    if not np.isnan(view.path[:, axis]).all():
        ax.plot(view.times, view.path[:, axis], label="path", **WANTED)
    ax.set_ylim(_occupied(view, axis, floor))
    finish(ax, "time", f"position ${name}$")


def _plane(view: Density, ax: Axes) -> None:
    x, y, floor = _along(view, 0, None)[0], _along(view, 1, None)[0], _floor(view)
    _image(ax, x, y, view.plane.T, floor, view.plane.max(), "mean density")
    ax.plot(
        _mean(view, 0, None), _mean(view, 1, None), color=colour(0), label=r"$\langle r \rangle$"
    )
    if not np.isnan(view.path[:, :2]).any():
        ax.plot(*view.path[:, :2].T, label="path", **WANTED)
    limits = _occupied(view, 0, floor), _occupied(view, 1, floor)
    comparable = 0.25 < np.ptp(limits[0]) / np.ptp(limits[1]) < 4
    ax.set(xlim=limits[0], ylim=limits[1], aspect="equal" if comparable else "auto")
    finish(ax, "position $x$", "position $y$")


def _along(view: Density, axis: int, level: int | None) -> tuple[Array, Array]:
    (start, stop, points), first = view.axes[axis], int(view.axes[:axis, 2].sum())
    rows = view.marginals if level is None or view.surfaces is None else view.surfaces[level]
    x = np.linspace(start, stop, int(points), endpoint=False)
    return x, rows[:, first : first + int(points)].astype(float)


def _norm(view: Density, level: int | None) -> Array:
    x, values = _along(view, 0, level)
    return values.sum(axis=1) * (x[1] - x[0])


def _mean(view: Density, axis: int, level: int | None) -> Array:
    """That of what is there; none on a level that is all but empty."""
    x, values = _along(view, axis, level)
    mean = values @ x / np.maximum(values.sum(axis=1), 1e-300)
    return mean if level is None else np.where(_norm(view, level) > 0.01, mean, np.nan)


def _floor(view: Density) -> float:
    """Return the faintest share of the peak to show; 0 for a linear scale.

    A linear one would hide a faint packet that leaves.
    """
    widths = np.array(
        [[np.ptp(_occupied(view, k, f)) for f in (1e-4, 0)] for k in range(len(view.axes))]
    )
    spreads = (widths[:, 0] > 3 * widths[:, 1]).any() or _norm(view, None)[-1] < 1 - 1e-3
    return _FAINTEST if spreads else 0


def _occupied(view: Density, axis: int, floor: float) -> tuple[float, float]:
    """Return the stretch of an axis on which there is anything to see."""
    x, values = _along(view, axis, None)
    seen = np.r_[x[values.max(axis=0) >= (floor or 0.01) * values.max()], view.path[:, axis]]
    return np.nanmin(seen) - (x[1] - x[0]) / 2, np.nanmax(seen) + (x[1] - x[0]) / 2


def _image(
    ax: Axes, x: Array, y: Array, values: Array, floor: float, peak: float, label: str
) -> None:
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize

    # Light throughout, so that the dark curves stay visible on it.
    colours = LinearSegmentedColormap.from_list("density", ["white", "#F5D58C", "#E07B22"])
    norm = LogNorm(floor * peak, peak) if floor else Normalize(0, peak)
    mesh = ax.pcolormesh(
        x, y, np.maximum(values, floor * peak), cmap=colours, norm=norm, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
