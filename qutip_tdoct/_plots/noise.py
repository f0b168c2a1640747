"""A filter function before and after, over the spectrum of the noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base import Array
from .canvas import colour, finish, line, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def filter_function(label: str, shown: dict[str, Array], before: Array | None, ax: Axes) -> None:
    omega, after, spectrum = shown["frequencies"], shown["filter"], shown.get("spectrum")
    if before is not None:
        line(ax, omega, before, color="grey", linewidth=1, label="guess")
    line(ax, omega, after, color=colour(0), label="optimised")
    if (positive := omega[omega > 0]).size and omega[0] >= 0 and omega[-1] > 300 * positive[0]:
        ax.set_xscale("log")
    if (peak := max(after.max(), 0 if before is None else before.max())) > 0:
        ax.set(yscale="log", ylim=(max(0.3 * after.min(), 1e-10 * peak), 3 * peak))
    if spectrum is not None and spectrum.any():
        ax.fill_between([], [], color=colour(4), alpha=0.25, linewidth=0, label="noise")
        behind = ax.twinx()
        floor = max(0.3 * spectrum[spectrum > 0].min(), 1e-8 * spectrum.max())
        behind.fill_between(
            omega, floor, np.maximum(spectrum, floor), color=colour(4), alpha=0.25, linewidth=0
        )
        behind.set(yscale="log", ylim=(floor, 3 * spectrum.max()), ylabel=r"$S(\omega)$")
        ax.set_zorder(behind.get_zorder() + 1)
        ax.patch.set_visible(False)
    ax.set_xlim(positive[0] if ax.get_xscale() == "log" else omega[0], omega[-1])
    named = label not in ("target", "final_target")
    finish(ax, r"angular frequency $\omega$", "filter function" + f", {plain(label)}" * named)
