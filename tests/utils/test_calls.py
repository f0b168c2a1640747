"""A user's function means what it means to QuTiP, however it is written."""

import pickle
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import qutip
import systems as s
from scipy import interpolate

import qutip_tdoct as tdoct

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
TLIST, START, GOAL = np.linspace(0, 10, 101), qutip.basis(2, 0), qutip.basis(2, 1)
LATE = np.vectorize(lambda t: 0 if t < 4 else np.sin(np.pi * (t - 4) / 6) ** 2)
MEASURED = qutip.coefficient(np.sin(np.pi * TLIST / 10), tlist=TLIST)
pytestmark = s.rough


def reach(f, control):
    H, alpha = [0.1 * Y, [X, f]], None if isinstance(control, tdoct.Parameter) else 0.01
    return tdoct.Problem(H, START, TLIST, None, control, final_target=GOAL, alpha=alpha)


def plain_J1(f, result):
    values = result.optimized_controls
    values = values if len(values) else np.full((1, 100), result.optimized_args["u"])
    field = np.array([[f(t, u=u) for t, u in zip(s.middles(TLIST), values[0], strict=True)]])
    return abs(s.exact_states(lambda t: 0.1 * Y, [X], field, START, TLIST)[-1, 1]) ** 2


def catching(t, **args):
    try:
        return np.sin(args["u"])
    except Exception:
        return 0


@pytest.mark.parametrize("control", [tdoct.Control("u", guess=0.2), tdoct.Parameter("u", 0.2)])
@pytest.mark.parametrize(
    "f",
    [
        lambda t, u: u * LATE(t),
        lambda t, u: u * t / np.max(t),
        lambda t, u: np.sum(u * np.sin(t)),
        lambda t, u: np.vectorize(lambda x: 0 if x < 0.3 else x)(u) + 0.1 * u,
        lambda t, u: u * (1 + np.ndim(t) * (abs(t - 7.05) < 0.01)),
        catching,
    ],
)
def test_the_result_is_that_of_single_calls(f, control):
    result = reach(f, control).optimize(options={"max_iter": 20})
    assert result.n_iters and pytest.approx(plain_J1(f, result), abs=1e-12) == result.J1
    assert abs(result.states[-1].overlap(GOAL)) ** 2 == pytest.approx(result.J1, abs=1e-12)


@pytest.mark.parametrize("engine", ["serial", "parallel"])
def test_a_mismatch_that_only_the_returned_field_meets(engine):
    def f(t, u):
        """Arrays give less at one time, and only for a value that the run alone finds."""
        return u * (1 - np.ndim(t) * (abs(t - 5.05) < 0.01) * (abs(u - best) < 0.01))

    control = tdoct.Parameter("u", 0.02)
    best = reach(lambda t, u: u, control).optimize().optimized_args["u"]
    result = tdoct.optimize_each([reach(f, control)], options={"map": engine})[0]
    assert result.optimized_args["u"] == pytest.approx(best, abs=1e-6)
    assert pytest.approx(plain_J1(f, result), abs=1e-12) == result.J1
    assert abs(result.states[-1].overlap(GOAL)) ** 2 == pytest.approx(result.J1, abs=1e-12)


@pytest.mark.parametrize("skipped", range(0, 34, 2))
def test_a_mismatch_that_a_spot_check_meets_at_any_moment(skipped):
    def f(t, u):
        return u * (1 - np.ndim(t) * (abs(t - 5.05) < 0.01) * (abs(u - 0.12) < 0.01))

    problem = reach(f, tdoct.Parameter("u", 0.02))
    for _ in range(skipped):  # Each call checks another time.
        problem.value_and_grad(problem.guess_controls)
    result = problem.optimize()
    assert pytest.approx(plain_J1(f, result), abs=1e-12) == result.J1


def test_a_name_that_no_trial_can_see_is_found_after_the_run():
    H = [[X, "u"], [Z, lambda t, **args: args["u"] if isinstance(args["u"], float) else 0]]
    with pytest.raises(ValueError, match=r"term 1 of H seemed to take no optimised") as caught:
        tdoct.optimize_td_target(H, START, TLIST, None, "u", final_target=GOAL, alpha=0.01)
    assert caught.value.result.n_iters


def test_a_target_that_catches_exceptions_still_gets_its_name():
    field = np.full((1, len(TLIST) - 1), 0.3)
    ours, plain = (
        tdoct.Problem([X, "u"], START, TLIST, [Z, f], "u", alpha=0.01).value_and_grad(field)
        for f in (catching, "sin(u)")
    )
    assert ours[0] == pytest.approx(plain[0], abs=1e-14) and abs(ours[0]) > 1e-3
    np.testing.assert_allclose(ours[1], plain[1], atol=1e-10)


def test_a_window_cannot_catch_the_refusal_of_a_name():
    target = tdoct.Target(Z, window=lambda t, **args: 1 + catching(t, **args))
    with pytest.raises(ValueError, match="'u' is optimised"):
        tdoct.Problem([X, "u"], START, TLIST, target, "u", alpha=0.01)


def test_function_of_with_a_vectorized_function():
    step = np.vectorize(lambda t, p: 0 if t < 5 else p)
    with pytest.warns(UserWarning, match="other numbers for arrays"):
        result = s.solve(s.qubit(target=tdoct.function_of(step, GOAL), e_ops=[GOAL.proj()]))
    assert pytest.approx(s.average(result.expect[0] * (TLIST >= 5), TLIST)) == result.J1 > 0.4


def test_a_vectorized_potential():
    grid = tdoct.Grid((-1, 1, 4))
    step = np.vectorize(lambda x: 0 if x < 0 else 0.5)
    assert grid.potential(step).diag().tolist() == [0, 0, 0.5, 0.5]


@pytest.mark.parametrize("helper", [MEASURED, threading.Lock(), (k for k in range(3))])
def test_functions_made_in_a_loop_keep_their_variables(helper):
    problems, at_once, field = [], [], np.full((1, 100), 0.1)
    for gain in (0.5, 1.0):

        def f(t, u):
            return gain * u * (helper(t) if callable(helper) else 1)  # noqa: B023

        case = s.qubit(H=[Z, [X, f]], controls="u", e_ops=[lambda t, state: gain])  # noqa: B023
        problems.append(tdoct.Problem(**case))
        at_once.append(problems[-1].value_and_grad(field)[0])
    assert [one.value_and_grad(field)[0] for one in problems] == at_once != at_once[::-1]
    assert [one.optimize(options={"max_iter": 0}).expect[0][0] for one in problems] == [0.5, 1]


def test_an_e_op_still_collects_into_the_users_list():
    seen = []
    problem = tdoct.Problem(**s.qubit(e_ops=[lambda t, state: seen.append(t)]))
    problem.optimize(options={"max_iter": 0})
    assert seen[-1] == 10


def test_a_function_that_cannot_be_copied_says_so():
    class Stubborn:
        def __reduce__(self):
            return int, ("no number",)

    held = Stubborn()
    with pytest.warns(UserWarning, match="could not be copied"):
        reach(lambda t, u: held and u, "u")


def test_an_array_coefficient_reaches_workers():
    drive = qutip.coefficient(lambda t, u: np.cos(u * t), args={"u": 1}) * MEASURED
    problem = reach(drive, tdoct.Parameter("u", 0.1))
    serial = problem.optimize(options={"max_iter": 3})
    with ProcessPoolExecutor(1) as pool:
        assert tdoct.optimize_each([problem], options={"map": pool, "max_iter": 3})[0].J == serial.J
    assert pickle.loads(pickle.dumps(problem)).optimize(options={"max_iter": 3}).J == serial.J


@pytest.mark.parametrize(
    "kind", [interpolate.CubicSpline, interpolate.make_interp_spline, interpolate.UnivariateSpline]
)
def test_a_spline_takes_nothing_from_args(kind):
    spline, args = kind(TLIST, TLIST / 10), {"nu": 1, "ext": 1, "extrapolate": False}
    case = s.qubit(target=tdoct.track(Z, spline, TLIST), guess=spline.__call__, args=args)
    result = s.solve(case, max_iter=0)
    np.testing.assert_allclose(result.terms[0].reference, TLIST / 10, atol=1e-12)
    np.testing.assert_allclose(result.guess_controls[0], s.middles(TLIST) / 10, atol=1e-12)


GRID = tdoct.Grid((-8, 8, 48))
GROUND = GRID.ket(lambda x: np.exp(-(x**2) / 2))


def centre(V, **args):
    times, e_ops = np.linspace(0, np.pi, 101), [GRID.position()]
    return tdoct.propagate([GRID.kinetic() + 2 * V], GROUND, times, args=args, e_ops=e_ops).expect[
        0
    ][-1]


def test_a_potentials_default_holds_and_warns_if_args_disagree():
    V = GRID.potential(lambda x, u=0.5: (x - u) ** 2 / 4)
    assert centre(V) == centre(V, u=0.5) == pytest.approx(1, abs=1e-3)
    with pytest.warns(UserWarning, match=r"default u=0.5 and ignores args\['u'\] = 1"):
        assert centre(pickle.loads(pickle.dumps(V)), u=1) == pytest.approx(1, abs=1e-3)
    with pytest.warns(UserWarning, match="ignores the time"):
        centre(GRID.potential(lambda x, t=0: (x - t) ** 2 / 4))
    assert centre(GRID.potential(lambda x, u: (x - u) ** 2 / 4), u=1) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("form", ["product", "string", "function", "tensor"])
def test_a_duration_times_a_moving_trap(form):
    calls = []

    def trap(x, c):
        calls.append(1)
        return (x - c) ** 2 / 2

    def run(H, psi0=GROUND):
        controls = [tdoct.Control("c", alpha=0, guess=lambda t: t), tdoct.Parameter("T", 2)]
        options = {"max_iter": 5, "check_step": False}
        return tdoct.optimize_td_target(
            H, psi0, TLIST / 10, None, controls, final_target=psi0, options=options
        )

    written = run([[GRID.kinetic(), "T"], GRID.potential(lambda x, T, c: T * trap(x, c))])
    H, needed = GRID.kinetic() + GRID.potential(trap), len(calls)
    product = H * qutip.coefficient(lambda t, T: T, args={"T": 1})
    forms = {"product": product, "string": [[H, "T"]], "function": [H, lambda t, T: T]}
    result = run(forms[form]) if form in forms else run(product & qutip.qeye(2), GROUND & START)
    assert pytest.approx(written.J, abs=1e-8) == result.J and len(calls) < 2.5 * needed


def test_qutip_without_its_option_for_the_style(monkeypatch):
    monkeypatch.delitem(qutip.settings.core.options, "function_coefficient_style")
    result = s.solve(s.qubit(H=[Z, lambda t, w: w], args={"w": 0.5}), max_iter=0)
    assert pytest.approx(s.solve(s.qubit(), max_iter=0).J, abs=1e-14) == result.J


def test_an_array_that_multiplies_a_qobjevo_takes_no_args():
    evo = qutip.QobjEvo([X, lambda t, w: w * t], args={"w": 0})
    result = tdoct.propagate([[evo, np.full(101, 0.5)]], START, TLIST, args={"w": 0.04})
    assert abs(result.final_state.overlap(GOAL)) == pytest.approx(np.sin(1))
