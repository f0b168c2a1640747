"""The compiled sweeps over the time grid, and the backends that take their time steps.

`sweep` holds the forward and the backward sweep. They step through the operations of
`interface`, and measure through `probes`. `choice` picks a backend from one of three families:
`matrices` for operators in a basis, `lanes` for ensembles of small systems, and `grids` for wave
functions on a spatial grid.

Throughout, a *point* is a time of the time grid, and *interval* n runs from point n to n + 1.
The field ``eps`` is constant on each interval, and has the shape (controls, intervals). psi is
the state, and chi the costate, which is the Lagrange multiplier of the equation of motion. A
table of shape (intervals or 1, ...) has a single row if it is constant in time.
"""
