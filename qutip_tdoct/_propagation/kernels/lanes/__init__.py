"""Ensembles of small systems, whose members run side by side in the lanes of a vector."""
