"""The search for the best field, in the order of the algorithm.

`search` tries the guess, and if it must the other `starts`. From each it calls one local solver:
that of `local`, or one of the other `methods`. A solver takes steps of `ascent` on a `landscape`,
and reports each to the `run`, which keeps the history and the budget. `endings` says what the end
means. `_controls/coordinates.py` follows the gradient from the landscape to a step.
"""
