"""The three methods: J never falls, the paper's results come out, and soon."""

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


@pytest.mark.parametrize("seed", range(60))
@s.rough
def test_J_never_falls(seed):
    rng = np.random.default_rng(seed)
    levels = rng.choice([2, 2, 3, 5])
    A = s.hermitian(rng, levels)
    exponent = rng.choice([1, 1, 2, 3])
    eta, gamma = rng.choice([0, 0.01, 1, 2, rng.uniform(0, 2)], 2)
    case = {
        "H": s.hermitian(rng, levels) - 0.05j * rng.integers(2) * qutip.num(levels),
        "psi0": s.ket(rng, levels),
        "tlist": s.uneven_times(rng, rng.choice([3, 30, 200]), duration=10 ** rng.uniform(-1, 2)),
        "target": [s.ket(rng, levels), A if exponent == 1 else A * A][rng.integers(2)],
        "final_target": [None, s.ket(rng, levels)][rng.integers(2)],
        "controls": [s.hermitian(rng, levels) for _ in range(rng.integers(1, 4))],
        "alpha": 10 ** rng.uniform(-6, 1),
        "exponent": exponent,
    }
    s.assert_rises(s.solve(case, method="monotonic", eta=eta, gamma=gamma or 0.5, max_iter=12))
    s.assert_rises(s.solve(case, method="auto", max_iter=12))
    s.assert_rises(s.solve(case, method="lbfgs", max_iter=12))


@pytest.mark.parametrize(("eta", "gamma"), [(1, 1), (2, 2), (0, 1), (1, 0)])
def test_J_never_falls_on_the_step_target_with_coarse_steps(eta, gamma):
    case = s.two_level("step", steps=800)
    result = s.solve(case, method="monotonic", eta=eta, gamma=gamma, max_iter=300, tol=0)
    s.assert_rises(result)
    assert result.J > 0.7


def test_one_iteration_is_the_papers_update():
    """Beside the paper's equations, integrated plainly, to first order in dt."""
    eta, gamma, alpha, steps = 0.7, 1.3, 0.5, 4000
    tlist = np.linspace(0, 4, steps + 1)
    case = s.qubit(tlist=tlist, alpha=alpha, guess=0.2)
    H0, mu, goal = case["H"].full(), -case["controls"].full(), np.diag([0, 1])
    dt, psi = tlist[1], [np.array([1, 0j])]

    def U(eps):
        a = -1j * dt * (H0 - mu * eps)
        return np.eye(2) + a + a @ a / 2

    for _ in range(steps):
        psi.append(U(0.2) @ psi[-1])
    chi, between = [np.zeros(2)] * (steps + 1), np.zeros(steps)
    for n in reversed(range(steps)):
        between[n] = (1 - eta) * 0.2 - eta / alpha * np.vdot(chi[n + 1], mu @ psi[n + 1]).imag
        chi[n] = U(between[n]).conj().T @ chi[n + 1] + dt / 4 * goal @ psi[n]
    new, state = np.zeros(steps), psi[0]
    for n in range(steps):
        new[n] = (1 - gamma) * between[n] - gamma / alpha * np.vdot(chi[n], mu @ state).imag
        state = U(new[n]) @ state
    result = s.solve(case, method="monotonic", eta=eta, gamma=gamma, max_iter=1)
    np.testing.assert_allclose(result.optimized_controls[0], new, atol=3e-3)


def test_two_level_V_with_the_papers_scheme():
    result = s.solve(s.two_level(steps=40000), method="monotonic", eta=0.01, gamma=0.01, tol=1e-8)
    assert result.converged and result.n_iters < 200
    assert result.J1 >= 0.9995
    assert abs(result.J - 0.997792) < 1e-6
    optimum = s.solve(s.two_level(steps=40000, continue_from=result), tol=1e-13)
    assert pytest.approx(0.99967, abs=1e-5) == optimum.J1
    assert optimum.fluence[0] == pytest.approx(0.03756, abs=3e-5)


@pytest.mark.slow
def test_hydrogen_V_with_the_papers_scheme():
    result = s.solve(s.hydrogen(), method="monotonic", tol=1e-5)
    s.assert_rises(result)
    assert result.converged and result.J1 >= 0.97


@pytest.mark.parametrize(
    ("case", "optimum", "most"),
    [
        (lambda: s.two_level(steps=40000), 0.997792, 53),
        (lambda: s.two_level("step"), 0.96561, 158),
        (s.hydrogen, 0.95587, 35),
    ],
)
def test_auto_needs_few_sweeps(case, optimum, most):
    result = s.solve(case())
    assert result.converged and result.stats["method"] == "auto"
    assert abs(result.J - optimum) < 1e-5
    assert s.sweeps_to(result, result.J - 1e-6) <= most


@pytest.mark.parametrize(("alpha", "J", "peak"), [(0.2, 0.92995, 0.111), (0.5, 0.88886, 0.070)])
def test_step_target_reference_values(alpha, J, peak):
    result = s.solve(s.two_level("step", alpha=alpha))
    assert abs(result.J - J) < 1e-5
    assert abs(result.optimized_controls).max() == pytest.approx(peak, abs=1e-3)


@pytest.mark.parametrize("guess", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("tol", [None, 1e-7, 1e-4])
def test_auto_does_not_take_the_plateau_for_convergence(tol, guess):
    result = s.solve(s.two_level("step", guess=guess), tol=tol)
    assert result.converged and result.J > 0.95


@pytest.mark.slow
def test_auto_is_as_a_rule_quicker_than_lbfgs():
    ratios = []
    for seed in range(16):
        case = s.random_case(seed)
        if seed % 4 == 0:
            case.update(alpha=0, target=None, final_target=case["psi0"].conj())
        auto, lbfgs = (s.solve(case, method=method, tol=1e-11) for method in ("auto", "lbfgs"))
        if abs(auto.J - lbfgs.J) < 1e-6:  # Otherwise they found different maxima.
            ratios.append(s.sweeps_to(auto, auto.J - 1e-6) / s.sweeps_to(lbfgs, auto.J - 1e-6))
    assert len(ratios) >= 12
    assert np.median(ratios) < 1 and max(ratios) <= 2


def test_double_well_of_the_octopus_tutorial():
    grid = tdoct.Grid((-15, 15, 128))
    H = grid.kinetic() + grid.potential(lambda x: x**4 / 64 - x**2 / 4 + x**3 / 256)
    energies, (ground, excited) = grid.eigenstates(H, 2)
    np.testing.assert_allclose(energies, [-0.620616, -0.463839], atol=1e-6)
    result = tdoct.optimize_td_target(
        H,
        ground,
        np.linspace(0, 100, 2001),
        None,
        grid.position(),
        final_target=excited,
        alpha=1,
        guess="0.06 * cos(0.157 * t)",
    )
    assert abs(result.J - 0.761) < 1e-3


@pytest.mark.parametrize("method", s.METHODS)
def test_zero_gradient_is_not_convergence(method):
    _, on_grid = s.oscillator(guess=0)
    on_grid["psi0"], on_grid["target"] = (
        tdoct.Grid((-8, 8, 48)).ket(f)
        for f in (lambda x: np.exp(-(x**2) / 2), lambda x: x * np.exp(-(x**2) / 2))
    )
    for case in (s.qubit(guess=0), on_grid):
        result = s.solve(case, method=method, starts=1)
        assert not result.converged and result.n_iters == 0
        assert "zero gradient" in result.message


@pytest.mark.parametrize("method", s.METHODS)
def test_an_unreachable_target_is_not_convergence(method):
    result = s.solve(s.qubit(controls=qutip.sigmaz()), method=method)
    assert not result.converged and "zero gradient" in result.message


def test_no_mixing_is_not_convergence():
    result = s.solve(s.qubit(), method="monotonic", eta=0, gamma=0)
    assert not result.converged and "eta" in result.message


@pytest.mark.parametrize("method", s.METHODS)
def test_stops(method):
    guess = s.solve(s.qubit(), method=method, max_iter=0)
    assert guess.n_iters == 0 and not guess.converged and guess.history.sweeps.tolist() == [1]
    np.testing.assert_array_equal(guess.optimized_controls, guess.guess_controls)
    three = s.solve(s.qubit(), method=method, max_iter=3)
    assert three.n_iters == 3 and "max_iter" in three.message
    assert three.history.J[0] == guess.J
    seen = []
    stopped = s.solve(s.qubit(), method=method, callback=lambda it: seen.append(it) or seen[1:])
    assert [it.iteration for it in seen] == [1, 2] and "callback" in stopped.message
    assert seen[-1].J == stopped.J == three.history.J[2]
    np.testing.assert_array_equal(seen[-1].controls, stopped.optimized_controls)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_poor_guess_does_not_set_the_tolerance(method):
    tlist = np.linspace(0, 10, 201)
    target = tdoct.track(qutip.sigmay(), 1e-6 * np.sin(tlist), tlist)
    case = s.qubit(H=0 * qutip.sigmaz(), tlist=tlist, target=target, alpha=0, guess=None)
    assert abs(s.solve(case, method=method).terms[0].curve - 1e-6 * np.sin(tlist)).max() < 1e-8


def test_a_large_operator_under_an_exponent_is_not_flat():
    a = qutip.destroy(60)
    control = tdoct.Control(a + a.dag(), bounds=(-0.1, 0.1))
    case = s.qubit(H=a.dag() * a, psi0=qutip.basis(60, 1), target=a.dag() * a, controls=control)
    s.assert_rises(s.solve({**case, "exponent": 8}, max_iter=3))


def test_a_weak_or_zero_field_can_be_the_optimum():
    assert s.solve(s.qubit(target=-tdoct.Target(qutip.basis(2, 1)))).converged
    weak = s.solve(s.qubit(H=0 * qutip.sigmaz(), target=-qutip.sigmay(), alpha=1e5))
    assert weak.converged and abs(weak.J * 3e4 - 1) < 1e-4  # J = T / (3 alpha)
