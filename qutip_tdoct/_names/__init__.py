"""Optimised names in `args`: from the functions that take them to fields and slopes."""
