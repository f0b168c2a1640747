"""Coupled surfaces beside one and beside JAX, and `propagate` beside ``sesolve``."""

import numpy as np
import qutip
from harness import gradient_seconds, peer, seconds, table, use_one_core

import qutip_tdoct as tdoct

STEPS = 2000


def molecule(points, surfaces):
    """Displaced Morse curves with a constant coupling, and a dipole that depends on the bond."""
    grid = tdoct.Grid((-8, 24, points), mass=20, mask=0.2)
    low, high = (grid.potential(lambda x, a=a: (1 - np.exp((a - x) / 4)) ** 2) for a in (0, 1))
    H, psi0 = grid.kinetic() + low, grid.ket(lambda x: np.exp(-(x**2)))
    dipole, target = grid.potential(lambda x: 1 + x / 10), grid.potential(lambda x: np.exp(-x * x))
    if surfaces == 2:
        X, A = qutip.basis(2, 0), qutip.basis(2, 1)
        H = (H & X.proj()) + ((grid.kinetic() + high + 0.5) & A.proj())
        H += grid.potential(0.02) & qutip.sigmax()
        psi0, dipole, target = psi0 & X, dipole & qutip.sigmax(), target & A.proj()
    tlist = 0.02 * np.arange(STEPS + 1)
    return tdoct.Problem(H, psi0, tlist, target, dipole, alpha=0.1, guess=0.05)


def surfaces():
    for points in (256, 1024):
        one, two = (gradient_seconds(molecule(points, n), 10) / STEPS for n in (1, 2))
        jax = peer("jax", "surfaces", points, STEPS) / STEPS
        yield points, 1e6 * one, 1e6 * two, two / one, 1e6 * jax, jax / two


def propagation():
    """Each side takes its quickest setting that reaches the error."""
    H0, x, grid = tdoct.models.hydrogen_1d(2048, extent=200, mask=None)
    psi0, H = grid.eigenstates(H0, 1)[1][0], [H0, [x, lambda t: 0.02 * np.sin(0.395 * t)]]

    def solve(method, tol):
        options = {"method": method, "atol": tol / 100, "rtol": tol, "nsteps": 10**8}
        return qutip.sesolve(H, psi0, [0, 32], options=options).final_state

    def propagate(steps):
        return tdoct.propagate(H, psi0, np.linspace(0, 32, steps + 1)).final_state

    def measure(function, *setting):
        states = []
        time = seconds(lambda: states.append(function(*setting)))
        return time, (states[0] - exact * exact.overlap(states[0])).norm()

    exact = solve("vern9", 1e-9)
    propagate(500)
    ours = [measure(propagate, steps) for steps in (500, 800, 1300, 2000, 4000, 8000)]
    theirs = [measure(solve, m, tol) for m in ("adams", "tsit5") for tol in (1e-3, 1e-5, 1e-7)]
    for error in (1e-3, 1e-4):
        a, b = (min(time for time, found in runs if found <= error) for runs in (ours, theirs))
        yield f"{error:.0e}", a, b, b / a


use_one_core()
header = ["points", "one, µs a step", "two", "two over one", "JAX", "JAX over ours"]
table("A value and gradient on coupled surfaces", header, surfaces())
table("Hydrogen on 2,048 points", ["error", "propagate, s", "sesolve", "ratio"], propagation())
