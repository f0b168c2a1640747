"""Transfers between coupled spins. The coupling J is 1, and a state is (1 + its operator) / d."""

import numpy as np
import qutip

import qutip_tdoct as tdoct

from .case import Case, X, Y, Z, problem, reach, times


def _spins(count):
    """Return (Ix, Iy, Iz) for each spin."""
    return [
        [qutip.expand_operator(op / 2, [2] * count, k) for op in (X, Y, Z)] for k in range(count)
    ]


@problem(0.3, 0.6, 1.5)
def antiphase(w, T):
    """Ix to 2 Iy Sz has at most the amplitude sin(pi J T)."""
    (Ix, Iy, Iz), (_, _, Sz) = _spins(2)
    made = reach(2 * np.pi * w * Iz * Sz, (1 + 2 * Ix) / 4, times(T / w), 4 * Iy * Sz, [Ix, Iy])
    return Case(made, np.sin(np.pi * min(T, 0.5)))


@problem((1.0, 2), (0.5, 2), (2.0, 1))
def rope(w, xi, T):
    """At the relaxation rate xi J, the bound is hypot(1, xi) - xi (Khaneja and others, 2003).

    It takes an infinite time and hard pulses, so 6 % less will do.
    """
    (Ix, Iy, Iz), (_, _, Sz) = _spins(2)
    H, c_ops = 2 * np.pi * w * Iz * Sz, [np.sqrt(2 * np.pi * xi * w) * 2 * Iz * Sz]
    made = reach(H, (1 + 2 * Ix) / 4, times(T / w), 4 * Iy * Sz, [Ix, Iy], c_ops=c_ops)
    return Case(made, np.hypot(1, xi) - xi, slack=0.06 * (np.hypot(1, xi) - xi))


@problem((1.2, 1.0), (2, 1e-3), (3, 1.0))
def refocused_inept(w, T, polarisation):
    """Iz goes over to Sz in any time above 1 / J."""
    (Ix, Iy, Iz), (Sx, Sy, Sz) = _spins(2)
    rho, goal = (1 + 2 * polarisation * Iz) / 4, 2 * Sz / polarisation
    return Case(reach(2 * np.pi * w * Iz * Sz, rho, times(T / w), goal, [Ix, Iy, Sx, Sy]), 1)


@problem((2, 2), (2, 3), (3, 3))
def unitary_bound(w, protons, T):
    """From n protons to one carbon, the bound pairs the sorted eigenvalues (Sørensen, 1989)."""
    *others, (Sx, Sy, Sz) = _spins(protons + 1)
    Fx, Fy, Fz = (sum(parts) for parts in zip(*others, strict=True))
    rho, goal = (1 + 2 * Fz / protons) / 2 ** (protons + 1), 2 * protons * Sz
    made = reach(2 * np.pi * w * Fz * Sz, rho, times(T / w), goal, [Fx, Fy, Sx, Sy])
    return Case(made, rho.eigenenergies() @ goal.eigenenergies())


@problem((1.0, 5), (2.0, 10), (1.5, 3))
def saturation(w, T, bound):
    """With relaxation the centre of the Bloch ball can be reached (Lapert and others, 2010)."""
    c_ops = [np.sqrt(0.2 * w) * qutip.sigmap(), np.sqrt(1.45 * w) * Z]
    length = tdoct.function_of(lambda t, y, z: -(y**2) - z**2, Y, Z)
    control = tdoct.Control(X / 2, bounds=(-2 * np.pi * bound * w, 2 * np.pi * bound * w))
    return Case(reach(0 * Z, qutip.basis(2, 0), times(3 * T / w), length, control, c_ops=c_ops), 0)
