"""Real-space grids and their matrix-free operators."""

from . import algebra  # noqa: F401
