"""`function_of`, `emission` and `follow_gate(up_to=...)`."""

import math
import pickle

import numpy as np
import pytest
import qutip
import systems as s
from scipy.linalg import expm

import qutip_tdoct as tdoct
from qutip_tdoct._targets.target import Expectation, target_of

pytestmark = s.rough
BACKENDS = ["two levels", "dense", "sparse", "grid", "open", "kets", "open kets"]


def system(kind):
    """Return a problem, two Hermitian operators and a ket."""
    if kind == "grid":
        grid, case = s.oscillator(mask=0.2)
        return case, case["controls"], grid.momentum(), grid.ket(lambda x: np.exp(-((x - 1) ** 2)))
    rng = np.random.default_rng(1)
    n = {"two levels": 2, "sparse": 60}.get(kind, 4)
    H, control = qutip.jmat((n - 1) / 2, "z") / n, qutip.jmat((n - 1) / 2, "x") * 4 / n
    case = s.qubit(H=H, controls=control, psi0=s.ket(rng, n), tlist=np.linspace(0, 4, 41))
    if "open" in kind:
        case["c_ops"] = [0.2 * qutip.destroy(n)]
    if "kets" in kind:
        case["psi0"] = [qutip.basis(n, 0), qutip.basis(n, 2)]
    return case, s.hermitian(rng, n), s.hermitian(rng, n), s.ket(rng, n)


def mixture(t, a, c, p):
    value = np.sin(a + t) * abs(c + 0.3j) ** 2 + c.imag * np.sqrt(p + 0.1)
    return value.prod(axis=0) if np.ndim(value) > np.ndim(t) else value


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("kind", BACKENDS)
def test_function_of_has_the_stated_value_and_its_gradient(kind, final):
    case, A, B, ket = system(kind)
    C, tlist = A + 1j * B, case["tlist"]
    target = tdoct.function_of(mixture, A, C, ket)
    case.update({"target": None, "final_target": target} if final else {"target": target})
    result = s.solve({**case, "e_ops": [A, C, ket.proj()]}, max_iter=2)
    integrand = mixture(tlist, *map(np.array, result.expect))
    assert pytest.approx(integrand[-1] if final else s.average(integrand, tlist)) == result.J1
    s.assert_rises(result)
    s.assert_gradient(tdoct.Problem(**case))


@pytest.mark.parametrize("kind", ["two levels", "dense", "grid", "kets"])
def test_a_bra_gives_the_amplitude(kind):
    case, _, _, ket = system(kind)
    moving = [ket.dag(), "exp(0.3j * t)"]
    case["target"] = tdoct.function_of(lambda t, z: np.atleast_2d(np.angle(z + 2))[-1], moving)
    result = s.solve(case, max_iter=1)
    z = [ket.overlap(np.ravel([state])[-1]) for state in result.states]
    expected = np.angle(z * np.exp(0.3j * case["tlist"]) + 2)
    np.testing.assert_allclose(result.terms[0].curve, expected, atol=1e-12)
    s.assert_gradient(tdoct.Problem(**case))


def test_a_function_of_scalars_of_args_or_of_an_array_over_time():
    case, A, _, ket = system("dense")
    wave = np.cos(case["tlist"])
    forms = [
        lambda t, a, p: np.exp(a) * np.cos(t) + np.maximum(p, -1),
        lambda t, a, p: math.exp(a) * math.cos(t) + (p if p > -1 else -1),
        lambda t, a, p: np.sum([np.exp(a) * np.cos(t), p]),
        lambda t, a, p, w: np.exp(w * a) * wave + p,
    ]
    targets = [2 * tdoct.Target(tdoct.function_of(f, A, ket), window=(1, 3)) for f in forms]
    runs = [s.solve({**case, "target": x, "args": {"w": 1}}, max_iter=3) for x in targets]
    np.testing.assert_allclose([run.J for run in runs], runs[0].J, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_function_of_in_any_unit_and_near_a_singularity(unit):
    case, A, _, _ = system("dense")
    case["psi0"] = qutip.basis(4, 0)  # The population below starts at exactly 0.

    def f(t, a, p):
        return np.cos(a / unit) - p * np.log(p + 1e-300)

    case["target"] = tdoct.function_of(f, unit * A, qutip.basis(4, 3))
    s.assert_gradient(tdoct.Problem(**case))


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, x: np.sqrt(x - 5), "no NaN or inf, but is nan at t = 0"),
        (lambda t, x: x + 1j * t, "must be real.*complex"),
        (lambda t, x: x[:3], r"shape \(101,\), but gave the shape \(3,\)"),
        (lambda t, x: [x, x], r"gave the shape \(2, 101\)"),
        (lambda t, x: None, "one real number.*None"),
        (lambda x: x, "must take t and 1 value"),
        (lambda t, x: x - x.mean(), "each time alone"),
    ],
)
def test_a_bad_function(f, message):
    with pytest.raises(ValueError, match=message):
        s.solve(s.qubit(target=tdoct.function_of(f, qutip.sigmaz())))


def test_what_a_kind_cannot_take():
    z, emission = qutip.sigmaz(), tdoct.emission(qutip.sigmax(), (1, 2))
    kets = [qutip.basis(2, 0), qutip.basis(2, 1)]
    for changes, message in [
        ({"target": tdoct.function_of(np.add, kets[0].dag()), "c_ops": [z]}, "no amplitude"),
        ({"target": tdoct.function_of(np.add, z), "exponent": 2}, "inside its function"),
        ({"target": tdoct.Target(emission, window=(1, 2))}, "no window.*taper"),
        ({"final_target": emission}, "no final_target"),
        ({"target": emission, "tlist": [0, 1, 3]}, "uniform tlist"),
        ({"target": tdoct.emission(z, (100, 200))}, "none of the frequencies"),
        ({"psi0": kets, "target": tdoct.follow_gate(z, up_to=[z, qutip.sigmax()])}, "commute"),
        ({"psi0": kets, "target": tdoct.follow_gate(z, up_to=[qutip.num(3)])}, "2 x 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            s.solve(s.qubit(**changes))


def test_a_mixed_state_is_reached():
    wanted, paulis = np.array([0.3, 0, -0.4]), [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    near = tdoct.function_of(lambda t, *r: -((np.transpose(r) - wanted) ** 2).sum(axis=1), *paulis)
    case = s.qubit(target=None, final_target=near, c_ops=[0.3 * qutip.sigmam()], alpha=0)
    np.testing.assert_allclose(qutip.expect(paulis, s.solve(case).final_state), wanted, atol=1e-5)


@pytest.mark.parametrize("taper", [None, "t / 4"])
@pytest.mark.parametrize("kind", BACKENDS)
def test_emission_has_the_stated_value_and_its_gradient(kind, taper):
    case, A, _, _ = system(kind)
    tlist = case["tlist"]
    case["target"] = 3 * tdoct.emission(A, [(0, 1), (2.5, 7)], taper=taper)
    result = s.solve({**case, "e_ops": [A]}, max_iter=2)
    signal = np.array(result.expect[0]) * (tlist / 4 if taper else np.sin(np.pi * tlist / 4) ** 2)
    omega = 2 * np.pi * np.fft.rfftfreq(len(tlist), tlist[1])
    inside = (omega <= 1) | ((omega >= 2.5) & (omega <= 7))
    expected = np.mean(np.fft.irfft(np.fft.rfft(signal) * inside, len(tlist)) ** 2)
    assert pytest.approx(3 * expected, rel=1e-12) == result.J1
    s.assert_gradient(tdoct.Problem(**case))


def test_an_emission_is_optimised_on_cut_steps_and_keeps_the_spectrum_of_tlist():
    X, tlist = qutip.sigmax(), np.linspace(0, 10, 41)
    case = s.qubit(H=[qutip.sigmaz(), [X, "0.3 * cos(2 * t)"]], tlist=tlist, alpha=0.1, e_ops=[X])
    case["target"] = tdoct.emission(X, (1.5, 2.5))
    result = s.solve(case, accuracy=1e-4)
    signal = result.expect[0][:: len(result.times) // 40] * np.sin(np.pi * tlist / 10) ** 2
    inside = abs(2 * np.pi * np.fft.rfftfreq(41, 0.25) - 2) <= 0.5
    expected = np.mean(np.fft.irfft(np.fft.rfft(signal) * inside, 41) ** 2)
    assert len(result.times) > 41 and pytest.approx(expected, rel=1e-10) == result.J1
    assert result.converged and pytest.approx(s.solve(case).J, abs=5e-3) == result.J
    assert result.plot()[0].axes


def pair(gate, up_to, final=True, **changes):
    one, z = qutip.qeye(2), qutip.sigmaz()
    case = {
        "H": 0.3 * (z & one) - 0.8 * (one & z) + 0.4 * (z & z),
        "psi0": [qutip.basis([2, 2], [i, j]) for i in (0, 1) for j in (0, 1)],
        "tlist": np.linspace(0, 3, 16),
        "controls": [qutip.sigmax() & one, one & qutip.sigmay()],
        "target": None,
        "alpha": 0.01,
    }
    key = "final_target" if final else "target"
    return {**case, key: tdoct.follow_gate(gate, up_to=up_to), **changes}


Z1, Z2 = qutip.sigmaz() & qutip.qeye(2), qutip.qeye(2) & qutip.sigmaz()
X1 = qutip.sigmax() & qutip.qeye(2)


def test_a_perfect_cz_with_phases_scores_1():
    H = 0.9 * Z1 - 2.3 * Z2 + np.pi / 4 * Z1 * Z2
    result = s.solve(pair(qutip.gates.cz_gate(), [Z1, Z2], H=H, tlist=[0, 1], guess=0), max_iter=0)
    a, b = result.terms[0].angles
    wanted = (1j * (a * Z1 + b * Z2)).expm() * qutip.gates.cz_gate()
    assert (
        pytest.approx(1)
        == result.J1
        == pytest.approx(abs((wanted.dag() * (-1j * H).expm()).tr()) / 4)
    )


@pytest.mark.parametrize("decay", [None, [1e-9 * Z1]])
@pytest.mark.parametrize(
    "generators", [[Z1 + Z2], [Z1, Z2], [X1, Z2, X1 + Z2], [Z1 + 3.5 * Z2], [Z1, Z2, Z1 * Z2]]
)
@pytest.mark.parametrize("seed", range(4))
def test_the_angles_are_the_best_of_all(seed, generators, decay):
    U, V = (qutip.rand_unitary([2, 2], seed=2 * seed + k) for k in (0, 1))
    case = pair(U, generators, H=1j * V.logm(), tlist=[0, 1], guess=0, c_ops=decay)
    result = s.solve(case, max_iter=0)

    def fidelity(angles):
        turns = expm(1j * np.tensordot(angles, [G.full() for G in generators], 1))
        return abs(np.einsum("nab,ab->n", (turns @ U.full()).conj(), V.full())) ** 2 / 16

    tried = np.random.default_rng(0).uniform(0, 4 * np.pi, (2000, len(generators)))
    assert fidelity(tried).max() <= result.J1 + 1e-12
    assert fidelity(result.terms[0].angles[None])[0] == pytest.approx(result.J1, abs=1e-10)


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("decay", [None, [0.2 * X1]])
def test_the_gradient_with_free_angles(decay, final):
    case = pair(qutip.gates.cnot(), [Z1, Z2], final, c_ops=decay)
    s.assert_gradient(tdoct.Problem(**case))
    assert s.solve(case, max_iter=0).terms[0].angles.shape == ((2,) if final else (16, 2))


def everything(scale=1.0):
    spread = tdoct.function_of(lambda t, x: -x.var(axis=0), Z1)
    running = 0.1 * spread + tdoct.emission(X1, (1, 3))
    case = pair(qutip.gates.cz_gate(), [Z1, Z2], target=running)
    return tdoct.Problem(**{**case, "H": scale * case["H"]})


@pytest.mark.parametrize("method", s.METHODS)
def test_all_methods_ensembles_and_files(method):
    options = {"method": method, "max_iter": 4}
    result = tdoct.optimize_ensemble(
        [everything(), everything(1.1)], options=options, shared_angles=False
    )
    s.assert_rises(result)
    result.save("run.npz")
    loaded = tdoct.load("run.npz")
    np.testing.assert_equal([vars(t) for t in loaded.terms], [vars(t) for t in result.terms])
    drawn = [[line.get_xydata() for line in r.plot_emission()[1].lines] for r in (result, loaded)]
    np.testing.assert_equal(*drawn)
    assert len(drawn[0]) == 2 == len(result.plot_emission(Z2)[1].lines)


def test_lambdas_reach_workers():
    options = {"max_iter": 3}
    expected = everything().optimize(options=options).J
    assert expected == pickle.loads(pickle.dumps(everything())).optimize(options=options).J
    options["map"] = "parallel"
    assert expected == tdoct.optimize_each([everything()], options=options)[0].J


def test_a_kind_may_read_operators_that_it_makes_itself():
    """Each is gone before the next is made, and may leave it its address."""
    scales = []

    def make(setting):
        scales.extend(setting.observable(k * qutip.sigmaz()).scale for k in range(1, 41))
        return Expectation(qutip.sigmaz(), setting)

    s.solve(s.qubit(target=target_of(make)), max_iter=0, check_step=False)
    assert scales == pytest.approx(range(1, 41))


def test_a_kind_gives_its_own_summary_and_warnings():
    class Peak(Expectation):
        summary, extras_need_curve = "ends at {last:.2f}", False

        def show(self, measured):
            return {"curve": self.integrand(measured), "peak": self.integrand(measured).max()}

        def warnings(self, label, extras):
            yield f"{label} peaks at {extras['peak']:.2f}.", label, 1.0

    target = target_of(lambda context: Peak(qutip.basis(2, 0), context))
    case = s.qubit(target=target, constraints=tdoct.Constraint(target, at_most=2, label="limit"))
    with pytest.warns(tdoct.AccuracyWarning) as caught:
        result = s.solve(case, max_iter=1, check_step=False)
    assert [str(one.message) for one in caught] == ["target peaks at 1.00.", "limit peaks at 1.00."]
    assert f"(ends at {result.terms[0].curve[-1]:.2f})" in repr(result)
