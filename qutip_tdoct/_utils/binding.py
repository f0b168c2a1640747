"""Which of `args` a function or a string takes, by QuTiP's rules."""

import inspect
from collections.abc import Callable
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from . import Args
from .qutip_private import STRING_NAMES

REQUIRED = inspect.Parameter.empty


def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return none for a spline or a ufunc, whose options such as ``nu`` are not the user's."""
    owner = getattr(function, "__self__", function)
    if isinstance(owner, np.ufunc) or any(
        kind.__module__.startswith("scipy.interpolate") for kind in type(owner).__mro__
    ):
        return []
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Built-in functions may not tell.
        return []


def coefficient_style() -> str:
    """Return QuTiP's setting: whether functions take args as a dict, as keywords, or either."""
    key = "function_coefficient_style"  # Announced to go in QuTiP 5.5, with the dict style.
    return qutip.settings.core[key] if key in qutip.settings.core else "pythonic"  # noqa: SIM401


def with_args(function: Callable[..., Any], args: Args, style: str = "") -> Callable[..., Any]:
    """Bind those of `args` that the function takes, as QuTiP does. Keywords replace them."""
    if takes_dict(function, style or coefficient_style()):
        return lambda t, **names: function(t, {**args, **names})
    args = keywords_for(function, args, 1)
    return partial(function, **args) if args else function


def string_function(expression: str, args: Args) -> Callable[..., Any]:
    """Return a string as a function, with the names that QuTiP gives it."""
    code = compile(expression, "<string>", "eval")
    scope = {**STRING_NAMES, **args}
    scope = {name: scope[name] for name in identifiers(code) if name in scope}
    return lambda t, **names: eval(code, {**scope, **names, "t": t})


def identifiers(code: CodeType) -> set[str]:
    inner = (identifiers(one) for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*inner)


def keywords_for(function: Callable[..., Any], args: Args, positional: int) -> Args:
    """Return those of `args` that the function takes after its first `positional` arguments."""
    names = [p.name for p in parameters(function) if p.kind is not p.VAR_POSITIONAL]
    if takes_any(function):
        return {name: value for name, value in args.items() if name not in names[:positional]}
    return {name: args[name] for name in names[positional:] if name in args}


def takes_any(function: Callable[..., Any]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in parameters(function))


def takes_dict(function: Callable[..., Any], style: str) -> bool:
    rest = parameters(function)[1:]
    if style == "dict":
        return bool(rest) and rest[0].kind not in (rest[0].VAR_KEYWORD, rest[0].KEYWORD_ONLY)
    named = [(p.name, p.kind) for p in rest] == [("args", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
    return named and style == "auto"


def further_arguments(f: Callable[..., ArrayLike], coordinates: int) -> Args:
    """Return the names that `f` takes after the coordinates, with their defaults or `REQUIRED`."""
    return {
        p.name: p.default
        for k, p in enumerate(parameters(f))
        if p.kind is p.KEYWORD_ONLY or (p.kind is p.POSITIONAL_OR_KEYWORD and k >= coordinates)
    }
