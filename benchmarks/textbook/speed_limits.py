"""Bounded fields and free durations. A free duration T runs on times from 0 to 1."""

import numpy as np
import qutip

import qutip_tdoct as tdoct

from .case import QUBIT, Case, X, Y, Z, highest, problem, reach, times


def _duration(w, guess, price=0, bounds=None):
    bounds = bounds and (bounds[0] / w, bounds[1] / w)
    return tdoct.Parameter("T", guess / w, alpha=price * w**2, bounds=bounds)


@problem(1, 2.5, 3.1)
def below_the_speed_limit(w, T):
    """Mandelstam and Tamm's bound."""
    drive = tdoct.quadratures(qutip.sigmam() / 2, max_amplitude=w)
    return Case(reach(0 * Z, QUBIT[0], times(T / w), QUBIT[1], drive), np.sin(T / 2) ** 2, T * w)


@problem((1, 1e-3), (6, 1e-2), (15, 1e-3))
def shortest_pi_pulse(w, guess, price):
    """J = sin(T / 2)**2 - price T**2."""
    controls = [tdoct.Control("u", bounds=(-w, w)), _duration(w, guess, price)]
    known = highest(lambda T: np.sin(T / 2) ** 2 - price * T**2, 0, np.pi)[0]
    return Case(reach([[X / 2, "T * u"]], QUBIT[0], times(1), QUBIT[1], controls), known)


@problem((2, 0.02), (6, 0.05), (12, 0.1))
def pi_pulse_against_decay(w, guess, rate):
    """At least the damped Rabi oscillation's first maximum."""
    decay, tlist = np.sqrt(rate) * qutip.destroy(2), np.linspace(0, 4, 401)
    known = qutip.mesolve(X / 2, QUBIT[0], tlist, [decay], e_ops=[QUBIT[1].proj()]).expect[0].max()
    controls = [tdoct.Control("u", bounds=(-w, w)), _duration(w, guess, bounds=(0, 20))]
    c_ops = [[np.sqrt(w) * decay, "sqrt(T)"]]
    return Case(
        reach([[X / 2, "T * u"]], QUBIT[0], times(1), QUBIT[1], controls, c_ops=c_ops), known
    )


@problem((5, 1.2), (20, 1.5), (100, 3))
def landau_zener(w, bias, stretch):
    """Across an avoided crossing in the time arccos |<goal|psi0>| / gap (Hegerfeldt, 2013)."""
    first, last = ((X + side * bias * Z).groundstate()[1] for side in (-1, 1))
    T = stretch * np.arccos(abs(first.overlap(last)))
    return Case(reach(w * X, first, times(T / w), last, Z), 1)


@problem((1.5, 1.05), (3, 1.1), (1.0, 1.3))
def bang_bang(w, bound, stretch):
    """A bound above the drift needs the time pi / hypot(1, bound) (Boscain and Mason, 2006)."""
    control = tdoct.Control(X, bounds=(-bound * w, bound * w))
    T = stretch * np.pi / np.hypot(1, bound)
    return Case(reach(w * Z, QUBIT[0], times(T / w), QUBIT[1], control), 1)


@problem((3, 0.2), (10, 0.2), (2, 0.5))
def free_duration_with_drift(w, guess, bound):
    """Any time beyond about pi**2 / (4 bound) is enough, and time costs nothing."""
    controls = [tdoct.Control("u", bounds=(-bound * w, bound * w)), _duration(w, guess)]
    return Case(reach([[w * Z, "T"], [X, "T * u"]], QUBIT[0], times(1, 400), QUBIT[1], controls), 1)


@problem(7.7, 9, 12)
def rydberg_cz(w, T):
    """The laser's phase makes a CZ gate in any time above 7.612 (Jandura and Pupillo, 2022)."""
    return Case(_rydberg(w, T), 1)


@problem(2, 4.5, 8)
def phase_alone(w, T):
    """At a fixed amplitude, a turning phase uses up any time beyond pi."""
    H = [[w * X / 2, "cos(phi)"], [w * Y / 2, "sin(phi)"]]
    return Case(reach(H, QUBIT[0], times(T / w), QUBIT[1], "phi"), np.sin(min(T, np.pi) / 2) ** 2)


def _rydberg(w, duration):
    lift, one = qutip.basis(3, 2) * qutip.basis(3, 1).dag() / 2, qutip.qeye(3)
    drive = (
        w
        * (qutip.qeye([3, 3]) - qutip.basis([3, 3], [2, 2]).proj())
        * ((lift & one) + (one & lift))
    )
    H = [[drive, "T * exp(1j * phi)"], [drive.dag(), "T * exp(-1j * phi)"]]
    kets = [qutip.basis([3, 3], [i, j]) for i in (0, 1) for j in (0, 1)]
    phase = (Z & qutip.qeye(2)) + (qutip.qeye(2) & Z)
    gate = tdoct.follow_gate(qutip.gates.cz_gate(), up_to=[phase])
    if isinstance(duration, tdoct.Parameter):
        return reach(H, kets, times(1), gate, ["phi", duration])
    return reach(H, kets, times(1), gate, "phi", args={"T": duration / w})


@problem((2, 1e-3), (4, 1e-2), (1, 1e-4))
def free_duration_and_detuning(w, guess, price):
    """By Rabi's formula the best detuning is 0."""
    H = [[w * X / 2, "T"], [Z / 2, "T * detuning"]]
    controls = [tdoct.Control("detuning", alpha=1e-3 / w**2), _duration(w, guess, price)]
    known = highest(lambda T: np.sin(T / 2) ** 2 - price * T**2, 0, np.pi)[0]
    return Case(reach(H, QUBIT[0], times(1), QUBIT[1], controls, alpha=None), known)


@problem((7, 1e-4), (9, 1e-4), (6, 3e-4))
def shortest_rydberg_cz(w, guess, price):
    return Case(_rydberg(w, _duration(w, guess, price)), 1 - price * 7.612**2)
