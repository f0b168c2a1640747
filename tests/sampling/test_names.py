"""Anything in `args` can be optimised."""

import math
import pickle

import numpy as np
import pytest
import qutip
import systems as s
from qutip import QobjEvo, basis
from scipy.linalg import expm

import qutip_tdoct as tdoct
from qutip_tdoct import Control, Parameter

pytestmark = [
    s.rough,
    pytest.mark.filterwarnings(r"ignore:The signature f\(t, args\)", "ignore:.*[cC]ython.*"),
]
ARGS = {"u": 0.1, "p": 0.3}


def wave(t, u, p):
    return np.sin(u + p * t)


def ladder(levels, **changes):
    j = (levels - 1) / 2
    case = s.qubit(psi0=basis(levels, 0), target=basis(levels, 1), tlist=np.linspace(0, 3, 31))
    controls = [Control("u", guess="0.4 * t"), qutip.jmat(j, "y") / j, Parameter("p", 0.3, alpha=2)]
    return {**case, "controls": controls, **changes}, qutip.jmat(j, "z") / j, qutip.jmat(j, "+") / j


def assert_slopes(problem, size=0.3, centre=0.0):
    s.assert_gradient(problem, size, centre=centre)
    field, args = problem.guess_controls, problem.optimize(options={"max_iter": 0}).optimized_args
    slopes = problem.value_and_grad(field, {})[2]
    for name, value in args.items():
        step = 1e-5 * size * np.cos(np.arange(np.size(value))).reshape(np.shape(value))
        up, down = (problem.value_and_grad(field, {name: value + h})[0] for h in (step, -step))
        assert (up - down) / 2 == pytest.approx(np.sum(slopes[name] * step), rel=1e-6)


FORMS = {
    "function": lambda X: [X, wave],
    "scalars": lambda X: [X, lambda t, u, p: math.sin(u + p * t) if t > -1 else 0],
    "seems to take arrays": lambda X: [X, lambda t, u, p: np.sin(np.mean(u) + p * t)],
    "writes to its argument": lambda X: [
        X,
        lambda t, u, p: np.sin(np.add(u, p * t, out=u if np.ndim(u) else None)),
    ],
    "string": lambda X: [X, "sin(u + p * t)"],
    "dict": lambda X: [X, lambda t, args: wave(t, args["u"], args["p"])],
    "keywords": lambda X: [X, lambda t, **kw: wave(t, kw["u"], kw["p"])],
    "QobjEvo": lambda X: QobjEvo([X, wave], args=ARGS),
    "QobjEvo of a string": lambda X: QobjEvo([X, "sin(u + p * t)"], args=ARGS),
    "product": lambda X: QobjEvo([X, wave], args=ARGS).dag() * qutip.coefficient(lambda t: 1.0),
    "operator": lambda X: lambda t, u, p: wave(t, u, p) * X,
    "operator QobjEvo": lambda X: 2 * QobjEvo(lambda t, u, p: wave(t, u, p) * X / 2, args=ARGS),
}


@pytest.mark.parametrize("levels", [2, 4, 40])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_the_value_of_expm_and_its_gradient(form, levels):
    case, Z, up = ladder(levels)
    X, tlist = up + up.dag(), case["tlist"]
    problem = tdoct.Problem(**{**case, "H": [Z, [Z, "0.1 * t"], FORMS[form](X)]})
    result = problem.optimize(options={"max_iter": 2})
    (u, v), p = result.optimized_controls, result.optimized_args["p"]
    fields, ops = np.array([wave(s.middles(tlist), u, p), v]), [X, case["controls"][1]]
    states = s.exact_states(lambda t: (1 + 0.1 * t) * Z, ops, fields, case["psi0"], tlist)
    assert pytest.approx(s.average(abs(states[:, 1]) ** 2, tlist), abs=1e-12) == result.J1
    assert pytest.approx(-0.01 * (u**2 + v**2).sum() - 2 * p**2) == result.J2
    np.testing.assert_allclose(result.replay().final_state.full()[:, 0], states[-1], atol=1e-8)
    assert ("closed form" in result.stats["propagator"]) == (levels == 2)
    assert_slopes(problem)


@pytest.mark.parametrize("form", ["jump", "operator", "dissipator", "Liouvillian"])
def test_names_in_an_open_system(form):
    case, Z, up = ladder(3)
    H = [Z, [up, "exp(1j * u)"], [up.dag(), "exp(-1j * u)"]]

    def jump(t, u, p):
        return p * np.exp(1j * u) * up + 0.2 * t * Z

    c_ops = {
        "jump": [[[up, lambda t, u, p: p * np.exp(1j * u)], [Z, 0.2 * case["tlist"]]]],
        "operator": [jump],
        "dissipator": [lambda t, u, p: qutip.lindblad_dissipator(jump(t, u, p))],
        "Liouvillian": None,
    }[form]

    def L(t, u, p):
        return qutip.liouvillian(
            Z + np.exp(1j * u) * up + np.exp(-1j * u) * up.dag(), [jump(t, u, p)]
        )

    problem = tdoct.Problem(**{**case, "H": H if c_ops else L, "c_ops": c_ops})
    result = problem.optimize(options={"max_iter": 2})
    rho, Y = np.eye(9)[0], qutip.liouvillian(case["controls"][1])
    for t, u, v in zip(s.middles(case["tlist"]), *result.optimized_controls, strict=True):
        rho = expm(0.1 * (L(t, u, result.optimized_args["p"]) + v * Y).full()) @ rho
    for one in (result, result.replay()):
        np.testing.assert_allclose(one.final_state.full().T.ravel(), rho, atol=1e-8)
    s.assert_gradient(problem)


def trap(x, t, u, p):
    return (1 + p) * (x - u - t / 4) ** 2 / 2 - 0.01j * u**2 * np.exp(-(x**2))


@pytest.mark.parametrize("form", ["potential", "scaled", "scalars", "function", "coefficients"])
@pytest.mark.parametrize("max_memory", [None, 30000])
def test_names_on_a_grid(max_memory, form):
    grid, case = s.oscillator(mask=0.2, points=50, tlist=np.linspace(0, 2, 41))
    T, x, tlist = grid.kinetic(), grid.position(), case["tlist"]
    H = {
        "potential": lambda: T + grid.potential(trap),
        "scaled": lambda: T - 2 * grid.potential(lambda x, t, u, p: -trap(x, t, u, p) / 2),
        "scalars": lambda: [T, x - x, grid.potential(lambda x, t, u, p: trap(x, float(t), u, p))],
        "function": lambda: lambda t, u, p: T + grid.potential(lambda x: trap(x, t, u, p)),
        "coefficients": lambda: [
            [T, "1 + 0 * p"],
            [x * x, "(1 + p) / 2"],
            [x, "-(1 + p) * (u + t / 4)"],
            [qutip.qeye(50), "(1 + p) * (u + t / 4)**2 / 2"],
            [grid.potential(lambda x: np.exp(-(x**2))), "-0.01j * u**2"],
        ],
    }[form]()
    controls = [Control("u", guess="t / 3"), Parameter("p", 0.3), x]
    problem = tdoct.Problem(**{**case, "H": H, "controls": controls})
    result = problem.optimize(options={"max_iter": 2, "max_memory": max_memory})
    (u, v), p = result.optimized_controls, result.optimized_args["p"]

    def held(t):
        return T + grid.potential(lambda x: trap(x, t, u[min(int(t / 0.05), 39)], p))

    plain = s.solve({**case, "H": held, "guess": v}, max_iter=0)
    assert result.stats["backend"] == "grid" and abs(result.J1 - plain.J1) < 1e-11
    t = s.middles(tlist)[7]
    assert abs((result.optimized_H(t) - plain.optimized_H(t)).full()).max() < 1e-10
    s.assert_rises(result)
    if max_memory is None:
        assert_slopes(problem)


def test_a_duration_on_a_grid_with_several_kets():
    grid, case = s.oscillator(tlist=np.linspace(0, 1, 201), target=None)
    kets = grid.eigenstates(case["H"], 2)[1]
    H = [[case["H"], "T"], grid.potential(lambda x, u: u * x)]
    case.update(H=H, psi0=kets, final_target=tdoct.follow_gate(qutip.sigmaz()), guess=0.01)
    case["controls"] = [Parameter("T", 2.5), Control("u")]
    assert_slopes(tdoct.Problem(**case))
    assert s.solve(case).optimized_args["T"] == pytest.approx(np.pi, abs=1e-3)


def test_a_function_that_leaves_the_span_of_its_first_values():
    x, (case, Z, _) = np.linspace(-3, 3, 30), ladder(30)
    case["H"] = lambda t, u, p: Z + qutip.qdiags(np.exp(-((x - u) ** 2))) + (u > 3) * p * Z**2
    case["psi0"] = qutip.spin_coherent(14.5, 1, 0)
    problem = tdoct.Problem(**{**case, "target": case["psi0"]})
    s.assert_gradient(problem, 0.1, centre=4)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("energy", [1e-9, 1e9])
def test_any_units_need_no_scale(energy, unit):
    def case(energy, unit):
        up = energy * qutip.sigmap()
        H = [
            [energy * qutip.sigmaz(), lambda t, p: p[0] / unit + p[1] * energy * t / unit],
            [up, lambda t, u: np.exp(1j * u / unit)],
            [up.dag(), lambda t, u: np.exp(-1j * u / unit)],
        ]
        controls = [
            Control("u", alpha=0.01 * energy / unit**2),
            Parameter("p", [0, 0], alpha=0.1 / unit**2),
        ]
        return s.qubit(
            H=H, tlist=np.linspace(0, 4 / energy, 41), controls=controls, alpha=None, guess=None
        )

    assert_slopes(tdoct.Problem(**case(energy, unit)), size=0.3 * unit)
    scaled = s.solve(case(energy, unit))
    assert scaled.converged and abs(scaled.J - s.solve(case(1, 1)).J) < 1e-7


def test_a_bound_beyond_which_the_function_is_undefined():
    decay = [[qutip.sigmam(), lambda t, rate: math.sqrt(rate)]]
    case = s.qubit(controls=Control("rate", bounds=(0, 2)), c_ops=decay, alpha=0, guess=0)
    problem = tdoct.Problem(**{**case, "target": None, "final_target": basis(2, 1)})
    np.testing.assert_allclose(problem.value_and_grad(np.zeros(100))[1], 0.1, 1e-8)
    np.testing.assert_allclose(problem.value_and_grad(np.full(100, 0.2))[1], 0.1 / np.e**2, 1e-8)
    assert problem.optimize().J > 1 - 1e-7


@pytest.mark.parametrize("guess", [None, 0])
@pytest.mark.parametrize("alpha", [0, 1e-3])
def test_no_stall_at_a_stationary_zero(alpha, guess):
    case = s.qubit(H=[qutip.sigmaz() / 9, [qutip.sigmax(), "eps**2"]], target=None, alpha=alpha)
    case.update(final_target=basis(2, 1), guess=guess)
    rabi = np.hypot(1 / 9, np.linspace(0, 0.25, 10001))
    first_maximum = ((1 - 1 / (9 * rabi) ** 2) * np.sin(10 * rabi) ** 2).max()
    for controls in (Control("eps"), Parameter("eps", 0)):
        unused = {} if isinstance(controls, Control) else {"alpha": None, "guess": None}
        result = s.solve({**case, "controls": controls, **unused})
        assert (0.98 if isinstance(controls, Control) else first_maximum - 1e-6) < result.J
        s.assert_rises(result)


def test_an_amplitude_and_a_frequency_find_the_pi_pulse():
    H0, mu = tdoct.models.two_level()
    controls = [Parameter("a", 0.05), Parameter("w", 0.4, bounds=(0.3, 0.5))]
    H = [H0, [mu, "a * sin(pi * t / 50)**2 * cos(w * t)"]]
    tlist = np.linspace(0, 50, 501)
    result = tdoct.optimize_td_target(
        H, basis(2, 0), tlist, None, controls, final_target=basis(2, 1)
    )
    assert result.converged and result.optimized_controls.shape == (0, 500)
    theirs = qutip.sesolve(H, basis(2, 0), tlist, args=result.optimized_args).final_state
    assert min(result.J, abs(theirs[1, 0]) ** 2) > 0.9999
    assert result.optimized_args["a"] == pytest.approx(2 * np.pi / 50 / 1.05, rel=0.05)
    assert result.plot()[0].axes and "w" in repr(result)


@pytest.mark.parametrize(("duration", "error"), [(7, 1.9e-2), (7.5, 6.9e-4), (7.62, 0)])
def test_the_time_optimal_rydberg_gate(duration, error):
    kets = [basis([3, 3], [i, j]) for i in (0, 1) for j in (0, 1)]
    lift, one, z = basis(3, 2) * basis(3, 1).dag() / 2, qutip.qeye(3), qutip.sigmaz()
    free = qutip.qeye([3, 3]) - basis([3, 3], [2, 2]).proj()
    drive = free * ((lift & one) + (one & lift))
    result = tdoct.optimize_td_target(
        [[drive, lambda t, phi: np.exp(1j * phi)], [drive.dag(), lambda t, phi: np.exp(-1j * phi)]],
        kets,
        np.linspace(0, duration, 101),
        None,
        Control("phi", alpha=0),
        final_target=tdoct.follow_gate(
            qutip.gates.cz_gate(), up_to=[(z & qutip.qeye(2)) + (qutip.qeye(2) & z)]
        ),
    )
    assert pytest.approx(error, rel=0.03, abs=1e-7) == 1 - result.J1


def everything(scale=1.0):
    case, Z, up = ladder(3, args={"u": 0})
    case["controls"][1] = Control(case["controls"][1], basis=tdoct.bases.sines(4, case["tlist"]))
    return {**case, "H": [Z, [up + up.dag(), lambda t, u, p: scale * wave(t, u, p)]]}


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_files_checkpoints_and_going_on(method):
    seen = []
    first = s.solve(
        everything(), method=method, max_iter=3, checkpoint="run.npz", callback=seen.append
    )
    loaded = tdoct.load("run.npz")
    assert loaded.optimized_args == first.optimized_args == seen[-1].args
    np.testing.assert_equal(loaded.optimized_weights, first.optimized_weights)
    assert repr(loaded) == repr(first) == repr(pickle.loads(pickle.dumps(first)))
    second = s.solve({**everything(), "continue_from": loaded}, method=method)
    np.testing.assert_array_equal(second.history.J[:4], first.history.J)
    assert abs(second.J - s.solve(everything()).J) < 1e-6


@pytest.mark.parametrize("engine", ["serial", "parallel"])
def test_scans_and_ensembles_of_lambdas_made_in_a_loop(engine):
    case, Z, up = ladder(3)
    problems, alone, options = [], [], {"max_iter": 3}
    for scale in (0.5, 1.5):
        H = [Z, [up + up.dag(), lambda t, u, p: scale * wave(t, u, p)]]  # noqa: B023
        problems.append(tdoct.Problem(**{**case, "H": H}))
        alone.append(s.solve({**case, "H": H}, **options))
    each = tdoct.optimize_each(problems, options={**options, "map": engine})
    np.testing.assert_allclose([one.J for one in each], [one.J for one in alone], atol=1e-12)
    whole = tdoct.optimize_ensemble(problems, options={**options, "map": engine})
    values = [p.value_and_grad(whole.optimized_controls, whole.optimized_args)[0] for p in problems]
    assert pytest.approx(np.mean(values)) == whole.J > whole.history.J[0]


def test_a_function_that_raises_in_mid_run_leaves_the_work():
    done = []

    def fragile(t, u):
        return 1 / 0 if len(done) >= 2 else u

    case = s.qubit(H=[qutip.sigmaz(), [qutip.sigmax(), fragile]], controls="u")
    with pytest.raises(ValueError, match=r"raised ZeroDivisionError at t = 0.05, u = ") as caught:
        s.solve(case, callback=done.append, checkpoint="run.npz")
    assert caught.value.result.J == done[-1].J == tdoct.load("run.npz").J


def test_a_run_that_presses_against_nan_says_so():
    H = [qutip.sigmax(), lambda t, p: p if p < 0.1 else np.nan]
    case = s.qubit(H=H, controls=Parameter("p", 0.05), target=None, final_target=basis(2, 1))
    with pytest.raises(ValueError, match=r"no NaN.*p = 0\.1.*bounds") as caught:
        s.solve({**case, "alpha": None, "guess": None})
    assert pytest.approx(np.sin(1) ** 2, abs=1e-3) == caught.value.result.J


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controls": ["u", "v"]}, "name 'v', but nothing in H, c_ops or the targets uses it"),
        ({"H": [qutip.sigmax(), lambda t, **others: t]}, "name 'u', but nothing"),
        ({"controls": ["u", Parameter("u", 1)]}, "'u' twice"),
        ({"guess": "u"}, "'u'.* is optimised"),
        ({"controls": Control("u", shape=lambda t, u: u)}, "'u'.* is optimised"),
        ({"target": tdoct.Target(qutip.sigmax(), window="sin(u)")}, "'u'.* is optimised"),
        ({"H": [qutip.sigmax(), "log(u - 1)"]}, "no NaN.*t = .*u = 0.1"),
        ({"controls": lambda t, u: qutip.sigmax()}, r"H = lambda t, u.*Control\('u'\)"),
        ({"controls": qutip.liouvillian(qutip.sigmax())}, r"Liouvillian.*Control\('u'\)"),
        ({"controls": "cos(u)"}, "must be a name"),
    ],
)
def test_errors(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        s.solve({**s.qubit(H=[qutip.sigmax(), "u"], controls="u"), **changes})


def test_the_papers_scheme_refuses_names():
    with pytest.raises(ValueError, match=r"monotonic.*the name 'u'"):
        s.solve(s.qubit(H=[qutip.sigmax(), "u"], controls="u"), method="monotonic")


def test_a_potential_with_defaults_stays_a_qobj_and_one_with_names_suits_sesolve():
    grid, case = s.oscillator()
    assert isinstance(grid.potential(lambda x, a=2: a * x), qutip.Qobj)
    H = grid.kinetic() + grid.potential(lambda x, t, u: (x - u * t) ** 2 / 2)
    moved = qutip.sesolve(H, case["psi0"], [0, np.pi], args={"u": 0.3}, e_ops=grid.position())
    assert moved.expect[0][-1] == pytest.approx(0.3 * np.pi, abs=1e-4)
