"""From the arguments of a call to the plain arrays that are propagated.

    arguments --read--> Statement --discretise(times)--> DiscreteProblem

This is the way of `H`, and the `c_ops` go beside it:

1. `read` makes it the `Varying` ``Statement.H``. Its terms that take optimised names are set apart,
   as ``Statement.named``.
2. `discretise` samples it at the middle of each interval, as the `Sampled` ``DiscreteProblem.H``.
3. `_dynamics` joins that with the operators of the controls, and with those that a `NamedDrive`
   finds for the names. The result is ``System.dynamics``: matrices, or diagonals on a grid.
4. A `Sweeper` chooses a backend for those dynamics, and a `Propagator` runs its kernels.

`controls` reads the controls and the guess, `sharing` lets problems take steps of `read` over from
each other, and `refine` makes the finer models that the checks compare with.
"""
