"""Each way of writing an input gives the result of the clean form."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import qutip
import systems as s
from scipy.interpolate import interp1d

import qutip_tdoct as tdoct

TLIST = np.linspace(0, 10, 11)
RAMP = np.maximum(2 * TLIST - 4, 0)  # 0 at first, and an integer at points and midpoints.
SIGNALS = {
    "points": RAMP,
    "intervals": s.middles(RAMP),
    "integers": RAMP.astype(int),
    "list": RAMP.tolist(),
    "series": pd.Series(RAMP, index=np.arange(11)[::-1]),
    "string": "np.maximum(w * t - 4, 0)",
    "coefficient": qutip.coefficient(RAMP, tlist=TLIST, order=1),
    "function coefficient": qutip.coefficient(lambda t, w: max(w * t - 4, 0), args={"w": 1}),
    "function": lambda t: max(2 * t - 4, 0),
    "args": lambda t, w: max(w * t - 4, 0),
    "kwargs": lambda t, **kw: max(kw["w"] * t - 4, 0),
    "args dict": lambda t, args: max(args["w"] * t - 4, 0),
    "if": lambda t: 0 if t < 2 else 2 * t - 4,
    "where": lambda t: np.where(t < 2, 0, 2 * t - 4),
    "interp1d": interp1d(TLIST, RAMP),
}


@pytest.mark.parametrize("form", SIGNALS)
@s.rough
def test_guess(form):
    result = s.solve(s.qubit(tlist=TLIST, guess=SIGNALS[form], args={"w": 2}), max_iter=0)
    np.testing.assert_allclose(result.guess_controls, [s.middles(RAMP)], atol=1e-14)


@pytest.mark.parametrize("form", sorted(set(SIGNALS) - {"intervals"}))
def test_tracked_signal_and_path(form):
    target = tdoct.track(qutip.sigmaz(), SIGNALS[form], TLIST)
    result = s.solve(s.qubit(tlist=TLIST, target=target, args={"w": 2}), max_iter=0)
    np.testing.assert_allclose(result.terms[0].reference, RAMP, atol=1e-14)
    grid = tdoct.Grid((-20, 20, 128))
    values = [
        tdoct.Problem(
            grid.kinetic(),
            grid.ket(lambda x: np.exp(-(x**2) / 9)),
            TLIST,
            tdoct.moving_density(grid, path, TLIST, sigma=0.1),
            grid.position(),
            alpha=1,
            args={"w": 2},
        ).value_and_grad(np.zeros(10))[0]
        for path in (SIGNALS[form], RAMP)
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-14)


def test_occupations_are_the_stated_ket_and_take_args_in_either_place():
    H0, t = qutip.Qobj(np.diag([1.0, -0.5, 0.3])), 3.3
    curves = {0: lambda t, w: 1 - t / w, 2: "t / w"}
    expected = np.array(
        [[np.sqrt(t / 10) * np.exp(-1j * t), np.sqrt(1 - t / 10) * np.exp(0.5j * t), 0]]
    )
    early = tdoct.occupations(H0, curves, TLIST, args={"w": 10})
    late = tdoct.occupations(H0, curves, TLIST)
    arrays = tdoct.occupations(H0, {0: 1 - TLIST / 10, 2: TLIST / 10}, TLIST)
    for ket in (early(t), late(t, w=10), arrays(t)):
        np.testing.assert_allclose(ket.full().T, expected, atol=1e-14)
    case = s.qubit(H=H0, psi0=qutip.basis(3, 1), controls=qutip.jmat(1, "x"), args={"w": 10})
    values = [s.solve({**case, "target": x}, max_iter=0).J for x in (early, late, arrays)]
    np.testing.assert_allclose(values, values[0], atol=1e-14)


def test_guess_and_alpha_for_several_controls():
    x, y = qutip.sigmax(), qutip.sigmay()
    own = [tdoct.Control(x, guess=0.1, alpha=1), tdoct.Control(y, guess="t", alpha=2)]
    clean = s.solve(s.qubit(controls=own, alpha=None, guess=None), max_iter=0)
    for controls, alpha, guess in [
        ([x, y], [1, 2], [0.1, lambda t: t]),
        ([x, y], np.array([1, 2]), clean.guess_controls),
        ([own[0], y], 2, "t"),
    ]:
        assert (
            s.solve(s.qubit(controls=controls, alpha=alpha, guess=guess), max_iter=0).J == clean.J
        )


def varying_forms(first, f, second, g, tlist):
    own = np.linspace(tlist[0] - 1, tlist[-1] + 1, 3001)
    pairs = [[first, f], [second, g]]
    return {
        "list": pairs,
        "QobjEvo": qutip.QobjEvo(pairs),
        "arrays": [[first, f(tlist)], [second, g(tlist)]],
        "own times": qutip.QobjEvo([[first, f(own)], [second, g(own)]], tlist=own),
        "function": lambda t: f(t) * first + g(t) * second,
        "args": lambda t, w: f(w * t) * first + g(t) * second,
        "function QobjEvo": qutip.QobjEvo(lambda t: (f(t) * first + g(t) * second) / 2) * 2,
        "mixed": [qutip.QobjEvo([first, f]), lambda t: g(t) * second],
    }


@pytest.mark.parametrize("layer", ["dense", "csr", "dia"])
@pytest.mark.parametrize("dims", [[2, 2], [2, 3, 6]])
@pytest.mark.parametrize("role", ["H", "ket", "operator"])
def test_operators_and_kets(role, dims, layer):
    tlist = np.linspace(1, 3, 201)
    lower = qutip.tensor([qutip.destroy(n) for n in dims]).to(layer)
    number = qutip.tensor([qutip.num(n) for n in dims]).to(layer)
    ground, excited = (qutip.basis(dims, [n] * len(dims), dtype=layer) for n in (0, 1))
    case = s.qubit(H=number, psi0=ground, tlist=tlist, target=excited, args={"w": 1})
    case["controls"] = lower + lower.dag()
    if role == "ket":
        forms = varying_forms(ground, np.cos, 1j * excited, np.sin, tlist)
    else:  # The terms are not Hermitian one by one.
        f, g = (lambda t: np.exp(1j * t)), (lambda t: np.exp(-1j * t))
        forms = varying_forms(lower, f, lower.dag(), g, tlist)
    results = {
        name: s.solve({**case, "H" if role == "H" else "target": form}, max_iter=2)
        for name, form in forms.items()
    }
    clean = results["list"]
    for name, result in results.items():
        np.testing.assert_allclose(
            result.optimized_controls, clean.optimized_controls, 0, 1e-7, err_msg=name
        )
        assert result.states[3].dims == result.final_state.dims == ground.dims
        assert result.optimized_H.dims == number.dims


def test_tlist_as_list_integers_and_from_any_start():
    clean = s.solve(s.qubit(tlist=TLIST), max_iter=3)
    for tlist in (list(range(11)), range(11), np.arange(11) - 40, pd.Series(TLIST + 1e3)):
        result = s.solve(s.qubit(tlist=tlist), max_iter=3)
        np.testing.assert_allclose(result.optimized_controls, clean.optimized_controls, 0, 1e-10)
        assert result.times == list(tlist)


@pytest.mark.parametrize("method", s.METHODS)
@pytest.mark.parametrize("unit", [1e9, 1e-9, 1e-20])
@pytest.mark.parametrize("where", ["field", "operator"])
def test_units(where, unit, method):
    """Energies times `unit`, with the default guess and tolerance, on uneven times."""
    rng = np.random.default_rng(1)
    H0, H1, control = (s.hermitian(rng, 3) for _ in range(3))
    times, psi0, goal = s.uneven_times(rng, 60), s.ket(rng, 3), s.ket(rng, 3)

    def run(unit):
        drive = qutip.coefficient(np.sin(times), tlist=times / unit, order=1)
        op, alpha = (control, 0.2 / unit) if where == "field" else (unit * control, 0.2 * unit)
        H = [unit * H0, [unit * H1, drive]]
        return s.solve(
            s.qubit(
                H=H,
                psi0=psi0,
                tlist=times / unit,
                target=goal,
                controls=op,
                alpha=alpha,
                guess=None,
            ),
            method=method,
        )

    clean, scaled = run(1), run(unit)
    # Whether a last step that gains one rounding error is taken depends on that rounding.
    a, b = sorted((scaled.history.J, clean.history.J), key=len)
    assert scaled.converged and (np.diff(b[len(a) - 1 :]) <= 1e-15).all()
    np.testing.assert_allclose(a, b[: len(a)], atol=1e-9)
    assert (scaled.replay().final_state - scaled.final_state).norm() < 1e-7
    tight = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}
    plain = qutip.sesolve(scaled.optimized_H, psi0, scaled.times, options=tight)
    assert (plain.final_state - scaled.final_state).norm() < 1e-6


@pytest.mark.parametrize("size", [1e-15, 1e12])
def test_the_size_of_the_target_does_not_matter(size):
    clean = s.solve(s.qubit(target=qutip.num(2)))
    scaled = s.solve(s.qubit(target=size * qutip.num(2), alpha=0.1 * size))
    assert scaled.converged and abs(scaled.J / size - clean.J) < 1e-9


def test_grid_in_SI_like_units():
    def run(length, energy):
        grid = tdoct.Grid((-8 * length, 8 * length, 48), mass=1 / energy / length**2, mask=0.3)
        H = grid.kinetic() + grid.potential(lambda x: energy * (x / length) ** 2 / 2)
        tlist, x = np.linspace(0, 4 / energy, 101), grid.position()
        target = tdoct.track(x, length * np.sin(tlist * energy / 3) ** 2, tlist)
        psi0 = grid.eigenstates(H, 1)[1][0]
        return tdoct.optimize_td_target(H, psi0, tlist, target, x, alpha=0.01 * length**4 / energy)

    clean, scaled = run(1, 1), run(1e-9, 1e9)
    assert scaled.converged and abs(scaled.J * 1e18 / clean.J - 1) < 1e-7


@pytest.mark.parametrize("fields", [(0, 0), (0.3, 0.3), (1e-9, 5e-9), (0.3, 0.300001)])
def test_nearly_equal_fields_stay_two_controls(fields):
    x, y = 1e6 * qutip.sigmax(), 1e6 * qutip.sigmay()
    case = s.qubit(controls=[x, y], guess=list(fields), tlist=np.linspace(0, 1e-5, 11))
    H = s.solve(case, max_iter=0).optimized_H
    expected = case["H"] + fields[0] * x + fields[1] * y
    for evo in (H, qutip.QobjEvo(H), H + 0, H.dag()):  # sesolve, too, makes a new QobjEvo.
        assert evo.num_elements >= 3
        np.testing.assert_allclose(evo(5.5e-6).full(), expected.full(), rtol=1e-13)


def test_inputs_are_not_modified_and_not_held():
    tlist, guess, p = np.linspace(0, 10, 101), np.full(100, 3.0), np.linspace(1, 0, 101)
    H = [0.5 * qutip.sigmaz(), [qutip.sigmay(), 0.1 * p]]
    inputs = {"tlist": tlist, "guess": guess, "H": H, "args": {"w": 1}, "e_ops": [qutip.num(2)]}
    options = {"max_iter": 3, "method": "monotonic"}
    before = copy.deepcopy((inputs, options))
    case = s.qubit(**inputs, controls=tdoct.Control(qutip.sigmax(), bounds=(-1, 1)))
    result = tdoct.optimize_td_target(**case, options=options)
    np.testing.assert_equal((inputs, options), before)
    error, field = result.time_step_error(), result.optimized_controls.copy()
    tdoct.optimize_td_target(**case, continue_from=result, options=options)
    tlist *= 2
    H[1][1][:] = 0
    assert result.time_step_error() == error
    np.testing.assert_array_equal(result.optimized_controls, field)


def test_strings_need_no_compiler_and_warn_of_nothing():
    with warnings.catch_warnings(action="error"):
        text = s.solve(s.qubit(H=[[qutip.sigmaz(), "cos(w * t)"]], args={"w": 2}), max_iter=0)
    assert text.J == s.solve(s.qubit(H=[qutip.sigmaz(), lambda t: np.cos(2 * t)]), max_iter=0).J


def test_optimized_H_can_be_the_next_problems_H():
    first = s.solve(s.qubit(), max_iter=3)
    second = s.solve(s.qubit(H=first.optimized_H, controls=qutip.sigmay(), guess=0), max_iter=0)
    assert abs(second.J1 - first.J1) < 1e-14


@s.rough
def test_a_result_shares_no_array_with_its_problem():
    target = tdoct.Target(tdoct.track(qutip.sigmaz(), "cos(t)", TLIST), window=(2, 8))
    problem = tdoct.Problem(**s.qubit(target=target))
    first = problem.optimize(options={"max_iter": 0})
    for array in (first.terms[0].reference, first.terms[0].window, first.optimized_controls):
        array[:] = 0
    assert problem.optimize(options={"max_iter": 0}).J == first.J
