"""Running targets."""

import numpy as np
import qutip

import qutip_tdoct as tdoct

from .case import QUBIT, Case, X, Y, Z, problem, rotation, times


def _occupations(w, steps, curve, alpha):
    (H0, mu), tlist = tdoct.models.two_level(), times(400 / w, steps)
    p0 = curve(np.linspace(0, 1, steps + 1))
    target = tdoct.occupations(w * H0, {0: p0, 1: 1 - p0}, tlist)
    return tdoct.Problem(w * H0, QUBIT[0], tlist, target, -mu, alpha=alpha / w)


@problem(4000, 8000, 16000)
def v_shaped_occupations(w, steps):
    """Fig. 1 of Serban, Werschnik and Gross, at the optimum of their own scheme."""
    return Case(_occupations(w, steps, lambda u: abs(1 - 2 * u), 0.05), 0.997792, 0.03756 * w)


@problem((0.05, 0.96561), (0.2, 0.92995), (0.5, 0.88886))
def stepped_occupations(w, alpha, known):
    """Their Figs. 3 and 4."""
    return Case(_occupations(w, 8000, lambda u: 1.0 - ((u > 1 / 3) & (u <= 2 / 3)), alpha), known)


@problem((10, 0.25), (20, 0.15), (10, 1.0))
def rabi_tracking(w, T, rate):
    """A constant field makes <Z> a cosine."""
    tlist = times(T / w, 200)
    target = tdoct.track(Z, np.cos(rate * w * tlist), tlist)
    return Case(tdoct.Problem(0 * Z, QUBIT[0], tlist, target, X / 2, alpha=0), 0, rate**2 * T * w)


@problem((10, 0.5), (5, 2.0), (20, 1.0))
def path_of_gates(w, T, rate):
    """A steady rotation about a tilted axis."""
    axis, tlist = (X + Y) / np.sqrt(2), times(T / w)
    path = tdoct.follow_gate(lambda t: rotation(axis, rate * w * t))
    return Case(
        tdoct.Problem(0 * Z, QUBIT, tlist, path, [X / 2, Y / 2], alpha=0), 1, rate**2 * T * w
    )


@problem((10, 1.0), (20, 0.5), (8, 3.0))
def rise_and_stay(w, T, bound):
    """A pi pulse at the bound, and then no field."""
    control = tdoct.Control(X / 2, bounds=(-bound * w, bound * w))
    made = tdoct.Problem(0 * Z, QUBIT[0], times(T / w, 400), QUBIT[1], control, alpha=0)
    return Case(made, 1 - np.pi / (2 * bound * T), np.pi * bound * w)


@problem((10, 0.01), (40, 0.1), (20, 1e-3))
def priced_rise(w, T, alpha):
    """The angle moves as a pendulum on its separatrix, which loses 4 sqrt(alpha / T)."""
    made = tdoct.Problem(0 * Z, QUBIT[0], times(T / w, 2000), QUBIT[1], X / 2, alpha=alpha / w)
    return Case(made, 1 - 4 * np.sqrt(alpha / T), 2 * w / np.sqrt(alpha * T))


@problem((1.0, 10, 20), (3.0, 20, 40), (5.0, 15, 70))
def prescribed_position(w, height, T, levels):
    """By Ehrenfest's theorem the force is r'' + r."""
    a, tlist, t = qutip.destroy(levels), times(T / w, 200), times(T, 200)
    x, rate = (a + a.dag()) / np.sqrt(2), 2 * np.pi / T
    force = height / 2 * (1 - (1 - rate**2) * np.cos(rate * t))
    target = tdoct.track(x, height * np.sin(rate * t / 2) ** 2, tlist)
    made = tdoct.Problem(w * a.dag() * a, qutip.basis(levels, 0), tlist, target, x, alpha=0)
    return Case(made, 0, np.mean(force**2) * T * w)
