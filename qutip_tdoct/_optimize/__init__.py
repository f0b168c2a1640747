"""The search for the best field, in the order of the algorithm.

`search` tries the guess, and if it must the other `starts`. From each it calls one local solver:
that of `local`, or one of the other `methods`. A solver takes steps of `ascent` on a `landscape`,
and reports each to the `run`, which keeps the history and the budget. `endings` says what the end
means.

The gradient reaches the optimiser as follows, in an ensemble with constraints. The function that
is maximised is the augmented Lagrangian

    L = sum_k w_k J1_k + J2 - sum_i mean(max(0, lambda_i + rho_i g_i)**2) / (2 rho_i).

w_k is the weight of member k. ``g_i <= 0`` is one inequality of one member, with the Lagrange
multipliers lambda_i and the penalty weight rho_i. The mean is over the times at which it holds.
Without constraints L is J, and the code calls it J in either case.

1. `Objective.derivatives` differentiates L by the overlaps and expectation values that the forward
   sweep has measured, in the shape (times, columns). The w_k and the lambda_i enter here, before
   the backward sweep. The constraints' terms are not multiplied by w_k.
2. `Simulation.backward` gives each block of members its columns. In the compiled
   `kernels.sweep.backward` they are the sources of the costate chi, and interval n yields
   ``Re <chi[n+1]|dU/deps|psi[n]> / dt``. `Sweeper.backward` multiplies that by ``2 dt``.
3. `Simulation.backward` adds the blocks' gradients, and `Landscape.gradient` adds that of J2.
   This is dL/dfield, of shape (rows, intervals).
4. `Coordinates.pull_back` turns it into dL/dx, for the optimiser's unknowns x. `Ascent.search`
   takes an L-BFGS step in the unknowns that no bound holds, and clips it to the bounds. So a
   control's bounds hold at every iterate, and have no term in L. `_controls/coordinates.py` has
   the details, and the case of limits that need a quadratic program.
5. Between ascents, `local.with_constraints` sets ``lambda_i <- max(0, lambda_i + rho_i g_i)``.
"""
