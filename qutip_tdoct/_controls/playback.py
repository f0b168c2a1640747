"""The way from a waveform generator to the system: the samples are held, and pass through a line.

A line is linear, with an impulse response h of unit area. With its step response
``S(delay) = integral of h up to that delay``, samples u_k that are held from t_k to t_(k+1) arrive
as

    field(t) = sum_k u_k [S(t - t_k) - S(t - t_(k+1))].

Functions of the user's are turned into piecewise polynomials here, so that results and files can
give the field at any time without them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft
from scipy.interpolate import PPoly

from .._utils import Array, describe, validate
from .._utils.functions import UserFunction, Values, collecting, comparing_all
from .._utils.validate import Undefined, midpoints

_DEGREE, _TOLERANCE, _MOST_PIECES = 7, 1e-11, 2**15  # Of piecewise polynomials.
# Chebyshev points in a piece, just inside its ends, at which a function may jump.
_NODES = 0.5 - 0.5 * (1 - 1e-11) * np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_DOUBLINGS = (
    40  # Of the delay, beyond the duration of the run, in the search for a response's tail.
)


def convolve(signals: Array, kernel: Array) -> Array:
    """Convolve the last axis with a kernel of odd length, whose middle entry has no delay."""
    count, reach = signals.shape[-1], len(kernel) // 2
    size = fft.next_fast_len(count + len(kernel), True)
    whole = fft.irfft(fft.rfft(signals, size) * fft.rfft(kernel, size), size)
    return whole[..., reach : reach + count]


def piecewise(function: Callable[[Array], Array], breaks: Array) -> PPoly:
    """Return a piecewise polynomial for `function`. Pieces are halved until it fits to rounding."""
    low, high, size, kept = breaks[:-1], breaks[1:], 0.0, []
    to_powers = np.linalg.inv(np.vander(_NODES))
    for is_last in np.arange(40) == 39:
        values = function((low + np.outer(_NODES, high - low)).ravel()).reshape(len(_NODES), -1)
        powers, size = to_powers @ values, max(size, abs(values).max())
        # The highest power, as a Chebyshev polynomial, tells the size of the next ones.
        is_rough = abs(powers[0]) / 2 ** (2 * _DEGREE - 1) > _TOLERANCE * size
        is_rough &= not is_last and is_rough.sum() < _MOST_PIECES
        is_rough &= high - low > 1e-12 * abs(high)
        scales = (high - low)[~is_rough] ** np.arange(_DEGREE, -1, -1.0)[:, None]
        kept.append(np.vstack([low[~is_rough], powers[:, ~is_rough] / scales]))
        if not is_rough.any():
            break
        middle = (low + high)[is_rough] / 2
        low, high = np.append(low[is_rough], middle), np.append(middle, high[is_rough])
    pieces = np.hstack(kept)
    pieces = pieces[:, pieces[0].argsort()]
    return PPoly(pieces[1:], np.append(pieces[0], breaks[-1]))


@dataclass(frozen=True, eq=False)
class Line:
    """A line, by its step response at the delays that a run can feel."""

    step: PPoly  # Of the delay in units of `duration`.
    duration: float

    def __call__(self, delays: Array) -> Array:
        """Return the step response S."""
        return self.step(np.clip(delays / self.duration, *self.step.x[[0, -1]]))

    def kernel(self, dt: float, count: int, at_midpoints: bool = False) -> Array:
        """Return the kernel for `convolve` that takes `count` held samples to what arrives.

        That is the mean over each interval of length `dt`, or its value `at_midpoints`.
        """
        reach = int(min(count - 1, abs(self.step.x).max() * self.duration / dt + 2))
        if at_midpoints:
            return np.diff(self(dt * (np.arange(-reach, reach + 2) - 0.5)))
        delays = dt / self.duration * np.arange(-reach - 1, reach + 2)
        inside = np.clip(delays, *self.step.x[[0, -1]])
        ramp = self.step.antiderivative()(inside) + self.step(inside) * (delays - inside)
        return np.diff(ramp, 2) * self.duration / dt

    def respond(self, edges: Array, samples: Array, times: Array) -> Array:
        """Return what arrives at the `times` of the `samples` that are held between the `edges`."""
        earliest, latest = self.step.x[[0, -1]] * self.duration
        first = np.maximum(edges.searchsorted(times - latest) - 1, 0)
        width = int((edges.searchsorted(times - earliest) + 1 - first).max(initial=1))
        out, padded = np.empty(len(times)), np.append(samples, 0)
        for part in np.array_split(np.arange(len(times)), 1 + len(times) * width // 2**20):
            felt = np.minimum(first[part, None] + np.arange(width + 1), len(samples))
            out[part] = -(
                padded[felt[:, :-1]] * np.diff(self(times[part, None] - edges[felt]))
            ).sum(1)
        return out


def read_line(response: Any, name: str, tlist: Array) -> Line:
    """Return the line of an impulse response: a function of the delay, or ``(delays, values)``."""
    duration = float(np.ptp(tlist))
    if callable(response):
        h, beyond = _sampled(response, name, duration, len(tlist))
    else:
        delays, values = measured_response(response, name)
        delays, beyond = delays / duration, 0.0
        h = PPoly(np.array([np.diff(values) / np.diff(delays), values[:-1]]), delays)
    step = h.antiderivative()
    areas = np.diff(step(h.x))
    if not abs(area := areas.sum() + beyond) > 1e-9 * abs(areas).sum() or not areas.any():
        raise ValueError(
            f"{name} must have an area to be scaled by, some of it within the run's duration "
            f"{duration:g}, but has {area * duration:g}. Check its unit of time."
        )
    first, last = np.flatnonzero(abs(areas) > 1e-17 * abs(areas).max())[[0, -1]]
    return Line(PPoly(step.c[:, first : last + 1] / area, h.x[first : last + 2]), duration)


def measured_response(response: Any, name: str) -> tuple[Array, Array]:
    """Check a response that is given as ``(delays, values)``. It is linear between the delays."""
    if not isinstance(response, tuple | list | np.ndarray) or len(response) != 2:
        raise TypeError(
            f"{name} must be a function of the delay or a pair (delays, values), but is "
            f"{describe(response)}."
        )
    delays, values = (validate.real(validate.array(one, name), name) for one in response)
    if delays.ndim != 1 or delays.shape != values.shape or len(delays) < 2:
        raise ValueError(
            f"{name} must have two or more delays, and a value for each, but has the shapes "
            f"{delays.shape} and {values.shape}."
        )
    if (falls := np.diff(delays) <= 0).any():
        raise ValueError(
            f"{name} must have increasing delays, but {delays[1:][falls][0]:g} follows "
            f"{delays[:-1][falls][0]:g}."
        )
    return delays, values


def _sampled(
    given: Callable[..., Any], name: str, duration: float, points: int
) -> tuple[PPoly, float]:
    """Return a response at delays from -1 to 1 durations, and its area at all others.

    One that does not die away at negative delays, as ``exp(-delay)`` does not, is taken as causal.
    """
    with collecting([]):  # It is never called again, so a Problem need not keep it.
        response = UserFunction(given, name)
    near = np.union1d(np.linspace(0, 1, max(points // 4, 256)), np.append(0, 0.8 ** np.arange(120)))
    with comparing_all():  # There may be millions of delays, so single calls get a selection.
        response.over_time(duration * near[1 :: 1 + len(near) // 300], Values({}, {}))

    def h(delays: Array) -> Array:
        return validate.real(response.over_time(duration * delays, Values({}, {})), response.name)

    def before(delays: Array) -> Array:
        """Return h at negative delays. A NaN there, as of ``inf * 0``, counts as 0."""
        values = np.vectorize(response, otypes=[float]) if not response.takes_arrays else response
        with np.errstate(all="ignore"):
            out = np.broadcast_to(values(duration * delays), delays.shape).real
        return np.where(np.isnan(out), 0.0, out)

    after, tail = piecewise(h, near), _tail(h, 1)
    if not np.isfinite(tail):
        raise ValueError(f"{response.name} must die away at long delays, but has no finite area.")
    try:
        with np.errstate(all="ignore"):
            earlier, head = piecewise(before, -near[::-1]), _tail(before, -1)
    except Exception:  # It need not be defined there.
        return after, tail
    if not np.isfinite(head + earlier.c.sum()):
        return after, tail
    return PPoly(np.hstack([earlier.c, after.c]), np.append(earlier.x, after.x[1:])), head + tail


def _tail(h: Callable[[Array], Array], sign: int) -> float:
    """Return the area of h beyond the delay `sign`, or inf if that does not converge."""
    areas = []
    for k in range(_DOUBLINGS):
        try:
            piece = piecewise(h, np.sort(sign * 2.0**k * np.linspace(1, 2, 17)))
        except Undefined:  # It has died away, or else the last area shows.
            break
        areas.append(float(piece.integrate(*piece.x[[0, -1]])))
        if len(piece.x) > _MOST_PIECES / 8 or (
            k > 2 and abs(areas[-1]) <= 1e-14 * max(map(abs, areas))
        ):
            break
    is_growing = len(areas) > 3 and abs(areas[-1]) > 0.9 * max(map(abs, areas[:-1])) > 0
    return np.inf if is_growing else sum(areas)


@dataclass(frozen=True, eq=False)
class Waveform:
    """One field as plain data: what the generator plays, and how the system sees that."""

    edges: Array  # (samples + 1,): the times between which the samples are held.
    samples: Array
    line: Line | None = None
    curve: PPoly | None = None  # A smooth field, over the run scaled to [0, 1].

    def __call__(self, times: Array) -> Array:
        """Return the field that the system sees. Outside the run the generator rests at 0."""
        if self.line and self.curve is None:
            return self.line.respond(self.edges, self.samples, times)
        phase = (times - self.edges[0]) / np.ptp(self.edges)
        held = self.samples[self.edges[1:-1].searchsorted(times, "right")]
        values = held if self.curve is None else self.curve(np.clip(phase, 0, 1))
        return np.where(abs(phase - 0.5) < 0.5 + 1e-12, values, 0.0)

    def on_steps(self, times: Array) -> Array:
        """Return one value for each step of other `times`, as a run on those would have it.

        That is a smooth field's value at the midpoint, and otherwise the mean over the step.
        """
        if self.curve is not None:
            return self(midpoints(times))
        edges, values = self.edges, self.samples
        if self.line:
            values = values.repeat(1 + 8 * len(times) // len(values))
            edges = np.linspace(edges[0], edges[-1], len(values) + 1)
            values = convolve(values, self.line.kernel(edges[1] - edges[0], len(values)))
        means = np.diff(np.interp(times, edges, np.append(0, (values * np.diff(edges)).cumsum())))
        # A step within one sample gets that exactly.
        inner = times[:-1] + np.outer([1e-9, 1 - 1e-9], np.diff(times))
        first, last = edges[1:-1].searchsorted(inner)
        return np.where(first == last, values[first], means / np.diff(times))
