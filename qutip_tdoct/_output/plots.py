"""Plots. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._base.arrays import Array
from .._base.times import midpoints
from .details import Details
from .record import Record
from .views import Density, Occupations

# Okabe and Ito's colours, which readers with any kind of colour vision tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_WANTED: dict[str, Any] = {"color": "black", "linestyle": (0, (3, 3)), "linewidth": 1}
_MOST_POINTS = 4000

Panel = Callable[[Any], None]


def single(draw: Callable[[Any, Any], None], data: Any, axes: Any, fig: Any) -> tuple[Any, Any]:
    fig, axes = _draw([partial(draw, data)], axes, fig)
    return fig, axes[0]


def summary(record: Record, details: Details, axes: Any, fig: Any) -> tuple[Any, Any]:
    panels: list[Panel] = [partial(d, record) for d in (targets, controls, spectrum, convergence)]
    if axes is None or np.size(axes) > len(panels):
        view = details.density
        if record.follows_ket and details.occupations is not None:
            panels.append(partial(occupations, details.occupations))
        if view is not None:
            panels.append(_density_panels(view)[-1])
        if axes is not None:
            panels = panels[: np.size(axes)]
    return _draw(panels, axes, fig)


def densities(view: Density, axes: Any, fig: Any) -> tuple[Any, Any]:
    panels = _density_panels(view)
    if axes is not None and np.size(axes) == 1:
        panels = panels[-1:]
    fig, axes = _draw(panels, axes, fig)
    return fig, axes[0] if len(panels) == 1 else axes


def targets(record: Record, ax: Any) -> None:
    for k, term in enumerate(record.terms):
        label = f"{term.label} (adds {term.value:.4g})"
        _line(ax, record.times, term.curve, color=_colour(k), label=label)
        if term.final:
            ax.plot(record.times[-1], term.curve[-1], "o", color=_colour(k))
        if term.window is not None:
            inside = np.flatnonzero(np.diff(np.r_[0, term.window > 0, 0])).reshape(-1, 2)
            for start, stop in inside[:50]:
                span = record.times[start], record.times[stop - 1]
                ax.axvspan(*span, color=_colour(k), alpha=0.08, linewidth=0)
    tracked = [term.reference for term in record.terms if term.reference is not None]
    for k, reference in enumerate(tracked):
        _line(ax, record.times, reference, label=None if k else "wanted", **_WANTED)
    _finish(ax, "time", "expectation value")


def controls(record: Record, ax: Any) -> None:
    times, several = record.times, len(record.controls) > 1
    for j, field in enumerate(record.controls):
        label = f"control {j}" if several else "field"
        style = {"color": _colour(j), "linewidth": 1, "label": label}
        _line(ax, times, np.append(field, field[-1]), drawstyle="steps-post", **style)
        if (peaks := _peaks(field)) is not None:
            name = None if several else "envelope"
            colour = _colour(j) if several else _colour(1)
            at, height = midpoints(times)[peaks], abs(field[peaks])
            _line(ax, at, height, color=colour, linestyle="--", linewidth=1.2, label=name)
            _line(ax, at, -height, color=colour, linestyle="--", linewidth=1.2)
    _finish(ax, "time", r"field $\epsilon(t)$")


def spectrum(record: Record, ax: Any) -> None:
    times, count = record.times, len(record.times) - 1
    even = midpoints(np.linspace(times[0], times[-1], count + 1))
    fields = record.controls[:, np.searchsorted(times[1:-1], even)]
    dt = (times[-1] - times[0]) / count
    omega, power = 2 * np.pi * fft.rfftfreq(count, dt), abs(fft.rfft(fields) * dt) ** 2
    share = power.sum(axis=0).cumsum()
    stop = max(12, 2 * np.searchsorted(share, 0.995 * share[-1]))
    for j, row in enumerate(power):
        label = f"control {j}" if len(power) > 1 else None
        _line(ax, omega[:stop], row[:stop], color=_colour(j), label=label)
    if power.any():
        ax.set_yscale("log")
        ax.set_ylim(1e-7 * power.max(), 3 * power.max())
    _finish(ax, r"angular frequency $\omega$", r"power $|\epsilon(\omega)|^2$")


class Emission(NamedTuple):
    times: Array
    guess: Array | None
    optimised: Array
    taper: Array | None
    bands: list[tuple[float, ...]]  # Low, high and weight.


def emission(view: Emission, ax: Any) -> None:
    times = np.linspace(view.times[0], view.times[-1], len(view.times))
    taper = np.sin(np.linspace(0, np.pi, len(times))) ** 2 if view.taper is None else view.taper
    omega = 2 * np.pi * fft.rfftfreq(4 * len(times), times[1] - times[0])
    for curve, label, colour in (
        (view.guess, "guess", "grey"),
        (view.optimised, "optimised", _colour(0)),
    ):
        if curve is not None:
            signal = taper * np.interp(times, view.times, curve)
            power = abs(fft.rfft(signal, 4 * len(times)) * (times[1] - times[0])) ** 2
            _line(ax, omega, power, color=colour, linewidth=1, label=label)
    ax.set_yscale("log")
    _finish(ax, r"angular frequency $\omega$", "emitted power")


def convergence(record: Record, ax: Any) -> None:
    history = record.history
    marker = "." if len(history.J) < 40 else None
    ax.plot(history.J, color=_colour(0), marker=marker, label="$J = J_1 + J_2$")
    ax.plot(history.J1, color=_colour(1), marker=marker, linestyle="--", label="$J_1$")
    if len(history.J) > 200:
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xlim(left=0)
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)
    _finish(ax, "iteration", "functional")


def occupations(view: Occupations, ax: Any) -> None:
    for k, level in enumerate(view.levels):
        ax.plot(view.times, view.achieved[:, k], color=_colour(k), label=f"level {level}")
    wanted = [curve for curve in view.wanted.T if (curve > 1e-6).any()]
    for k, curve in enumerate(wanted):
        ax.plot(view.times, curve, label=None if k else "target", **_WANTED)
    if abs(view.norm - 1).max() > 1e-4:
        ax.plot(view.times, view.norm, color="grey", linestyle=":", label="norm")
    _finish(ax, "time", "occupation")


def _density_panels(view: Density) -> list[Panel]:
    panels: list[Panel] = [partial(_marginal, view, axis) for axis in range(len(view.axes))]
    return [*panels, partial(_plane, view)] if len(view.axes) > 1 else panels


def _marginal(view: Density, axis: int, ax: Any) -> None:
    x, values = _along(view, axis)
    name = "xyz"[axis]
    _image(ax, view.times, x, values.T, "density")
    ax.plot(view.times, _mean(view, axis), color=_colour(0), label=rf"$\langle {name} \rangle$")
    if not np.isnan(view.path[:, axis]).all():
        ax.plot(view.times, view.path[:, axis], label="path", **_WANTED)
    ax.set_ylim(_occupied(view, axis))
    _finish(ax, "time", f"position ${name}$")


def _plane(view: Density, ax: Any) -> None:
    _image(ax, _along(view, 0)[0], _along(view, 1)[0], view.plane.T, "mean density")
    ax.plot(_mean(view, 0), _mean(view, 1), color=_colour(0), label=r"$\langle r \rangle$")
    if not np.isnan(view.path[:, :2]).any():
        ax.plot(*view.path[:, :2].T, label="path", **_WANTED)
    ax.set(xlim=_occupied(view, 0), ylim=_occupied(view, 1))
    _finish(ax, "position $x$", "position $y$")


def _along(view: Density, axis: int) -> tuple[Array, Array]:
    start, stop, points = view.axes[axis]
    first = int(view.axes[:axis, 2].sum())
    x = np.linspace(start, stop, int(points), endpoint=False)
    return x, view.marginals[:, first : first + int(points)].astype(float)


def _mean(view: Density, axis: int) -> Array:
    x, values = _along(view, axis)
    return values @ x / np.maximum(values.sum(axis=1), 1e-300)


def _occupied(view: Density, axis: int) -> tuple[float, float]:
    """Return the stretch of an axis on which there is anything to see."""
    x, values = _along(view, axis)
    seen = np.r_[x[values.max(axis=0) >= 0.01 * values.max()], view.path[:, axis]]
    return np.nanmin(seen) - (x[1] - x[0]) / 2, np.nanmax(seen) + (x[1] - x[0]) / 2


def _image(ax: Any, x: Array, y: Array, values: Array, label: str) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    # Light throughout, so that the dark curves stay visible on it.
    colours = LinearSegmentedColormap.from_list("density", ["white", "#F5D58C", "#E07B22"])
    mesh = ax.pcolormesh(x, y, values, cmap=colours, vmin=0, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)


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


def _line(ax: Any, x: Array, y: Array, **style: Any) -> None:
    """Draw a curve. A long one is thinned to the extremes of short stretches."""
    if len(x) > _MOST_POINTS:
        width = -(-2 * len(x) // _MOST_POINTS)
        rows = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
        starts = width * np.arange(len(rows))
        kept = np.unique(np.r_[0, starts + rows.argmin(1), starts + rows.argmax(1), len(x) - 1])
        x, y = x[kept], y[kept]
        style.pop("drawstyle", None)
    ax.plot(x, y, **style)


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _finish(ax: Any, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if labels := ax.get_legend_handles_labels()[1]:
        # Above the axes, where it hides nothing.
        columns = int(np.clip(48 // (5 + max(map(len, labels))), 1, 4))
        style = {"fontsize": "small", "frameon": False, "columnspacing": 1, "borderpad": 0}
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **style)


def _draw(panels: list[Panel], axes: Any, fig: Any) -> tuple[Any, Any]:
    count = len(panels)
    if axes is None:
        columns = 1 if count == 1 else 3 if count == 3 else 2
        rows = -(-count // columns)
        if fig is None:
            from matplotlib import pyplot

            size = (6, 3.6) if count == 1 else ((10, 13)[columns - 2], 0.4 + 3 * rows)
            fig = pyplot.figure(figsize=size, layout="constrained")
        cells = fig.add_gridspec(rows, columns)
        # The last panel takes what is left of its row.
        axes = [fig.add_subplot(cells[k : k + 1 if k < count - 1 else None]) for k in range(count)]
    axes = np.ravel(axes)
    if len(axes) < count or not hasattr(axes[0], "plot"):
        raise ValueError(f"axes must hold {count} Matplotlib axes, but is {list(axes)}.")
    for panel, ax in zip(panels, axes, strict=False):
        panel(ax)
    return axes[0].figure, axes
