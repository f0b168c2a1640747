"""Ensembles. The known value is that of a composite pulse that fits the time and the amplitude.

The optimum is higher, and its fluence is not known.
"""

import numpy as np
import qutip

import qutip_tdoct as tdoct

from .case import QUBIT, Case, X, Y, Z, problem, reach, rotation, times


def _composite(pulses, detuning, scale):
    """Return the evolution under pulses (angle, phase) at a Rabi frequency of 1."""
    U = qutip.qeye(2)
    for angle, phase in pulses:
        U = rotation(detuning * Z + scale * (np.cos(phase) * X + np.sin(phase) * Y), angle) * U
    return U


def _bb1(angle):
    """Wimperis, 1994."""
    phase = np.arccos(-angle / (4 * np.pi))
    return [(angle, 0), (np.pi, phase), (2 * np.pi, 3 * phase), (np.pi, phase)]


def _corpse(angle):
    """Cummins and Jones, 2000."""
    k = np.arcsin(np.sin(angle / 2) / 2)
    return [(2 * np.pi + angle / 2 - k, 0), (2 * np.pi - 2 * k, np.pi), (angle / 2 - k, 0)]


def _gate(w, pulses, angle, errors, stretch, offset=Z / 2):
    """Hold the run to the composite pulse's mean fidelity, in a longer time."""
    U, length = rotation(X, angle), sum(one for one, _ in pulses)
    known = np.mean([abs((U.dag() * _composite(pulses, *one)).tr()) ** 2 / 4 for one in errors])
    members = [
        reach(
            w * detuning * offset,
            QUBIT,
            times(stretch * length / w),
            tdoct.follow_gate(U),
            tdoct.quadratures(scale * qutip.sigmam() / 2, max_amplitude=w),
        )
        for detuning, scale in errors
    ]
    return Case(members, known)


@problem((1.0, 0.1, 1.2), (0.5, 0.2, 1.5), (1.0, 0.3, 2))
def amplitude_robust_gate(w, turns, error, stretch):
    errors = [(0, 1 + one) for one in np.linspace(-error, error, 7)]
    return _gate(w, _bb1(turns * np.pi), turns * np.pi, errors, stretch)


@problem((0.5, 0.25, 2), (1.0, 0.3, 1.5), (0.5, 0.4, 2.5))
def detuning_robust_gate(w, turns, error, stretch):
    errors = [(one, 1) for one in np.linspace(-error, error, 9)]
    return _gate(w, _corpse(turns * np.pi), turns * np.pi, errors, stretch)


@problem((0.5, 0.25, 2), (1.0, 0.35, 2), (0.25, 0.3, 2.5))
def robust_gate_with_global_phases(w, turns, error, stretch):
    """The detuning shifts one level alone, so each member has its own global phase."""
    errors = [(one, 1) for one in np.linspace(-error, error, 11)]
    return _gate(w, _corpse(turns * np.pi), turns * np.pi, errors, stretch, QUBIT[0].proj())


@problem((0.5, 1.5), (0.8, 2), (1.0, 3))
def broadband_inversion(w, error, stretch):
    """Beside Levitt's 90x 180y 90x."""
    pulses, offsets = [(np.pi / 2, 0), (np.pi, np.pi / 2), (np.pi / 2, 0)], np.linspace(-1, 1, 15)
    known = np.mean([abs(_composite(pulses, error * one, 1)[1, 0]) ** 2 for one in offsets])
    drive = tdoct.quadratures(qutip.sigmam() / 2, max_amplitude=w)
    tlist = times(2 * np.pi * stretch / w)
    return Case(
        [reach(w * error * d * Z / 2, QUBIT[0], tlist, QUBIT[1], drive) for d in offsets], known
    )


@problem((0.5, 0.25, 25), (1.0, 0.25, 30), (0.5, 0.2, 40))
def doubly_robust_gate(w, turns, error, T):
    """Detunings and amplitudes at once. A search with one common phase reaches 0.9995."""
    gate = tdoct.follow_gate(rotation(X, turns * np.pi))
    members = [
        reach(
            w * detuning * Z / 2,
            QUBIT,
            times(T / w),
            gate,
            tdoct.quadratures(scale * qutip.sigmam() / 2, max_amplitude=w),
        )
        for detuning in np.linspace(-error, error, 7)
        for scale in (0.9, 1, 1.1)
    ]
    return Case(members, 0.9995)


@problem((0.15, 1.5), (0.25, 2), (0.3, 3))
def phase_modulated_inversion(w, error, stretch):
    """The amplitude is fixed, and the phase is the field. Beside Levitt's pulse again."""
    pulses = [(np.pi / 2, 0), (np.pi, np.pi / 2), (np.pi / 2, 0)]
    scales, tlist = 1 + np.linspace(-error, error, 5), times(2 * np.pi * stretch / w)
    known = np.mean([abs(_composite(pulses, 0, one)[1, 0]) ** 2 for one in scales])
    members = [
        reach(
            [[s * w * X / 2, "cos(phi)"], [s * w * Y / 2, "sin(phi)"]],
            QUBIT[0],
            tlist,
            QUBIT[1],
            "phi",
        )
        for s in scales
    ]
    return Case(members, known)
