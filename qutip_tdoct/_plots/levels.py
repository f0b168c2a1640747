"""The occupations of levels, and a gate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base import Array
from .._results.text import NEGLIGIBLE, percent
from .._results.views import Occupations, Transfer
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
