"""What was achieved: the targets' curves, the convergence, and an emitted spectrum."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import fft

from .._base import Array
from .._results.record import Record, TermResult
from .._results.text import achieved, number
from .canvas import WANTED, colour, finish, line, plain, some_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def targets(record: Record, ax: Axes) -> None:
    """An ensemble's members are drawn faintly, under their weighted mean."""
    terms, times = record.mean_terms(), record.times
    for member in some_of(record.members):
        for k, term in enumerate(member.terms):
            line(ax, times, term.curve, color=colour(k), linewidth=0.6, alpha=0.3)
    for k, term in enumerate(terms):
        name = _name(term, len(terms)) + ", weighted mean" * bool(record.members)
        style = {"color": colour(k), "linewidth": 2 if record.members else 1.5}
        line(ax, times, term.curve, label=f"{name}: {achieved(term, times)}", **style)
        if term.final:
            ax.plot(times[-1], term.curve[-1], "o", color=colour(k))
        if term.window is not None:
            inside = np.flatnonzero(np.diff(np.r_[0, term.window > 0, 0])).reshape(-1, 2)
            for start, stop in inside[:50]:
                ax.axvspan(times[start], times[stop - 1], color=colour(k), alpha=0.1, linewidth=0)
    tracked = [term.reference for term in terms if term.reference is not None]
    for k, reference in enumerate(tracked):
        line(ax, times, reference, label=None if k else "wanted", **WANTED)
    finish(ax, "time", "achieved value")


def members(record: Record, ax: Axes) -> None:
    """Draw each member's J1; if all are near their best, what each lacks."""
    values = np.array([member.J1 for member in record.members])
    best, label = {member.ceiling for member in record.members}, "$J_1$"
    shown = np.append(values, record.J1)
    if len(best) == 1 and (top := best.pop()) and top - values.min() < 0.1 * abs(top):
        shown, label = np.maximum(top - shown, 1e-16 * abs(top)), f"${top:.6g} - J_1$"
        ax.set_yscale("log")
    elif np.ptp(values) < (least := 1e-4 * abs(record.J1)):  # Rounding must not fill the panel.
        ax.set_ylim(record.J1 - least, record.J1 + least)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)  # It would overprint the legend.
    worst = int(values.argmin())
    ax.plot(shown[:-1], "o", color=colour(0), markersize=5 if len(values) < 50 else 2)
    ax.plot(worst, shown[worst], "o", color=colour(1), label=f"worst: {number(values[worst])}")
    ax.axhline(shown[-1], label=f"weighted mean: {number(record.J1)}", **WANTED)
    ax.locator_params("x", integer=True)
    finish(ax, "member", label)


def _name(term: TermResult, count: int) -> str:
    if term.label.split("[")[0] not in ("target", "final_target"):
        return plain(term.label)
    return "achieved" if count == 1 else f"achieved, {term.label}"


def convergence(record: Record, ax: Axes) -> None:
    """Show what J lacks of its best value on a log axis, if it comes near that."""
    history, best = record.history, record.ceiling
    curves, label = np.array([history.J, history.J1]), "functional"
    if best is not None and best - history.J1[-1] <= 0.5 * max(abs(best), best - history.J1[0]):
        gaps = best - curves
        curves = np.maximum(gaps, 1e-16 * max(abs(best), gaps.max()) or 1e-16)
        label = f"distance below {round(best, 12) if abs(best) > 1e-3 else best:.6g}"
        ax.set_yscale("log")
    elif curves.min() > 0 and curves.max() > 30 * curves.min() and best is None:
        ax.set_yscale("log")
    marker = "." if len(history.J) < 40 else None
    ax.plot(curves[0], color=colour(0), marker=marker, label="$J = J_1 + J_2$")
    ax.plot(curves[1], color=colour(1), marker=marker, linestyle="--", label="$J_1$")
    if len(history.J) > 200:
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xlim(left=0)
    else:
        ax.locator_params("x", integer=True)
    finish(ax, "iteration", label)


class EmissionView(NamedTuple):
    times: Array
    guess: Array | None
    optimised: Array
    taper: Array | None
    bands: list[Array]


def emission(view: EmissionView, ax: Axes) -> None:
    times = np.linspace(view.times[0], view.times[-1], count := len(view.times))
    taper = np.sin(np.linspace(0, np.pi, count)) ** 2 if view.taper is None else view.taper
    dt, length = times[1] - times[0], max(8 * count, 4096)
    omega = 2 * np.pi * fft.rfftfreq(length, dt)
    curves = {"guess": view.guess, "optimised": view.optimised}
    powers = {
        name: abs(dt * fft.rfft(taper * np.interp(times, view.times, curve), length)) ** 2
        for name, curve in curves.items()
        if curve is not None
    }
    most, ends = np.max(list(powers.values()), axis=0), [b[1] for b in view.bands if b[1] < np.inf]
    last = 2 * max(ends) if ends else 1.1 * omega[most >= 1e-8 * most.max()].max()
    shown = omega <= last
    for (name, power), shade in zip(
        powers.items(), ["grey", colour(0)][-len(powers) :], strict=True
    ):
        line(ax, omega[shown], power[shown], color=shade, linewidth=1, label=name)
    for k, (low, high) in enumerate(view.bands):
        style: dict[str, Any] = {
            "color": colour(4),
            "alpha": 0.2,
            "linewidth": 0,
            "label": None if k else "band",
        }
        ax.axvspan(low, min(high, omega[-1]), **style)
    if most.any():
        lowest = max(np.percentile(most[shown], 5) / 100, 1e-14 * most.max())
        ax.set(yscale="log", ylim=(lowest, 3 * most.max()), xlim=(0, min(last, omega[-1])))
    finish(ax, r"angular frequency $\omega$", "emitted power")
