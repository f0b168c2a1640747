"""The starts and their budget, and what the message says of the end."""

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct

X, Z, UP, DOWN = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0), qutip.basis(2, 1)


def far_resonance(**keywords):
    """A weak coupling swaps two levels only if the detuning is taken back to 0."""
    tlist = np.linspace(0, 40, 201)
    flux = tdoct.Control(Z / 2, bounds=(-6, 0), basis=tdoct.bases.splines(6, tlist), alpha=0)
    return tdoct.Problem(2.5 * Z + 0.05 * X, UP, tlist, None, flux, final_target=DOWN, **keywords)


def too_short(**keywords):
    drive = tdoct.Control(X / 2, bounds=(-1, 1), alpha=0)
    return tdoct.Problem(0 * Z, UP, np.linspace(0, 2, 41), None, drive, **keywords)


def dimer(U):
    tlist, difference = np.linspace(0, 12, 601), qutip.Qobj(np.diag([2.0, 0, -2]))
    H = qutip.Qobj(np.diag([U, 0, U]) - np.sqrt(2) * (np.eye(3, k=1) + np.eye(3, k=-1)))
    path = tdoct.track(difference, 1.8 * np.sin(np.pi * tlist / 24) ** 2, tlist)
    return tdoct.Problem(H, H.groundstate()[1], tlist, path, difference / 2, alpha=1e-4)


def test_a_resonance_far_from_rest_is_found():
    seen = []
    result = far_resonance().optimize(options={"callback": seen.append})
    local = far_resonance().optimize(options={"starts": 1})
    assert local.J1 < 0.1 and local.stats["starts"] == [local.J] and "1 of 1 start" in local.message
    assert result.converged and result.J1 > 1 - 1e-6 and max(result.stats["starts"]) == result.J
    assert abs(result.replay().final_state.overlap(DOWN)) ** 2 > 1 - 1e-6
    s.assert_rises(result)
    assert [now.J for now in seen] == result.history.J[1:].tolist()
    assert np.diff([now.sweeps for now in seen]).max() < 80


def test_a_pulse_of_zero_area_finds_the_resonance_too():
    tlist = np.linspace(0, 40, 201)
    flux = tdoct.Control("f", bounds=(-2.5, 2.5), area=0, sample_time=5, alpha=0)
    H = [2.5 * Z + 0.05 * X, [Z / 2, "-f**2"]]
    assert tdoct.optimize_td_target(H, UP, tlist, None, flux, final_target=DOWN).J1 > 0.999


def test_a_users_guess_gets_other_starts_on_request():
    problem = far_resonance(guess=-0.2)
    assert len(problem.optimize().stats["starts"]) == 1
    assert problem.optimize(options={"starts": 6}).J1 > 1 - 1e-6


def test_a_guess_that_slides_to_no_field_gets_other_starts():
    a, tlist = qutip.destroy(4), np.linspace(0, 10, 101)
    parts = qutip.num(4), qutip.num(4) ** 2, qutip.basis(4, 1).dag()
    goal = tdoct.function_of(lambda t, m, square, z: z.real - (square - m**2), *parts)
    samples = tdoct.bases.steps(10, tlist, response=lambda delay: np.exp(-(delay**2) / 0.1))
    drive = tdoct.Control(a + a.dag(), bounds=(-0.5, 0.5), basis=samples, alpha=0.05, guess=0.1)
    H, options = -(a.dag() ** 2) * a**2, {"check_step": False}
    assert (
        tdoct.optimize_td_target(H, qutip.basis(4, 0), tlist, goal, drive, options=options).J
        > 0.232
    )


def test_a_failing_search_ends_soon_and_says_where():
    problem = too_short(final_target=DOWN)
    result, local = problem.optimize(), problem.optimize(options={"starts": 1})
    assert result.converged and pytest.approx(np.sin(1) ** 2) == result.J1
    assert result.history.sweeps[-1] < 10 * local.history.sweeps[-1]
    assert "0.29 below its best possible value, 1." in result.message
    assert "3 of 3 starts ended at this J" in result.message
    assert len(problem.optimize(options={"starts": 9}).stats["starts"]) == 9


@s.rough
@pytest.mark.parametrize("U", [2, 10])
def test_a_path_gets_the_smooth_field_unless_another_is_better(U):
    result, local = dimer(U).optimize(), dimer(U).optimize(options={"starts": 1})
    assert result.J > local.J - 1e-9
    if U == 2:
        assert result.J > local.J / 2 and abs(result.optimized_controls).max() < 7


@pytest.mark.parametrize("method", s.METHODS)
def test_goal_and_max_time(method):
    result = s.solve(s.qubit(), method=method, goal=0.5)
    assert (
        result.converged and result.history.J1[-2] < 0.5 <= result.J1 and "goal" in result.message
    )
    result = s.solve(s.qubit(), method=method, max_time=0)
    assert not result.converged and result.n_iters == 0 and "max_time" in result.message


def test_the_goal_waits_for_the_constraints():
    result = s.solve(s.qubit(constraints=tdoct.Constraint(DOWN, at_most=0.6)), goal=0.3)
    assert result.converged and result.J1 >= 0.3 and result.constraints[0].met


@pytest.mark.parametrize("max_iter", [3, 12, 30])
def test_max_iter_holds_for_all_starts_and_chunks_go_on(max_iter):
    problem, result = far_resonance(), None
    for k in range(1, 60):
        result = problem.optimize(continue_from=result, options={"max_iter": max_iter})
        assert result.n_iters <= k * max_iter
        if result.converged:
            break
        result.save("chunk.npz")
        result = tdoct.load("chunk.npz")
    assert result.converged and result.J1 > 1 - 1e-6


def test_chunks_keep_the_multipliers_beside_a_parameter():
    controls = [tdoct.Control("u", alpha=0, bounds=(-1, 1)), tdoct.Parameter("T", 5.0, alpha=1)]
    arrival = tdoct.Constraint(DOWN, at_least=0.999, final=True)
    H, result = [[X / 2, "T * u"]], None
    problem = tdoct.Problem(H, UP, np.linspace(0, 1, 21), None, controls, constraints=arrival)
    for _ in range(40):
        if (result := problem.optimize(continue_from=result, options={"max_iter": 8})).converged:
            break
    assert result.converged and result.constraints[0].met
    assert result.optimized_args["T"] == pytest.approx(2 * np.arcsin(0.999**0.5), rel=1e-4)


@pytest.mark.parametrize(("ket", "sides"), [(DOWN, {"at_least": 1}), (UP, {"at_most": 0})])
def test_a_bound_at_the_best_value_is_met_to_rounding(ket, sides):
    case = s.qubit(target=None, constraints=tdoct.Constraint(ket, final=True, **sides))
    result = s.solve(case, method="lbfgs")
    assert result.converged and result.constraints[0].met and result.stats["method"] == "auto"
    assert abs(result.final_state.overlap(UP)) ** 2 < 1e-10


def test_the_advice_suits_the_reason_why_constraints_are_missed():
    both = [tdoct.Constraint(ket, at_least=0.7, final=True) for ket in (UP, DOWN)]
    message = s.solve(s.qubit(target=None, constraints=both)).message
    assert "contradict each other" in message and "more time" not in message
    arrival = tdoct.Constraint(DOWN, at_least=0.9, final=True)
    message = too_short(constraints=[arrival, tdoct.Constraint(X, at_most=0.5)]).optimize().message
    assert "more time or amplitude" in message and "contradict" not in message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, r"options\['starts'\]"),
        ({"starts": 3, "method": "lbfgs"}, "needs method 'auto'"),
        ({"max_time": -1}, r"options\['max_time'\]"),
        ({"goal": np.nan}, r"options\['goal'\]"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        s.solve(s.qubit(), **options)


@pytest.mark.parametrize("bar", ["text", "enhanced", "tqdm"])
def test_progress_counts_iterations_but_promises_no_total(bar, capsys):
    result = s.solve(s.qubit(), progress_bar=bar, max_iter=777)
    shown = "".join(capsys.readouterr())
    assert f"iteration {result.n_iters} " in shown or f"{result.n_iters} iterations" in shown
    assert "/777" not in shown and "%" not in shown
