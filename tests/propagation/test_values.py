"""J and the states, against products of expm and against QuTiP's solvers."""

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


@pytest.mark.parametrize("method", s.METHODS)
@pytest.mark.parametrize("loss", [0, 0.05])
@pytest.mark.parametrize(("levels", "steps"), [(2, 7), (2, 300), (3, 7), (9, 40)])
@s.rough
def test_figures_are_those_of_the_returned_field(levels, steps, loss, method):
    rng = np.random.default_rng(levels + steps)
    H0, H1, A, B, *controls = (s.hermitian(rng, levels) for _ in range(6))
    H0 += 3 - 1j * loss * qutip.num(levels)
    psi0, goal = s.ket(rng, levels), s.ket(rng, levels)
    tlist, alphas = s.uneven_times(rng, steps, start=2, duration=9), [0.05, 0.2]

    def target(t):
        return A * A + np.sin(t / 9) ** 2 * B * B

    result = tdoct.optimize_td_target(
        [H0, [H1, np.cos]],
        psi0,
        tlist,
        target,
        [tdoct.Control(c, alpha=a) for c, a in zip(controls, alphas, strict=True)],
        final_target=goal,
        exponent=2,
        options={"method": method, "max_iter": 6},
    )
    field = result.optimized_controls
    states = s.exact_states(lambda t: H0 + np.cos(t) * H1, controls, field, psi0, tlist)
    J1 = s.average(s.expectation(target, states, tlist) ** 2, tlist)
    J1 += abs(np.vdot(goal.full(), states[-1])) ** 2
    fluence = field**2 @ np.diff(tlist)
    J2 = -fluence @ alphas
    np.testing.assert_allclose([result.J, result.J1, result.J2], [J1 + J2, J1, J2], 0, 1e-12)
    np.testing.assert_allclose(result.fluence, fluence)
    np.testing.assert_allclose([k.full()[:, 0] for k in result.states], states, 0, 1e-12)
    np.testing.assert_allclose([k.full()[:, 0] for k in result.replay().states], states, 0, 1e-7)


@s.rough
def test_a_huge_step_is_exact():
    rng = np.random.default_rng(0)
    H, control, psi0 = 3000 * s.hermitian(rng, 3), s.hermitian(rng, 3), s.ket(rng, 3)
    result = s.solve(
        s.qubit(H=H, psi0=psi0, target=psi0, controls=control, tlist=[0, 1, 3]), max_iter=0
    )
    states = s.exact_states(lambda t: H, [control], result.optimized_controls, psi0, [0, 1, 3])
    np.testing.assert_allclose(result.final_state.full()[:, 0], states[-1], 0, 1e-10)


@s.amplifying
def test_split_operator_converges_with_second_order():
    errors = []
    for steps in (100, 200, 400):
        grid, case = s.oscillator(tlist=np.linspace(0, 4, steps + 1), guess=np.cos)
        H0, bump = case["H"], grid.potential(lambda x: np.exp(-(x**2)) * (1 - 0.2j))
        case["H"] = [H0, [bump, np.sin], [grid.momentum(), "0.1 * t"]]
        result = s.solve(case, max_iter=0)
        assert result.stats["backend"] == "grid"
        states = s.exact_states(
            lambda t, H0=H0, bump=bump, p=grid.momentum(): H0 + np.sin(t) * bump + 0.1 * t * p,  # noqa: B008
            [grid.position()],
            result.optimized_controls,
            case["psi0"],
            case["tlist"],
        )
        exact = s.average(s.expectation(case["target"], states, case["tlist"]), case["tlist"])
        errors.append(abs(result.J1 - exact))
    np.testing.assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 2, atol=0.05)


@pytest.mark.parametrize("strength", [0.01, 1, 40])
def test_grid_step_is_the_split_operator_with_the_mask(strength):
    """The strengths reach all three lengths of the series for the field's phase."""
    grid, case = s.oscillator(mask=0.5, points=45, guess=strength)
    x, k, dt = grid.coords[0], 2 * np.pi * np.fft.fftfreq(45, 16 / 45), 0.04
    mask = np.maximum(np.cos(np.pi / 2 * np.clip(abs(x) / 4 - 1, 0, 1)), 1e-12) ** (1 / 8)
    half = np.sqrt(mask) * np.exp(-0.5j * dt * (x**2 / 2 + strength * x))
    psi = case["psi0"].full()[:, 0]
    for _ in range(2):
        psi = half * np.fft.ifft(np.exp(-0.5j * dt * k**2) * np.fft.fft(half * psi))
    result = s.solve({**case, "tlist": [0, dt, 2 * dt]}, max_iter=0)
    np.testing.assert_allclose(result.final_state.full()[:, 0], psi, 0, 1e-14)


def test_the_two_backends_agree():
    _, case = s.oscillator(points=32, tlist=np.linspace(0, 4, 801))
    dense = {**case, "H": case["H"].to("dense"), "controls": case["controls"].to("dense")}
    on_grid, in_basis = s.solve(case), s.solve(dense)
    assert (on_grid.stats["backend"], in_basis.stats["backend"]) == ("grid", "dense")
    assert abs(on_grid.J - in_basis.J) < 1e-5
    np.testing.assert_allclose(on_grid.optimized_controls, in_basis.optimized_controls, 0, 1e-3)


@pytest.mark.parametrize("change", ["H", "controls"])
@s.rough
def test_other_forms_on_a_grid_take_the_dense_path_and_keep_the_mask(change):
    grid, case = s.oscillator(mask=0.7, points=32)
    x, p = grid.position(), grid.momentum()
    case["psi0"] = grid.ket(lambda x: np.exp(-((x - 2.5) ** 2) / 2))
    case[change] = case[change] + 0.1 * (x * p + p * x)
    with pytest.warns(
        UserWarning, match=f"as matrices.*{change[:7]}.* is not T.*times as long"
    ) as caught:
        result = s.solve(case, max_iter=2)
    assert sum("as matrices" in str(one.message) for one in caught) == 1
    assert result.stats["backend"] == "dense"
    assert result.final_state.norm() < 0.999
    assert (result.replay().final_state - result.final_state).norm() < 1e-7


@s.rough
def test_replay_on_a_grid_includes_the_absorber():
    result = s.solve(s.oscillator(mask=0.9, tlist=np.linspace(0, 1, 201))[1], max_iter=1)
    loss, replayed = (1 - r.final_state.norm() ** 2 for r in (result, result.replay()))
    assert loss > 1e-3
    assert replayed == pytest.approx(loss, rel=1e-3)


def test_replay_of_the_long_two_level_case():
    result = s.solve(s.two_level())
    assert (result.replay().final_state - result.final_state).norm() < 1e-6


def test_replay_does_not_skip_a_late_short_pulse():
    guess = np.zeros(5000)
    guess[4000] = np.pi / 2 / 0.1
    case = s.qubit(H=0 * qutip.sigmaz(), tlist=np.linspace(0, 500, 5001), guess=guess)
    excited = s.solve(case, max_iter=0).replay(e_ops=[qutip.num(2)]).expect[0]
    np.testing.assert_allclose(excited[[4000, 4001, -1]], [0, 1, 1], atol=1e-7)


def test_loss_stays_in_the_states_and_in_replay():
    result = s.solve(s.qubit(H=0.5 * qutip.sigmaz() - 0.1j), max_iter=3)
    for state in (result.final_state, result.states[-1], result.replay().final_state):
        assert state.norm() == pytest.approx(np.exp(-1), abs=1e-7)


def test_time_step_error_is_the_change_with_halved_steps():
    case = s.oscillator()[1]
    result = s.solve(case, max_iter=5)
    fine = {**case, "tlist": np.linspace(0, 4, 201), "guess": result.optimized_controls.repeat(2)}
    expected = abs(s.solve(fine, max_iter=0).J - result.J)
    assert expected > 1e-6
    assert result.time_step_error() == pytest.approx(expected, rel=1e-8)
