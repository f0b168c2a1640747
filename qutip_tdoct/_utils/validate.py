"""Warnings that point at the user's line, and values in words.

Checks whose errors name the argument, the need and the value found.

The time grid: states live on its points, fields on its intervals.
"""

import inspect
import numbers
import reprlib
import warnings
from typing import Any

import numpy as np

from .arrays import Array

_NOT_THE_USER = ("qutip_tdoct.", "qutip.", "contextlib", "functools", "concurrent.")


class AccuracyWarning(UserWarning):
    """The problem runs, but its grid, times or levels may not mean what was meant."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, pointing at the caller's line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def describe(value: Any) -> str:
    if hasattr(value, "dims") and hasattr(value, "type"):
        return f"a {type(value).__name__} of type '{value.type}' with dims {value.dims}"
    return f"{reprlib.repr(value)} ({type(value).__name__})"


def number(
    value: Any,
    name: str,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    above: float = -np.inf,
    infinite: bool = False,
) -> float:
    """Return a real number in ``[low, high]`` that exceeds `above`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a real number, but is {describe(value)}.")
    real = float(value)
    if np.isnan(real) or (np.isinf(real) and not infinite):
        raise ValueError(f"{name} must be finite, but is {value}.")
    if not low <= real <= high:
        need = f"in [{low:g}, {high:g}]" if high < np.inf else f"{low:g} or more"
        raise ValueError(f"{name} must be {need}, but is {value}.")
    if real <= above > -np.inf:
        raise ValueError(f"{name} must be greater than {above:g}, but is {value}.")
    return real


def integer(value: Any, name: str, low: int, high: float = np.inf) -> int:
    real = number(value, name, low, high)
    if not real.is_integer():
        raise ValueError(f"{name} must be an integer, but is {value}.")
    return int(real)


def pair(value: Any, name: str, meaning: str) -> tuple[Any, Any]:
    if not (
        isinstance(value, tuple | list | np.ndarray) and np.iterable(value) and len(value) == 2
    ):
        raise ValueError(f"{name} must be a pair {meaning}, but is {describe(value)}.")
    return value[0], value[1]


def interval(value: Any, name: str, low: float = -np.inf) -> tuple[float, float]:
    """Return an ordered pair, in which None stands for no limit."""
    pair(value, name, "(low, high)")
    start, stop = (
        default if end is None else number(end, name, low, infinite=True)
        for end, default in zip(value, (low, np.inf), strict=True)
    )
    if start > stop or start == np.inf or stop == -np.inf:
        raise ValueError(f"{name} must have low <= high, but is ({start}, {stop}).")
    return start, stop


def array(value: Any, name: str) -> Array:
    """Return a finite float or complex copy of an array-like."""
    try:
        out = np.array(value)
        if out.dtype.kind not in "biufcO" or value is None:
            raise TypeError(out.dtype)
        out = out.astype(complex if out.dtype.kind in "cO" else float, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers, but is {describe(value)}.") from error
    bad = ~np.isfinite(out) | np.ma.getmask(value)
    if bad.any():
        index = int(bad.argmax())
        found = f"has {out.flat[index]} at index {index}" if out.ndim else f"is {out}"
        raise ValueError(f"{name} must be finite, with no NaN, inf or gap, but {found}.")
    return out


class Undefined(ValueError):
    """A user's function has no usable value at these arguments. A search may step back from it."""


def real(values: Array, name: str, remedy: str = "") -> Array:
    """Return the real part, if the imaginary part is only rounding."""
    if abs(values.imag).max(initial=0) > 1e-14 * abs(values).max(initial=0):
        worst = values.flat[abs(values.imag).argmax()]
        message = f"{name} must be real, but has the complex value {worst}. {remedy}"
        raise Undefined(message.strip())
    return np.array(values.real, float)


def times(tlist: Any) -> Array:
    out = array(tlist, "tlist")
    if out.ndim != 1 or len(out) < 2:
        raise ValueError(
            f"tlist must be a flat list of at least 2 times, but has shape {out.shape}."
        )
    out = real(out, "tlist")
    if (wrong := np.diff(out) <= 0).any():
        n = wrong.argmax()
        raise ValueError(
            f"tlist must be strictly increasing, but tlist[{n}] = {out[n]} is followed by "
            f"{out[n + 1]}. Sort it and remove repeated times, as numpy.unique does."
        )
    return out


def listed(value: Any) -> list[Any]:
    """Return a list as it is, one item as a list of it, and None as an empty one."""
    return list(value) if is_listed(value) else [] if value is None else [value]


def is_listed(value: object) -> bool:
    """Tell a list of objects, also as the NumPy array that ``Qobj.eigenstates`` returns."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim > 0
    return isinstance(value, list | tuple)


def bands(band: Any) -> list[tuple[float, float]]:
    """Return one range of frequencies, or a list of them, as a list."""
    several = isinstance(band, list | tuple | np.ndarray) and any(map(np.iterable, band))
    return [interval(pair, "band", 0) for pair in (band if several else [band])]


def name(value: object, what: str) -> None:
    """Check that a function could take `value` as an argument after t."""
    if not (isinstance(value, str) and value.isidentifier()) or value == "t":
        raise ValueError(
            f"{what} must be a name that a function can take, other than t, but is "
            f"{describe(value)}. An expression belongs in H, as in [op, 'u * cos(t)']."
        )


def flag(value: object, name: str) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, but is {describe(value)}.")
    return bool(value)


def steps(points: Array) -> Array:
    """Return the intervals' lengths, made equal if they differ only by rounding."""
    dt = np.diff(points)
    if np.ptp(dt) <= 8 * np.spacing(abs(points).max()):
        dt[:] = (points[-1] - points[0]) / len(dt)
    return dt


def midpoints(points: Array) -> Array:
    return (points[:-1] + points[1:]) / 2


def trapezoid_weights(points: Array) -> Array:
    """Return the weights of a time average over the points."""
    dt = steps(points)
    return (np.append(dt, 0) + np.append(0, dt)) / (2 * (points[-1] - points[0]))


def cut(points: Array, fractions: Array) -> Array:
    """Return the points, with more at the fractions of each interval: a row of them for each."""
    inner = points[:-1, None] + np.pad(fractions, ((0, 0), (1, 0))) * np.diff(points)[:, None]
    return np.append(inner, points[-1])


def uniform_step(points: Array, name: str) -> float:
    dt = steps(points)
    if np.ptp(dt) > 1e-6 * dt.mean():
        raise ValueError(
            f"{name} needs a uniform tlist, but the steps range from {dt.min():g} to {dt.max():g}."
        )
    return dt.mean()


def band_bins(bands: list[tuple[float, float]], tlist: Array, samples: int, name: str) -> Array:
    """Mark the bins in `bands`, for a real Fourier transform of so many `samples`."""
    dt = uniform_step(tlist, f"The band of {name}")
    omega = 2 * np.pi * np.fft.rfftfreq(samples, dt)
    allowed = np.zeros(len(omega), bool)
    for low, high in bands:
        inside = (omega >= low * (1 - 1e-12)) & (omega <= high * (1 + 1e-12))
        if not inside.any():
            raise ValueError(
                f"The band ({low:g}, {high:g}) of {name} holds none of the frequencies of "
                f"tlist, which lie {2 * np.pi / (samples * dt):.3g} apart and end at "
                f"{omega[-1]:.3g}. Widen the band, or change tlist."
            )
        allowed |= inside
    return allowed
