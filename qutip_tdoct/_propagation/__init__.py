"""Sweeps over the time grid, on plain arrays: from a field to measured values, and back.

From the outside in:

- `simulation` sweeps all members of an ensemble, which `stack` joins and `workers` may take over.
- `sweeper` sweeps one `System` forwards and backwards, within a bound on memory.
- `propagator` calls the compiled sweeps of one backend, on one thread or several.
- `kernels` has those compiled sweeps and the backends.

`system` defines what they all work on: the equation of motion, and what is measured.
"""
