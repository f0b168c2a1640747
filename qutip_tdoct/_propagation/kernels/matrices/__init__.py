"""Backends for operators that are matrices in a basis. Their steps are exact to rounding.

`dynamics` states the equation. `two_level` solves it in closed form. `series` applies a
polynomial of H to the kets, with H in one of the `stores`. `step_matrices` computes a full
matrix for each step.
"""
