"""What may be optimised: the controls, their penalties and limits, and the optimiser's unknowns.

The files, in the order in which they build on each other:

    control.py      what users write: `Control`, `Parameter`, `quadratures` and `Basis`
    control_row.py  one control on the time grid, and the kinds of `Limit` that it may have
    convex_set.py   the feasible set under linear limits: projection and quadratic programs
    limits.py       all controls together: the penalty J2, and the nearest allowed field
    coordinates.py  the map from the optimiser's unknowns to the field, and its transpose

Three vectors describe the same pulse:

    unknowns x --scale and shift--> variables --basis and shape--> field --> H

The *field* has the shape (rows, intervals), with a row for each control and for each number of a
parameter. A row's *variables* are the weights of its basis, or without a basis its values. The
*unknowns* are all variables in one flat vector, in units in which the optimiser need not know the
problem's. The gradient of J goes the other way, and `coordinates.py` describes each step of that.
"""
