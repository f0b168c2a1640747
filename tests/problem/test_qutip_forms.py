"""Each form that `sesolve` and `mesolve` take gives their value."""

import functools

import numpy as np
import pytest
import qutip
import systems as s
from qutip import QobjEvo, basis, sigmam, sigmax, sigmay, sigmaz
from scipy.interpolate import CubicSpline, PchipInterpolator, interp1d, make_interp_spline

import qutip_tdoct as tdoct

pytestmark = pytest.mark.filterwarnings(
    r"ignore:The signature f\(t, args\):FutureWarning", "ignore:.*[cC]ython.*"
)
T, KNOTS = np.linspace(0, 2, 801), np.linspace(0, 2, 11)
WAVE, ARGS = np.sin(3 * KNOTS), {"w": 3.0}
X, Y, Z, LOWER = sigmax(), sigmay(), sigmaz(), 0.5 * sigmam()


def wave(t, w):
    return np.sin(w * t)


class Pulse:
    def __call__(self, t, w):
        return wave(t, w)


def assert_agrees(H, psi0=None, c_ops=None, e_ops=None, control=X, atol=1e-5):
    psi0 = basis(2, 0) if psi0 is None else psi0
    e_ops = [X, Y, Z] if e_ops is None else e_ops
    options = {"atol": 1e-11, "rtol": 1e-10, "normalize_output": False, "store_final_state": True}
    theirs = qutip.mesolve(H, psi0, T, c_ops, e_ops=e_ops, args=ARGS, options=options)
    case = s.qubit(H=H, psi0=psi0, tlist=T, target=control, controls=control, guess=0)
    ours = s.solve({**case, "c_ops": c_ops, "e_ops": e_ops, "args": ARGS}, max_iter=0)
    assert list(ours.e_data) == list(theirs.e_data)
    for mine, other in zip(ours.expect, theirs.expect, strict=True):
        np.testing.assert_allclose(mine, other, atol=atol)
    return ours, theirs


@pytest.mark.parametrize(
    "make",
    [
        lambda: 0.3,
        lambda: 0.3 - 0.1j,
        lambda: "sin(w * t) * erf(t) + norm(t) / 9",
        lambda: np.sin(3 * T),
        lambda: wave,
        lambda: Pulse(),
        lambda: functools.partial(wave, w=2),
        lambda: lambda t, args: np.sin(args["w"] * t),
        lambda: lambda t, *, w, a=2: a * np.sin(w * t) / 3,
        lambda: lambda t, **others: np.sin(others["w"] * t),
        lambda: CubicSpline(KNOTS, WAVE),
        lambda: CubicSpline(KNOTS[:6], WAVE[:6]),
        lambda: CubicSpline(KNOTS[3:], WAVE[3:]),
        lambda: PchipInterpolator(KNOTS, WAVE),
        lambda: make_interp_spline(KNOTS[:8], WAVE[:8]),
        lambda: lambda t: float(interp1d(KNOTS, WAVE, fill_value="extrapolate")(t)),
        lambda: qutip.coefficient(CubicSpline(KNOTS, WAVE)),
        lambda: qutip.coefficient(WAVE, tlist=KNOTS, order=0),
        lambda: qutip.coefficient(WAVE[:6], tlist=KNOTS[:6], order=1),
        lambda: qutip.coefficient(WAVE, tlist=KNOTS, boundary_conditions="clamped"),
        lambda: qutip.coefficient(lambda t, p: wave(t, p["w"]), args=ARGS, function_style="dict"),
        lambda: qutip.coefficient(wave, args={"w": 1}).conj() * qutip.coefficient(np.cos),
    ],
)
@pytest.mark.parametrize("wrapped", [False, True])
@s.amplifying
def test_coefficients(wrapped, make):
    H = [Z, [X, make()]]
    ours, _ = assert_agrees(QobjEvo(H, args={"w": 1}, tlist=T) if wrapped else H)
    assert ours.step_error < 1e-5


def test_the_dict_style_as_a_setting():
    with qutip.CoreOptions(function_coefficient_style="dict"):
        ours, _ = assert_agrees([Z, [X, lambda t, p: wave(t, p["w"])]])
        assert_agrees(lambda t, p: Z + wave(t, p["w"]) * X)
    assert ours.time_step_error() < 1e-5


def operator(t, w):
    return wave(t, w) * X


@pytest.mark.parametrize(
    "make",
    [
        lambda: [X, wave],
        lambda: operator,
        lambda: [Z, Y, operator],
        lambda: QobjEvo(lambda t, p: operator(t, p["w"]), args={"w": 1}, function_style="dict"),
        lambda: 2 * QobjEvo(operator, args={"w": 1}).dag() + Z,
        lambda: QobjEvo(operator, args=ARGS) @ QobjEvo([X, np.cos]) + Y,
        lambda: X - 0.3j * qutip.num(2),
        lambda: qutip.liouvillian(X, [LOWER]),
        lambda: [qutip.liouvillian(Z), [qutip.liouvillian(X), wave]],
        lambda: qutip.liouvillian(QobjEvo([Z, [X, wave]], args=ARGS), [LOWER]),
    ],
)
def test_hamiltonians(make):
    assert_agrees(make())


@pytest.mark.parametrize(
    "make",
    [
        lambda: [],
        lambda: LOWER,
        lambda: (LOWER, 0.2 * Z),
        lambda: [[LOWER, wave]],
        lambda: [[LOWER, np.cos(T)]],
        lambda: [[LOWER, [0.2 * Z, wave]]],
        lambda: QobjEvo([LOWER, wave], args={"w": 1}),
        lambda: [lambda t, w: wave(t, w) * LOWER],
        lambda: [qutip.lindblad_dissipator(LOWER)],
        lambda: [[qutip.lindblad_dissipator(LOWER), "t"]],
    ],
)
def test_collapse_operators(make):
    assert_agrees(X - 0.1j * qutip.num(2), c_ops=make())


@pytest.mark.parametrize(
    "psi0", [basis(2, 1, dtype="csr"), qutip.thermal_dm(2, 0.3), qutip.rand_dm(2, seed=0)]
)
def test_initial_states(psi0):
    ours, theirs = assert_agrees([Z, [X, wave]], psi0)
    assert (ours.final_state - theirs.final_state).norm() < 1e-5


def test_a_vectorised_density_matrix():
    vector = qutip.operator_to_vector(qutip.rand_dm(2, seed=0))
    theirs = qutip.mesolve(X, vector, T, [LOWER]).final_state
    ours = s.solve(s.qubit(H=X, psi0=vector, tlist=T, c_ops=[LOWER], guess=0), max_iter=0)
    assert (ours.final_state - qutip.vector_to_operator(theirs)).norm() < 1e-5


@pytest.mark.parametrize("c_ops", [None, [LOWER]])
@pytest.mark.parametrize(
    "e_ops",
    [
        Z,
        (Z, LOWER),
        {"a": X, 3: Y},
        QobjEvo([Z, wave], args={"w": 1}),  # It keeps its own args.
        [QobjEvo(lambda t: t * LOWER)],
        lambda t, state: t * qutip.expect(Y, state),
    ],
)
def test_expectation_values(e_ops, c_ops):
    assert_agrees(X, c_ops=c_ops, e_ops=e_ops)


@pytest.mark.parametrize("decay", [0, 0.3])
def test_a_restricted_number_of_excitations(decay):
    a, b = qutip.enr_destroy([3, 3], 2)
    H = [a.dag() * b + b.dag() * a, [b.dag() * b, wave], lambda t: t * a.dag() * a]
    start = qutip.enr_fock([3, 3], 2, [2, 0])
    c_ops = [decay * a] if decay else None
    ours, theirs = assert_agrees(H, start, c_ops, [a.dag() * a], b.dag() * b)
    assert (ours.final_state - theirs.final_state).norm() < 1e-5
    assert (ours.replay().final_state - ours.final_state).norm() < 1e-8
    ours.save("run.npz")
    assert tdoct.load("run.npz").final_state == ours.final_state
    assert tdoct.occupations(H[0] + 5 * a.dag() * a, {0: 1}, T)(0)._dims == start._dims
    with pytest.raises(ValueError, match="9 levels, not 6"):
        s.solve(s.qubit(H=H, psi0=basis([3, 3], [0, 0])))


def test_arrays_of_qobj_are_lists():
    H = qutip.jmat(1.5, "z") ** 2 + qutip.jmat(1.5, "z") / 9
    kets, controls = H.eigenstates()[1][:2], np.array([qutip.jmat(1.5, "x"), None])[:1]
    case = s.qubit(H=H, target=tdoct.follow_gate(X), psi0=kets, controls=controls)
    plain = {**case, "psi0": list(kets), "controls": list(controls)}
    assert s.solve(case, max_iter=2).J == s.solve(plain, max_iter=2).J


def test_feedback_is_refused():
    with pytest.raises(ValueError, match=r"args\['state'\] is feedback"):
        s.solve(s.qubit(args={"state": qutip.SESolver.StateFeedback()}))


def test_a_gate_as_a_plain_target_points_to_follow_gate():
    level = [basis(3, n) for n in range(3)]
    gate = level[0] * level[1].dag() + level[1] * level[0].dag()
    case = s.qubit(H=qutip.num(3), psi0=level[:2], controls=qutip.jmat(1, "x"), target=None)
    for form in (gate, gate + level[2].proj(), qutip.qdiags([1, -1, 1])):
        with pytest.warns(UserWarning, match="read as an observable.*follow_gate"):
            tdoct.Problem(**case, final_target=form)
    for form in (X, 1j * gate + level[2].proj()):
        with pytest.raises(ValueError, match="follow_gate"):
            tdoct.Problem(**case, final_target=form)
    for observable, value in [(tdoct.Target(gate), 0), (qutip.num(3), 0.5), (qutip.qeye(3), 1)]:
        result = s.solve({**case, "final_target": observable, "guess": 0}, max_iter=0)
        assert pytest.approx(value) == result.J1
