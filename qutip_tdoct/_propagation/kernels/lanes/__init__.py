"""Backends for ensembles of small systems, whose members run side by side in SIMD lanes.

One small system cannot fill a SIMD register, but the same entry of several members can.
`dynamics` joins the members and stores their matrices for the series backend. `qubits` is the
closed form for two levels.
"""
