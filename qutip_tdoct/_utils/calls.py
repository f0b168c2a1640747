"""A stand-in for an optimised name, which shows whether a function uses that name.

Calls of users' functions, with errors that say where they failed.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj

from . import Args, Array, describe


class Unknown:
    """Stands in `args` for a name that is optimised, and raises when it is used.

    It also notes that, since the function may catch the exception.
    """

    def __init__(self, name: str) -> None:
        self.name, self.was_used = name, False

    @property
    def _content(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<{self.name!r}, which is optimised>"

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        self.was_used = True
        raise ValueError(
            f"the name {self.name!r} is optimised, so it reaches H, c_ops, targets and e_ops, but "
            "no guess, bound, shape, window or taper. Give that a value under another name"
        )


_OPERATORS = "add sub mul truediv floordiv mod pow matmul"
_OTHERS = "neg pos abs lt le gt ge eq ne bool float complex int index len iter getitem round array"
for _method in [
    *_OTHERS.split(),
    "array_ufunc",
    *(r + op for op in _OPERATORS.split() for r in ("", "r")),
]:
    setattr(Unknown, f"__{_method}__", Unknown.refuse)


def used(
    function: Callable[..., Any], times: Array, args: Args, names: Collection[str]
) -> set[str]:
    """Return the names that ``function(t, **args)`` touches at any of the times."""

    def fails(values: Args) -> bool:
        try:
            returned = any(isinstance(function(t, **values), Unknown) for t in times.tolist())
        except Exception:  # To take a name for used is never wrong, only slower.
            return True
        return returned or any(isinstance(x, Unknown) and x.was_used for x in values.values())

    known = {name: args[name] for name in names}
    with np.errstate(all="ignore"):
        if not names or not fails({name: Unknown(name) for name in names}):
            return set()
        return {name for name in names if fails({**known, name: Unknown(name)})} or set(names)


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


class Undefined(ValueError):
    """A user's function gave NaN or inf. A line search may step back from that."""
