"""Slew, area, ends and bounds in every combination: met to rounding, and as good as SLSQP."""

from itertools import combinations

import numpy as np
import pytest
import qutip
import systems as s
from scipy.optimize import minimize

import qutip_tdoct as tdoct

pytestmark = s.rough
TLIST = np.linspace(0, 6, 25)
TIMES, DT = s.middles(TLIST), TLIST[1]
SINES = np.sin(np.outer(np.arange(1, 9), np.pi * (TIMES + 1) / 8))
SHAPE = 0.2 + 0.8 * np.sin(np.pi * TIMES / 6)
WAVES = np.vstack(
    [f(np.outer(k, TIMES * np.pi / 3)) for f, k in ((np.cos, range(4)), (np.sin, (1, 2, 3)))]
)
LIMITS = {
    "slew": 0.35,
    "area": 0.1,
    "ends": (0, 0.05),
    "bounds": (-0.3, 0.25),
    "corridor": (lambda t: -0.1 - t / 20, 0.3 - TIMES / 40),
    "max_amplitude": 0.3,
    "shape": SHAPE,
    "band": (0, 3.2),
    "fluence": 0.08,
    "basis": SINES,
    "beta": 0.003,
}
APART = [{"bounds", "corridor"}, {"shape", "fluence"}, {"band", "basis"}]
PAIRS = [pair for pair in combinations(LIMITS, 2) if set(pair) not in APART]
MANY = [
    ("slew", "area", "ends", "bounds"),
    ("slew", "area", "ends", "corridor", "max_amplitude", "beta"),
    ("slew", "area", "ends", "bounds", "basis", "shape"),
    ("slew", "area", "bounds", "band", "fluence"),
    ("area", "ends", "max_amplitude", "fluence"),
]


def problem(keys, seed=0, named=False):
    rng = np.random.default_rng(seed)
    H0, A, B = (s.hermitian(rng, 3) for _ in range(3))
    given = {"bounds" if key == "corridor" else key: LIMITS[key] for key in keys}
    controls = tdoct.quadratures(A - 1j * B, **given)
    if named:
        H0, controls = [H0, [A, "sin(u)"]], tdoct.Control("u", **given)
    alpha = None if "fluence" in keys else 0.02
    return tdoct.Problem(H0, s.ket(rng, 3), TLIST, s.ket(rng, 3), controls, alpha=alpha)


def slack(keys, u):
    """Return what must be 0, and what must not be negative."""
    zero, positive = [[]], [[]]
    if "slew" in keys:
        positive += [0.35 * DT - np.diff(u), 0.35 * DT + np.diff(u)]
    if "bounds" in keys:
        positive += [u + 0.3, 0.25 - u]
    if "corridor" in keys:
        positive += [u + 0.1 + TIMES / 20, 0.3 - TIMES / 40 - u]
    if "max_amplitude" in keys:
        positive.append(0.09 - (u**2).sum(axis=0))
    zero += [u.sum(axis=1) * DT - 0.1] * ("area" in keys)
    zero += [u[:, [0, -1]] - (0, 0.05)] * ("ends" in keys)
    zero += [(u**2).sum(axis=1) * DT - 0.08] * ("fluence" in keys)
    return [np.concatenate([np.ravel(part) for part in parts]) for parts in (zero, positive)]


def assert_met(keys, u):
    zero, positive = slack(keys, u)
    assert abs(zero).max(initial=0) < 1e-13 and positive.min(initial=0) > -1e-13


@pytest.mark.parametrize(
    ("keys", "named"),
    [(k, False) for k in PAIRS + MANY] + [(k, True) for k in MANY[::2][:2]],
    ids=str,
)
def test_slsqp_finds_nothing_better_nearby(keys, named):
    one, seen = problem(keys, len("".join(keys)), named), []
    result = one.optimize(options={"callback": lambda now: seen.append(now.controls)})
    for u in (one.guess_controls, *seen):
        assert_met(keys, u)
    assert result.converged and np.diff(result.history.J).min() >= 0
    functions = SINES if "basis" in keys else WAVES if "band" in keys else np.eye(24)
    functions, u = functions * (SHAPE if "shape" in keys else 1), result.optimized_controls
    start = np.linalg.lstsq(functions.T, u.T, rcond=None)[0].T
    np.testing.assert_allclose(start @ functions, u, atol=1e-12)

    def field(x):
        return x.reshape(len(u), -1) @ functions

    def cost(x):
        J, gradient = one.value_and_grad(field(x))
        return -J, -(gradient @ functions.T).ravel()

    constraints = [
        {"type": kind, "fun": lambda x, k=k: slack(keys, field(x))[k]}
        for k, kind in enumerate(("eq", "ineq"))
        if len(slack(keys, u)[k])
    ]
    options = {"ftol": 1e-12, "maxiter": 30}
    best = minimize(
        cost, start.ravel(), jac=True, method="SLSQP", constraints=constraints, options=options
    )
    assert pytest.approx(-best.fun, abs=1e-6) == result.J


def test_a_band_within_a_basis():
    control = tdoct.Control(qutip.sigmax(), basis=np.eye(24), band=(0, 3.2))
    plain = tdoct.Control(qutip.sigmax(), band=(0, 3.2))
    ours, theirs = (s.solve(s.qubit(tlist=TLIST, controls=one)) for one in (control, plain))
    assert pytest.approx(theirs.J, abs=1e-7) == ours.J
    assert abs(np.fft.rfft(ours.optimized_controls)[0, 4:]).max() < 1e-12


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_slewed_pulse_is_a_trapezoid(method):
    tlist = np.linspace(0, 4, 201)
    control = tdoct.Control(qutip.sigmax() / 2, alpha=0, bounds=(-1, 1), slew=1, ends=(0, 0))
    case = s.qubit(H=0 * qutip.sigmaz(), tlist=tlist, controls=control, guess=None, target=None)
    result = s.solve({**case, "alpha": None, "final_target": qutip.basis(2, 1)}, method=method)
    trapezoid = np.minimum(1, np.minimum(tlist[:-1], tlist[-2::-1]))
    assert pytest.approx(np.sin(trapezoid.sum() * 0.01) ** 2, abs=1e-8) == result.J1
    np.testing.assert_allclose(result.optimized_controls[0], trapezoid, atol=1e-4)


def test_limits_that_leave_one_field():
    control = tdoct.Control(qutip.sigmax(), slew=1 / (6 - DT), ends=(0, 1))
    field = s.solve(s.qubit(tlist=TLIST, controls=control)).optimized_controls[0]
    np.testing.assert_allclose(field, np.linspace(0, 1, 24), atol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_uneven_times(unit):
    tlist = s.uneven_times(np.random.default_rng(0), 40, duration=6)

    def run(w):
        control = tdoct.Control(qutip.sigmax(), slew=0.3 * w**2, area=0.2, ends=(0, None))
        case = s.qubit(H=w * qutip.sigmaz() / 2, tlist=tlist / w, controls=control, guess=None)
        return s.solve({**case, "alpha": 0.1 / w})

    plain, scaled = run(1), run(unit)
    u = scaled.optimized_controls[0] / unit
    assert pytest.approx(plain.J, abs=1e-7) == scaled.J and abs(u @ np.diff(tlist) - 0.2) < 1e-13
    assert 0.299 < (abs(np.diff(u)) / np.diff(s.middles(tlist))).max() < 0.3 + 1e-12


@pytest.mark.parametrize("keys", MANY, ids=str)
def test_a_continued_run_starts_where_it_was(keys):
    one = problem(keys)
    (first := one.optimize(options={"max_iter": 4})).save("run.npz")
    again = one.optimize(continue_from="run.npz", options={"max_iter": 0})
    np.testing.assert_allclose(again.optimized_controls, first.optimized_controls, 0, 1e-13)


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        ({"bounds": (0, 1), "area": 7, "slew": 5}, r"bounds=\(0, 1\) together with area=7 on"),
        ({"ends": (0, 1), "slew": 0.1, "area": 3}, r"slew=0.1 together with ends=\(0, 1\) on"),
        ({"ends": (2, 0), "bounds": (-1, 1)}, "bounds.* together with ends"),
        ({"area": 1, "band": (1, 3), "slew": 9}, "area=1 together with band"),
        ({"fluence": 7, "bounds": (-1, 1)}, "bounds.* together with fluence=7"),
        ({"fluence": 0.1, "area": 1}, "area=1 together with fluence"),
        ({"max_amplitude": 1, "area": 5}, "area=5 together with max_amplitude=1"),
        ({"ends": (1, 0), "shape": TIMES > 1}, "ends.* together with shape"),
        ({"basis": SINES[:2], "band": (5, 7)}, "band.* together with basis"),
        ({"bounds": (TIMES, 1)}, "low <= high"),
        ({"slew": -1}, "slew must be 0 or more"),
        ({"ends": 0}, "ends must be a pair"),
    ],
)
def test_limits_that_clash_are_named(limits, named):
    with pytest.raises(ValueError, match=named):
        tdoct.Problem(**s.qubit(tlist=TLIST, controls=tdoct.quadratures(qutip.sigmam(), **limits)))


@pytest.mark.parametrize("key", ["slew", "area", "ends", "corridor"])
def test_the_papers_scheme_refuses_them(key):
    with pytest.raises(
        ValueError, match=f"'monotonic' cannot take {key.replace('corridor', 'bounds')}"
    ):
        problem([key]).optimize(options={"method": "monotonic"})


def test_a_function_with_an_infinite_slope_at_its_ends():
    control = tdoct.Control("u", bounds=(0, 1), slew=0.2, ends=(0, 0))
    H = [qutip.sigmaz() / 2, [qutip.sigmax(), "sqrt(u)"]]
    result = s.solve(s.qubit(H=H, controls=control, guess=None), max_iter=60)
    s.assert_rises(result)
    assert result.optimized_controls.min() == 0 and result.J1 > 0.5


@pytest.mark.parametrize(("ends", "middle"), [((5, 21), 13), ((None, 4), 4), ((0, 0), 0)])
def test_the_default_guess_joins_the_ends(ends, middle):
    control = tdoct.Control(qutip.sigmax(), ends=ends)
    guess = tdoct.Problem(**s.qubit(controls=control, guess=None)).guess_controls[0]
    assert abs(guess[49:51].mean() - middle) < 0.01 and abs(np.diff(guess, 2)).max() < 0.01


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("count", "intervals"), [(12, 200), (8, 200), (20, 24)])
def test_an_end_on_a_bound_costs_one_spline(count, intervals, sign):
    tlist = np.linspace(0, 6, intervals + 1)
    splines = tdoct.bases.splines(count, tlist)
    limits = {"bounds": sorted((0, sign)), "ends": (0, 0), "basis": splines}
    control = tdoct.Control(qutip.sigmax() / 2, alpha=1e-4, **limits)
    case = s.qubit(H=qutip.qzero(2), tlist=tlist, controls=control, guess=sign / 2, target=None)
    result = s.solve({**case, "alpha": None, "final_target": qutip.basis(2, 1)})
    field, weights = sign * result.optimized_controls[0], sign * result.optimized_weights[0]
    assert result.J1 > 1 - 1e-6 and field[0] == field[-1] == field.min() == 0 and field.max() <= 1
    assert weights[1:-1].min() > 0.1 and weights.max() < 1 + 1e-14
    np.testing.assert_allclose(weights @ splines, field, atol=1e-14)


def test_filtered_samples_keep_their_bounds_at_a_fixed_end():
    steps = tdoct.bases.steps(6, TLIST, response=lambda t: np.exp(-((t / 0.3) ** 2)))
    control = tdoct.Control(qutip.sigmax(), bounds=(-0.1, 1), ends=(0, 0), basis=steps)
    weights = s.solve(s.qubit(tlist=TLIST, controls=control)).optimized_weights[0]
    assert weights.min() > -0.1 - 1e-14 and weights.max() > 0.1


def test_a_run_leaves_the_bounds_that_it_was_projected_onto():
    def run(steps, **keywords):
        tlist, Z = np.linspace(0, 8, steps + 1), qutip.sigmaz()
        control = tdoct.Control(
            qutip.sigmax(), basis=tdoct.bases.sines(8, tlist), bounds=(-0.2, 0.2)
        )
        case = s.qubit(
            H=0.4 * Z, tlist=tlist, controls=control, target=None, guess=None, alpha=1e-4
        )
        return s.solve(
            {**case, "final_target": qutip.basis(2, 1), **keywords}, starts=1, max_iter=60
        )

    assert pytest.approx(run(1024).J, abs=1e-8) == run(1024, continue_from=run(64)).J
