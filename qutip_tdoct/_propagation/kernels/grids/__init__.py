"""Backends for wave functions on a spatial grid, by the split-operator method.

`dynamics` states the equation. `strang` is Strang's splitting for a single level under real
control potentials, and `strang_coupled` is the general case. `condensate` adds the
Gross-Pitaevskii interaction to either.
"""
