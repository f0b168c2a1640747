"""Qubits and spins, with several of limits, constraints, ensembles and noise at once.

Where a cost is made least, it is divided by its known value, so that the known J is -1.
"""

from itertools import product

import numpy as np
import qutip
from scipy.optimize import brentq
from scipy.special import ellipe

import qutip_tdoct as tdoct

from .case import QUBIT, Case, X, Y, Z, at_the_end, least_time, problem, reach, rotation, times


@problem((1.0, 9), (0.5, 5), (0.75, 12))
def shortest_detuning_robust_gate(w, turns, guess):
    """A bounded real field cancels a detuning soonest in three bangs (Zeng and Barnes, 2018).

    They are the short form of CORPSE.
    """
    angle = turns * np.pi
    least = 2 * np.pi + angle - 4 * np.arcsin(np.sin(angle / 2) / 2)
    controls = [tdoct.Control("u", alpha=0, bounds=(-w, w)), least_time(w, guess, least)]
    constraints = [
        at_the_end(tdoct.follow_gate(rotation(X, angle)), 1 - 1e-6),
        tdoct.Constraint(tdoct.sensitivity([w * Z / 2, "T"]), at_most=1e-4, label="detuning"),
    ]
    made = tdoct.Problem([X / 2, "T * u"], QUBIT, times(1), None, controls, constraints=constraints)
    return Case(made, -1)


@problem(1, 4, 20)
def inversion_under_white_noise(w, T):
    """Each quadrature has its own relative noise (Ruschhaupt and others, 2012).

    The least error is E(1/2)**2 / T = 1.824 / T, and a flat pulse in one quadrature has 2.467 / T.
    The spectrum ends far above what the steps can hold, which leaves out under 1 % of the error.
    """
    T, H = T / w, [[X / 2, "u"], [Y / 2, "v"]]
    frequencies = np.linspace(0, 400 / T, 201)
    white = frequencies, np.full(201, 2 * T / ellipe(0.5) ** 2)  # Doubled for the other sign.
    noise = tdoct.sensitivity(H[0], white) + tdoct.sensitivity(H[1], white)
    inverted = at_the_end(QUBIT[1], 1 - 1e-6)
    made = tdoct.Problem(
        H, QUBIT[0], times(T, 40), -noise, ["u", "v"], alpha=0, constraints=inverted
    )
    return Case(made, -1)


@problem((0.9, 1.5), (0.4, 0.7), (0.15, 3))
def shortest_capped_three_spin_order(w, cap, guess):
    """I1x goes to 4 I1y I2y I3z along a geodesic (Yuan, Glaser and Khaneja, 2007).

    It takes the time sqrt(3) / (2 J), and the two-spin terms reach a squared length of 3/4. Under a
    lower cap, Clairaut's relation gives the arcs to the cap and back, with a stretch along it.
    """
    first, middle, last = (
        [qutip.expand_operator(op, [2] * 3, k) for op in (X, Y, Z)] for k in range(3)
    )
    held = min(cap, 3 / 4)
    least = (2 - np.sqrt(1 - held)) / (2 * np.sqrt(held))
    H = [[np.pi * w * middle[2] * (first[2] + last[2]) / 2, "T"], [middle[1] / 2, "T * u"]]
    two_spin = tdoct.function_of(
        lambda t, x, z: x**2 + z**2, first[1] * middle[0], first[1] * middle[2]
    )
    constraints = [
        at_the_end(first[1] * middle[1] * last[2], 1 - 1e-6),
        tdoct.Constraint(two_spin, at_most=cap, label="two-spin terms"),
    ]
    controls = [tdoct.Control("u", alpha=0), least_time(w, guess, least)]
    made = tdoct.Problem(H, first[0] / 8, times(1), None, controls, constraints=constraints)
    return Case(made, -1)


@problem((15, 0.02, 3), (16, 0.02, 5), (20, 0.03, 4))
def amplitude_robust_rydberg_cz(w, T, error, count):
    """Beyond the time 14.32, a CZ gate can cancel each atom's amplitude error to first order.

    That includes the single-qubit phases (Jandura, Thompson and Pupillo, 2023).
    What is left of the infidelity is of fourth order, and the slack allows for it.
    """
    lift, one = qutip.basis(3, 2) * qutip.basis(3, 1).dag() / 2, qutip.qeye(3)
    blockade = qutip.qeye([3, 3]) - qutip.basis([3, 3], [2, 2]).proj()
    kets = [qutip.basis([3, 3], [i, j]) for i in (0, 1) for j in (0, 1)]
    phase = (Z & qutip.qeye(2)) + (qutip.qeye(2) & Z)
    gate = tdoct.follow_gate(qutip.gates.cz_gate(), up_to=[phase])
    drives = [
        tdoct.quadratures(blockade * (a * (lift & one) + b * (one & lift)), max_amplitude=w)
        for a, b in product(1 + np.linspace(-error, error, count), repeat=2)
    ]
    members = [reach(0 * blockade, kets, times(T / w), gate, drive) for drive in drives]
    return Case(members, 1, shared_angles=True)


@problem((0.05, 0.99, 6, 51), (0.1, 0.97, 6.2, 201), (0.2, 0.9, 8, 101))
def cheapest_worst_case_inversion(w, error, population, T, count):
    """The weakest member sets the area, and the least fluence fills it in under the limits.

    These are a slew rate, ends at zero, and a ceiling that dips in the middle.
    """
    tlist, slew = times(T / w), 0.8 * w**2
    step, middles = tlist[1], (tlist[1:] + tlist[:-1]) / 2
    ceiling = w * (0.8 + 0.4 * np.cos(2 * np.pi * middles / tlist[-1]))
    room = np.minimum(ceiling, slew * np.minimum(middles - middles[0], middles[-1] - middles))
    area = 2 * np.arcsin(np.sqrt(population)) / (1 - error)
    level = w * brentq(lambda level: np.minimum(room, level * w).sum() * step - area, 0, 2)
    least = (np.minimum(room, level) ** 2).sum() * step
    limits = {"alpha": 1 / least, "bounds": (-ceiling, ceiling), "slew": slew, "ends": (0, 0)}
    inverted = at_the_end(QUBIT[1], population)
    controls = [tdoct.Control(s * X / 2, **limits) for s in 1 + np.linspace(-error, error, count)]
    members = [
        tdoct.Problem(0 * Z, QUBIT[0], tlist, None, control, constraints=inverted)
        for control in controls
    ]
    return Case(members, -1, least)
