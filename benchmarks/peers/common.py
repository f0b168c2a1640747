"""The problems and the timing that all peers share. It needs only NumPy."""

import json
import sys
import time

import numpy as np

DURATION, GAP, DIPOLE, GUESS = 400.0, 0.395, 1.05, 1e-4
FINAL_GUESS = 1e-3  # The amplitude of the resonant guess for a final-time target.
FINAL_GOAL, V_GOAL = 0.9999, 0.9977


def best_time(function, repeats=3):
    function()
    times = []
    for _ in range(repeats):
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
