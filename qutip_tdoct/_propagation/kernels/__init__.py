"""Time steps, in three families: for matrices in a basis, ensembles of small ones, and grids."""
