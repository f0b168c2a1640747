"""What all plots share: the layout of panels in a figure, and the style of curves and legends.

A plot is a list of `Panel` objects, each of which can draw itself once it is given axes. `draw`
makes those axes or takes the user's, so the same panel serves alone and as part of an overview.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..._utils import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

AxesLike: TypeAlias = "Axes | Sequence[Axes] | Array | None"
Drawn: TypeAlias = "tuple[Figure | SubFigure, Any]"  # The figure, and its axes or an array of them.

# Okabe and Ito's colours, which readers with any kind of colour vision tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#B8A800")
# A bound or a path is dashed. What a curve should follow is a broad pale band in that curve's
# colour, which stays visible when the curve lies on it.
DASHED: dict[str, Any] = {"linestyle": (0, (3, 3)), "linewidth": 1}
WANTED: dict[str, Any] = {"linewidth": 6, "alpha": 0.25, "zorder": 1, "solid_capstyle": "butt"}
_MOST_POINTS = 4000  # That are drawn of one curve.


class Panel(NamedTuple):
    """One cell of a figure, which has not been drawn yet.

    Attributes
    ----------
    draw
        The function that draws it. Its arguments are `rows` axes, stacked over a shared x-axis,
        or just one if the user supplied the axes.
    rows
        The number of stacked axes that it asks for.
    square
        Whether it must not be stretched over the rest of its row, if it is the last panel.
    note
        A line for under its x-label. The legend takes the place of a title.
    """

    draw: Callable[..., None]
    rows: int = 1
    square: bool = False
    note: str = ""


def colour(index: int) -> str:
    """Return the colour of the curve with this index. The colours repeat after eight."""
    return _COLOURS[index % len(_COLOURS)]


def escaped(label: str) -> str:
    """Return a user's label, cut to 40 characters, in a form that Matplotlib shows literally.

    Matplotlib would read ``$`` as mathematics, and leave a label that starts with ``_`` out of the
    legend.
    """
    label = label if len(label) <= 40 else label[:39] + "…"
    return "\u200b" * label.startswith("_") + label.replace("$", r"\$")


def line(ax: Axes, x: Array, y: Array, **style: Any) -> None:
    """Plot `y` against `x`, as ``ax.plot`` does.

    A curve of more than `_MOST_POINTS` points is thinned to the minimum and the maximum of each
    short stretch, which keeps its envelope.
    """
    if len(x) > _MOST_POINTS:
        width = -(-2 * len(x) // _MOST_POINTS)
        rows = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
        starts = width * np.arange(len(rows))
        shown = np.unique(np.r_[0, starts + rows.argmin(1), starts + rows.argmax(1), len(x) - 1])
        x, y = x[shown], y[shown]
        style.pop("drawstyle", None)
    ax.plot(x, y, **style)


def label_axes(ax: Axes, xlabel: str, ylabel: str) -> None:
    """Set the labels of both axes, and add a legend of at most six rows if curves have labels."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    handles, labels = ax.get_legend_handles_labels()
    if labels:
        letters = 18 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi - 8
        columns = int(np.clip(letters // (7 + max(map(len, labels))), 1, 6))
        ax.legend(
            handles[: 6 * columns],
            labels[: 6 * columns],
            loc="lower right",
            bbox_to_anchor=(1, 1),  # Above the axes, where it hides nothing.
            ncols=columns,
            fontsize="small",
            frameon=False,
            columnspacing=1,
            borderpad=0,
        )


def single(panels: Iterable[Panel], axes: AxesLike, fig: Figure | None, missing: str = "") -> Drawn:
    """Draw `panels` as `draw` does, but return only the figure and the first axes.

    If there are no panels, raise ValueError with the text `missing`.
    """
    if not (panels := list(panels)):
        raise ValueError(missing)
    figure, drawn = draw(panels, axes, fig)
    return figure, drawn[0]


def draw(panels: Iterable[Panel], axes: AxesLike, fig: Figure | None, least: int = 1) -> Drawn:
    """Draw the `panels`, and return the figure and a flat array of all axes.

    They go into the user's `axes`, one each, of which there must be at `least` so many. Further
    panels are left out. With None they go into new axes in `fig`, or in a new figure.
    """
    from matplotlib.ticker import ScalarFormatter

    if axes is None:
        panels = list(panels)
        stacks = _new_axes(panels, fig)
    else:
        stacks = [[ax] for ax in np.asarray(axes).ravel()]
        if len(stacks) < least or not hasattr(stacks[0][0], "plot"):
            raise ValueError(f"axes must hold {least} Matplotlib axes, but is {axes}.")
    for stack, one in zip(stacks, panels, strict=False):
        one.draw(*stack)
        stack[-1].set_xlabel(f"{stack[-1].get_xlabel()}\n{one.note}".strip())
        for ax in stack:  # Times in seconds would have labels so long that they run together.
            if isinstance(formatter := ax.xaxis.get_major_formatter(), ScalarFormatter):
                formatter.set_powerlimits((-3, 4))
            ax.xaxis.label.set_visible(ax is stack[-1])
    return stacks[0][0].figure, np.array([ax for stack in stacks for ax in stack])


def _new_axes(panels: list[Panel], fig: Figure | None) -> list[Any]:
    """Lay the panels out in up to three columns, and return the stack of new axes for each."""
    count = len(panels)
    columns = {1: 1, 2: 2, 4: 2, 5: 2, 6: 2}.get(count, 3)
    rows = [panels[k : k + columns] for k in range(0, count, columns)]
    heights = [max(3.1, *(0.9 * one.rows for one in row)) for row in rows]
    if fig is None:
        from matplotlib import pyplot

        fig = pyplot.figure(figsize=(2 + 4 * columns, 0.4 + sum(heights)), layout="constrained")
    cells, stacks = fig.add_gridspec(len(rows), columns, height_ratios=heights), list[Any]()
    for k, one in enumerate(panels):
        rest = k == count - 1 and not one.square  # The last panel fills the rest of its row.
        cell = cells[k : None if rest else k + 1]
        if one.rows > 1:
            stacks.append(cell.subgridspec(one.rows, 1, hspace=0).subplots(sharex=True))
        else:
            stacks.append([fig.add_subplot(cell)])
    return stacks
