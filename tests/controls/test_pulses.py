"""Bases, the slope penalty and the limit on an amplitude."""

import tracemalloc

import numpy as np
import pytest
import qutip
import systems as s
from scipy.optimize import minimize

import qutip_tdoct as tdoct
from qutip_tdoct import Control, bases

pytestmark = s.rough
T = np.linspace(0, 4, 25)
M, SHAPE = s.middles(T), tdoct.shapes.sin2(0, 4)


def case(**keywords):
    controls = tdoct.quadratures(qutip.destroy(3), **keywords)
    H, goal = -qutip.basis(3, 2).proj() + 0.4 * qutip.num(3), qutip.basis(3, 1)
    changes = {"H": H, "psi0": qutip.basis(3, 0), "tlist": T, "target": goal}
    return s.qubit(
        **changes, alpha=None if "fluence" in keywords else 0.01, controls=controls, guess=None
    )


def decay(t):
    return np.exp(-t / 0.3)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"max_amplitude": 0.3},
        {"max_amplitude": 0.6, "guess": [3.0] * 24},
        {"max_amplitude": 0.4, "shape": SHAPE, "beta": 0.01},
        {"max_amplitude": 0.4, "basis": bases.steps(6, T, response=decay), "shape": SHAPE},
        {"beta": 0.02},
        {"beta": 0.02, "bounds": (-0.1, 0.4)},
        {"basis": bases.splines(6, T), "bounds": (-0.2, 0.3), "beta": 0.001},
        {"basis": bases.splines(5, T), "bounds": (0.1, 0.3)},
        {"basis": bases.sines(4, T)},
        {"basis": [1, "t", np.cos], "shape": SHAPE, "fluence": 0.2},
    ],
)
def test_the_constrained_optimum_is_that_of_slsqp(keywords, method):
    problem = tdoct.Problem(**case(**keywords))
    result = problem.optimize(options={"method": method, "tol": 1e-13})
    B = keywords.get("basis", np.eye(24))
    B = np.array([1 + 0 * M, M, np.cos(M)]) if isinstance(B, list) else np.asarray(B)
    B = B * SHAPE(M) if {"basis", "shape"} <= set(keywords) else B
    field, most = result.optimized_controls, keywords.get("max_amplitude")
    weights = np.array(result.optimized_weights) if "basis" in keywords else field
    np.testing.assert_allclose(weights @ B, field, atol=1e-14)
    low, high = keywords.get("bounds", (-np.inf, np.inf))
    for values in (weights, field):
        assert low <= values.min() and values.max() <= high
        assert np.hypot(*values).max() <= (most or np.inf)

    def cost(x):
        J, gradient = problem.value_and_grad(x.reshape(2, -1) @ B)
        return -J, -(gradient @ B.T).ravel()

    constraints = []
    if most:
        constraints = {"type": "ineq", "fun": lambda x: most**2 - (x.reshape(2, -1) ** 2).sum(0)}
    if "fluence" in keywords:
        constraints = {
            "type": "eq",
            "fun": lambda x: ((x.reshape(2, -1) @ B) ** 2).sum(1) / 6 - 0.2,
        }
    theirs = minimize(
        cost,
        0.9 * weights.ravel(),
        jac=True,
        method="SLSQP",
        bounds=[(low, high)] * weights.size,
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert result.converged and pytest.approx(-theirs.fun, abs=1e-8) == result.J


def test_the_slope_penalty_is_the_stated_sum():
    tlist = s.uneven_times(np.random.default_rng(0), 30)
    changes = {
        "tlist": tlist,
        "controls": Control(qutip.sigmax(), beta=0.7),
        "alpha": 0,
        "guess": "t**2",
    }
    middles = s.middles(tlist)
    expected = -0.7 * (np.diff(middles**2) ** 2 / np.diff(middles)).sum()
    assert pytest.approx(expected) == s.solve(s.qubit(**changes), max_iter=0).J2
    s.assert_gradient(tdoct.Problem(**s.qubit(**changes)))


def test_the_slope_penalty_costs_no_more_iterations_on_finer_steps():
    def run(steps):
        control = Control(qutip.sigmax(), beta=0.01, bounds=(-2, 2))
        return s.solve(s.qubit(controls=control, alpha=0.01, tlist=np.linspace(0, 10, steps + 1)))

    coarse, fine = run(200), run(10000)
    assert fine.converged and abs(fine.J - coarse.J) < 1e-3 and fine.n_iters < 3 * coarse.n_iters


def test_the_bases_are_the_stated_functions():
    np.testing.assert_array_equal(bases.steps(4, T), np.repeat(np.eye(4), 6, axis=1))
    np.testing.assert_allclose(np.asarray(bases.sines(3, T + 1))[2], np.sin(3 * np.pi * M / 4))
    splines = np.asarray(bases.splines(7, T))
    assert splines.min() >= 0 and abs(splines.sum(axis=0) - 1).max() < 1e-14
    assert np.linalg.lstsq(splines.T, M**3, rcond=None)[1] < 1e-20


def test_a_response_filters_the_samples():
    charged = 1 - np.exp(-np.maximum(M - 2, 0) / 0.3)
    for response in (decay, lambda t: 5 * decay(t) if t >= 0 else 0):
        np.testing.assert_allclose(
            [0, 1] @ bases.steps(2, T, response=response), charged, atol=1e-5
        )
    smooth = [1, 0] @ bases.steps(2, T, response=lambda t: np.exp(-((t / 0.2) ** 2)))
    assert smooth[11] + smooth[12] == pytest.approx(1) and 0 < smooth[12] < 0.5


@pytest.mark.slow
def test_many_samples_on_many_steps_make_no_matrix():
    tlist = np.linspace(0, 10, 100001)
    s.solve(s.qubit(), max_iter=1)
    tracemalloc.start()
    control = Control(
        qutip.sigmax(), basis=bases.steps(1000, tlist, response=decay), bounds=(-1, 1)
    )
    result = s.solve(s.qubit(tlist=tlist, controls=control), max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    s.assert_rises(result)
    assert peak < 150e6 and result.optimized_weights[0].shape == (1000,)


def test_weights_as_a_guess_and_labels():
    result = s.solve(case(basis=bases.sines(3, T), guess=[1, 0, 2], label="drive"), max_iter=0)
    np.testing.assert_array_equal(result.optimized_weights, [[1, 0, 2]] * 2)
    assert "drive I" in repr(result) and "drive Q" in repr(result)
    assert s.solve(s.qubit(), max_iter=0).optimized_weights == [None]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: s.solve(case(basis=bases.sines(3, T[:9]))), r"24 intervals.*\(3, 8\)"),
        (lambda: bases.steps(25, T), "at most the 24 intervals"),
        (lambda: bases.steps(2, T**2, response=decay), "uniform tlist"),
        (lambda: s.solve(case(beta=1), method="monotonic"), "monotonic.*beta"),
        (lambda: s.solve(case(max_amplitude=1), method="monotonic"), "monotonic.*max_amplitude"),
        (lambda: s.solve({**case(), "controls": case(max_amplitude=1)["controls"][0]}), "both"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
