"""Strang's splitting on a grid: the split-operator method."""
