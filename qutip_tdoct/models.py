"""The two systems of Serban, Werschnik and Gross, in atomic units.

Both couple to the field as ``H0 - mu eps(t)``, so the control is ``-mu``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from qutip import Qobj

from ._grid.grid import Grid

__all__ = ["hydrogen_1d", "two_level"]


class TwoLevel(NamedTuple):
    """The two-level system: its Hamiltonian `H0` with no field, and its dipole operator `mu`."""

    H0: Qobj
    mu: Qobj


class Hydrogen(NamedTuple):
    """The 1D atom: its Hamiltonian `H0` with no field, its dipole operator `mu`, and their grid."""

    H0: Qobj
    mu: Qobj
    grid: Grid


def two_level() -> TwoLevel:
    """Return ``(H0, mu)`` of the two lowest levels of 1D hydrogen.

    They are ``H0 = diag(0, 0.395)`` and ``mu = 1.05 sigma_x``.

    Examples
    --------
    >>> H0, mu = tdoct.models.two_level()
    >>> H0.eigenenergies()
    array([0.   , 0.395])
    """
    return TwoLevel(Qobj(np.diag([0.0, 0.395])), Qobj(np.array([[0, 1.05], [1.05, 0]])))


def hydrogen_1d(points: int = 512, *, extent: float = 64, mask: float | None = 0.2) -> Hydrogen:
    """Return ``(H0, mu, grid)`` of 1D hydrogen: ``H0 = p**2/2 - 1/sqrt(x**2 + 1)``, ``mu = x``.

    The grid has `points` points from ``-extent`` to `extent`. `mask` is the width of its
    absorbing mask, as for `Grid`.

    Examples
    --------
    >>> H0, mu, grid = tdoct.models.hydrogen_1d()
    >>> grid.eigenstates(H0, 2)[0].round(4)
    array([-0.6698, -0.2749])
    """
    grid = Grid((-extent, extent, points), mask=mask)
    H0 = grid.kinetic() + grid.potential(lambda x: -1 / np.sqrt(x**2 + 1))
    return Hydrogen(H0, grid.position(), grid)
