"""The gradient, against central differences."""

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


@pytest.mark.parametrize("exponent", [1, 3])
@pytest.mark.parametrize("loss", [0, 0.1])
@pytest.mark.parametrize(("levels", "steps"), [(2, 5), (2, 400), (5, 3), (5, 60)])
def test_dense(levels, steps, loss, exponent):
    rng = np.random.default_rng(levels * steps)
    H0, H1, *controls = (s.hermitian(rng, levels) for _ in range(4))
    problem = tdoct.Problem(
        [H0 - 1j * loss * qutip.num(levels), [H1, "cos(t)"]],
        s.ket(rng, levels),
        s.uneven_times(rng, steps, start=-1, duration=8),
        s.ket(rng, levels),
        controls,
        alpha=[0.01, 0.03],
        final_target=s.hermitian(rng, levels),
        exponent=exponent,
    )
    s.assert_gradient(problem)


def test_more_substeps_than_are_stored():
    levels = 8192  # Leaves room for 32 substates.
    x = qutip.position(levels) / 100
    psi0, goal = qutip.basis(levels, 8000), qutip.basis(levels, 8001)
    s.assert_gradient(tdoct.Problem(130 * x, psi0, [0, 1], goal, x, alpha=0), size=3)


def grid_targets(grid, tlist):
    x = grid.coords[0]
    return {
        "density": tdoct.moving_density(grid, lambda t: t / 5, tlist, sigma=2),
        "ket": grid.ket(np.exp(-((x - 1) ** 2))),
        "moving ket": lambda t: grid.ket(np.exp(-((x - t / 5) ** 2) + 0.1j * t * x)),
        "moving operator": lambda t: grid.potential(1 / (1 + (x - t / 5) ** 2)),
        "energy": grid.kinetic() + grid.potential(x**2 / 10),
        "matrix": grid.ket(np.exp(-(x**2))).proj(),
    }


@pytest.mark.parametrize("exponent", [1, 2])
@pytest.mark.parametrize(
    "target", ["density", "ket", "moving ket", "moving operator", "energy", "matrix"]
)
def test_grid(target, exponent):
    tlist = s.uneven_times(np.random.default_rng(0), 60)
    grid, case = s.oscillator(mask=0.6, points=50, tlist=tlist, exponent=exponent)
    H0 = case["H"] + grid.potential(lambda x: -0.1j * np.exp(-(x**2)))
    case["H"] = lambda t: H0 + grid.potential(lambda x: np.exp(-((x - t) ** 2)))
    case["controls"] = [grid.position(), grid.potential(np.cos), grid.position() ** 2 / 9]
    case["target"] = grid_targets(grid, tlist)[target]
    s.assert_gradient(tdoct.Problem(**case, final_target=grid.momentum()))


@pytest.mark.parametrize("on_grid", [False, True])
def test_sums_windows_tracking_and_shapes(on_grid):
    case = s.oscillator(mask=0.3)[1] if on_grid else s.qubit(tlist=np.linspace(0, 4, 101))
    op, psi0 = case["controls"], case["psi0"]
    case["target"] = (
        tdoct.Target(case["target"], window=(1, 3))
        - 0.3 * tdoct.Target(psi0, window="t / 4")
        + 2 * tdoct.track(op, np.sin, case["tlist"])
        + tdoct.track(psi0, 0.5, case["tlist"])
    )
    case["controls"] = tdoct.Control(op, shape=lambda t: 0.2 + 0.1 * t)
    s.assert_gradient(tdoct.Problem(**case, final_target=tdoct.track(op, 0.3, case["tlist"])))


@pytest.mark.parametrize("method", s.METHODS)
@pytest.mark.parametrize("on_grid", [False, True])
def test_a_converged_field_is_stationary(on_grid, method):
    """The steps are coarse, so an error of order dt in the update would show."""
    tlist = np.linspace(0, 4, 21)
    case = s.oscillator(tlist=tlist, alpha=0.3)[1] if on_grid else s.qubit(tlist=tlist)
    problem = tdoct.Problem(**case)
    result = problem.optimize(options={"method": method, "tol": 1e-14, "max_iter": 5000})
    assert result.converged
    assert abs(problem.value_and_grad(result.optimized_controls)[1]).max() < 1e-6
