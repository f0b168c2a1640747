"""The plots of a result. Matplotlib is imported only when one is drawn.

`figures` draws what a run has recorded, such as its fields and its convergence. `dynamics` draws
what needs the states, such as occupations and densities. `canvas` lays both out in panels.
"""
