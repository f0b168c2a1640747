"""`sensitivity`, against its definition, a published value and sampled noise."""

import pickle
import tracemalloc
from functools import reduce

import numpy as np
import pytest
import qutip
import systems as s
from scipy.linalg import expm

import qutip_tdoct as tdoct

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
KETS = [qutip.basis(2, 0), qutip.basis(2, 1)]
OMEGA = np.geomspace(2 * np.pi * 1e-3, 2 * np.pi * 50, 200)


def filter_function(hamiltonians, ops, tlist, kets, omega):
    """Integrate each step exactly, in its eigenbasis."""
    omega = np.r_[omega, -omega][:, None, None]
    U, B, P = np.eye(len(ops[0])), 0, np.hstack([ket.full() for ket in kets])
    for H, op, t, dt in zip(hamiltonians, ops, tlist, np.diff(tlist), strict=False):
        E, V = np.linalg.eigh(H)
        rate, Q = omega + E[:, None] - E, V.conj().T @ U
        integral = dt * np.exp(1j * omega * t + 0.5j * rate * dt) * np.sinc(rate * dt / (2 * np.pi))
        B, U = B + Q.conj().T @ (integral * (V.conj().T @ op @ V)) @ Q @ P, expm(-1j * H * dt) @ U
    d, traces = len(kets), np.einsum("ia,wia->w", P.conj(), B)
    return (
        ((abs(B) ** 2).sum(axis=(1, 2)) / d - abs(traces) ** 2 / d**2).reshape(2, -1).mean(axis=0)
    )


@pytest.mark.parametrize("named", [False, True])
def test_the_published_value_for_one_over_f_noise(named):
    e = np.exp(np.random.RandomState(0).rand(50) - 0.5)
    H, control, op = ([Z, [X / 2, "e"]], "e", [Z / 2, "e"]) if named else (Z, X / 2, [Z / 2, e])
    target = tdoct.sensitivity(op, (OMEGA, 1e-3 / OMEGA))
    problem = tdoct.Problem(H, KETS, np.linspace(0, 10, 51), target, control, alpha=0, guess=e)
    assert abs(problem.optimize(options={"max_iter": 0}).J1 - 0.01302111) < 5e-9


@pytest.mark.parametrize(
    "noise", ["fixed", "moving", "name", "function", "linear", "named", "both"]
)
@pytest.mark.parametrize(
    ("levels", "count", "static"), [(2, 1, False), (3, 2, False), (4, 2, True)]
)
def test_value_and_gradient(levels, count, static, noise):
    rng = np.random.default_rng(levels)
    H0, A, B, C, N = (3 * s.hermitian(rng, levels) for _ in range(5))
    kets, tlist = list(C.eigenstates()[1][:count]), s.uneven_times(rng, 12, 1.0)
    controls = [tdoct.Control(A), tdoct.Control("u"), tdoct.Parameter("p", 0.7)]
    op, plain = {
        "fixed": (N, lambda t, a, u: N),
        "moving": ([N, [C, "cos(t)"]], lambda t, a, u: N + np.cos(t) * C),
        "name": ([N, [C, "p * u**2"]], lambda t, a, u: N + 0.7 * u**2 * C),
        "function": (lambda t, u: (u * N).cosm(), lambda t, a, u: (u * N).cosm()),
        "linear": (controls[0], lambda t, a, u: a * A),
        "named": (controls[1], lambda t, a, u: 0.7 * u * np.cos(u) * B),
        "both": (controls[:2], lambda t, a, u: a * A + 0.7 * u * np.cos(u) * B),
    }[noise]
    omega, S = np.linspace(-3, 40, 30), rng.random(30)
    target = tdoct.sensitivity(op, None if static else (omega, S))
    H = [H0, [B, "p * sin(u)"], [C, "t / 9"]]
    problem = tdoct.Problem(H, kets if count > 1 else kets[0], tlist, target, controls, alpha=0)
    rows = list(zip(s.middles(tlist), *(field := rng.normal(size=(2, 12))), strict=True))
    steps = [(H0 + a * A + 0.7 * np.sin(u) * B + t / 9 * C).full() for t, a, u in rows]
    ops = [plain(*row).full() for row in rows]
    F = filter_function(steps, ops, tlist, kets, np.zeros(1) if static else omega)
    expected = F[0] if static else (S * F)[1:] @ np.diff(omega) / (4 * np.pi)
    expected += 0 if static else (S * F)[:-1] @ np.diff(omega) / (4 * np.pi)
    value, _, by_p = problem.value_and_grad(field, {"p": 0.7})
    assert value == pytest.approx(expected, rel=2e-7)
    s.assert_gradient(problem, size=1)
    ahead, behind = (problem.value_and_grad(field, {"p": 0.7 + h})[0] for h in (1e-4, -1e-4))
    assert by_p["p"] == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)


def test_it_is_the_mean_infidelity_under_sampled_noise():
    """A cosine and a sine for each frequency have the covariance of the whole noise."""
    a, tlist, omega = qutip.destroy(3), np.linspace(0, 4, 9), np.array([0.5, 2.0, 9.0])
    H, control, S = -(a.dag() ** 2) * a**2, a + a.dag(), np.array([3e-7, 1e-7, 2e-7])
    kets, field = [qutip.basis(3, k) for k in range(2)], np.linspace(0.1, 0.7, 8)
    problem = tdoct.Problem(
        H, kets, tlist, tdoct.sensitivity(a.dag() * a, (omega, S)), control, alpha=0
    )
    fine, u = np.linspace(0, 4, 801), field.repeat(100)

    def gate(beta):
        terms = (
            H.full() + u[:, None, None] * control.full() + beta[:, None, None] * np.diag([0, 1, 2])
        )
        return reduce(np.matmul, expm(-0.005j * terms)[::-1])[:, :2]

    sizes, t = np.sqrt(S * [0.75, 4.25, 3.5] / (2 * np.pi)), s.middles(fine)
    waves = [
        size * f(w * t) for w, size in zip(omega, sizes, strict=True) for f in (np.cos, np.sin)
    ]
    lost = sum(1 - abs(np.vdot(gate(0 * t), gate(wave))) ** 2 / 4 for wave in waves)
    assert problem.value_and_grad(field)[0] == pytest.approx(lost, rel=2e-3)


@pytest.mark.slow
def test_a_constraint_makes_a_gate_robust_and_the_plot_shows_it():
    controls = tdoct.quadratures(
        qutip.sigmam() / 2, alpha=1e-4, max_amplitude=2, slew=3, ends=(0, 0)
    )
    limits = [
        tdoct.Constraint(tdoct.sensitivity(Z / 2), at_most=1e-3, label="detuning"),
        tdoct.Constraint(tdoct.sensitivity(controls), at_most=1e-3, label="amplitude"),
    ]
    tlist, gate = np.linspace(0, 12, 31), tdoct.follow_gate(X)
    result = tdoct.optimize_td_target(
        0 * Z, KETS, tlist, None, controls, final_target=gate, constraints=limits
    )
    assert result.J1 > 0.99999 and all(one.met for one in result.constraints)
    for detuning, factor in [(0.01, 1), (0, 1.01)]:  # A square pulse loses 1.5e-3 and 2.5e-4.
        ops = [factor * X / 2, factor * Y / 2]
        H = qutip.QobjEvo(detuning * Z / 2)
        last = s.exact_states(H, ops, result.optimized_controls, KETS[0], tlist)[-1]
        assert abs(last[0]) ** 2 < 1e-5
    result.save("run.npz")
    for one in (result, tdoct.load("run.npz"), pickle.loads(pickle.dumps(result))):
        panels = [ax for ax in one.plot()[1] if ax.get_ylabel().startswith("filter function")]
        assert [[line.get_label() for line in ax.lines] for ax in panels] == [
            ["guess", "optimised"]
        ] * 2
        assert panels[0].lines[0].get_ydata()[0] > 30 > 0.01 > panels[0].lines[1].get_ydata()[0]


def test_it_may_be_subtracted_from_a_final_target_and_serves_an_ensemble():
    noise, tlist = 0.1 * tdoct.sensitivity(Z), np.linspace(0, 3, 11)
    given = {"alpha": 0.01, "guess": 0.4, "final_target": KETS[1] - noise}
    problems = [tdoct.Problem(d * Z, KETS[0], tlist, None, X, **given) for d in np.arange(5) / 9]
    other = tdoct.Problem(0 * Z, KETS[0], tlist, -noise, X, alpha=0.01, final_target=KETS[1])
    result = tdoct.optimize_ensemble(problems, options={"tol": 1e-13})
    field = result.optimized_controls
    values, gradients = zip(*(one.value_and_grad(field) for one in problems), strict=True)
    assert abs(values[0] - other.value_and_grad(field)[0]) < 1e-14
    assert abs(result.J - np.mean(values)) < 1e-12 and abs(np.mean(gradients, axis=0)).max() < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"c_ops": [0.1 * qutip.sigmam()]}, "sensitivity, which cannot take c_ops"),
        ({"psi0": qutip.maximally_mixed_dm(2)}, "cannot take an operator as psi0"),
        ({"H": Z - 0.1j * qutip.num(2)}, "cannot take an H that is not Hermitian"),
        ({"target": tdoct.Target(tdoct.sensitivity(Z), window=(0, 1))}, "cannot take a window"),
        ({"target": tdoct.sensitivity(qutip.sigmam())}, "must be Hermitian"),
        ({"target": tdoct.sensitivity(qutip.num(3))}, "do not match the system's dims"),
        ({"target": tdoct.sensitivity(tdoct.Control(Y))}, "one of the problem's controls"),
        ({"exponent": 2}, "cannot take exponent = 2"),
        ({"options": {"method": "monotonic"}}, "'monotonic' cannot take.*sensitivity"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        tdoct.optimize_td_target(**s.qubit(**{"target": tdoct.sensitivity(Z), **changes}))


def test_a_grid_and_bad_spectra_are_refused():
    grid, case = s.oscillator()
    with pytest.raises(ValueError, match="sensitivity, which cannot take a Grid"):
        tdoct.Problem(**{**case, "target": tdoct.sensitivity(grid.position())})
    for spectrum, message in [
        (([2, 1], [1, 1]), "must increase"),
        (([1, 2], [1, -1]), "0 or more"),
        (([1, 2], [1, 2, 3]), "same length"),
        (OMEGA, "must be a pair"),
    ]:
        with pytest.raises(ValueError, match=message):
            tdoct.sensitivity(Z, spectrum)


def test_steps_too_long_for_the_nodes_draw_a_warning():
    problem = tdoct.Problem(700 * Z, KETS, [0, 1, 2], tdoct.sensitivity(X), X, alpha=0)
    with pytest.warns(tdoct.AccuracyWarning, match="time step is too long"):
        problem.optimize(options={"max_iter": 0})


def test_peaks_between_the_frequencies_draw_a_warning():
    noise = tdoct.sensitivity(Z, ([0, 2.0], 0.01))
    with pytest.warns(tdoct.AccuracyWarning, match="spectrum of 'target' is too coarse"):
        tdoct.optimize_td_target(0 * Z, KETS, np.linspace(0, 10, 21), -noise, X, alpha=1e-6)


@s.rough
@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize("drift", ["constant", "moving", "named"])
def test_segments_give_what_the_whole_run_gives(even, drift):
    rng = np.random.default_rng(0)
    H0, A, B = (s.hermitian(rng, 3) for _ in range(3))
    tlist = np.linspace(1, 4, 42) if even else s.uneven_times(rng, 41, 0.1)
    control = tdoct.Control("u" if drift == "named" else A, guess=rng.normal(size=41))
    H = {"constant": H0, "moving": [H0, [B, "cos(t)"]], "named": [H0, [A, "sin(u)"]]}[drift]
    noises = tdoct.sensitivity(B, (OMEGA, 1 / OMEGA)) + tdoct.sensitivity(control)
    problem = tdoct.Problem(H, list(B.eigenstates()[1][:2]), tlist, -noises, control, alpha=0.1)
    whole, cut = (problem.optimize(options={"max_iter": 2, "max_memory": m}) for m in (1e9, 1e5))
    np.testing.assert_allclose(cut.optimized_controls, whole.optimized_controls, 0, 1e-7)
    for a, b in zip(cut.terms, whole.terms, strict=True):
        np.testing.assert_allclose(a.curve, b.curve, 1e-6)
        np.testing.assert_allclose(a.extras["filter"], b.extras["filter"], 1e-6)


@s.rough
@pytest.mark.parametrize("spectrum", [None, (OMEGA[:100], 1e-3)])
def test_the_run_its_checks_and_its_result_keep_to_max_memory(spectrum):
    def run(steps):
        noise, tlist = tdoct.sensitivity(Z, spectrum), np.linspace(0, 10, steps + 1)
        options = {"max_iter": 1, "max_memory": 2e7}
        tdoct.optimize_td_target(Z, KETS, tlist, -noise, X, alpha=0.01, options=options)

    run(10)  # Loads the compiled code.
    tracemalloc.start()
    run(3000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
