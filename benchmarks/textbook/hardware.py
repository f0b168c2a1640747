"""Gates on quantum hardware whose working point lies far from rest. Frequencies are in GHz."""

import numpy as np
import qutip

import qutip_tdoct as tdoct

from .case import PAIR, Case, X, Y, Z, problem, reach, times

TURN, ONE = 2 * np.pi, qutip.qeye(2)
LOCAL_Z = [Z & ONE, ONE & Z]


def _dressed(H, labels):
    """Return the eigenstate nearest to each product state, with a positive overlap."""
    states = np.array([ket.full()[:, 0] for ket in H.eigenstates()[1]])
    columns = [states[:, np.ravel_multi_index(label, H.dims[0])] for label in labels]
    nearest = [(abs(c).argmax(), c[abs(c).argmax()]) for c in columns]
    return [qutip.Qobj(states[k] * abs(c) / c, [H.dims[0], [1]]) for k, c in nearest]


def _flux_line(w, op, low, high, tlist, form):
    limits = {
        "free": {},
        "splines": {"basis": tdoct.bases.splines(12, tlist)},
        "ramped": {"shape": tdoct.shapes.flattop(0, tlist[-1], rise=3 / w)},
    }
    return tdoct.Control(TURN * op, bounds=(low * w, high * w), **limits[form])


def _two_transmons(w, detuning, T, form, goal):
    a, b = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)
    H = detuning * a.dag() * a - 0.15 * (a.dag() ** 2 * a**2 + b.dag() ** 2 * b**2)
    H += 0.015 * (a.dag() * b + b.dag() * a)
    kets, tlist = _dressed(H, np.ndindex(2, 2)), times(T / w, 10 * T)
    line = _flux_line(w, a.dag() * a, -detuning - 0.1, 0, tlist, form)
    psi0, target = goal(kets)
    return Case(reach(TURN * w * H, psi0, tlist, target, line), 1, slack=1e-3)


@problem((0.8, 40, "free"), (0.8, 40, "splines"), (1.1, 30, "ramped"))
def flux_swap_from_rest(w, detuning, T, form):
    """The flux brings |10> into resonance with |01> (Hofheinz et al. 2009)."""
    return _two_transmons(w, detuning, T, form, lambda kets: (kets[2], kets[1]))


@problem((0.8, 40, "free"), (0.8, 40, "splines"), (1.1, 35, "ramped"))
def flux_cz_from_rest(w, detuning, T, form):
    """It brings |11> into resonance with |20> for one cycle (Strauch et al. 2003)."""
    gate = tdoct.follow_gate(qutip.gates.cz_gate(), up_to=LOCAL_Z)
    return _two_transmons(w, detuning, T, form, lambda kets: (kets, gate))


def _with_coupler(w, detuning, T, form, goal):
    a, c, b = (qutip.expand_operator(qutip.destroy(3), [3, 3, 3], k) for k in range(3))
    H = detuning * a.dag() * a + 1.5 * c.dag() * c
    H -= sum(0.11 * q.dag() ** 2 * q**2 for q in (a, b, c))
    hops = 0.08 * (a + b).dag() * c + 0.0045 * a.dag() * b
    H += hops + hops.dag()
    kets, tlist = _dressed(H, [(i, 0, j) for i, j in np.ndindex(2, 2)]), times(T / w, 8 * T)
    line = _flux_line(w, c.dag() * c, -1.45, 0, tlist, form)
    psi0, target = goal(kets)
    return Case(reach(TURN * w * H, psi0, tlist, target, line), 1, slack=1e-3)


@problem((0.03, 30, "free"), (0.03, 40, "splines"), (0.06, 40, "ramped"))
def swap_through_a_coupler(w, detuning, T, form):
    """The coupler is lowered from where it cancels the direct coupling (Yan et al. 2018)."""
    return _with_coupler(w, detuning, T, form, lambda kets: (kets[2], kets[1]))


@problem((0.15, 50, "free"), (0.15, 60, "splines"), (0.1, 60, "ramped"))
def cz_through_a_coupler(w, detuning, T, form):
    """Near the qubits it gives them a ZZ interaction (Collodo et al. 2020)."""
    gate = tdoct.follow_gate(qutip.gates.cz_gate(), up_to=LOCAL_Z)
    return _with_coupler(w, detuning, T, form, lambda kets: (kets, gate))


@problem(("swap", 0.0, 12), ("cz", 0.05, 10), ("sqrtswap", 0.005, 16))
def exchange_by_voltage(w, gate, gradient, span):
    """The exchange of two spins grows exponentially with a barrier's voltage (Xue et al. 2022)."""
    exchange = TURN * ((X & X) + (Y & Y) + (Z & Z)) / 4
    H = [
        TURN * w * gradient * ((Z & ONE) - (ONE & Z)) / 4,
        [exchange, lambda t, v: 0.1 * w * np.exp(span * (v - 1))],
    ]
    U = {"swap": qutip.gates.swap, "cz": qutip.gates.cz_gate, "sqrtswap": qutip.gates.sqrtswap}
    target = tdoct.follow_gate(U[gate](), up_to=LOCAL_Z)
    voltage = tdoct.Control("v", bounds=(0, 1))
    return Case(reach(H, PAIR, times(60 / w, 200), target, voltage), 1, slack=1e-3)


@problem((1, 1, None), (-1, 2, 8), (-1, 3, None))
def molmer_sorensen_from_rest(w, sign, loops, segments):
    """Loops in phase space give exp(i pi XX / 4). With the other sign it takes thrice the area."""
    a = qutip.destroy(14)
    spins, tlist = ((X & ONE) + (ONE & X)) / 2, times(TURN * loops / w, 120)
    H, force = w * (ONE & ONE & a.dag() * a), spins & (a + a.dag())
    kets = [ket & qutip.basis(14, 0) for ket in PAIR]
    gate = tdoct.follow_gate((0.25j * sign * np.pi * (X & X)).expm())
    basis = segments and tdoct.bases.steps(segments, tlist)
    drive = tdoct.Control(force, bounds=(0, 0.8 * w), basis=basis)
    return Case(reach(H, kets, tlist, gate, drive), 1, slack=1e-3)
