"""Several levels in a row: STIRAP, chains, rotors and cavities."""

from itertools import pairwise

import numpy as np
import qutip

import qutip_tdoct as tdoct

from .case import QUBIT, Case, X, Y, problem, reach, times


def _chain(levels):
    kets = [qutip.basis(levels, n) for n in range(levels)]
    return kets, [a * b.dag() + b * a.dag() for a, b in pairwise(kets)]


@problem((2, 0), (10, 1e-3), (50, 0))
def three_levels(w, T, alpha):
    """The shortest path has the length sqrt(3) pi / 2 (Boscain and others, 2002)."""
    (kets, rungs), least = _chain(3), 0.75 * np.pi**2 / T
    made = reach(0 * rungs[0], kets[0], times(T / w), kets[2], rungs, alpha / w)
    return Case(made, 1 - alpha * least, least * w)


@problem((20, 1.0), (50, 2.0), (30, 0.3))
def stirap(w, T, rate):
    """Past a level that decays, at least what a counterintuitive sine and cosine achieve."""
    kets, rungs = _chain(3)
    loss = -0.5j * rate * kets[1].proj()
    H = [loss, [rungs[0], f"sin(pi * t / {2 * T})"], [rungs[1], f"cos(pi * t / {2 * T})"]]
    last = qutip.sesolve(H, kets[0], [0, T], options={"normalize_output": False}).final_state
    controls = [tdoct.Control(op, bounds=(-w, w)) for op in rungs]
    return Case(reach(w * loss, kets[0], times(T / w), kets[2], controls), abs(last[2, 0]) ** 2)


@problem((20, 2), (40, 5), (30, 10))
def raman(w, T, detuning):
    """Flat pulses far from the middle level need the fluence pi detuning."""
    kets, rungs = _chain(3)
    made = reach(w * detuning * kets[1].proj(), kets[0], times(T / w), kets[2], rungs)
    return Case(made, 1, np.pi * detuning * w)


@problem((4, 5), (7, 10), (11, 10))
def chain_transfer(w, sites, T):
    """Beside the couplings sqrt(n (N - n)) pi / (2 T) (Christandl and others, 2004)."""
    (kets, rungs), n = _chain(sites), np.arange(1, sites)
    fluence = (n * (sites - n)).sum() * np.pi**2 / (4 * T)
    return Case(reach(0 * rungs[0], kets[0], times(T / w), kets[-1], rungs), 1, fluence * w)


@problem((1, 2), (3, 5), (6, 20))
def state_swap(w, n, T):
    """A beam splitter of area pi / 2 moves any Fock state to the other mode."""
    a, b = (qutip.expand_operator(qutip.destroy(n + 4), [n + 4] * 2, k) for k in (0, 1))
    first, last = (qutip.basis([n + 4] * 2, quanta) for quanta in ([n, 0], [0, n]))
    problem = reach(0 * a, first, times(T / w), last, a.dag() * b + b.dag() * a)
    return Case(problem, 1, np.pi**2 / 4 * w / T)


@problem((1.5, 3), (4, 10), (10, 30))
def large_spin(w, j, T):
    """Any spin turns over under a pi pulse."""
    (Jx, Jy, _), kets = qutip.jmat(j), _chain(round(2 * j + 1))[0]
    return Case(reach(0 * Jx, kets[0], times(T / w), kets[-1], [Jx, Jy]), 1, np.pi**2 * w / T)


@problem((2, 5), (3, 10), (4, 20))
def blockaded_atoms(w, count, T):
    """A blockade leaves two levels, coupled sqrt(N) times as strongly as in one atom."""
    ops = (qutip.num(2), qutip.sigmax() / 2)
    n, x = (sum(qutip.expand_operator(op, [2] * count, k) for k in range(count)) for op in ops)
    first = qutip.basis([2] * count, [0] * count)
    problem = reach(50 * w * n * (n - 1), first, times(T / w), (x @ first).unit(), x)
    return Case(problem, 1, np.pi**2 / count * w / T)


@problem((0, 10), (2, 40), (5, 100))
def blue_sideband(w, n, T):
    """The Rabi frequency from n quanta of an ion's motion is eta sqrt(n + 1) times the field."""
    eta, op = 0.1, qutip.create(2) & qutip.create(n + 5)
    first, last = (qutip.basis([2, n + 5], [k, n + k]) for k in (0, 1))
    problem = reach(0 * op, first, times(T / w), last, tdoct.quadratures(eta / 2 * op))
    return Case(problem, 1, np.pi**2 / (eta**2 * (n + 1)) * w / T)


@problem((2, 30), (3, 40), (4, 60))
def anharmonic_ladder(w, level, T):
    """Beside one pi pulse on each rung in turn, with the time shared out best."""
    a = qutip.destroy(level + 4)
    fluence = (np.pi / 2 / np.arange(1, level + 1) ** 0.5).sum() ** 2 / T
    first, last = (qutip.basis(level + 4, n) for n in (0, level))
    H = -0.5 * w * (a.dag() ** 2 * a**2)
    return Case(reach(H, first, times(T / w, 300), last, tdoct.quadratures(a)), 1, fluence * w)


@problem((3, 3), (4, 4), (5, 6))
def rotor_orientation(w, levels, periods):
    """In n levels, <cos> is at most the largest zero of P_n (Sugny and others, 2004)."""
    j = np.arange(levels)
    upper = qutip.qdiags(j[1:] / np.sqrt(4 * j[1:] ** 2 - 1), 1)
    H = qutip.qdiags(w * j * (j + 1.0), 0)
    cos = upper + upper.dag()
    tlist = times(periods * np.pi / w, 400)
    known = np.polynomial.legendre.leggauss(levels)[0].max()
    return Case(reach(H, qutip.basis(levels, 0), tlist, cos, cos), known)


@problem((1.0, 5, 15), (2j, 10, 25), (-4.0, 20, 50))
def displacement(w, amplitude, T, levels):
    a, goal = qutip.destroy(levels), qutip.coherent(levels, amplitude)
    made = reach(0 * a, qutip.basis(levels, 0), times(T / w), goal, tdoct.quadratures(a))
    return Case(made, 1, abs(amplitude) ** 2 * w / T)


@problem((1.0, 0.5), (1.5, 0.1), (0.7, 2.0))
def lossy_cavity(w, amplitude, rate):
    """The cheapest drive grows as the field would decay backwards in time."""
    a, T, goal = qutip.destroy(14), 4, qutip.coherent(14, amplitude)
    drive, c_ops = tdoct.quadratures(a), [np.sqrt(rate * w) * a]
    made = reach(0 * a, qutip.basis(14, 0), times(T / w, 40), goal, drive, c_ops=c_ops)
    return Case(made, 1, amplitude**2 * rate / -np.expm1(-rate * T) * w)


@problem((0.5, 2, 30), (1.0, 10, 60), (-0.8, 30, 50))
def squeezing(w, r, T, levels):
    a, vacuum = qutip.destroy(levels), qutip.basis(levels, 0)
    goal, drive = qutip.squeeze(levels, r) * vacuum, tdoct.quadratures(a**2 / 2)
    return Case(reach(0 * a, vacuum, times(T / w), goal, drive), 1, r**2 * w / T)


@problem((1, 4), (2, 8), (3, 14))
def fock_state(w, photons, T):
    """A driven qubit puts photons into a cavity one by one (Law and Eberly, 1996)."""
    levels = photons + 7
    a, down = qutip.qeye(2) & qutip.destroy(levels), qutip.destroy(2) & qutip.qeye(levels)
    first, last = (QUBIT[0] & qutip.basis(levels, n) for n in (0, photons))
    controls = [op & qutip.qeye(levels) for op in (X, Y, qutip.num(2))]
    return Case(
        reach(w * (a.dag() * down + down.dag() * a), first, times(T / w), last, controls), 1
    )
