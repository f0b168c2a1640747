"""Textbook problems with a known optimum. Importing a module enters its problems in `PROBLEMS`."""

# ruff: noqa: F401
from . import (
    gates,
    hardware,
    held_out,
    ladders,
    motion,
    nmr,
    paths,
    robust,
    speed_limits,
    together_in_a_basis,
    together_on_a_grid,
)
from .case import PROBLEMS, UNITS

__all__ = ["PROBLEMS", "UNITS"]
