"""The density on a grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base import Array
from .._results.text import NEGLIGIBLE
from .._results.views import Density
from .canvas import WANTED, Panel, colour, finish, panel
from .levels import absorbed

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
