"""Users' functions of names in `args` that are being optimised."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._base import checks
from .._base.aliases import Args
from .._base.arrays import Array
from .._core.drive import Undefined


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

    def where(self, times: Array, n: int) -> str:
        return ", ".join([f"t = {times[n]:g}", *(f"{k} = {x}" for k, x in self.at(n).items())])


def over_time(
    function: Callable[..., Any],
    times: Array,
    values: Values,
    name: str,
    shape: tuple[int, ...] = (),
) -> Array:
    """Return ``function(t, **values)``, an array of `shape`, for each time.

    The function gets all times at once if it can. Some only seem to, so the
    answer is compared with single calls in a few places.
    """
    with np.errstate(all="ignore"):
        out = _at_once(function, times, values, shape)
        if out is None:
            out = np.array(
                [_single(function, times, values, n, name, shape) for n in range(len(times))]
            )
    if not np.isfinite(out.sum()):
        raise undefined(name, out, times, values)
    return out


def undefined(name: str, out: Array, times: Array, values: Values) -> Undefined:
    first = np.unravel_index((~np.isfinite(out)).argmax(), out.shape)
    return Undefined(
        f"{name} must be finite, with no NaN or inf, but is {np.real_if_close(out[first])} at "
        f"{values.where(times, int(first[0]))}. Give a guess and bounds within which it is defined."
    )


def call_at(function: Callable[..., Any], times: Array, values: Values, n: int, name: str) -> Any:
    try:
        return function(float(times[n]), **values.at(n))
    except Exception as error:
        raise ValueError(
            f"{name} raised {type(error).__name__} at {values.where(times, n)}: "
            f"{str(error).rstrip('.')}."
        ) from error


def _single(
    function: Callable[..., Any],
    times: Array,
    values: Values,
    n: int,
    name: str,
    shape: tuple[int, ...],
) -> Array:
    value = np.asarray(given := call_at(function, times, values, n, name))
    if value.dtype.kind not in "biufc" or (value.size != 1 and value.shape != shape):
        raise TypeError(
            f"{name} must give one number for each {'point' if shape else 'time'}, but gave "
            f"{checks.describe(given)} at {values.where(times, n)}."
        )
    return 1.0 * value if value.shape == shape else np.full(shape, 1.0 * value.item())


def _at_once(
    function: Callable[..., Any], times: Array, values: Values, shape: tuple[int, ...]
) -> Array | None:
    count, column = len(times), (slice(None), *(None,) * len(shape))
    if count < 4:
        return None
    try:
        out = np.asarray(function(times[column].copy(), **values.at(column)))
        if out.dtype.kind not in "biufc" or (out.ndim <= len(shape) and values.fields):
            return None
        if out.shape != (count, *shape):
            out = np.broadcast_to(out, (count, *shape))
        size = abs(out.reshape(count, -1)[:, out.size // count // 2])
        for n in [count // 3] if shape else [count // 3, int(size.argmax())]:
            one = _single(function, times, values, n, "", shape)
            if not (abs(one - out[n]) <= 1e-12 * (size.max() + abs(one))).all():
                return None
    except Exception:  # Single calls will tell whether it is more than the arrays.
        return None
    return out if out.dtype.kind in "fc" else out.astype(float)


class Unknown:
    """Stands in `args` for a name that is optimised, and raises when it is used."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return f"<{self.name!r}, which is optimised and reaches only H and c_ops>"

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            f"the name {self.name!r} is optimised, so it reaches only H and c_ops, and no target, "
            "guess, shape or window. Give that a value under another name"
        )


_OPERATORS = "add sub mul truediv floordiv mod pow matmul"
_OTHERS = "neg pos abs lt le gt ge eq ne bool float complex int index len iter getitem round array"
for _method in [
    *_OTHERS.split(),
    "array_ufunc",
    *(r + op for op in _OPERATORS.split() for r in ("", "r")),
]:
    setattr(Unknown, f"__{_method}__", Unknown._refuse)


def used(
    function: Callable[..., Any], times: Array, args: Args, names: Collection[str]
) -> set[str]:
    """Return the names that ``function(t, **args)`` touches at any of the times."""

    def fails(values: Args) -> bool:
        try:
            return any(isinstance(function(t, **values), Unknown) for t in times.tolist())
        except Exception:
            return True

    known = {name: args[name] for name in names}
    with np.errstate(all="ignore"):
        if not names or not fails({name: Unknown(name) for name in names}):
            return set()
        return {name for name in names if fails({**known, name: Unknown(name)})} or set(names)
