"""Limits that touch, and so leave no interior. A run must still end at a maximum."""

import numpy as np
import pytest
import qutip
import systems as s
from scipy.linalg import null_space
from scipy.optimize import minimize

import qutip_tdoct as tdoct

pytestmark = s.rough
TLIST = np.linspace(0, 6, 25)
TIMES, DT = s.middles(TLIST), TLIST[1]
CLOSED = (0, np.where(abs(TIMES - 3) < 0.6, 0, 0.8))  # Equal in the middle.
SPLINES = tdoct.bases.splines(12, TLIST)
FILTERED = tdoct.bases.steps(8, TLIST, response=lambda t: np.exp(-t / 0.2))
SMOOTHED = tdoct.bases.steps(12, TLIST, response=lambda t: max(0.7 - abs(t), 0))
CHOICES = {
    "bounds": [(0, 1), (0, 0.4), (0, np.inf), CLOSED],
    "ends": [None, (0, 0), (0, 0), (0, None)],
    "slew": [None, None, 0.3],
    "area": [None, None, None, 0.3],
    "max_amplitude": [None, None, 0.5],
    "basis": [None, SPLINES, tdoct.bases.sines(10, TLIST), tdoct.bases.steps(8, TLIST), SMOOTHED],
    "shape": [None, None, np.sin(np.pi * TIMES / 6) ** 2],
}
HARD = [
    {"bounds": (0, np.inf), "ends": (0.4, 0), "basis": SPLINES},
    {"bounds": (0, np.inf), "ends": (0.2, 0), "basis": SMOOTHED},
    {"bounds": (0, 1), "ends": (0, 0), "area": 0.8, "basis": SMOOTHED},
    {"bounds": CLOSED, "ends": (0, 0), "max_amplitude": 0.5, "basis": FILTERED},
    {"bounds": CLOSED, "ends": (0.3, 0), "slew": 0.6, "basis": SPLINES},
    {"bounds": (np.where(np.arange(24) == 6, 0.3, -1), 1), "ends": (0, None), "slew": 0.2},
]


def mix(seed):
    rng = np.random.default_rng(seed)
    limits = {key: values[rng.integers(len(values))] for key, values in CHOICES.items()}
    return {key: value for key, value in limits.items() if value is not None}


def problem(limits, seed):
    rng = np.random.default_rng(seed)
    H, A, B = (s.hermitian(rng, 3) / 2 for _ in range(3))
    two = "max_amplitude" in limits
    controls = tdoct.quadratures(A - 1j * B, **limits) if two else tdoct.Control(A, **limits)
    return tdoct.Problem(
        H, qutip.basis(3, 0), TLIST, qutip.basis(3, 1), controls, alpha=0.02, guess=0.5
    )


def linear_limits(limits, F):
    """Return A, low and high for ``low <= A @ w <= high``, where the field is ``F @ w``."""
    low, high = limits["bounds"]
    rows = [(F, low, high)]
    ends = list(zip((0, -1), limits.get("ends", ()), strict=False))
    rows += [(F[[n]], end, end) for n, end in ends if end is not None]
    if is_average(limits) and not np.ndim(low + high):
        free = [n for n, end in ends if end is not None and limits["basis"] is SPLINES]
        rows.append((np.delete(np.eye(F.shape[1]), free, axis=0), low, high))
    if "slew" in limits:
        rows.append((np.diff(F, axis=0) / DT, -limits["slew"], limits["slew"]))
    if "area" in limits:
        rows.append((DT * F.sum(axis=0)[None], limits["area"], limits["area"]))
    sides = (np.concatenate([np.broadcast_to(row[k], len(row[0])) for row in rows]) for k in (1, 2))
    return np.vstack([row[0] for row in rows]), *sides


def is_average(limits):
    return "basis" in limits and np.min(np.asarray(limits["basis"])) > -1e-12


def gain_of_slsqp(one, result, limits):
    """Check that the result meets the limits, and return what SLSQP gains from it within them."""
    F, w = np.eye(24), result.optimized_controls
    if "basis" in limits:
        F = (np.asarray(limits["basis"]) * limits.get("shape", 1)).T
        w = np.array(result.optimized_weights)
    A, low, high = linear_limits(limits, F)
    room = np.hstack([w @ A.T - low, high - w @ A.T]).ravel()
    assert room.min() > -1e-13
    # SLSQP fails on dependent constraints, so it moves only in the equalities' null space.
    N = null_space(A[low == high]) if (low == high).any() else np.eye(F.shape[1])
    G = np.kron(np.eye(len(w)), np.vstack([A, -A]) @ N)
    kept = np.isfinite(room) & (abs(G).max(axis=1, initial=0) > 1e-12)

    def variables(y):
        return w + y.reshape(len(w), -1) @ N.T

    def slack(y):
        pair = variables(y) if is_average(limits) else variables(y) @ F.T
        disc = limits.get("max_amplitude", 1e3) ** 2 - (pair**2).sum(axis=0)
        return np.append(room[kept].clip(0) + G[kept] @ y, disc)

    def cost(y):
        J, gradient = one.value_and_grad(variables(y) @ F.T)
        allowed.extend([J] * bool(slack(y).min() > -1e-11))
        return -J, -(gradient @ F @ N).ravel()

    allowed, constraints = [], {"type": "ineq", "fun": slack}
    options = {"ftol": 1e-12, "maxiter": 15}
    start = np.zeros(G.shape[1])
    minimize(cost, start, jac=True, method="SLSQP", constraints=constraints, options=options)
    return max(allowed) - result.J


@pytest.mark.parametrize("seed", range(30))
def test_slsqp_gains_nothing_where_a_run_ends(seed):
    limits = HARD[seed // 2] if seed < 2 * len(HARD) else mix(seed)
    result = (one := problem(limits, seed)).optimize()
    assert result.n_iters < 200 and gain_of_slsqp(one, result, limits) < 1e-6


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": CLOSED, "ends": (0, 0), "basis": tdoct.bases.splines(6, TLIST)},
        {"bounds": CLOSED, "basis": tdoct.bases.sines(4, TLIST)},
        {"bounds": (0, 1), "area": 0, "slew": 1},
    ],
)
def test_limits_that_leave_only_zero_take_any_guess(limits):
    assert abs(problem(limits, 0).optimize().optimized_controls).max() < 1e-12
