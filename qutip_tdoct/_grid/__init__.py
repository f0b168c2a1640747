"""Real-space grids, and operators on them that hold no matrix.

A grid operator is a kinetic part T(k), diagonal in momentum, plus a potential V(x), diagonal in
position. The files build on each other in this order:

- `mesh`: the points, the momenta, the absorbing mask, and a grid's place in a tensor product.
- `data`: the two QuTiP data layers that store grid operators.
- `algebra`: sums, products and tensor products in those layers.
- `operator`: the Qobj around them, and potentials that depend on time or on ``args``.
- `eigenstates`: the lowest levels, and the stationary states of a condensate.
- `finer`: the same operators and states on twice the points, for the checks.
- `grid`: the public class `Grid`.
- `splitting` and `gaussian`: H and the observables as arrays for the compiled propagators.
"""
