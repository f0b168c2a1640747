"""Limits are met exactly, at the constrained optimum that SLSQP finds."""

import numpy as np
import pytest
import qutip
import systems as s
from scipy.optimize import minimize

import qutip_tdoct as tdoct
from qutip_tdoct import shapes

TLIST = np.linspace(0, 4, 31)
DT, OMEGA = TLIST[1], 2 * np.pi * np.fft.rfftfreq(30, TLIST[1])
SHAPE = shapes.flattop(0.3, 4, rise=1)
LIMITS = {
    "bounds": {"bounds": (-0.1, 0.3)},
    "one bound": {"bounds": (0.05, None)},
    "shape": {"shape": SHAPE},
    "band": {"band": (1, 5)},
    "bands": {"band": [(0, 0.1), (3, 5)]},
    "fluence": {"fluence": 0.2},
    "bounds shape": {"bounds": (-0.1, 0.3), "shape": SHAPE},
    "band shape": {"band": (1, 5), "shape": SHAPE},
    "band fluence": {"band": (1, 5), "fluence": 0.2},
    "band fluence shape": {"band": (1, 5), "fluence": 0.2, "shape": SHAPE},
}


def limited(limits, on_grid, **changes):
    case = s.oscillator(tlist=TLIST)[1] if on_grid else s.qubit(tlist=TLIST)
    case.update(controls=tdoct.Control(case["controls"], **limits), guess=np.cos)
    if "fluence" in limits:
        del case["alpha"]
    return tdoct.Problem(**{**case, **changes})


def basis_of(limits):
    """Return orthonormal columns that span the fields which band and shape allow."""
    t = s.middles(TLIST)
    columns = np.eye(30)
    if "band" in limits:
        bands = np.reshape(limits["band"], (-1, 2))
        inside = [w for w in OMEGA if any(low <= w <= high for low, high in bands)]
        columns = np.array([f(w * t) for w in inside for f in (np.cos, np.sin)]).T
    columns = columns * (limits["shape"](t)[:, None] if "shape" in limits else 1)
    columns = columns[:, columns.any(axis=0)]
    return np.linalg.qr(columns)[0] if "band" in limits else np.sign(columns)


def assert_inside(field, limits):
    basis, (low, high) = basis_of(limits), limits.get("bounds", (-np.inf, None))
    assert low <= field.min() and field.max() <= (np.inf if high is None else high)
    assert np.sum((field - basis @ basis.T @ field) ** 2) <= 1e-18 * np.sum(field**2)
    if "shape" in limits:
        assert not field[SHAPE(s.middles(TLIST)) == 0].any()
    if "fluence" in limits:
        assert DT * np.sum(field**2) == pytest.approx(limits["fluence"], rel=1e-13)


@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("method", s.METHODS)
@pytest.mark.parametrize("name", LIMITS)
@s.rough
def test_constrained_optimum(name, method, on_grid):
    limits = LIMITS[name]
    problem = limited(limits, on_grid)
    options = {"method": method, "tol": 1e-13, "max_iter": 5000}
    if method == "monotonic" and ("band" in limits or "fluence" in limits):
        with pytest.raises(ValueError, match=r"'monotonic' cannot take a (band|fixed fluence)"):
            problem.optimize(options=options)
        return
    result = problem.optimize(options=options)
    s.assert_rises(result)
    assert result.converged
    assert_inside(result.guess_controls[0], limits)
    assert_inside(result.optimized_controls[0], limits)
    basis = basis_of(limits)

    def cost(x):
        J, gradient = problem.value_and_grad(basis @ x)
        return -J, -gradient @ basis

    fluence = {"type": "eq", "fun": lambda x: DT * x @ x - 0.2, "jac": lambda x: 2 * DT * x}
    reference = minimize(
        cost,
        result.guess_controls[0] @ basis,
        jac=True,
        method="SLSQP",
        bounds=[limits["bounds"]] * basis.shape[1] if "bounds" in limits else None,
        constraints=[fluence] if "fluence" in limits else (),
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    assert -reference.fun - 1e-8 < result.J
    assert problem.value_and_grad(result.optimized_controls)[0] == result.J


def test_bounds_do_better_than_clipping():
    free = limited({}, False).optimize()
    problem = limited(LIMITS["bounds"], False)
    clipped = problem.value_and_grad(np.clip(free.optimized_controls, -0.1, 0.3))[0]
    assert clipped + 1e-3 < problem.optimize().J


def test_the_penalty_with_a_shape_and_with_a_fluence():
    result = limited({"shape": SHAPE}, False).optimize(options={"max_iter": 3})
    field, shape = result.optimized_controls[0, 2:], SHAPE(s.middles(TLIST))[2:]
    assert abs(result.J2 + 0.1 * DT * np.sum(field**2 / shape)) < 1e-15
    fixed = limited({"fluence": 0.2}, False, alpha=None, guess=0).optimize()
    assert fixed.J2 == 0 and fixed.fluence == pytest.approx([0.2])


@pytest.mark.parametrize("method", s.METHODS)
def test_equal_bounds_pin_one_control_and_leave_the_other_free(method):
    x, y = qutip.sigmax(), qutip.sigmay()
    pinned = s.solve(s.qubit(controls=[tdoct.Control(x, bounds=(0.2, 0.2)), y]), method=method)
    in_H = s.solve(s.qubit(H=0.5 * qutip.sigmaz() + 0.2 * x, controls=y), method=method)
    assert (pinned.optimized_controls[0] == 0.2).all()
    assert abs(pinned.J1 - in_H.J1) < 1e-4
    alone = s.solve(s.qubit(controls=tdoct.Control(x, bounds=(0.2, 0.2))), method=method)
    assert alone.converged and (alone.optimized_controls == 0.2).all()


def test_a_long_shaped_band_limited_run_continues_where_it_was():
    control = tdoct.Control(-1.05 * qutip.sigmax(), band=(0.3, 0.5), shape=shapes.sin2(0, 400))
    case = s.two_level(steps=4000, controls=control, guess=None)
    first = s.solve(case, max_iter=8)
    second = s.solve({**case, "continue_from": first}, max_iter=8)
    np.testing.assert_array_equal(second.guess_controls, first.optimized_controls)
    s.assert_rises(second)
    carrier = second.optimized_controls[0] / control.shape(s.middles(case["tlist"]))
    power, omega = abs(np.fft.rfft(carrier)) ** 2, 2 * np.pi * np.fft.rfftfreq(4000, 0.1)
    assert power[(omega < 0.3) | (omega > 0.5)].sum() < 1e-12 * power.sum()


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"shape": SHAPE, "fluence": 1}, "fluence and shape"),
        ({"alpha": 1, "fluence": 1}, "fluence.*alpha"),
        ({"bounds": (1, -1)}, "bounds must have low <= high"),
        ({"bounds": (1, 2), "shape": SHAPE}, "bounds.*must include 0"),
        ({"shape": "t"}, r"shape.*\[0, 1\]"),
        ({"shape": 0}, "shape.*0 throughout"),
        ({"band": (0.1, 0.2)}, "band.*holds none"),
        ({"band": (-1, 2)}, "band must be 0 or more"),
        ({"fluence": 0}, "fluence must be greater than 0"),
    ],
)
def test_refusals(limits, message):
    with pytest.raises(ValueError, match=message):
        limited(limits, False)


def test_a_band_needs_uniform_times():
    with pytest.raises(ValueError, match=r"band.*uniform tlist"):
        limited({"band": (1, 5)}, False, tlist=TLIST**2)


def test_shapes():
    t = np.linspace(1, 3, 21)
    np.testing.assert_allclose(shapes.blackman(1, 3)(t), np.blackman(21), atol=1e-15)
    np.testing.assert_allclose(shapes.sin2(1, 3)(t), np.hanning(21), atol=1e-15)
    for shape in (shapes.blackman(1, 3), shapes.sin2(1, 3), shapes.flattop(1, 3, 0.5)):
        assert [shape(time) for time in (0, 1, 2, 3, 4)] == [0, 0, 1, 0, 0]
        assert isinstance(shape(1.2), float)


def test_quadratures_make_a_complex_drive():
    op, eps = 1e-15 * qutip.destroy(3).to("dense"), 0.3 - 0.7j
    real, imag = (c.full() for c in tdoct.quadratures(op))
    drive = eps * op.full() + np.conj(eps) * op.full().conj().T
    np.testing.assert_allclose(eps.real * real + eps.imag * imag, drive, atol=1e-30)


@pytest.mark.parametrize("method", s.METHODS)
def test_a_guess_that_ignores_a_gaussian_shape(method):
    control = tdoct.Control(qutip.sigmax(), shape="exp(-4 * (t - 5)**2)")
    best = s.solve(s.qubit(controls=control, guess=None)).J
    assert best > 0.2
    for start in ({"guess": 0.1}, {"continue_from": s.solve(s.qubit())}):
        assert abs(s.solve(s.qubit(controls=control, **start), method=method).J - best) < 1e-5


def test_a_shape_gives_soft_edges_without_a_penalty():
    control = tdoct.Control(qutip.sigmax(), shape=shapes.flattop(0, 10, rise=2))
    case = s.qubit(controls=control, alpha=0, target=None, final_target=qutip.basis(2, 1))
    field = s.solve(case).optimized_controls[0]
    assert abs(field[[0, -1]]).max() < 0.01 * abs(field).max()
