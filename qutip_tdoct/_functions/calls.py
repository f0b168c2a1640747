"""Calls of users' functions, with errors that say where they failed."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from .._base import Args, Array, describe
from .._core.drive import Undefined
from .unknown import Unknown


class Values(NamedTuple):
    """The names' values on some intervals."""

    fields: dict[str, Array]
    constants: Args

    def at(self, n: Any) -> Args:
        """Return the `args` of one interval, or with arrays over those that `n` picks."""
        picked = {name: field[n] for name, field in self.fields.items()}
        every = {**self.constants, **picked}  # Copied, since a function may write to them.
        return {
            name: x.copy() if isinstance(x, np.ndarray) else float(x) for name, x in every.items()
        }

    def part(self, n: Array | slice) -> "Values":
        return Values({name: field[n] for name, field in self.fields.items()}, self.constants)

    def only(self, names: Collection[str]) -> "Values":
        fields, constants = ({k: x for k, x in own.items() if k in names} for own in self)
        return Values(fields, constants)


def where(t: float, names: Args | None) -> str:
    return ", ".join([f"t = {t:g}", *(f"{k} = {x}" for k, x in (names or {}).items())])


def call(function: Callable[..., Any], name: str, t: float, names: Args | None = None) -> Any:
    """Return ``function(t, **names)``."""
    try:
        return function(t, **names) if names else function(t)
    except Exception as error:
        missing = isinstance(error, NameError | KeyError) or "argument" in str(error)
        raise ValueError(
            f"{name} raised {type(error).__name__} at {where(t, names)}: "
            f"{str(error).rstrip('.')}.{' Pass its parameters in args.' * missing}"
        ) from error


def qobj_at(function: Callable[..., Any], name: str, t: float, names: Args | None = None) -> Qobj:
    if not isinstance(value := call(function, name, t, names), Qobj):
        raise TypeError(
            f"{name} must return a Qobj, but gave {describe(value)} at {where(t, names)}."
        )
    return value


def each_time(
    function: Callable[..., Any],
    name: str,
    times: Array,
    values: Values | None = None,
    shape: tuple[int, ...] = (),
) -> Array:
    """Return a number, or an array of `shape`, for each time: one call for each, as QuTiP does."""
    pairs = enumerate(times.tolist())
    return np.array([_numbers(function, name, t, values and values.at(n), shape) for n, t in pairs])


def finite(out: Array, name: str, times: Array, values: Values) -> Array:
    """Return an array with a row for each time, or raise `Undefined` at its first NaN or inf."""
    if np.isfinite(out.sum()):
        return out
    first = np.unravel_index((~np.isfinite(out)).argmax(), out.shape)
    raise Undefined(
        f"{name} must be finite, with no NaN or inf, but is {np.real_if_close(out[first])} at "
        f"{where(times[first[0]], values.at(first[0]))}. Give a guess and bounds within which it "
        "is defined."
    )


def on_points(f: Callable[..., ArrayLike], name: str, coordinates: Sequence[Array]) -> ArrayLike:
    """Return a function of position on arrays of coordinates, or else point by point."""
    pointwise = np.vectorize(f, otypes=[complex])
    try:
        out = f(*coordinates)
    except (TypeError, ValueError):  # Perhaps it takes only scalars.
        try:
            return pointwise(*coordinates)
        except TypeError as error:
            raise TypeError(
                f"{name} needs a function of {len(coordinates)} coordinate(s), but "
                f"calling it raised: {error}"
            ) from error
    # numpy.vectorize rounds all values to integers if the first is one.
    inner = getattr(f, "func", f)
    return pointwise(*coordinates) if isinstance(inner, np.vectorize) and not inner.otypes else out


def _numbers(
    function: Callable[..., Any], name: str, t: float, names: Args | None, shape: tuple[int, ...]
) -> Any:
    value = call(function, name, t, names)
    try:
        if shape and np.shape(value) == shape:
            return 1.0 * np.asarray(value)
        number = complex(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError) as error:
        if isinstance(value, Unknown):
            raise ValueError(f"{name}: {error}.") from error
        raise TypeError(
            f"{name} must give one number for each {'point' if shape else 'time'}, but gave "
            f"{describe(value)} at {where(t, names)}."
        ) from error
    return np.full(shape, number) if shape else number
