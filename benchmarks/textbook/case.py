"""What a textbook problem states.

A problem is a function of a unit `w` and of its variant's own values. Energies and fields are
`w` times their plain numbers, and times are divided by `w`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import qutip

import qutip_tdoct as tdoct

UNITS = (1.0, 2e6 * np.pi, 1e-3)  # The variants of a problem take them in turn.
X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
QUBIT = [qutip.basis(2, 0), qutip.basis(2, 1)]
PAIR = [qutip.basis([2, 2], [i, j]) for i in (0, 1) for j in (0, 1)]


class Case(NamedTuple):
    problems: tdoct.Problem | list[tdoct.Problem]  # A list is an ensemble.
    known: float  # The J of the optimum, or of the best pulse in the literature.
    fluence: float | None = None  # The least that reaches it, or that of the same pulse.
    slack: float = 1e-4  # By how much J may fall short.
    shared_angles: bool | None = None
    is_coarse: bool = False  # Whether its steps deserve a warning.


class Entry(NamedTuple):
    make: Callable[..., Case]
    variants: tuple[tuple, ...]
    held_out: bool  # Whether it plays no part in tuning the optimiser.


PROBLEMS: dict[str, Entry] = {}


def problem(*variants, held_out=False):
    """Enter a problem. One that is `held_out` has never been looked at to mend the optimiser."""

    def enter(make):
        listed = tuple(one if isinstance(one, tuple) else (one,) for one in variants)
        PROBLEMS[make.__name__] = Entry(make, listed, held_out)
        return make

    return enter


def reach(H, psi0, tlist, goal, controls, alpha=0, **keywords):
    """Return a problem with a final target alone."""
    return tdoct.Problem(H, psi0, tlist, None, controls, final_target=goal, alpha=alpha, **keywords)


def at_the_end(goal, least):
    return tdoct.Constraint(goal, at_least=least, final=True, label="goal")


def least_time(w, guess, known, bounds=None):
    """Return a free duration whose penalty is 1 at the known one."""
    return tdoct.Parameter("T", guess / w, alpha=(w / known) ** 2, bounds=bounds)


def times(duration, steps=100):
    return np.linspace(0, duration, steps + 1)


def rotation(axis, angle):
    return (-0.5j * angle * axis).expm()


def highest(f, low, high):
    """Return the maximum of a closed form in one variable, and its place."""
    x = np.linspace(low, high, 200001)
    return f(x).max(), x[f(x).argmax()]
