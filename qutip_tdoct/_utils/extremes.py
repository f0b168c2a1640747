"""Names the arguments whose size has made the arithmetic of a call fail.

No size is wrong by itself: ``bounds=(-1e300, 1e300)`` works, and so do energies of 1e100 with times
of 1e-100. So nothing is refused in advance. `explained` waits for an overflow, a division by zero
or a singular matrix, and only then looks through the arguments for numbers that are far from 1.
"""

import contextlib
import dataclasses
import inspect
import re
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial, wraps
from numbers import Number
from types import FrameType, SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import numpy as np
from qutip import Qobj

from . import Args, qobjs, validate
from .signals import with_args

_P = ParamSpec("_P")
_R = TypeVar("_R")

# The powers of ten away from 1 from which a number is named beside an error, and from which it
# makes an error of one of NumPy's warnings.
_FAR, _EXTREME = 15, 50
# The attributes in which a Problem, a Target and a Signal keep what the user gave.
_GIVEN = ("_arguments", "_summands", "_value")
# The fields that the user knows by another name, or by none.
_ALIASES = {"self": "", "make": "", "_amplitude": "", "most": "max_amplitude"}


def explained(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make an entry point raise a ValueError that names the arguments which floats cannot handle.

    If no argument is extreme, or if the user's own code fails, errors and warnings stay the same.
    """

    @wraps(function)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        @cache
        def suspects(powers: int) -> str:
            """List the three most extreme numbers, of those over so many `powers` of ten from 1."""
            given = inspect.signature(function).bind(*args, **kwargs).arguments
            with np.errstate(all="ignore"):
                found = [(abs(np.log10(x)), name, x) for name, x in _sizes(given, "", {}) if x]
            found = sorted((one for one in found if one[0] > powers), key=lambda one: -one[0])
            return " and ".join(f"{name} is of size {x:.3g}" for _, name, x in found[:3])

        def write(text: str) -> None:
            """Take one of NumPy's warnings, and raise it or pass it on."""
            text = text.removeprefix("Warning: ").strip()
            if _is_library(inspect.stack(0)[1].frame) and suspects(_EXTREME):
                raise FloatingPointError(text)
            warnings.warn(text, RuntimeWarning, stacklevel=2)

        modes: Any = {key: "log" for key, mode in np.geterr().items() if mode == "warn"}
        log: Any = {} if np.geterrcall() else {"call": SimpleNamespace(write=write), **modes}
        try:
            with np.errstate(**log):
                return function(*args, **kwargs)
        except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if not (_is_library(frame) and suspects(_FAR)):
                raise
            named = ValueError(
                f"The arguments must keep the run within the range of floats, but {suspects(_FAR)}."
                " Choose units that bring them nearer to 1, and give None for a limit that is not "
                f"meant to bind. The run failed with: {error}"
            )
            vars(named).update(vars(error))  # The result so far, and the note on it.
            raise named from error

    return guarded


def _is_library(frame: FrameType) -> bool:
    """Tell whether a frame runs the code of this package, NumPy or SciPy, and not the user's."""
    return frame.f_globals.get("__name__", "").startswith(("qutip_tdoct.", "numpy.", "scipy."))


def _sizes(value: Any, name: str, call: Args) -> Iterator[tuple[str, float]]:
    """Yield the name and the largest magnitude of each number, array, Qobj or signal in `value`.

    `call` has the arguments of the problem. A function is tried at a few times of its ``tlist``.
    """
    value = next((getattr(value, key) for key in _GIVEN if hasattr(value, key)), value)
    with contextlib.suppress(Exception):  # A function may need more than the time.
        if isinstance(value, dict) or dataclasses.is_dataclass(value):
            items = value if isinstance(value, dict) else vars(value)
            for key in (key for key in items if key != "options"):
                path = f"{name}.{_ALIASES.get(key, key)}".strip(".")
                yield from _sizes(items[key], path, items if "tlist" in items else call)
        elif isinstance(value, partial) and isinstance(value.func, type):  # A kind of target.
            for item in value.args:
                yield from _sizes(item, name, call)
        elif validate.is_listed(value) and not all(isinstance(x, Number) for x in value):
            for k, item in enumerate(value):
                yield from _sizes(item, f"{name}[{k}]" if len(value) > 1 else name, call)
        elif isinstance(value, Qobj):
            yield name, qobjs.largest(value)
        elif callable(value):
            times = np.quantile(call["tlist"], [0, 0.3, 0.5, 0.8, 1])
            samples = map(with_args(value, call.get("args") or {}), times)
            yield name, max(x for one in samples for _, x in _sizes(one, name, call))
        else:
            numbers = re.findall(r"\d[\d.]*e[-+]?\d+", value) if isinstance(value, str) else value
            sizes = abs(np.array(numbers, complex))
            yield name, sizes[np.isfinite(sizes)].max()
