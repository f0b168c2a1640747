"""Time steps, in two families: for matrices in a basis, and for grids."""
