"""The types and the checks of the user's arguments, and the arithmetic of the time grid ``tlist``.

Most checks take a value and the `name` by which the user knows it, and return the value in a
standard form. Their errors name the argument, say what it must be, and show what it is.

The functions from `times` on treat the time grid. States are defined at its points, and fields are
constant on the intervals between them. So N points make N - 1 intervals.
"""

import inspect
import math
import numbers
import os
import reprlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qutip import Coefficient, Qobj, QobjEvo

from .matrices import Array

#: Values for the names in functions and strings.
Args: TypeAlias = dict[str, Any]
#: A number, an array over the points or the intervals of tlist, a string, or a function of t.
SignalLike: TypeAlias = ArrayLike | str | Coefficient | Callable[..., complex]
#: A ket or an operator in any form that ``sesolve`` takes for H.
QobjEvoLike: TypeAlias = Qobj | QobjEvo | Sequence[Any] | Callable[..., Qobj]
#: A ket, a density matrix, or a list of kets.
StateLike: TypeAlias = Qobj | Sequence[Qobj]
#: One entry of e_ops: an operator, or a function of the time and the state.
EOp: TypeAlias = Qobj | QobjEvo | Callable[[float, Qobj], Any]
#: One such entry, or a list or a dict of them.
EOpsLike: TypeAlias = EOp | Sequence[EOp] | dict[Any, EOp]
#: ``(low, high)``, in which None leaves a side open.
Range: TypeAlias = tuple[float | None, float | None]
#: A range of angular frequencies, or a list of them.
BandLike: TypeAlias = Range | Sequence[Range]
OptionsLike: TypeAlias = Mapping[str, Any]
PathLike: TypeAlias = str | bytes | os.PathLike[str]

# A warning is attributed to the first caller whose module's name starts with none of these.
_NOT_THE_USER = ("qutip_tdoct.", "qutip.", "contextlib", "functools", "concurrent.")


class AccuracyWarning(UserWarning):
    """A warning that a result may not hold for the real system, although the run has finished.

    Typical causes are time steps that are too long, an oscillator with too few levels, and a grid
    that is too small or too coarse. The message gives the cause, its size and a remedy.
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line, outside this package and QuTiP."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def describe(value: Any) -> str:
    """Return a short description of a value for an error message; for a Qobj, its type and dims."""
    if hasattr(value, "dims") and hasattr(value, "type"):
        return f"a {type(value).__name__} of type '{value.type}' with dims {value.dims}"
    short, kind = reprlib.repr(value), type(value).__name__
    return f"a {kind}" if "\n" in short and not hasattr(value, "shape") else f"{short} ({kind})"


def number(
    value: Any,
    name: str,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    above: float = -np.inf,
    infinite: bool = False,
) -> float:
    """Return `value` as a float, if it is a real number in ``[low, high]`` and exceeds `above`.

    An infinite value is accepted only with `infinite`. NaN and bools never are.
    """
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a real number, but is {describe(value)}.")
    real = float(value)
    if math.isnan(real) or (math.isinf(real) and not infinite):
        raise ValueError(f"{name} must be finite, but is {value}.")
    if not low <= real <= high:
        need = f"in [{low:g}, {high:g}]" if high < np.inf else f"{low:g} or more"
        raise ValueError(f"{name} must be {need}, but is {value}.")
    if real <= above > -np.inf:
        raise ValueError(f"{name} must be greater than {above:g}, but is {value}.")
    return real


def integer(value: Any, name: str, low: int, high: float = np.inf) -> int:
    """Return `value` as an int, if it is a whole number in ``[low, high]``. 3.0 counts as one."""
    real = number(value, name, low, high)
    if not real.is_integer():
        raise ValueError(f"{name} must be an integer, but is {value}.")
    return int(real)


def pair(value: Any, name: str, meaning: str) -> tuple[Any, Any]:
    """Return the two entries of a tuple, list or array. `meaning` names them in the error."""
    if not (
        isinstance(value, tuple | list | np.ndarray) and np.iterable(value) and len(value) == 2
    ):
        raise ValueError(f"{name} must be a pair {meaning}, but is {describe(value)}.")
    return value[0], value[1]


def interval(value: Any, name: str, low: float = -np.inf) -> tuple[float, float]:
    """Return a range ``(start, stop)`` as floats, with ``low <= start <= stop``.

    A start of None becomes `low`, and a stop of None becomes infinity.
    """
    pair(value, name, "(low, high)")
    start, stop = (
        default if end is None else number(end, name, low, infinite=True)
        for end, default in zip(value, (low, np.inf), strict=True)
    )
    if start > stop or start == np.inf or stop == -np.inf:
        raise ValueError(f"{name} must have low <= high, but is ({start}, {stop}).")
    return start, stop


def array(value: Any, name: str) -> Array:
    """Return a copy of an array-like as floats or complex numbers, all finite and none masked."""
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


class NotFinite(ValueError, ArithmeticError):
    """A propagation has overflowed. `extremes.explained` adds any argument that may be to blame."""


def real(values: Array, name: str, remedy: str = "") -> Array:
    """Return the real part of `values`, if the imaginary part is at most 1e-14 of the largest.

    Otherwise raise a ValueError that ends with `remedy`.
    """
    if abs(values.imag).max(initial=0) > 1e-14 * abs(values).max(initial=0):
        worst = values.flat[abs(values.imag).argmax()]
        message = f"{name} must be real, but has the complex value {worst}. {remedy}"
        raise Undefined(message.strip())
    return np.array(values.real, float)


def listed(value: Any) -> list[Any]:
    """Return an argument that may be None, one item or several as a list of its items."""
    return list(value) if is_listed(value) else [] if value is None else [value]


def is_listed(value: object) -> bool:
    """Tell whether `value` is a list, a tuple, or a NumPy array of objects.

    ``Qobj.eigenstates`` returns its kets as such an array.
    """
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim > 0
    return isinstance(value, list | tuple)


def bands(band: Any) -> list[tuple[float, float]]:
    """Return one range of angular frequencies, or several, as a list of pairs ``(low, high)``."""
    several = isinstance(band, list | tuple | np.ndarray) and any(map(np.iterable, band))
    return [interval(pair, "band", 0) for pair in (band if several else [band])]


def name(value: object, what: str) -> None:
    """Check that `value` can be a name in ``args``: a Python identifier other than ``t``."""
    if not (isinstance(value, str) and value.isidentifier()) or value == "t":
        raise ValueError(
            f"{what} must be a name that a function can take, other than t, but is "
            f"{describe(value)}. An expression belongs in H, as in [op, 'u * cos(t)']."
        )


def flag(value: object, name: str) -> bool:
    """Return `value` as a bool, if it equals True or False."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, but is {describe(value)}.")
    return bool(value)


def times(tlist: Any) -> Array:
    """Return `tlist` as a 1D array of at least two finite, strictly increasing times."""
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


def steps(points: Array) -> Array:
    """Return the length of each interval between the times `points`, of shape (N - 1,).

    Lengths that differ only by rounding are made exactly equal.
    """
    dt = np.diff(points)
    if np.ptp(dt) <= 8 * np.spacing(abs(points).max()):
        dt[:] = (points[-1] - points[0]) / len(dt)
    return dt


def midpoints(points: Array) -> Array:
    """Return the middle of each interval between the times `points`, of shape (N - 1,)."""
    return (points[:-1] + points[1:]) / 2


def trapezoid_weights(points: Array) -> Array:
    """Return the weights w of the trapezoid rule for a time average, of shape (N,).

    ``sum(w * f(points))`` approximates the integral of f divided by the duration, so the weights
    add up to 1.
    """
    dt = steps(points)
    return (np.append(dt, 0) + np.append(0, dt)) / (2 * (points[-1] - points[0]))


def cut(points: Array, fractions: Array) -> Array:
    """Return a finer time grid, in which each interval of `points` is cut into several.

    `fractions` has the shape (N - 1, cuts). Each row says where its interval is cut, as increasing
    numbers between 0 and 1.
    """
    inner = points[:-1, None] + np.pad(fractions, ((0, 0), (1, 0))) * np.diff(points)[:, None]
    return np.append(inner, points[-1])


@lru_cache(64)
def scattered(count: int, size: int) -> Array:
    """Return up to `count` sorted indices below `size`, spread by the golden ratio.

    Unlike evenly spaced ones, they cannot all fall on the zeros of a periodic function. Callers
    share the array, and must not change it.
    """
    return np.unique((np.arange(1, count + 1) * 0.618034 % 1 * size).astype(int))


def uniform_step(points: Array, name: str) -> float:
    """Return the step of evenly spaced times, or raise ValueError that `name` needs such."""
    dt = steps(points)
    if np.ptp(dt) > 1e-6 * dt.mean():
        raise ValueError(
            f"{name} needs a uniform tlist, but the steps range from {dt.min():g} to {dt.max():g}."
        )
    return dt.mean()


def band_bins(bands: list[tuple[float, float]], tlist: Array, samples: int, name: str) -> Array:
    """Return a mask of the frequencies of a real FFT that lie inside any of the `bands`.

    The FFT is that of `samples` values with the step of `tlist`, which must be uniform. The mask
    has the shape (samples // 2 + 1,). A band that holds no frequency raises ValueError.
    """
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
