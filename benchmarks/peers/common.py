"""The problems and the timing that all peers share. It needs only NumPy."""

import json
import sys
import time
from itertools import pairwise

import numpy as np

DURATION, GAP, DIPOLE, GUESS = 400.0, 0.395, 1.05, 1e-4
FINAL_GUESS = 1e-3  # The amplitude of the resonant guess for a final-time target.
FINAL_GOAL, V_GOAL = 0.9999, 0.9977


def best_time(function, repeats=3):
    """Return the least time of some calls after the first. Ten seconds of them are enough."""
    function()
    times = []
    while len(times) < repeats and sum(times) < 10:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def final_time_case(levels, steps):
    """Return H0, the control, the times and the guess, for going from level 0 to 1."""
    if levels == 2:
        times = np.linspace(0, DURATION, steps + 1)
        H0, control = np.diag([0, GAP]), -DIPOLE * np.array([[0.0, 1], [1, 0]])
        return H0, control, times, FINAL_GUESS * np.cos(GAP * (times[1:] + times[:-1]) / 2)
    rng = np.random.default_rng(levels)
    a = rng.normal(size=(2, levels, levels)) + 1j * rng.normal(size=(2, levels, levels))
    H0, control = (a + a.conj().transpose(0, 2, 1)) / np.sqrt(16 * levels)  # Norm about 1.
    return H0, control, np.linspace(0, 0.1 * steps, steps + 1), np.full(steps, 0.1)


def density_path(times):
    return 0.5 * np.sin(np.pi * times / DURATION) ** 2 * np.sin(GAP * times)


def lbfgs_seconds(value_and_grad, guess, goal):
    """Time SciPy's L-BFGS-B until J reaches `goal`."""
    from scipy.optimize import minimize

    def cost(x):
        value, gradient = value_and_grad(x)
        if value >= goal:
            raise TimeoutError
        return -float(value), -np.asarray(gradient)

    cost(guess)
    start = time.perf_counter()
    try:
        minimize(cost, guess, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0})
    except TimeoutError:
        return time.perf_counter() - start
    return float("nan")


def serve(functions):
    """Run the function that the command line names, and print its answer."""
    print(json.dumps(functions[sys.argv[1]](*map(json.loads, sys.argv[2:]))))


# Gates and long steps. Each is a system, a number of kets, and the step.
GATES = {
    "2 transmons of 4 levels, 4 kets": (("transmons", 2, 4), 4, 1),
    "3 transmons of 4 levels, 8 kets": (("transmons", 3, 4), 8, 1),
    "64 full levels, 1 ket": (("full", 64), 1, 0.3),
    "64 full levels, 4 kets": (("full", 64), 4, 0.3),
    "4 spins, whole gate": (("spins", 4), 16, 0.2),
    "6 spins, whole gate": (("spins", 6), 64, 0.2),
    "64 full levels, whole gate": (("full", 64), 64, 0.3),
    "16 full levels, angle 300": (("full", 16), 1, 300),
    "64 full levels, angle 30": (("full", 64), 1, 30),
    "64 full levels, angle 300": (("full", 64), 1, 300),
    "64 full levels, angle 1e5": (("full", 64), 1, 1e5),
    "blockade of 1e6, 4 kets": (("blockade", 1e6), 4, 0.08),
    "2 transmons of 3 levels, decay": (("transmons", 2, 3, 1e-4), 4, 1),
    "2 transmons of 3 levels, stiff decay": (("transmons", 2, 3, 1e4), 4, 1),
}
GATE_STEPS = 60


def _on_each(op, count):
    unit = [np.eye(len(op) ** k) for k in range(count)]
    return [np.kron(np.kron(unit[k], op), unit[count - 1 - k]) + 0j for k in range(count)]


def system(kind, size, levels=2, rate=0):
    """Return H0, the controls and the collapse operators."""
    if kind == "full":
        a, b = np.random.default_rng(size).normal(size=(2, 2, size, size))
        H, C = ((m + m.conj().T) / np.linalg.norm(m + m.conj().T, 2) for m in a + 1j * b)
        return H, [C], []
    if kind == "blockade":
        up, flip = _on_each(np.diag([0, 0, 1]), 2), _on_each(np.diag([0, 0.5], 1), 2)
        return size * up[0] @ up[1], [sum(flip) + sum(flip).T], []
    a = _on_each(np.diag(np.arange(1, levels) ** 0.5, 1), size)
    controls = [op for b in a for op in (b + b.T, 1j * (b - b.T))]
    hops = sum(b.T @ c + c.T @ b for b, c in pairwise(a))
    if kind == "spins":
        z = _on_each(np.diag([1, -1]), size)
        return hops + sum(b @ c for b, c in pairwise(z)) / 2, [c / 2 for c in controls], []
    H = sum(0.15 * (k * b.T @ b - b.T @ b.T @ b @ b) for k, b in enumerate(a)) + 0.005 * hops
    return 2 * np.pi * H, controls, [1e-2 * a[0], rate**0.5 * a[1]] if rate else []


def gate_field(controls, steps=GATE_STEPS):
    return 0.05 * np.random.default_rng(0).normal(size=(len(controls), steps))


# A broadband inversion (Kobzar and others, J. Magn. Reson. 170, 236), in Hz and seconds.
RF, BROADBAND_STEP, BROADBAND_STEPS, BROADBAND_GOAL = 1e4, 0.5e-6, 615, 0.998401


def spins(count=500):
    """Return each member's offset and its share of the nominal amplitude."""
    grid = np.meshgrid(np.linspace(-1e4, 1e4, count // 5), np.linspace(0.8, 1.2, 5))
    return [one.ravel() for one in grid]


def chirp():
    return 8 * np.linspace(-1, 1, BROADBAND_STEPS) ** 2


def gate_ensemble(levels):
    """Return H0 and the controls of 50 members, the number of kets, the field and the step."""
    a, (offsets, scales) = np.diag(np.arange(1, levels) ** 0.5, 1), spins(50)
    H = np.array([2e-6 * d * a.T @ a - 0.6 * a.T @ a.T @ a @ a for d in offsets])
    controls = np.array([[s * (a + a.T) / 2, 0.5j * s * (a - a.T)] for s in scales])
    return H, controls, {3: 2, 4: 4}[levels], 4 * gate_field(controls[0], 200), 0.1


def noisy_gate(name):
    """Return H0, the controls, the field, the step, the noise, and a 1/f spectrum."""
    w = np.geomspace(2 * np.pi * 1e-3, 2 * np.pi * 50, 200)
    if name == "qubit":
        field = np.exp(np.random.RandomState(0).rand(1, 50) - 0.5)
        Z, X = np.diag([1.0, -1]), np.array([[0.0, 1], [1, 0]])
        return Z, X[None] / 2, field, 0.2, Z / 2, (w, 1e-3 / w)
    H, controls, _, field, step = gate_ensemble(4)
    return H[25], controls[25], field[:, :100], step, np.diag(np.arange(4) - 1.5), (w, 1e-3 / w)


# A condensate in a trap that a force shakes: its points, and the steps.
CONDENSATES = {
    "128 points": ((128,), 2000),
    "1,024 points": ((1024,), 500),
    "64 x 64": ((64, 64), 200),
}
CONDENSATE_G, CONDENSATE_STEP = 20.0, 0.002


def condensate_field(steps):
    return np.sin(np.linspace(0, 7, steps))


# Smooth pulses on transmons, in GHz and ns. Each drive is op (p + i q) exp(i w t) + h.c. for each
# carrier w, where p and q are sums of cubic B-splines with bounded weights.
SPLINES, TRUE_ERROR, SMOOTH_GOAL = 10, 1e-4, 1 - 8e-5
SMOOTH = ["CNOT", "X in the laboratory frame", "Bell state under decay"]


def smooth_case(name):
    """Return H0, the (op, w) of each drive, the bound, T, psi0 and its goal as columns, c_ops."""
    if name == SMOOTH[1]:
        a = _on_each(np.diag(np.arange(1, 3) ** 0.5, 1), 1)[0]
        H = 2 * np.pi * (5 * a.T @ a - 0.11 * a.T @ a.T @ a @ a)
        kets = np.eye(3, 2) + 0j
        return H, [(a + a.T, 10 * np.pi)], 2 * np.pi * 0.02, 20, kets, kets[:, ::-1], []
    levels = 4 if name == SMOOTH[0] else 3
    a, b = _on_each(np.diag(np.arange(1, levels) ** 0.5, 1), 2)
    H = 0.2198 / 2 * a.T @ a.T @ a @ a + 0.2252 / 2 * b.T @ b.T @ b @ b + 0.1 * a.T @ a @ b.T @ b
    drives = [(op, w) for op in (a, b) for w in (0, -0.2 * np.pi)]
    kets, common = np.eye(levels**2)[:, [0, 1, levels, levels + 1]] + 0j, (-2 * np.pi * H, drives)
    if name == SMOOTH[0]:
        return *common, 2 * np.pi * 0.02, 50, kets, kets[:, [0, 1, 3, 2]], []
    bell = (kets[:, :1] + kets[:, 3:]) / 2**0.5
    return *common, 2 * np.pi * 0.02, 30, kets[:, :1], bell, [1e-3 * a, 1e-3 * b]
