"""The functions that a run keeps calling, and the safeguard on calling them with arrays.

QuTiP calls a function with one time. One call with all times is far quicker, but some functions
only seem to take arrays. So the two are compared: at a few times in every call, and at all times
under `comparing_all`. That is in force while a problem is built, and for the field that a run
returns. After one mismatch, a function gets single times for good.
"""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from . import Array, warn
from .calls import Values, each_time, finite
from .pickling import copied, dumps
from .recall import recall

T = TypeVar("T")

_compares_all = ContextVar("compares_all", default=False)


class KeptFunction:
    """It reaches workers even if it is a lambda."""

    def __init__(self, function: Callable[..., Any], name: str, takes_arrays: bool = True) -> None:
        self.function, self.name, self.takes_arrays, self._calls = function, name, takes_arrays, 0
        # Its pickle, once it is frozen. Functions with the same one give the same values.
        self.identity: bytes | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (dumps(self.function), self.name, self.takes_arrays)

    @cached_property
    def _content(self) -> bytes | None:
        """Its pickle, as it was when first asked for."""
        with contextlib.suppress(Exception):  # Pickling runs the code of the user's objects.
            return dumps(self.function)
        return None

    def freeze(self) -> None:
        """Go on with a copy, which no later change of a variable reaches."""
        try:
            self.function = pickle.loads(self._content) if self._content else copied(self.function)
            self.identity = self._content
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
            if quick is not None and not self._is_right(quick, times, values):
                self.takes_arrays, quick = False, None
            if quick is None:
                quick = each_time(self.function, self.name, times, values, shape)
        return finite(quick, self.name, times, values)

    def _is_right(self, quick: Array, times: Array, values: Values) -> bool:
        def agrees_at(at: Array) -> bool:
            plain = each_time(self.function, self.name, times[at], values.part(at), quick.shape[1:])
            return agree(quick, plain, at)

        if not compares_all():
            return agrees_at(self._spots(quick))
        return recall(lambda: agrees_at(np.arange(len(times))), self, times, values, quick)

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
    (kept := KeptFunction(pickle.loads(content), name, takes_arrays)).identity = content
    return kept


def agree(quick: Array, plain: Array, at: Array | slice = slice(None)) -> bool:
    """Tell whether ``quick[at]`` is `plain`, but for rounding."""
    size = abs(quick[:, quick.shape[1] // 2] if quick.ndim > 1 else quick)
    rounding = 1e-12 * size.max(where=np.isfinite(size), initial=0)
    same = abs(quick[at] - plain) <= rounding + 1e-12 * abs(plain)
    return bool(same.all() or (same | ~(np.isfinite(quick[at]) | np.isfinite(plain))).all())


def compares_all() -> bool:
    return _compares_all.get()


def recall_for(functions: list[KeptFunction], make: Callable[[], T], *inputs: object) -> T:
    """As `recall`, for work that also finds out whether these functions take arrays."""
    made, flags = recall(
        lambda: (make(), [one.takes_arrays for one in functions]), make.__code__, functions, *inputs
    )
    for function, flag in zip(functions, flags, strict=True):
        function.takes_arrays &= flag
    return made


@contextlib.contextmanager
def comparing_all() -> Iterator[None]:
    token = _compares_all.set(True)
    try:
        yield
    finally:
        _compares_all.reset(token)
