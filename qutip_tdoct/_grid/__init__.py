"""Real-space grids and their matrix-free operators."""
