"""The functions that a run keeps calling, and the safeguard on calling them with arrays.

QuTiP calls a function with one time. One call with all times is far quicker, but some functions
only seem to take arrays. So the two are compared: at a few times in every call, and at all times
under `comparing_all`. That is in force while a problem is built, and for the field that a run
returns. After one mismatch, a function gets single times for good.
"""

import contextlib
import io
import pickle
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from qutip import Qobj

from .._base import Array, warn
from .calls import Values, each_time, finite
from .pickling import copied, dumps

_compares_all = ContextVar("compares_all", default=False)


class KeptFunction:
    """It reaches workers even if it is a lambda."""

    def __init__(self, function: Callable[..., Any], name: str, takes_arrays: bool = True) -> None:
        self.function, self.name, self.takes_arrays, self._calls = function, name, takes_arrays, 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (dumps(self.function), self.name, self.takes_arrays)

    def freeze(self) -> None:
        """Go on with a copy, which no later change of a variable reaches."""
        try:
            self.function = copied(self.function)
        except Exception as error:  # Copying runs the code of the user's objects.
            warn(
                f"{self.name} could not be copied ({error!r}), so this Problem will follow later "
                "changes of the variables in it. In a loop, bind them as defaults.",
                UserWarning,
            )

    def over_time(self, times: Array, values: Values, shape: tuple[int, ...] = ()) -> Array:
        """Return a number, or an array of `shape`, for each time."""
        count = len(times)
        with np.errstate(all="ignore"):
            quick = self._at_once(times, values, shape) if self.takes_arrays and count > 3 else None
            at = np.arange(count) if quick is None or compares_all() else self._spots(quick)
            plain = each_time(self.function, self.name, times[at], values.part(at), shape)
            if quick is not None and not agree(quick, plain, at):
                self.takes_arrays = False
                return self.over_time(times, values, shape)
        return finite(plain if quick is None else quick, self.name, times, values)

    def _at_once(self, times: Array, values: Values, shape: tuple[int, ...]) -> Array | None:
        column = (slice(None), *(None,) * len(shape))
        try:
            out = np.asarray(self.function(times[column].copy(), **values.at(column)))
            return np.broadcast_to(
                out if out.dtype.kind in "fc" else 1.0 * out, (len(times), *shape)
            )
        except Exception:  # Single calls will tell whether it is more than the arrays.
            return None

    def _spots(self, quick: Array) -> Array:
        """Return a time that differs from call to call, and that of the largest number."""
        self._calls += 1
        spot = int(self._calls * 0.618034 % 1 * len(quick))
        return np.array([spot] if quick.ndim > 1 else [spot, abs(quick).argmax()])


def _restore(content: bytes, name: str, takes_arrays: bool) -> KeptFunction:
    return KeptFunction(pickle.loads(content), name, takes_arrays)


def agree(quick: Array, plain: Array, at: Array | slice = slice(None)) -> bool:
    """Tell whether ``quick[at]`` is `plain`, but for rounding."""
    size = abs(quick[:, quick.shape[1] // 2] if quick.ndim > 1 else quick)
    rounding = 1e-12 * size.max(where=np.isfinite(size), initial=0)
    same = abs(quick[at] - plain) <= rounding + 1e-12 * abs(plain)
    return bool(same.all() or (same | ~(np.isfinite(quick[at]) | np.isfinite(plain))).all())


def compares_all() -> bool:
    return _compares_all.get()


@contextlib.contextmanager
def comparing_all() -> Iterator[None]:
    token = _compares_all.set(True)
    try:
        yield
    finally:
        _compares_all.reset(token)


def kept_functions(value: object) -> list[KeptFunction]:
    """Find all that `value` holds."""
    found = {}

    class Finder(pickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            if isinstance(item, KeptFunction):
                found[id(item)] = item
            return 0 if isinstance(item, KeptFunction | np.ndarray | Qobj) else None

    Finder(io.BytesIO()).dump(value)
    return list(found.values())
