"""Real-space grids and their matrix-free operators."""

from . import eigenstates  # noqa: F401  It registers its way to find eigenstates.
