"""Problems for the score alone. One that leads to a change of the optimiser must move elsewhere."""

import numpy as np
import qutip

import qutip_tdoct as tdoct

from .case import PAIR, QUBIT, Case, X, Z, problem, reach, times
from .hardware import LOCAL_Z, ONE, TURN, _dressed


def _solved(made):
    return Case(made, 1, slack=1e-3)


def _transmons(detuning, coupling):
    a, b = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)
    H = detuning * a.dag() * a - 0.165 * (a.dag() ** 2 * a**2 + b.dag() ** 2 * b**2)
    H = TURN * (H + coupling * (a.dag() * b + b.dag() * a))
    return H, a, b, _dressed(H, np.ndindex(2, 2))


@problem(160, held_out=True)
def cross_resonance(w, T):
    """One transmon is driven at the other's frequency (Sheldon et al. 2016)."""
    H, a, b, kets = _transmons(0.1, 0.004)
    tlist = times(T / w, 400)
    limits = {"basis": tdoct.bases.splines(16, tlist), "max_amplitude": TURN * 0.04 * w}
    drives = [*tdoct.quadratures(a, **limits), *tdoct.quadratures(b, **limits)]
    gate = tdoct.follow_gate((-0.25j * np.pi * (Z & X)).expm(), up_to=[Z & ONE])
    return _solved(reach(w * H, kets, tlist, gate, drives))


@problem(120, held_out=True)
def parametric_iswap(w, T):
    """The flux cannot reach the resonance, and must make a sideband (Caldwell et al. 2018)."""
    H, a, _, kets = _transmons(0.2, 0.01)
    flux = tdoct.Control(TURN * a.dag() * a, bounds=(-0.1 * w, 0.1 * w))
    gate = tdoct.follow_gate(qutip.gates.iswap(), up_to=LOCAL_Z)
    return _solved(reach(w * H, kets, times(T / w, 800), gate, flux))


@problem(2.5, held_out=True)
def binomial_code_word(w, turns):
    """A cavity and a qubit with a dispersive shift prepare |0> + |4> (Heeres et al. 2017)."""
    a, q = qutip.destroy(16) & ONE, qutip.qeye(16) & qutip.destroy(2)
    zero, four = (qutip.basis([16, 2], [n, 0]) for n in (0, 4))
    drives = [
        *tdoct.quadratures(a, max_amplitude=0.5 * w),
        *tdoct.quadratures(q, max_amplitude=2 * w),
    ]
    H, goal = -w * a.dag() * a * q.dag() * q, (zero + four).unit()
    return _solved(reach(H, zero, times(TURN * turns / w, 200), goal, drives))


@problem(30, held_out=True)
def nuclear_gate_by_the_electron(w, T):
    """An anisotropic hyperfine coupling lets the electron turn a nucleus (Hodges et al. 2008)."""
    H = (ONE & Z) / 2 + 0.8 * (Z & Z) / 4 + 0.6 * (Z & X) / 4
    drive = tdoct.Control((X & ONE) / 2, bounds=(-2 * w, 2 * w))
    return _solved(
        reach(w * H, PAIR, times(T / w, 200), tdoct.follow_gate(qutip.gates.cnot()), drive)
    )


@problem(14, held_out=True)
def rydberg_ghz_state(w, T):
    """Four atoms in a row go into an antiferromagnetic cat (Omran et al. 2019)."""
    n, x = ([qutip.expand_operator(op, [2] * 4, k) for k in range(4)] for op in (qutip.num(2), X))
    H = sum(5 / (j - i) ** 6 * n[i] * n[j] for j in range(4) for i in range(j)) + 0.9 * (
        n[0] + n[3]
    )
    goal = (qutip.basis([2] * 4, [0, 1, 0, 1]) + qutip.basis([2] * 4, [1, 0, 1, 0])).unit()
    lasers = [
        tdoct.Control(sum(x) / 2, bounds=(0, w)),
        tdoct.Control(-sum(n), bounds=(-4 * w, 4 * w)),
    ]
    return _solved(reach(w * H, qutip.basis([2] * 4, [0] * 4), times(T / w, 140), goal, lasers))


@problem(9, held_out=True)
def singlet_triplet_y_gate(w, T):
    """Only a positive exchange acts against a fixed field gradient (Wang et al. 2012)."""
    tlist = times(T / w, 90)
    exchange = tdoct.Control(Z / 2, bounds=(0, 5 * w), ends=(0, 0), slew=10 * w**2)
    return _solved(
        reach(w * X / 2, QUBIT, tlist, tdoct.follow_gate(qutip.gates.ry(np.pi / 2)), exchange)
    )


@problem(12, held_out=True)
def dicke_state_by_twisting(w, atoms):
    """Rotations and one-axis twisting prepare the middle Dicke state (Carrasco et al. 2024)."""
    Jx, Jy, Jz = qutip.jmat(atoms / 2)
    first, goal = (qutip.basis(atoms + 1, n) for n in (0, atoms // 2))
    return _solved(reach(w * Jz**2, first, times(1.5 / w, 150), goal, [Jx, Jy]))


@problem(5, held_out=True)
def momentum_in_a_shaken_lattice(w, depth):
    """A lattice's phase puts all atoms into one diffraction order (Dupont et al. 2021)."""
    hop = qutip.Qobj(np.eye(21, k=-1))
    kinetic = qutip.Qobj(np.diag(np.arange(-10.0, 11) ** 2))
    cos, sin = -depth / 4 * (hop + hop.dag()), -depth / 4 * 1j * (hop - hop.dag())
    H = [w * kinetic, [w * cos, "cos(phi)"], [w * sin, "sin(phi)"]]
    psi0 = (kinetic + cos).groundstate()[1]
    return _solved(reach(H, psi0, times(7.6 / w, 400), qutip.basis(21, 12), "phi"))


@problem(2.0, held_out=True)
def kerr_cat(w, size):
    """A two-photon drive takes a Kerr oscillator from the vacuum to a cat (Puri et al. 2017)."""
    a, cat = qutip.destroy(24), (qutip.coherent(24, size) + qutip.coherent(24, -size)).unit()
    pump = tdoct.quadratures(a**2, max_amplitude=6 * w)
    return _solved(reach(-w * a.dag() ** 2 * a**2, qutip.basis(24, 0), times(1 / w), cat, pump))


@problem(1.5, held_out=True)
def tracked_orientation(w, peak):
    """A rotor's orientation follows a curve that a smooth field gives (Magann et al. 2018)."""
    j, tlist = np.arange(8), times(2 * np.pi / w, 300)
    rungs = np.diag(j[1:] / np.sqrt(4 * j[1:] ** 2 - 1), 1)
    H, cos = qutip.Qobj(np.diag(w * j * (j + 1.0))), qutip.Qobj(rungs + rungs.T)
    field = peak * w * np.sin(w * tlist / 2) ** 2 * np.cos(1.5 * w * tlist)
    wanted = qutip.sesolve(
        [H, [-cos, qutip.coefficient(field, tlist=tlist)]], qutip.basis(8, 0), tlist, e_ops=[cos]
    )
    made = tdoct.Problem(
        H, qutip.basis(8, 0), tlist, tdoct.track(cos, wanted.expect[0], tlist), -cos, alpha=0
    )
    return Case(made, 0, np.mean(field**2) * tlist[-1], slack=1e-6)
