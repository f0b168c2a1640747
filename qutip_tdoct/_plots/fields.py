"""The optimised fields, their spectra, and the parameters."""

from __future__ import annotations

from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from .._base import Array
from .._base.times import midpoints
from .._results.record import Record
from .canvas import Panel, colour, finish, line, panel, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS, _MOST_NUMBERS = 8, 24


def controls(record: Record) -> Panel:
    """Each field gets a row of its own, but two of like size share one."""
    peaks = abs(record.controls).max(axis=1)
    if not len(peaks):
        return panel(parameter_values, record)
    alike = len(peaks) == 2 and peaks.max() <= 5 * peaks.min()
    return Panel(partial(_controls, record), 1 if alike else min(len(peaks), _MOST_ROWS))


def _controls(record: Record, axes: list[Axes]) -> None:
    times = record.times
    for ax, rows in zip(axes, np.array_split(range(len(record.controls)), len(axes)), strict=True):
        labels = [plain(record.labels[j]) for j in rows]
        for j, label in zip(rows, labels, strict=True):
            field = np.append(record.controls[j], record.controls[j, -1])
            style = {"color": colour(j), "linewidth": 1, "label": label if len(rows) > 1 else None}
            line(ax, times, field, drawstyle="steps-post", **style)
        if len(record.controls) == 1 and (peaks := _peaks(record.controls[0])) is not None:
            at, height = midpoints(times)[peaks], abs(record.controls[0, peaks])
            style = {"color": colour(1), "linestyle": "--", "linewidth": 1.2}
            line(ax, at, height, label="envelope", **style)
            line(ax, at, -height, **style)
        finish(ax, "time", labels[0] if len(rows) == 1 else "field")
        if len(axes) > 2 and len(rows) == 1:  # Upright, a name would reach into the next row.
            ax.set_ylabel(fill(labels[0], 12), rotation=0, ha="right", va="center", size="small")


def parameter_values(record: Record, ax: Axes) -> None:
    """Show each number's guess and result, as shares of the larger, since units differ."""
    rows = [
        (name + (f"[{k}]" if np.ndim(value) else ""), old, new)
        for name, value in record.args.items()
        for k, (old, new) in enumerate(np.broadcast(record.guess_args[name], value))
    ][:_MOST_NUMBERS]
    numbers, y = np.array([row[1:] for row in rows]), -np.arange(len(rows))
    shares = numbers / np.maximum(abs(numbers).max(axis=1, keepdims=True), 1e-300)
    ax.hlines(y, *shares.T, color="lightgrey")
    ax.plot(shares[:, 0], y, "o", color="grey", fillstyle="none", label="guess")
    ax.plot(shares[:, 1], y, "o", color=colour(0), label="optimised")
    ax.set_yticks(y, [f"{plain(name)} = {new:.5g}" for name, _, new in rows])
    ax.set(xlim=(min(0, shares.min()) - 0.05, 1.05), ylim=(0.5 - len(rows), 0.5))
    finish(ax, "value, over the larger of the two", "parameter")


def spectrum(record: Record, ax: Axes) -> None:
    from scipy.signal import zoom_fft  # It is slow to import.

    times, count = record.times, len(record.times) - 1
    even = midpoints(np.linspace(times[0], times[-1], count + 1))
    fields, dt = record.controls[:, np.searchsorted(times[1:-1], even)], np.ptp(times) / count
    share = (abs(fft.rfft(fields)) ** 2).sum(axis=0).cumsum()
    bins = min(max(12, 2 * np.searchsorted(share, 0.995 * share[-1])), count / 2)
    # Between the bins of a plain transform too, or the curve would be a polygon.
    omega = np.linspace(0, 2 * np.pi * bins / np.ptp(times), int(max(600, 4 * bins)))
    power = abs(dt * zoom_fft(fields, omega[-1], len(omega), fs=2 * np.pi / dt, endpoint=True)) ** 2
    for j, row in enumerate(power):
        label = plain(record.labels[j]) if len(power) > 1 else None
        line(ax, omega, row, color=colour(j), linewidth=1.2, label=label)
    if power.any():
        ax.set(yscale="log", ylim=(1e-6 * power.max(), 3 * power.max()))
    finish(ax, r"angular frequency $\omega$", r"power $|\epsilon(\omega)|^2$")


def _peaks(field: Array) -> Array | None:
    """Return the crest of each half-period, or None if the field has no carrier."""
    halves = np.split(np.arange(len(field)), np.flatnonzero(np.diff(field > 0)) + 1)
    if not 10 <= len(halves) <= len(field) / 2:
        return None
    low, high = np.percentile([len(half) for half in halves], [25, 75])
    if high > 1.5 * low:
        return None
    peaks = np.array([half[abs(field[half]).argmax()] for half in halves])
    heights = abs(field[peaks])
    return peaks if abs(np.diff(heights)).sum() < 0.5 * heights.sum() else None
