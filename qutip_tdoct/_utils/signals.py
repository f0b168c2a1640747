"""Signals, which are numbers that depend on time, and the binding of `args` to users' functions.

A `Signal` takes any form that users write for a coefficient, a guess, a shape, a bound or a window:
a number, an array, a string, a function or a QuTiP coefficient. It gives its values at any times.

The functions before it find which of `args` a function or a string takes. They follow QuTiP's
rules, so that a coefficient means the same here as in ``sesolve``.
"""

import copy
import inspect
from collections.abc import Callable, Collection
from functools import lru_cache, partial
from numbers import Number
from types import CodeType
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Coefficient
from scipy.interpolate import BSpline, PPoly, make_interp_spline

from . import Args, Array, SignalLike, describe, validate
from .functions import UserFunction, each_time, global_names, used
from .qutip_private import STRING_NAMES, spline_of, string_of
from .validate import Undefined

REQUIRED = inspect.Parameter.empty
# The functions and constants of strings, without the modules through which they reach anything.
_MATHEMATICS = {name for name, x in STRING_NAMES.items() if not inspect.ismodule(x)}


def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the parameters in a function's signature; none if it does not tell.

    A spline or a ufunc has none either, since options such as ``nu`` must not be filled from
    `args`.
    """
    owner = getattr(function, "__self__", function)
    if isinstance(owner, np.ufunc) or any(
        kind.__module__.startswith("scipy.interpolate") for kind in type(owner).__mro__
    ):
        return []
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Built-in functions may not tell.
        return []


def with_args(function: Callable[..., Any], args: Args) -> Callable[..., Any]:
    """Return ``f(t, **names)``, with those of `args` bound that the function takes.

    Any `names` in a call replace the bound values.
    """
    if _takes_dict(parameters(function)):
        return partial(_with_dict, function, args)
    args = keywords_for(function, args, 1)
    return partial(function, **args) if args else function


def _takes_dict(found: list[inspect.Parameter]) -> bool:
    """Tell whether QuTiP would call a function with these parameters as ``f(t, args)``."""
    key = "function_coefficient_style"  # Announced to go in QuTiP 5.5, with the dict style.
    style, rest = qutip.settings.core.options.get(key, "pythonic"), found[1:]
    if style == "dict":
        return bool(rest) and rest[0].kind not in (rest[0].VAR_KEYWORD, rest[0].KEYWORD_ONLY)
    named = [(p.name, p.kind) for p in rest] == [("args", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
    return named and style == "auto"


def _with_dict(function: Callable[..., Any], args: Args, t: Any, /, **names: Any) -> Any:
    """Call a function in QuTiP's old style ``f(t, args)``, with `names` in place of some args."""
    return function(t, {**args, **names})


@lru_cache(256)
def _code(expression: str) -> CodeType:
    """Return the bytecode of a string. Cython may be missing, and would gain nothing here."""
    return compile(expression.strip(), "<string>", "eval")


def _evaluate(expression: str, t: Any, /, **names: Any) -> Any:
    """Return the value of a string at the time `t`. It knows `names` and QuTiP's functions."""
    return eval(_code(expression), {**STRING_NAMES, **names, "t": t})


def keywords_for(function: Callable[..., Any], args: Args, positional: int) -> Args:
    """Return those of `args` that the function takes after its first `positional` arguments."""
    found = parameters(function)
    names = [p.name for p in found if p.kind is not p.VAR_POSITIONAL]
    if any(p.kind is p.VAR_KEYWORD for p in found):
        return {name: value for name, value in args.items() if name not in names[:positional]}
    return {name: args[name] for name in names[positional:] if name in args}


def takes_any(function: Callable[..., Any]) -> bool:
    """Tell whether a function has ``**kwargs``, and so accepts every name."""
    return any(p.kind is p.VAR_KEYWORD for p in parameters(function))


def further_arguments(f: Callable[..., ArrayLike], coordinates: int) -> Args:
    """Return the names that `f` takes after the coordinates, with their defaults or `REQUIRED`."""
    return {
        p.name: p.default
        for k, p in enumerate(parameters(f))
        if p.kind is p.KEYWORD_ONLY or (p.kind is p.POSITIONAL_OR_KEYWORD and k >= coordinates)
    }


class SampledCoefficient(Coefficient):
    """A QuTiP coefficient that can be evaluated at many times at once."""

    def sample(self, times: Array) -> Array:
        """Return the coefficient at each of the `times`, of shape (times,)."""
        raise NotImplementedError

    def __call__(self, t: float, _args: Args | None = None, **kwargs: Any) -> complex:
        bound = self.replace_arguments(_args, **kwargs) if _args or kwargs else self
        return complex(bound.sample(np.array([t], float))[0])

    def __eq__(self, other: object) -> bool:
        return self is other

    def copy(self) -> "SampledCoefficient":
        """Return this coefficient itself, which never changes."""
        return self


class Signal:
    """A number, function, string, coefficient or array, as a function of time.

    An array over the points of `tlist` is joined by straight lines, or by a cubic spline if
    `spline` is set, as in QuTiP's list format. One over the intervals is constant on each, and on a
    point it takes the mean of both sides. Errors call the signal `name`. It `is_opaque` if only
    calls can tell which names it takes, as for ``f(t, **args)``.
    """

    def __init__(self, value: SignalLike, name: str, tlist: Array, *, spline: bool = False) -> None:
        self.name, self._tlist, self._spline = name, tlist, spline
        self._args: Args = {}
        self._held: UserFunction | None = None
        if spline and isinstance(value, PPoly | BSpline):
            value = qutip.coefficient(value)  # Which does not extrapolate.
        if hasattr(value, "dims") and hasattr(value, "isket"):
            raise TypeError(f"{name} must be a signal, but is {describe(value)}.")
        if string := string_of(value):  # QuTiP would compile it anew for each value of a name.
            value, self._args = string
        # The names that it takes after t, or None if it is opaque.
        self._keywords: Collection[str] | None = ()
        self._takes_dict = False
        if isinstance(value, str):
            self._keywords = _names_in(value, name)
        elif isinstance(value, Coefficient):
            self._keywords = () if spline_of(value) else None
        elif callable(value):
            self._takes_dict = _takes_dict(own := parameters(value))
            takes_all = self._takes_dict or any(p.kind is p.VAR_KEYWORD for p in own)
            named = [p.name for p in own[1:] if p.kind is not p.VAR_POSITIONAL]
            self._keywords = None if takes_all else named
        else:
            value = validate.array(value, name)
            if value.shape not in ((), (len(tlist),), (len(tlist) - 1,)):
                found = f"length {len(value)}" if value.ndim == 1 else f"shape {value.shape}"
                raise ValueError(
                    f"{name} must have length {len(tlist)} (the points of tlist) or "
                    f"{len(tlist) - 1} (its intervals), but has {found}."
                )
        self._value: Any = value
        self.is_array = isinstance(value, np.ndarray)  # A number counts as one.
        self.is_constant = isinstance(value, np.ndarray) and value.ndim == 0
        self.is_opaque = self._keywords is None

    @property
    def lacks_args(self) -> bool:
        """Whether it may need `args` that are not bound yet, and so cannot be checked now."""
        if self.is_array or isinstance(self._value, Coefficient):
            return False
        if self._keywords is None:
            return not self._args
        if isinstance(self._value, str):
            needed = set(self._keywords) - STRING_NAMES.keys() - {"min", "max"}
        else:
            needed = {k for k, x in further_arguments(self._value, 1).items() if x is REQUIRED}
        return not needed <= self._args.keys()

    def bind(self, args: Args | None) -> "Signal":
        """Return this signal with further `args`, which replace its own of the same names."""
        if self.is_array:
            return self
        bound = copy.copy(self)
        bound._args, bound._held = {**self._args, **(args or {})}, None
        return bound

    @property
    def held(self) -> UserFunction:
        """Its `function` as a `UserFunction`, of which a Problem keeps a copy.

        Once this has been asked for, the signal takes its values from there, and so from the copy.
        """
        self._held = self._held or UserFunction(self.function(), self.name, self._identity())
        return self._held

    def _identity(self) -> bytes | None:
        """Return the text and the numbers of a string such as "a * cos(t)", or else None.

        A string that reads only numbers and QuTiP's mathematical functions can never change.
        """
        numbers = self.taken(self._args)
        is_fixed = (
            isinstance(self._value, str)
            and all(isinstance(x, Number) for x in numbers.values())
            and _MATHEMATICS.union(numbers).issuperset(self._keywords or ())
        )
        return repr((self._value, numbers)).encode() if is_fixed else None

    def of_problem(self, args: Args) -> "Signal":
        """As `bind`, for a signal that a Problem may sample again, and so must keep `held`."""
        bound = self.bind(args)
        if not (self.is_array or spline_of(self._value)):
            _ = bound.held
        return bound

    def names_used(self, names: Collection[str], times: Array) -> set[str]:
        """Return those of the optimised `names` on which it depends. They must be among its args.

        A signal that `is_opaque` is tried at all `times`.
        """
        if self._keywords is None:
            return used(self.function(), times, self._args, names)
        return set(self._keywords) & set(names)

    def taken(self, args: Args) -> Args:
        """Return those of `args` that its `function` accepts."""
        return args if self._keywords is None else {k: args[k] for k in self._keywords if k in args}

    def function(self) -> Callable[..., Any]:
        """Return the signal as ``f(t, **names)``, in which the names replace some of its args."""
        value, args = self._value, self.taken(self._args)
        if self.is_array:
            return lambda t: self(np.atleast_1d(t)).reshape(np.shape(t))
        if isinstance(value, str):
            return partial(_evaluate, value, **args)
        if isinstance(value, Coefficient):
            return value.replace_arguments(dict(args))
        if self._takes_dict:
            return partial(_with_dict, value, args)
        args = keywords_for(value, args, 1) if self.is_opaque else args
        return partial(value, **args) if args else value

    def real(self, times: Array, remedy: str = "") -> Array:
        """Return the values at `times` as floats, or raise an error that ends with `remedy`."""
        return validate.real(self(times), self.name, remedy)

    def __call__(self, times: Array) -> Array:
        """Return the values at `times`, of shape (times,). NaN or inf raises `Undefined`."""
        if self.is_array:
            return self._from_array(times)
        function = self._held.function if self._held else self.function()
        if isinstance(function, SampledCoefficient):
            values = function.sample(times)
        elif spline := spline_of(function):
            values = _interpolate(*spline, times)
        else:
            values = each_time(function, self.name, times)
        if (bad := ~np.isfinite(values)).any():
            raise Undefined(
                f"{self.name} must be finite, with no NaN or inf, but is "
                f"{np.real_if_close(values[bad][0])} at t = {times[bad][0]:g}."
            )
        return values

    def _from_array(self, times: Array) -> Array:
        """Return the values at `times` of a signal that is a number or an array."""
        values, points = self._value, self._tlist
        if values.ndim == 0:
            return np.full(len(times), values)
        # An array is not stretched over another run, but a solver may overshoot at a single time.
        (start, stop), slack = points[[0, -1]], 1e-9 * (points[-1] - points[0])
        if len(times) > 1 and (times[0] < start - slack or times[-1] > stop + slack):
            raise Undefined(
                f"{self.name} is given from t = {start:g} to {stop:g}, but tlist runs from "
                f"{times[0]:g} to {times[-1]:g}. Build it with the same tlist."
            )
        if len(values) < len(points):
            left, right = (
                values[np.searchsorted(points[1:-1], times, side)] for side in ("left", "right")
            )
            return (left + right) / 2
        if self._spline and not np.array_equal(times, points):
            return make_interp_spline(points, values, min(3, len(points) - 1))(times)
        return np.interp(times, points, values)


def _names_in(expression: str, name: str) -> list[str]:
    """Return the names other than t that a string reads. Errors call the string `name`."""
    try:
        return [one for one in global_names(_code(expression)) if one != "t"]
    except SyntaxError as error:
        raise ValueError(f"{name} must be an expression in t, but is {expression!r}.") from error


class SignalCoefficient(SampledCoefficient):
    """A `Signal` as a QuTiP coefficient, so that it can multiply a QobjEvo.

    `names` replace some of the signal's args. `function` is the signal's, if that is known already.
    """

    def __init__(self, signal: Signal, names: Args | None = None, function: Any = None) -> None:
        super().__init__({})
        self._signal, self._names = signal, names or {}
        self._function = function or signal.function()

    def __reduce__(self) -> tuple[Any, ...]:
        return SignalCoefficient, (self._signal, self._names)

    def __call__(self, t: float, _args: Args | None = None, **kwargs: Any) -> complex:
        given = {**self._names, **(_args or {}), **kwargs}
        return complex(self._function(t, **self._signal.taken(given)))

    def sample(self, times: Array) -> Array:
        """Return the signal at each of the `times`, of shape (times,)."""
        return self._signal.bind(self._names)(times)

    def replace_arguments(self, _args: Args | None = None, **kwargs: Any) -> "SignalCoefficient":
        """Return the coefficient with other args, as QuTiP asks of every coefficient."""
        names = {**self._names, **(_args or {}), **kwargs}
        return SignalCoefficient(self._signal, names, self._function)


def _interpolate(knots: Array, pieces: Array, times: Array) -> Array:
    """Evaluate the spline of a QuTiP array coefficient at `times`; see `spline_of`.

    QuTiP's own look-up takes uneven knots on a small scale of time for even ones.
    """
    if pieces.shape[1] == len(knots):  # A last piece holds the last value.
        polynomial = PPoly(pieces, np.append(knots, 2 * knots[-1] - knots[0]))
    else:
        polynomial = PPoly(pieces, knots)
    inside = polynomial(np.clip(times, knots[0], knots[-1]))
    return np.where(times > knots[-1] + 1e-12 * np.ptp(knots), pieces[-1, -1], inside)
