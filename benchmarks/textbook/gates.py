"""Gates and state transfers on one or two qubits."""

import numpy as np
import qutip

import qutip_tdoct as tdoct

from .case import PAIR, QUBIT, Case, X, Y, Z, highest, problem, reach, rotation, times

ONE = qutip.qeye(2)
LOCAL_PHASES = [Z & ONE, ONE & Z]


@problem(1, 10, 100)
def pi_pulse(w, T):
    """The area theorem: a flat pulse of area pi has the least fluence."""
    return Case(reach(0 * Z, QUBIT[0], times(T / w), QUBIT[1], X / 2), 1, np.pi**2 * w / T)


@problem((5, 0.01), (20, 1.0), (50, 1e-3))
def priced_pi_pulse(w, T, alpha):
    """J = sin(area / 2)**2 - alpha area**2 / T."""
    J, area = highest(lambda a: np.sin(a / 2) ** 2 - alpha * a**2 / T, 0, np.pi)
    made = reach(0 * Z, QUBIT[0], times(T / w), QUBIT[1], X / 2, alpha / w)
    return Case(made, J, area**2 * w / T)


@problem(30, 60, 150)
def laboratory_frame(w, T):
    """A resonant pi pulse, whose carrier the run must find."""
    made = reach(w * Z / 2, QUBIT[0], times(T / w, 10 * T), QUBIT[1], X)
    return Case(made, 1, np.pi**2 / 2 * w / T)


@problem((2, 0.5), (10, -0.5), (40, 0.9))
def x_rotation(w, T, turns):
    gate = tdoct.follow_gate(rotation(X, turns * np.pi))
    made = reach(0 * Z, QUBIT, times(T / w), gate, [X / 2, Y / 2])
    return Case(made, 1, (turns * np.pi) ** 2 * w / T)


@problem((5, 0.5), (10, 1.0), (30, -0.25))
def z_rotation(w, T, turns):
    """From x and y alone, the shortest path has the length sqrt(angle (4 pi - angle))."""
    gate, angle = tdoct.follow_gate(rotation(Z, turns * np.pi)), abs(turns) * np.pi
    made = reach(0 * Z, QUBIT, times(T / w), gate, [X / 2, Y / 2])
    return Case(made, 1, angle * (4 * np.pi - angle) * w / T)


@problem((10, 0.3), (10, 2.0), (40, 0.5))
def detuned_inversion(w, T, detuning):
    """The quadratures turn with the detuning, which then costs nothing."""
    made = reach(w * detuning * Z / 2, QUBIT[0], times(T / w, 200), QUBIT[1], [X / 2, Y / 2])
    return Case(made, 1, np.pi**2 * w / T)


def _transmon(w, T, levels, gate, angle, alpha):
    """DRAG (Motzoi and others, 2009) needs about the fluence of a sin**2 pulse of that area."""
    a, kets = qutip.destroy(levels), [qutip.basis(levels, n) for n in (0, 1)]
    controls = tdoct.quadratures(a, shape=tdoct.shapes.sin2(0, T / w))
    H = -0.3 * np.pi * w * (a.dag() ** 2 * a**2)
    made = reach(H, kets, times(T / w), tdoct.follow_gate(gate), controls, alpha / w)
    return Case(made, 1 - alpha * angle**2 / (2 * T), 1.5 * (angle / 2) ** 2 * w / T)


@problem((16, 5, 0), (30, 4, 0), (30, 5, 1e-4), (60, 6, 0))
def transmon_x_gate(w, T, levels, alpha):
    return _transmon(w, T, levels, X, np.pi, alpha)


@problem((12, 4), (24, 5), (50, 4))
def transmon_half_y_gate(w, T, levels):
    return _transmon(w, T, levels, rotation(Y, np.pi / 2), np.pi / 2, 0)


@problem(3, 20, 80)
def iswap(w, T):
    """A tunable exchange coupling of area pi / 2."""
    gate, exchange = tdoct.follow_gate(qutip.gates.iswap()), ((X & X) + (Y & Y)) / 2
    return Case(reach(0 * exchange, PAIR, times(T / w), gate, exchange), 1, np.pi**2 / 4 * w / T)


@problem(1.5, 2.5, 4)
def ising_cnot(w, T):
    """With local controls, a coupling Z Z needs the time pi / 4 (Khaneja and others, 2001)."""
    local = [X & ONE, Y & ONE, ONE & X, ONE & Y]
    gate = tdoct.follow_gate(qutip.gates.cnot())
    return Case(reach(w * (Z & Z), PAIR, times(T * np.pi / 4 / w), gate, local), 1)


@problem(1.3, 2, 3)
def flux_cz(w, T):
    """|11> goes round through |20> in the time pi / (sqrt(2) g) (Strauch and others, 2003)."""
    a, b = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)
    g, kets = 0.1, [qutip.basis([3, 3], [i, j]) for i in (0, 1) for j in (0, 1)]
    H = 2.2 * a.dag() * a - (a.dag() ** 2 * a**2 + b.dag() ** 2 * b**2)
    H += g * (a.dag() * b + b.dag() * a)
    flux = tdoct.Control(a.dag() * a, bounds=(-0.6 * w, 0.6 * w))
    gate = tdoct.follow_gate(qutip.gates.cz_gate(), up_to=LOCAL_PHASES)
    return Case(reach(w * H, kets, times(T * np.pi / (2**0.5 * g * w)), gate, flux), 1)


@problem((1, 12), (2, 10), (3, 10))
def molmer_sorensen(w, loops, levels):
    """A force of 1 / (4 sqrt(loops)) closes its loops in phase space on a Bell state."""
    a, spin, T = qutip.destroy(levels), (X & ONE) + (ONE & X), 2 * np.pi * loops
    rest = qutip.basis(levels, 0)
    bell = (0.25j * np.pi * (X & X)).expm() * PAIR[0]
    H, force = w * (ONE & ONE & (a.dag() * a)), spin & (a + a.dag())
    return Case(reach(H, PAIR[0] & rest, times(T / w), bell & rest, force), 1, np.pi / 8 * w)


@problem((0.05, 0.4), (0.02, 0.37), (0.1, 0.41))
def amplitude_and_carrier(w, amplitude, carrier):
    """Two parameters find the resonant pi pulse."""
    H = [0.2 * w * Z, [X, lambda t, a, c: a * np.sin(np.pi * w * t / 60) ** 2 * np.cos(c * t)]]
    controls = [tdoct.Parameter("a", amplitude * w), tdoct.Parameter("c", carrier * w)]
    return Case(reach(H, QUBIT[0], times(60 / w, 600), QUBIT[1], controls), 1)
