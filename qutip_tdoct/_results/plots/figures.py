"""Plots of what a run has recorded, which need no states.

In order: the optimised fields, the parameters and the fields' spectra; the targets over time, the
members of an ensemble and the convergence; an emitted spectrum; the constraints; and a filter
function.

`controls` and `constraints` return a `Panel`, since they need several rows of axes. `emission` and
`filter_functions` return the panels that the terms ask for. The other public functions draw into
the axes `ax`.
"""

from __future__ import annotations

from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import fft

from ..._utils import Array, QobjEvoLike
from ..._utils.validate import midpoints
from ..details import Details, curves_of, guess_key
from ..record import Record, TermResult
from ..text import achieved, number, standing
from .canvas import REFERENCE_STYLE, Panel, colour, escaped, label_axes, line, panel, subsample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most rows of axes for fields and for constraints, and the most parameter values in a panel.
_MOST_ROWS, _MOST_CONSTRAINTS, _MOST_NUMBERS = 8, 4, 24


def controls(record: Record) -> Panel:
    """Return the panel of the optimised fields over time, or of the parameters if there is no
    field.

    Each field gets a row of its own, up to `_MOST_ROWS`. Just two fields of similar size share one
    row.
    """
    peaks = abs(record.controls).max(axis=1)
    if not len(peaks):
        return panel(parameter_values, record)
    alike = len(peaks) == 2 and peaks.max() <= 5 * peaks.min()
    return Panel(partial(_draw_controls, record), 1 if alike else min(len(peaks), _MOST_ROWS))


def _draw_controls(record: Record, axes: list[Axes]) -> None:
    """Draw the fields as steps, shared out over the `axes`. A lone field also gets its envelope."""
    times = record.times
    for ax, rows in zip(axes, np.array_split(range(len(record.controls)), len(axes)), strict=True):
        labels = [escaped(record.labels[j]) for j in rows]
        for j, label in zip(rows, labels, strict=True):
            field = np.append(record.controls[j], record.controls[j, -1])
            style = {"color": colour(j), "linewidth": 1, "label": label if len(rows) > 1 else None}
            line(ax, times, field, drawstyle="steps-post", **style)
        if (
            len(record.controls) == 1
            and (peaks := _envelope_indices(record.controls[0])) is not None
        ):
            at, height = midpoints(times)[peaks], abs(record.controls[0, peaks])
            style = {"color": colour(1), "linestyle": "--", "linewidth": 1.2}
            line(ax, at, height, label="envelope", **style)
            line(ax, at, -height, **style)
        label_axes(ax, "time", labels[0] if len(rows) == 1 else "field")
        if len(axes) > 2 and len(rows) == 1:  # Upright, a name would reach into the next row.
            ax.set_ylabel(fill(labels[0], 12), rotation=0, ha="right", va="center", size="small")


def parameter_values(record: Record, ax: Axes) -> None:
    """Draw the guess and the optimised value of each parameter.

    Their units differ, so each pair is divided by the larger of its two magnitudes.
    """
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
    ax.set_yticks(y, [f"{escaped(name)} = {new:.5g}" for name, _, new in rows])
    ax.set(xlim=(min(0, shares.min()) - 0.05, 1.05), ylim=(0.5 - len(rows), 0.5))
    label_axes(ax, "value, over the larger of the two", "parameter")


def spectrum(record: Record, ax: Axes) -> None:
    """Draw the power spectrum ``|integral eps(t) exp(-i omega t) dt|**2`` of each field.

    Fields on uneven times are resampled evenly. The axis ends at about twice the frequency below
    which 99.5% of the power lies.
    """
    from scipy.signal import zoom_fft  # It is slow to import.

    times, count = record.times, len(record.times) - 1
    even = midpoints(np.linspace(times[0], times[-1], count + 1))
    fields, dt = record.controls[:, np.searchsorted(times[1:-1], even)], np.ptp(times) / count
    share = (abs(fft.rfft(fields)) ** 2).sum(axis=0).cumsum()
    bins = min(max(12, 2 * np.searchsorted(share, 0.995 * share[-1])), count / 2)
    # Evaluate between the frequencies of a plain FFT too, or the curve would be a polygon.
    omega = np.linspace(0, 2 * np.pi * bins / np.ptp(times), int(max(600, 4 * bins)))
    power = abs(dt * zoom_fft(fields, omega[-1], len(omega), fs=2 * np.pi / dt, endpoint=True)) ** 2
    for j, row in enumerate(power):
        label = escaped(record.labels[j]) if len(power) > 1 else None
        line(ax, omega, row, color=colour(j), linewidth=1.2, label=label)
    if power.any():
        ax.set(yscale="log", ylim=(1e-6 * power.max(), 3 * power.max()))
    label_axes(ax, r"angular frequency $\omega$", r"power $|\epsilon(\omega)|^2$")


def _envelope_indices(field: Array) -> Array | None:
    """Return the index of the crest of each half-period of `field`, or None if it has no carrier.

    A carrier means at least ten half-periods of similar lengths, whose crests vary smoothly.
    """
    halves = np.split(np.arange(len(field)), np.flatnonzero(np.diff(field > 0)) + 1)
    if not 10 <= len(halves) <= len(field) / 2:
        return None
    low, high = np.percentile([len(half) for half in halves], [25, 75])
    if high > 1.5 * low:
        return None
    peaks = np.array([half[abs(field[half]).argmax()] for half in halves])
    heights = abs(field[peaks])
    return peaks if abs(np.diff(heights)).sum() < 0.5 * heights.sum() else None


def targets(record: Record, ax: Axes) -> None:
    """Draw each target's value over time, with its window and any signal that it tracks.

    A dot at the end marks a final target. An ensemble's members are drawn faintly, under their
    weighted mean.
    """
    terms, times = record.mean_terms(), record.times
    for member in subsample(record.members):
        for k, term in enumerate(member.terms):
            line(ax, times, term.curve, color=colour(k), linewidth=0.6, alpha=0.3)
    for k, term in enumerate(terms):
        name = _legend_name(term, len(terms)) + ", weighted mean" * bool(record.members)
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
        line(ax, times, reference, label=None if k else "wanted", **REFERENCE_STYLE)
    label_axes(ax, "time", "achieved value")


def members(record: Record, ax: Axes) -> None:
    """Draw the J1 of each member of an ensemble, and mark the worst and the weighted mean.

    If all are within 10% of a common upper bound, draw their gaps to that bound on a log axis.
    """
    values = np.array([member.J1 for member in record.members])
    best, label = {member.upper_bound for member in record.members}, "$J_1$"
    shown = np.append(values, record.J1)
    if len(best) == 1 and (top := best.pop()) and top - values.min() < 0.1 * abs(top):
        shown, label = np.maximum(top - shown, 1e-16 * abs(top)), f"${top:.6g} - J_1$"
        ax.set_yscale("log")
    elif np.ptp(values) < (least := 1e-4 * abs(record.J1)):  # Rounding must not fill the panel.
        ax.set_ylim(record.J1 - least, record.J1 + least)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)  # An offset would overprint the legend.
    worst = int(values.argmin())
    ax.plot(shown[:-1], "o", color=colour(0), markersize=5 if len(values) < 50 else 2)
    ax.plot(worst, shown[worst], "o", color=colour(1), label=f"worst: {number(values[worst])}")
    ax.axhline(shown[-1], label=f"weighted mean: {number(record.J1)}", **REFERENCE_STYLE)
    ax.locator_params("x", integer=True)
    label_axes(ax, "member", label)


def _legend_name(term: TermResult, count: int) -> str:
    """Return the legend's name for one of `count` targets: the user's label, or "achieved"."""
    if term.label.split("[")[0] not in ("target", "final_target"):
        return escaped(term.label)
    return "achieved" if count == 1 else f"achieved, {term.label}"


def convergence(record: Record, ax: Axes) -> None:
    """Draw J and J1 against the iteration.

    If J1 has an upper bound and comes near it, draw the gaps to that bound on a log axis.
    """
    history, best = record.history, record.upper_bound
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
    label_axes(ax, "iteration", label)


def emission(record: Record, details: Details, op: QobjEvoLike | None = None) -> list[Panel]:
    """Return the panel of the spectrum of `op`, or else of the first emission if there is one."""
    terms = record.asking_for("emission")
    draw = partial(
        _draw_emission, record.times, [b for _, one in terms for b in one.extras["band"]]
    )
    if op is not None:
        return [panel(draw, *curves_of(op, details.trajectory, record), None)]
    return [
        panel(draw, details.guess_curves.get(guess_key("curve", k)), one.curve, one.extras["taper"])
        for k, one in terms[:1]
    ]


def _draw_emission(
    tlist: Array,
    bands: list[Array],
    guess: Array | None,
    optimised: Array,
    taper: Array | None,
    ax: Axes,
) -> None:
    """Draw the power spectrum of an expectation value before and after, and shade the `bands`.

    `guess`, if it is known, and `optimised` are the value at each time of `tlist`. They are
    multiplied by the `taper`, or with None by sin². A band is a pair of angular frequencies.
    """
    times = np.linspace(tlist[0], tlist[-1], count := len(tlist))
    taper = np.sin(np.linspace(0, np.pi, count)) ** 2 if taper is None else taper
    dt, length = times[1] - times[0], max(8 * count, 4096)
    omega = 2 * np.pi * fft.rfftfreq(length, dt)
    curves = {"guess": guess, "optimised": optimised}
    powers = {
        name: abs(dt * fft.rfft(taper * np.interp(times, tlist, curve), length)) ** 2
        for name, curve in curves.items()
        if curve is not None
    }
    most, ends = np.max(list(powers.values()), axis=0), [b[1] for b in bands if b[1] < np.inf]
    last = 2 * max(ends) if ends else 1.1 * omega[most >= 1e-8 * most.max()].max()
    shown = omega <= last
    for (name, power), shade in zip(
        powers.items(), ["grey", colour(0)][-len(powers) :], strict=True
    ):
        line(ax, omega[shown], power[shown], color=shade, linewidth=1, label=name)
    for k, (low, high) in enumerate(bands):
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
    label_axes(ax, r"angular frequency $\omega$", "emitted power")


def constraints(record: Record) -> Panel:
    """Return the panel of the constraints over time.

    Their sizes differ, so each gets a row of its own, up to `_MOST_CONSTRAINTS`.
    """
    return Panel(
        partial(_draw_constraints, record), min(len(record.constraints), _MOST_CONSTRAINTS)
    )


def _draw_constraints(record: Record, axes: list[Axes]) -> None:
    """Draw each constraint's value over time, with its bounds dashed and a dot at its worst.

    The constraints are shared out over the `axes`. An ensemble's members are drawn faintly.
    """
    groups, times = np.array_split(range(len(record.constraints)), len(axes)), record.times
    for ax, group in zip(axes, groups, strict=True):
        for k in group:
            one, counted = record.constraints[k], np.isfinite(record.constraints[k].curve)
            for other in (
                c
                for member in subsample(record.members)
                for c in member.constraints
                if c.label == one.label
            ):
                line(ax, times, other.curve, color=colour(k), linewidth=0.6, alpha=0.3)
            line(ax, times, one.curve, color=colour(k))
            when = times[-1] if one.time is None else one.time
            ax.plot(
                when,
                one.value,
                "o",
                color=colour(k),
                label=f"{escaped(one.label)}: {standing(one)}",
            )
            for bound in {one.at_least, one.at_most} - {None}:
                line(
                    ax,
                    times,
                    np.where(counted | (counted.sum() == 1), cast(float, bound), np.nan),
                    **REFERENCE_STYLE,
                )
        label_axes(ax, "time", "value")
        if np.ptp(limits := ax.get_ylim()) < 0.01 * abs(limits[0]):  # The curve lies on its bound.
            ax.set_ylim(*sorted((0, 1.1 * limits[0])))


def filter_functions(record: Record, details: Details) -> list[Panel]:
    """Return a panel for the filter function of each term and each constraint that has one."""
    return [
        panel(
            _draw_filter_function,
            one.label,
            one.extras,
            details.guess_curves.get(guess_key("filter", k)),
        )
        for k, one in record.asking_for("filter_function")
    ]


def _draw_filter_function(
    label: str, shown: dict[str, Array], before: Array | None, ax: Axes
) -> None:
    """Draw a filter function before and after the run, over the spectrum of the noise.

    `shown` holds the "frequencies", the optimised "filter" function and perhaps the noise's
    "spectrum", all of the same shape. `before` is the filter function under the guess, if known.
    `label` is the target's.
    """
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
    label_axes(ax, r"angular frequency $\omega$", "filter function" + f", {escaped(label)}" * named)
