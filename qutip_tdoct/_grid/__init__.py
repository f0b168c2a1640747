"""Real-space grids and their matrix-free operators."""

from . import algebra, levels  # noqa: F401  They register themselves.
