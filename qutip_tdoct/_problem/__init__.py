"""From the arguments of a call to the plain arrays that are propagated.

    arguments --read--> Statement --discretise(times)--> DiscreteProblem

This is the way of `H`, and the `c_ops` go beside it:

1. `read` makes it the `Varying` ``Statement.H``, also called the ``drift``: H(t) without the
   controls. Its terms that take *optimised names* are set apart, as ``Statement.named``. Those
   names are the entries of ``args`` that `controls` lists, such as a phase or a `Parameter`.
2. `discretise` samples it at the middle of each interval, as the `Sampled` ``DiscreteProblem.H``:
   ``H[n] = sum_k coefficients[n, k] parts[k]``, with a table for a potential that has no such form.
3. `_dynamics` joins that with the operators of the controls, and with those that a `NamedDrive`
   finds for the names. The result is ``System.dynamics``: matrices, or diagonals on a grid.
   Here the name H ends. Its matrices are ``MatrixDynamics.drift``, weighted by ``coefficients``,
   and for a density matrix they are those of ``i L``. On a grid it is ``GridDynamics.kinetic`` and
   ``GridDynamics.potential``, with ``couplings`` between internal levels.
4. A `Sweeper` chooses a backend for those dynamics, from `kernels.choice.candidates`.
   ``Backend.build`` packs them into the arrays of ``Propagator.stepper``.
5. The compiled `kernels.sweep.sweep` gets that stepper as its argument ``system``. The backend's
   `step` adds the controls times their fields, and applies ``exp(-i H dt)``.

`controls` reads the controls and the guess, `sharing` lets problems take steps of `read` over from
each other, and `refine` makes the finer models that the checks compare with.
"""
