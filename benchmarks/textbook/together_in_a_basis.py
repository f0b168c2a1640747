"""Qubits and spins, with several of limits, constraints, ensembles and noise at once."""
