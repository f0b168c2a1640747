"""The way from a waveform generator to the system: the samples are held, and pass through a line.

A line is linear, with an impulse response h of unit area. With its step response
``S(delay) = integral of h up to that delay``, samples u_k that are held from t_k to t_(k+1) arrive
as

    field(t) = sum_k u_k [S(t - t_k) - S(t - t_(k+1))].

Functions of the user's are turned into piecewise polynomials here, so that results and files can
give the field at any time without them.
"""

import contextlib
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


def convolve(signals: Array, kernel: Array) -> Array:
    """Convolve the last axis with a kernel of odd length, whose middle entry has no delay."""
    count, reach = signals.shape[-1], len(kernel) // 2
    size = fft.next_fast_len(count + len(kernel), True)
    whole = fft.irfft(fft.rfft(signals, size) * fft.rfft(kernel, size), size)
    return whole[..., reach : reach + count]


def piecewise(function: Callable[[Array], Array], breaks: Array) -> PPoly:
    """Return a piecewise polynomial for `function`. Pieces are halved until it fits to rounding."""
    low, high, size, kept = breaks[:-1], breaks[1:], 0.0, list[Array]()
    while len(low):
        values = function((low + np.outer(_NODES, high - low)).ravel()).reshape(len(_NODES), -1)
        powers = np.linalg.solve(np.vander(_NODES), values)
        size = max(size, abs(values).max())
        # The highest power, as a Chebyshev polynomial, tells the size of the next ones.
        is_rough = abs(powers[0]) / 2 ** (2 * _DEGREE - 1) > _TOLERANCE * size
        is_rough &= len(kept) < 39 and is_rough.sum() < _MOST_PIECES
        is_rough &= high - low > 1e-12 * abs(high)
        scales = (high - low)[~is_rough] ** np.arange(_DEGREE, -1, -1.0)[:, None]
        kept.append(np.vstack([low[~is_rough], powers[:, ~is_rough] / scales]))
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
        """Return the step response S at `delays` in units of the duration."""
        return self.step(np.clip(delays, *self.step.x[[0, -1]]))

    def kernel(self, count: int, offset: float | None = None) -> Array:
        """Return the kernel for `convolve` that takes `count` equal samples to what arrives.

        That is the mean during each sample, or with an `offset` in [0, 1) the value at that
        fraction of each sample.
        """
        reach = int(min(count - 1, abs(self.step.x).max() * count + 2))
        delays = np.arange(-reach - 1, reach + 2) / count
        if offset is not None:
            return np.diff(self(delays[:-1] + offset / count))
        inside = np.clip(delays, *self.step.x[[0, -1]])
        ramp = self.step.antiderivative()(inside) + self.step(inside) * (delays - inside)
        return np.diff(ramp, 2) * count

    def respond(self, edges: Array, samples: Array, times: Array) -> Array:
        """Return what arrives at the `times` of the `samples` that are held between the `edges`.

        Many times that lie equally far into their samples, as those of a time grid do, share one
        FFT. Each other time takes the sum over the samples that the line still remembers.
        """
        earliest, latest = self.step.x[[0, -1]] * self.duration
        first = np.maximum(edges.searchsorted(times - latest) - 1, 0)
        width = int((edges.searchsorted(times - earliest) + 1 - first).max(initial=1))
        count, out = len(samples), np.full(len(times), np.nan)

        index, offsets = np.divmod((times - edges[0]) / self.duration * count, 1)
        is_even = np.ptp(np.diff(edges)) < 1e-9 * self.duration / count
        groups = np.where(is_even & (index >= 0) & (index < count), offsets.round(9), np.nan)
        distinct, sizes = np.unique(groups[~np.isnan(groups)], return_counts=True)
        for own in (groups == one for one in distinct[sizes * width > 10 * count + 10**4]):
            out[own] = convolve(samples, self.kernel(count, offsets[own][0]))[np.int_(index[own])]

        rest = np.flatnonzero(np.isnan(out))
        for part in np.array_split(rest, 1 + len(rest) * width // 2**20):
            felt = np.minimum(first[part, None] + np.arange(width + 1), count)
            shares = -np.diff(self((times[part, None] - edges[felt]) / self.duration))
            out[part] = (samples.take(felt[:, :-1], mode="clip") * shares).sum(axis=1)
        return out


def read_line(response: Any, name: str, tlist: Array) -> Line:
    """Return the line of an impulse response: a function of the delay, or ``(delays, values)``."""
    validate.uniform_step(tlist, "A response")
    duration = float(np.ptp(tlist))
    if callable(response):
        h, beyond = _sampled(response, name, duration, len(tlist))
    else:
        delays, values = measured_response(response, name)
        slopes, beyond = np.diff(values) / np.diff(delays) * duration, 0.0
        h = PPoly(np.array([slopes, values[:-1]]), delays / duration)
    step = h.antiderivative()
    areas = np.diff(step(h.x))
    area, felt = areas.sum() + beyond, areas[(h.x[1:] > -1) & (h.x[:-1] < 1)]
    if not (abs(area) > 1e-9 * abs(areas).sum() and felt.any()):
        raise ValueError(
            f"{name} must have an area to be scaled by, some of it within the run's duration "
            f"{duration:g}, but has {area * duration:g}, and {felt.sum() * duration:g} there. "
            "Check its unit of time."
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
        out = np.broadcast_to(values(duration * delays), delays.shape).real
        return np.where(np.isnan(out), 0.0, out)

    after, tail = piecewise(h, near), _tail(h)
    if not np.isfinite(tail):
        raise ValueError(f"{response.name} must die away at long delays, but has no finite area.")
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # It may be undefined there.
        earlier, head = piecewise(before, -near[::-1]), _tail(lambda delays: before(-delays))
        if np.isfinite(head + earlier.c.sum()):
            after.extend(earlier.c, earlier.x[:-1])
            tail += head
    return after, tail


def _tail(h: Callable[[Array], Array]) -> float:
    """Return the area of h beyond the delay 1, or inf if that does not converge.

    It adds the areas between delays that double, until they vanish. An h that goes on oscillating,
    as a sinc does, needs ever more pieces of about equal width. The sum then ends with the mean of
    the last partial areas, which lie on both sides of the limit.
    """
    areas = []
    with contextlib.suppress(Undefined):  # It has died away there, or else the last area shows.
        for start in 2.0 ** np.arange(40):
            piece = piecewise(h, start * np.linspace(1, 2, 17))
            widths = np.diff(piece.x)
            oscillates = len(widths) > _MOST_PIECES / 8 and 4 * np.median(widths) > widths.mean()
            mean = piece.antiderivative(2)(2 * start) / start
            areas.append(float(mean if oscillates else piece.integrate(start, 2 * start)))
            if oscillates or (start > 4 and abs(areas[-1]) <= 1e-14 * max(map(abs, areas))):
                break
    is_growing = len(areas) > 3 and abs(areas[-1]) > 0.9 * max(map(abs, areas[:-1])) > 0
    return np.inf if is_growing else sum(areas)


@dataclass(frozen=True, eq=False)
class Waveform:
    """One field as plain data: what the generator plays, and how the system sees that."""

    edges: Array  # (samples + 1,): the times between which the samples are held.
    samples: Array
    line: Line | None = None
    curve: PPoly | None = None  # Without a line: a smooth field, over the run scaled to [0, 1].

    def __call__(self, times: Array) -> Array:
        """Return the field that the system sees. Outside the run the generator rests at 0."""
        if self.line:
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
            values = convolve(values, self.line.kernel(len(values)))
        means = np.diff(np.interp(times, edges, np.append(0, (values * np.diff(edges)).cumsum())))
        # A step within one sample gets that exactly.
        inner = times[:-1] + np.outer([1e-9, 1 - 1e-9], np.diff(times))
        first, last = edges[1:-1].searchsorted(inner)
        return np.where(first == last, values[first], means / np.diff(times))
