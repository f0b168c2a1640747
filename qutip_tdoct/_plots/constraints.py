"""The constraints over time, beside their bounds."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from .._results.record import Record
from .._results.text import standing
from .canvas import WANTED, Panel, colour, finish, line, plain, some_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 4


def panel(record: Record) -> Panel:
    """Each constraint gets a row of its own, since their sizes differ."""
    return Panel(partial(_draw, record), min(len(record.constraints), _MOST_ROWS))


def _draw(record: Record, axes: list[Axes]) -> None:
    groups, times = np.array_split(range(len(record.constraints)), len(axes)), record.times
    for ax, group in zip(axes, groups, strict=True):
        for k in group:
            one, counted = record.constraints[k], np.isfinite(record.constraints[k].curve)
            for other in (
                c
                for member in some_of(record.members)
                for c in member.constraints
                if c.label == one.label
            ):
                line(ax, times, other.curve, color=colour(k), linewidth=0.6, alpha=0.3)
            line(ax, times, one.curve, color=colour(k))
            when = times[-1] if one.time is None else one.time
            ax.plot(
                when, one.value, "o", color=colour(k), label=f"{plain(one.label)}: {standing(one)}"
            )
            for bound in {one.at_least, one.at_most} - {None}:
                line(
                    ax,
                    times,
                    np.where(counted | (counted.sum() == 1), cast(float, bound), np.nan),
                    **WANTED,
                )
        finish(ax, "time", "value")
        if np.ptp(limits := ax.get_ylim()) < 0.01 * abs(limits[0]):  # All is on its bound.
            ax.set_ylim(*sorted((0, 1.1 * limits[0])))
