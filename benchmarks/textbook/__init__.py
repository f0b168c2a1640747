"""Textbook problems with a known optimum. Importing a module enters its problems in `PROBLEMS`."""

from . import gates, ladders, motion, nmr, paths, robust, speed_limits  # noqa: F401
from .case import PROBLEMS, UNITS

__all__ = ["PROBLEMS", "UNITS"]
