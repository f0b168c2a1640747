"""Plots of what a run has recorded, which need no states.

`panels` lists those that a run has: the targets and the constraints over time, the fields and their
spectra, the parameters, the convergence, and the members of an ensemble. `emission` and
`filter_functions` return the panels of those two kinds of target, which compare with the guess.
Each private function with an argument `ax` or `axes` draws one panel.
"""

from __future__ import annotations

from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft

from ..._utils import Array, QobjEvoLike
from ..._utils.validate import midpoints
from .. import text
from ..details import Details, curves_of, guess_key
from ..record import CurveResult, Record, number
from .canvas import DASHED, WANTED, Panel, colour, escaped, label_axes, line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most rows of axes for fields and for constraints, the most parameter values in a panel, and
# the most members of an ensemble whose curves are drawn.
_MOST_ROWS, _MOST_CONSTRAINTS, _MOST_NUMBERS, _MOST_MEMBERS = 8, 4, 24, 100
_OMEGA = r"angular frequency $\omega$"


def panels(record: Record) -> dict[str, list[Panel]]:
    """Return the panels of a run by their names, in the order of the overview.

    Each list has one panel, or none if the run has nothing of that kind. With no target, the
    constraints take the targets' place, and with no field, the parameters take the fields'.
    """
    peaks = abs(record.controls).max(axis=1)
    # Each field has a row of its own, but two of similar size share one.
    rows = 1 if len(peaks) == 2 and peaks.max() <= 5 * peaks.min() else min(len(peaks), _MOST_ROWS)
    limits = Panel(partial(_constraints, record), min(len(record.constraints), _MOST_CONSTRAINTS))
    parameters = Panel(partial(_parameters, record), square=True)
    return {
        "targets": [Panel(partial(_targets, record)) if record.terms else limits],
        "controls": [Panel(partial(_fields, record), rows) if rows else parameters],
        "spectrum": [Panel(partial(_spectrum, record))] if rows else [],
        "convergence": [Panel(partial(_convergence, record))],
        "members": [Panel(partial(_members, record))] if record.members else [],
        "constraints": [limits] if record.terms and record.constraints else [],
        "parameters": [parameters] if rows and record.args else [],
    }


def _targets(record: Record, ax: Axes) -> None:
    """Draw each target's value over time, with its window and any signal that it tracks.

    A dot at the end marks a final target. An ensemble's members are drawn faintly, under their
    weighted mean.
    """
    terms, times = record.mean_terms(), record.times
    for k, term in enumerate(terms):
        _members_curves(record, term, k, ax)
        name = escaped(term.label) + ", weighted mean" * bool(record.members)
        label = f"{name}: {text.achieved(term, record)}"
        line(ax, times, term.curve, color=colour(k), linewidth=1.5, label=label)
        if term.reference is not None:
            line(ax, times, term.reference, color=colour(k), label=f"{name}: wanted", **WANTED)
        if term.final:
            ax.plot(times[-1], term.curve[-1], "o", color=colour(k))
        if term.window is not None:
            inside = np.flatnonzero(np.diff(np.r_[0, term.window > 0, 0])).reshape(-1, 2)
            for start, stop in inside[:50]:
                ax.axvspan(times[start], times[stop - 1], color=colour(k), alpha=0.1, linewidth=0)
    label_axes(ax, "time", fill(", ".join(dict.fromkeys(term.quantity for term in terms)), 30))


def _constraints(record: Record, *axes: Axes) -> None:
    """Draw each constraint's value over time, with its bounds dashed and a dot at its worst.

    The constraints are shared out over the `axes`. An ensemble's members are drawn faintly.
    """
    groups, times = np.array_split(range(len(record.constraints)), len(axes)), record.times
    for ax, group in zip(axes, groups, strict=True):
        shown = {k: record.constraints[k] for k in group}
        for k, one in shown.items():
            _members_curves(record, one, k, ax)
            line(ax, times, one.curve, color=colour(k))
            when = times[-1] if one.time is None else one.time
            label = f"{escaped(one.label)}: {text.verdict(one)}"
            ax.plot(when, one.value, "o", color=colour(k), label=label)
            counted = np.isfinite(one.curve)
            for label, bound in text.bounds(one).items():
                height = np.where(counted | (counted.sum() == 1), bound, np.nan)
                line(ax, times, height, color=colour(k), label=label, **DASHED)
        names = ("mean " * (one.worst_ket is not None) + one.quantity for one in shown.values())
        label_axes(ax, "time", fill(", ".join(dict.fromkeys(names)), max(30 // len(axes), 11)))
        if np.ptp(limits := ax.get_ylim()) < 0.01 * abs(limits[0]):  # The curve lies on its bound.
            ax.set_ylim(*sorted((0, 1.1 * limits[0])))


def _members_curves(record: Record, result: CurveResult, index: int, ax: Axes) -> None:
    """Draw faintly each member's curve of a term or a constraint, in the colour of this `index`.

    Of too many members, some are picked in steps of the golden ratio, which falls in with no period
    of a scan over parameters.
    """
    members = record.members
    if len(members) > _MOST_MEMBERS:
        members = [members[int(k * 0.618034 % 1 * len(members))] for k in range(_MOST_MEMBERS)]
    for own in (own for member in members for own in member.terms_and_constraints):
        if (type(own), own.label) == (type(result), result.label):
            line(ax, record.times, own.curve, color=colour(index), linewidth=0.6, alpha=0.3)


def _fields(record: Record, *axes: Axes) -> None:
    """Draw the fields as steps, shared out over the `axes`. A lone field also gets its envelope.

    Behind a line, the steps are the upload, and a smooth curve is what arrives at the system.
    """
    names, middles = list(map(escaped, text.field_names(record))), midpoints(record.times)
    for ax, rows in zip(axes, np.array_split(range(len(names)), len(axes)), strict=True):
        for j in rows:
            name, waveform = names[j] if len(rows) > 1 else "", record.waveforms[j]
            edges, held = record.times, record.controls[j]
            if waveform.line:
                label = f"{name} arriving".strip()
                line(ax, middles, held, color=colour(j), linewidth=2.5, alpha=0.5, label=label)
                edges, held, name = waveform.edges, waveform.samples, f"{name} uploaded".strip()
            held = np.append(held, held[-1])
            line(ax, edges, held, drawstyle="steps-post", color=colour(j), linewidth=1, label=name)
        if len(names) == 1 and (crests := _crests(record.controls[0])) is not None:
            height = abs(record.controls[0, crests])
            line(ax, middles[crests], height, color=colour(1), label="envelope", **DASHED)
            line(ax, middles[crests], -height, color=colour(1), **DASHED)
        label_axes(ax, "time", fill(names[rows[0]], 40 // len(axes)) if len(rows) == 1 else "field")
        if len(axes) > 2 and len(rows) == 1:  # Upright, a name would reach into the next row.
            ax.set_ylabel(
                fill(names[rows[0]], 12), rotation=0, ha="right", va="center", size="small"
            )


def _crests(field: Array) -> Array | None:
    """Return the index of the crest of each half-period of `field`, or None if it has no carrier.

    A carrier means at least ten half-periods of similar lengths, whose crests vary smoothly.
    """
    halves = np.split(np.arange(len(field)), np.flatnonzero(np.diff(field > 0)) + 1)
    low, high = np.percentile([len(half) for half in halves], [25, 75])
    if not 10 <= len(halves) <= len(field) / 2 or high > 1.5 * low:
        return None
    crests = np.array([half[abs(field[half]).argmax()] for half in halves])
    heights = abs(field[crests])
    return crests if abs(np.diff(heights)).sum() < 0.5 * heights.sum() else None


def _spectrum(record: Record, ax: Axes) -> None:
    """Draw the power spectrum ``|integral eps(t) exp(-i omega t) dt|**2`` of each field.

    Fields on uneven times are resampled evenly. The axis ends at about twice the frequency below
    which 99.5% of the power lies.
    """
    from scipy.signal import zoom_fft  # It is slow to import.

    times, count = record.times, len(record.times) - 1
    even = midpoints(np.linspace(times[0], times[-1], count + 1))
    fields, dt = record.controls[:, np.searchsorted(times[1:-1], even)], np.ptp(times) / count
    # Cosines, two to a bin of the FFT, do not see the jump from the last value to the first.
    share = (fft.dct(fields) ** 2).sum(axis=0).cumsum()
    bins = min(max(12, np.searchsorted(share, 0.995 * share[-1])), count / 2)
    # Evaluate between the frequencies of a plain FFT too, or the curve would be a polygon.
    omega = np.linspace(0, 2 * np.pi * bins / np.ptp(times), int(max(600, 4 * bins)))
    power = abs(dt * zoom_fft(fields, omega[-1], len(omega), fs=2 * np.pi / dt, endpoint=True)) ** 2
    for j, name in enumerate(text.field_names(record) if len(power) > 1 else [""]):
        line(ax, omega, power[j], color=colour(j), linewidth=1.2, label=escaped(name))
    _log_scale(1e-6 * power.max(), power.max(), ax)
    arriving = "arriving " * any(one.line for one in record.waveforms)
    label_axes(ax, _OMEGA, f"power spectrum of the {arriving}field")


def _log_scale(lowest: float, peak: float, ax: Axes) -> None:
    """Give the y-axis a log scale from `lowest` to a little above the `peak`, unless that is 0."""
    if peak > 0:
        ax.set(yscale="log", ylim=(lowest, 3 * peak))


def _parameters(record: Record, ax: Axes) -> None:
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
    label_axes(ax, "value / larger of guess and optimum", "optimised parameter")


def _convergence(record: Record, ax: Axes) -> None:
    """Draw J and, if there are targets, J1 against the iteration.

    If J1 has an upper bound and comes near it, draw the gaps to that bound on a log axis. A dashed
    line shows the error that the checks have found, if the gap falls below it.
    """
    history, best = record.history, record.upper_bound
    curves, label = np.array([history.J, history.J1]), "figure of merit (higher is better)"
    if best is not None and best - history.J1[-1] <= 0.5 * max(abs(best), best - history.J1[0]):
        gaps = best - curves
        curves = np.maximum(gaps, 1e-16 * max(abs(best), gaps.max()) or 1e-16)
        label = f"gap to the best value, {round(best, 12) if abs(best) > 1e-3 else best:.6g}"
        ax.set_yscale("log")
    elif curves.min() > 0 and curves.max() > 30 * curves.min() and best is None:
        ax.set_yscale("log")
    marker = "." if len(history.J) < 40 else None
    whole = "$J$: with cost" if record.terms else "$J$: minus the cost of the controls"
    ax.plot(curves[0], color=colour(0), marker=marker, label=whole)
    if record.terms:
        ax.plot(curves[1], "--", color=colour(1), marker=marker, label="$J_1$: targets")
    if label.startswith("gap") and record.error_of_J1 > max(curves.min(), 1e-12 * abs(best or 0)):
        ax.axhline(record.error_of_J1, color="black", label="error of $J_1$", **DASHED)
    if len(history.J) > 200:
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xlim(left=0)
    else:
        ax.locator_params("x", integer=True)
    label_axes(ax, "iteration", label)


def _members(record: Record, ax: Axes) -> None:
    """Draw the J1 of each member of an ensemble, and mark the worst and the weighted mean.

    If all are within 10% of a common upper bound, draw their gaps to that bound on a log axis.
    """
    values = np.array([member.J1 for member in record.members])
    best, label = {member.upper_bound for member in record.members}, "$J_1$ (higher is better)"
    shown, worst = np.append(values, record.J1), int(values.argmin())
    ax.ticklabel_format(axis="y", useOffset=False)  # An offset would overprint the legend.
    if len(best) == 1 and (top := best.pop()) and top - values.min() < 0.1 * abs(top):
        shown, label = np.maximum(top - shown, 1e-16 * abs(top)), f"error ${top:.6g} - J_1$"
        ax.set_yscale("log")
    elif np.ptp(values) < (least := 1e-4 * abs(record.J1)):  # Rounding must not fill the panel.
        ax.set_ylim(record.J1 - least, record.J1 + least)
    lowest, mean = (number(one.J1, one.error_of_J1) for one in (record.members[worst], record))
    ax.plot(shown[:-1], "o", color=colour(0), markersize=5 if len(values) < 50 else 2)
    ax.plot(worst, shown[worst], "o", color=colour(1), label=f"worst $J_1$: {lowest}")
    ax.axhline(shown[-1], color="black", label=f"weighted mean: {mean}", **DASHED)
    ax.locator_params("x", integer=True)
    label_axes(ax, "member", label)


def emission(record: Record, details: Details, op: QobjEvoLike | None = None) -> list[Panel]:
    """Return the panel of the spectrum of `op`, or else of the first emission if there is one."""
    terms = record.having("band")
    draw = partial(_emission, record.times, [b for t in terms.values() for b in t.extras["band"]])
    if op is not None:
        return [Panel(partial(draw, None, *curves_of(op, details.trajectory, record)))]
    return [
        Panel(
            partial(
                draw, t.extras["taper"], details.guess_curves.get(guess_key("curve", k)), t.curve
            )
        )
        for k, t in terms.items()
    ][:1]


def _before_and_after(x: Array, curves: Array, ax: Axes) -> None:
    """Draw the last of the `curves` as the optimised one, over any before it as the guess's."""
    if len(curves) > 1:
        line(ax, x, curves[0], color="grey", linewidth=1, label="guess")
    line(ax, x, curves[-1], color=colour(0), linewidth=1.2, label="optimised")


def _emission(
    tlist: Array,
    bands: list[Array],
    taper: Array | None,
    before: Array | None,
    after: Array,
    ax: Axes,
) -> None:
    """Draw the power spectrum of an expectation value before and after, and shade the `bands`.

    `before`, if it is known, and `after` are the value at each time of `tlist` under the guess and
    under the optimised field. They are multiplied by the `taper`, or with None by sin². A band is a
    pair of angular frequencies.
    """
    times = np.linspace(tlist[0], tlist[-1], len(tlist))
    taper = np.sin(np.linspace(0, np.pi, len(times))) ** 2 if taper is None else taper
    dt, length = times[1] - times[0], max(8 * len(times), 4096)
    omega = 2 * np.pi * fft.rfftfreq(length, dt)
    signals = [
        taper * np.interp(times, tlist, curve) for curve in (before, after) if curve is not None
    ]
    powers = abs(dt * fft.rfft(signals, length)) ** 2
    most, ends = powers.max(axis=0), [high for _, high in bands if high < np.inf]
    last = 2 * max(ends) if ends else 1.1 * omega[most >= 1e-8 * most.max()].max()
    shown = omega <= last
    _before_and_after(omega[shown], powers[:, shown], ax)
    for k, (low, high) in enumerate(bands):
        label = None if k else "band of the target"
        ax.axvspan(low, min(high, omega[-1]), color=colour(4), alpha=0.2, linewidth=0, label=label)
    _log_scale(max(np.percentile(most[shown], 5) / 100, 1e-14 * most.max()), most.max(), ax)
    ax.set_xlim(0, min(last, omega[-1]))
    label_axes(ax, _OMEGA, "emitted power")


def filter_functions(record: Record, details: Details) -> list[Panel]:
    """Return a panel for the filter function of each term and each constraint that has one."""
    return [
        Panel(partial(_filter_function, one, details.guess_curves.get(guess_key("filter", k))))
        for k, one in record.having("filter").items()
    ]


def _filter_function(one: CurveResult, before: Array | None, ax: Axes) -> None:
    """Draw a filter function before and after the run, over the spectrum of the noise.

    The `extras` of `one` hold the "frequencies", the optimised "filter" function and perhaps the
    noise's "spectrum", all of the same shape. `before` is the filter function under the guess, if
    that is known.
    """
    omega, after = one.extras["frequencies"], one.extras["filter"]
    curves = np.array([after] if before is None else [before, after])
    _before_and_after(omega, curves, ax)
    if (positive := omega[omega > 0]).size and omega[0] >= 0 and omega[-1] > 300 * positive[0]:
        ax.set_xscale("log")
    _log_scale(max(0.3 * after.min(), 1e-10 * curves.max()), curves.max(), ax)
    if (spectrum := one.extras.get("spectrum")) is not None and spectrum.any():
        behind, floor = ax.twinx(), max(0.3 * spectrum[spectrum > 0].min(), 1e-8 * spectrum.max())
        shade: dict[str, Any] = {"color": colour(4), "alpha": 0.25, "linewidth": 0}
        behind.fill_between(omega, floor, np.maximum(spectrum, floor), **shade)
        behind.set(yscale="log", ylim=(floor, 3 * spectrum.max()), ylabel=r"noise $S(\omega)$")
        ax.fill_between([], [], label="noise (right axis)", **shade)  # For the legend.
        ax.set(zorder=behind.get_zorder() + 1, facecolor="none")
    ax.set_xlim(positive[0] if ax.get_xscale() == "log" else omega[0], omega[-1])
    label_axes(ax, _OMEGA, f"filter function of {escaped(one.label)}\n(lower is less sensitive)")
