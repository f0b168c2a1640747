"""Warnings that point at the user's line, and values in words."""

import inspect
import reprlib
import warnings
from typing import Any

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
