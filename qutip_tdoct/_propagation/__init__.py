"""Sweeps over the time grid, on plain arrays: from a field to measured values, and back.

From the outside in:

- `simulation` sweeps all members of an ensemble, which `stack` joins and `workers` may take over.
- `sweeper` sweeps one `System` forwards and backwards, within a bound on memory.
- `propagator` calls the compiled sweeps of one backend, on one thread or several.
- `kernels` has those compiled sweeps and the backends.

`system` defines what they all work on: the equation of motion, and what is measured.

The words that these files share:

- A *sweep* is one propagation over the time grid: of the state psi forwards, or of the costate chi
  backwards.
- A *probe* is a vector or an operator, whose overlap or expectation value a forward sweep records.
  The *measured values* are the table of those, of shape (times, columns).
- The *dynamics* are the operators of the equation of motion, with their coefficients over time.
- A *backend* is one way to compute a time step, such as a Chebyshev series or the split operator.
  Its arrays are the ``stepper``. The kernels call that ``system``, though it is no `System`.
- *Lanes* are the places in a vector register, in which similar members are propagated at once.
- *The paper's scheme* is method "monotonic", of Serban, Werschnik and Gross, Phys. Rev. A 71,
  053810 (2005).
"""
