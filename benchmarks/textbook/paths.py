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


def _known_from(make, field):
    """Return the case whose known J is the local maximum nearest to a smooth field."""
    best = make().optimize(guess=field, options={"starts": 1, "check_step": False})
    return Case(make(), best.J, best.fluence.sum(), slack=0.1 * abs(best.J))


@problem((2, 1e-4, 1.8), (2, 1e-6, 1.8), (1, 1e-5, 1.6))
def density_of_a_dimer(w, U, alpha, moved):
    """Two electrons on two sites (Fuks et al. 2013). The adiabatic potential nearly does it."""
    difference, tlist = qutip.Qobj(np.diag([2.0, 0, -2])), times(12 / w, 600)
    H = qutip.Qobj(np.diag([U, 0, U]) - np.sqrt(2) * (np.eye(3, k=1) + np.eye(3, k=-1)))
    wanted, v = moved * np.sin(np.pi * w * tlist / 24) ** 2, np.linspace(0, -20, 201)
    ground = [qutip.expect(difference, (H + x * difference / 2).groundstate()[1]) for x in v]
    path, psi0 = tdoct.track(difference, wanted, tlist), H.groundstate()[1]
    return _known_from(
        lambda: tdoct.Problem(w * H, psi0, tlist, path, difference / 2, alpha=alpha / w),
        w * np.interp(wanted, ground, v),
    )


@problem((1, 3.0), (2, 3.0), (1, 6.0))
def shaped_photon(w, lobes, g):
    """A driven atom in a cavity emits a chosen wave packet (Vasilev et al. 2010)."""
    (u, e, photon), tlist = (qutip.basis(3, n) for n in range(3)), times(20 / w, 400)
    H = g * (e * photon.dag() + photon * e.dag()) - 0.5j * photon.proj() - 0.25j * e.proj()
    wanted = 0.09 * np.sin(lobes * np.pi * w * tlist / 20) ** 2
    path, drive = 100 * tdoct.track(photon.proj(), wanted, tlist), u * e.dag() + e * u.dag()
    left = 1 - wanted - np.cumsum(wanted) * 20 / 400  # In u, if the state stays dark.
    return _known_from(
        lambda: tdoct.Problem(w * H, u, tlist, path, drive, alpha=1e-5 / w),
        w * g * np.sqrt(wanted / left),
    )
