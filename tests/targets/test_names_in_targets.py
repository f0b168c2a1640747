"""Targets and e_ops that take optimised names."""

import pickle

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct

RNG = np.random.default_rng(0)
H0, A, B, C = (s.hermitian(RNG, 3) for _ in range(4))
KETS, TLIST = list(C.eigenstates()[1]), s.uneven_times(RNG, 9, duration=2)
CONTROLS = ["u", tdoct.Parameter("p", [0.3, 0.5]), tdoct.Parameter("q", 0.2)]
H = [H0, [A, "sin(u) * p[0]"]]


def op(t, u, p, q):
    return B + float(np.cos(u + t) * p[1]) * C + float(q * u) * A


def ket(t, u, p, q):
    return (
        float(np.cos(u * p[1] + q)) * KETS[0]
        + complex(np.sin(u * p[1] + q) * np.exp(1j * t)) * KETS[1]
    )


def gate(t, u, p, q):
    return (1j * float(u * p[1] + q) * qutip.sigmax()).expm()


LISTED = [B, [C, "cos(u + t) * p[1]"], [A, lambda t, u, q: q * u]]
LOWERING = KETS[0] * KETS[1].dag()
# Each target, and its integrand as a function of a state and of (t, u, p, q).
TARGETS = {
    "list": (LISTED, lambda rho, *x: qutip.expect(op(*x), rho)),
    "function": (op, lambda rho, *x: qutip.expect(op(*x), rho)),
    "ket": (ket, lambda rho, *x: qutip.expect(ket(*x).proj(), rho)),
    "track": (
        tdoct.track(LISTED, "u**2 + q", TLIST),
        lambda rho, *x: -((qutip.expect(op(*x), rho) - x[1] ** 2 - x[3]) ** 2),
    ),
    "function_of": (
        tdoct.function_of(lambda t, z, u, p, q: (z * z).imag * u + p[1] * q, [B, [LOWERING, "u"]]),
        lambda rho, t, u, p, q: (qutip.expect(B + u * LOWERING, rho) ** 2).imag * u + p[1] * q,
    ),
}


def on_points(field):
    return np.r_[field[0], (field[1:] + field[:-1]) / 2, field[-1]].tolist()


def assert_all_slopes(problem):
    s.assert_gradient(problem)
    field = np.linspace(-1, 1, len(problem.tlist) - 1)[None] ** 3
    args = {"p": np.array([0.4, 0.7]), "q": 0.1}
    slopes, change = problem.value_and_grad(field, args)[2], {"p": np.array([1, -2]), "q": 0.7}
    up, down = (
        problem.value_and_grad(field, {k: x + h * change[k] for k, x in args.items()})[0]
        for h in (1e-5, -1e-5)
    )
    assert slopes["p"] @ change["p"] + slopes["q"] * 0.7 == pytest.approx(
        (up - down) / 2e-5, rel=1e-6
    )


@s.rough
@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("state", ["ket", "matrix", "open"])
@pytest.mark.parametrize("kind", TARGETS)
def test_value_and_gradient(kind, state, final):
    target, integrand = TARGETS[kind]
    psi0 = 0.3 * KETS[0].proj() + 0.7 * KETS[2].proj() if state == "matrix" else KETS[0]
    given = {
        "final_target": target if final else None,
        "c_ops": [0.3 * LOWERING] * (state == "open"),
    }
    problem = tdoct.Problem(H, psi0, TLIST, None if final else target, CONTROLS, alpha=0, **given)
    assert_all_slopes(problem)
    result = pickle.loads(pickle.dumps(problem)).optimize(guess="t - 1", options={"max_iter": 2})
    rows = zip(result.states, TLIST, on_points(result.optimized_controls[0]), strict=True)
    curve = np.array([integrand(*row, *result.optimized_args.values()) for row in rows])
    assert pytest.approx(curve[-1] if final else s.average(curve, TLIST), abs=1e-12) == result.J1
    s.assert_rises(result)


@s.rough
def test_gates_amplitudes_emission_ensembles_and_little_memory():
    tlist = np.linspace(0, 2, 41)
    amplitude = tdoct.function_of(lambda t, z: z[0].imag, lambda t, u, p, q: ket(t, u, p, q).dag())
    target = (
        tdoct.follow_gate(gate, up_to=qutip.sigmaz()) + amplitude + tdoct.emission(LISTED, (1, 9))
    )
    problems = [
        tdoct.Problem([c * H0, H[1]], KETS[:2], tlist, target, CONTROLS, alpha=0.1)
        for c in (1, 2, 3, 4)
    ]
    assert_all_slopes(problems[0])
    options = {"max_iter": 1, "check_step": False}
    whole, bounded = (
        problems[0].optimize(options={**options, "max_memory": x}) for x in (None, 3000)
    )
    assert bounded.stats["trajectory"] == "recomputed" and abs(whole.J - bounded.J) < 1e-12
    result = tdoct.optimize_ensemble(problems, options=options, shared_angles=False)
    values = [
        one.value_and_grad(result.optimized_controls, result.optimized_args)[0] for one in problems
    ]
    assert "lanes" in result.stats["propagator"] and abs(result.J - np.mean(values)) < 1e-12


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@s.rough
def test_a_tracked_current_gives_a_smooth_field(method):
    K, tlist = qutip.Qobj(np.roll(np.eye(6), 1, axis=0)), np.linspace(0, 10, 101)
    hopping = [[-K, "exp(-1j * phi)"], [-K.dag(), "exp(1j * phi)"]]
    current = [[-1j * K, "exp(-1j * phi)"], [1j * K.dag(), "exp(1j * phi)"]]
    target = tdoct.track(current, "-2 * sin(0.3 * sin(t))", tlist)
    result = tdoct.optimize_td_target(
        hopping,
        qutip.Qobj(np.ones(6)).unit(),
        tlist,
        target,
        "phi",
        alpha=0,
        e_ops=[current],
        options={"method": method},
    )
    field = result.optimized_controls[0]
    miss = abs(field - 0.3 * np.sin(s.middles(tlist)))
    assert result.converged and result.J1 > -1e-5 and result.J2 == 0
    assert miss[6:-6].max() < 1e-3 and miss.max() < 0.012 and abs(np.diff(field, 2)).max() < 0.007
    np.testing.assert_allclose(result.expect[0], -2 * np.sin(on_points(field)), atol=1e-12)
    s.assert_rises(result)


def test_a_moving_traps_energy_and_the_mechanical_momentum():
    grid, tlist = tdoct.Grid((-8, 8, 48)), np.linspace(0, 2, 81)
    trap, p = grid.potential(lambda x, u: (x - u) ** 2 / 2), grid.momentum()
    H, mechanical = [grid.kinetic(), trap, [p, "a"]], [p, [grid.potential(1), "a"]]
    psi0 = grid.ket(lambda x: np.exp(-(x**2) / 2))
    target = (
        tdoct.track(mechanical, "0.1 * t", tlist)
        - tdoct.Target(H[:2])
        + tdoct.moving_density(grid, "u", tlist, sigma=1)
    )
    e_ops = {"E": grid.kinetic() + trap, "p": mechanical, "u": lambda t, state, u: u}
    problem = tdoct.Problem(H, psi0, tlist, target, ["u", "a"], alpha=0, guess="t / 3", e_ops=e_ops)
    s.assert_gradient(problem)
    result = problem.optimize(options={"max_iter": 0, "store_states": True})
    rows = list(zip(result.states, on_points(result.optimized_controls[0]), strict=True))
    expected = [
        [qutip.expect(grid.kinetic() + trap(0, u=u), state) for state, u in rows],
        [qutip.expect(p, state) + a for state, a in rows],
        [u for _, u in rows],
    ]
    np.testing.assert_allclose(result.expect, expected, atol=1e-12)
    np.testing.assert_allclose(
        [term.curve for term in result.terms[1::-1]], expected[:2], atol=1e-12
    )
    np.testing.assert_allclose(result.replay().expect, expected, atol=1e-3)


def test_a_parameter_may_reach_the_target_alone():
    controls = [qutip.sigmax(), tdoct.Parameter("angle", 0.1)]
    kets = [qutip.basis(2, 0), qutip.basis(2, 1)]
    turn = tdoct.follow_gate(lambda t, angle: qutip.gates.rz(angle))
    result = tdoct.optimize_td_target(
        qutip.sigmaz() / 2, kets, [0, 0.5, 1], None, controls, final_target=turn, alpha=1
    )
    assert abs(result.optimized_args["angle"] - 1) < 1e-4 and len(result.plot()[1]) > 3


def test_an_operator_that_stops_being_hermitian_is_refused():
    with pytest.raises(ValueError, match="target must be Hermitian"):
        tdoct.optimize_td_target(H[0], KETS[0], TLIST, [B, [LOWERING, "u"]], [A, "u"], alpha=0.1)


@s.rough
@pytest.mark.parametrize("role", ["target", "final_target", "cap", "final cap"])
@pytest.mark.parametrize("kind", ["potential", "gaussian", "ket"])
def test_a_target_on_a_grid_that_moves_with_the_field(kind, role):
    grid, case = s.oscillator(tlist=(tlist := np.linspace(0, 2, 21)), target=None, controls="c")
    x, height = grid.coords[0], np.pi**-0.25

    def packet(t, c):
        return grid.ket(np.exp(-((x - c) ** 2) / 2))

    target, plain = {
        "potential": (grid.potential(lambda x, c: x - c), lambda c: qutip.qdiags(x - c, 0)),
        "gaussian": (
            tdoct.moving_density(grid, "c", tlist, sigma=1),
            lambda c: qutip.qdiags(height * np.exp(-((x - c) ** 2)), 0),
        ),
        "ket": (packet, lambda c: packet(0, c).proj()),
    }[kind]
    case.update(H=[case["H"], [-grid.position(), "c"]], guess="t / 2")
    if "cap" in role:
        case["constraints"] = tdoct.Constraint(target, at_most=9, final="final" in role)
    else:
        case[role] = target
        s.assert_gradient(tdoct.Problem(**case))
    result = s.solve(case, max_iter=0)
    pairs = zip(on_points(result.optimized_controls[0]), result.states, strict=True)
    curve = np.array([qutip.expect(plain(c), psi) for c, psi in pairs])
    if "cap" in role:
        found, right = result.constraints[0].value, curve[-1] if "final" in role else curve.max()
    else:
        found, right = result.J1, curve[-1] if "final" in role else s.average(curve, tlist)
    assert found == pytest.approx(right, abs=1e-12)


def test_messages_number_the_levels_of_occupations_as_the_dict_does():
    def rest(t, p):
        return 1 - p * t / 10 if p < 0.6 else np.nan

    H, tlist = qutip.num(4), np.linspace(0, 10, 11)
    target = tdoct.occupations(H, {3: rest, 1: lambda t, p: p * t / 10}, tlist)
    controls = [qutip.position(4), tdoct.Parameter("p", 0.5)]
    problem = tdoct.Problem(H, qutip.basis(4, 3), tlist, target, controls, alpha=1)
    with pytest.raises(
        ValueError, match=r"coefficient of level 3 of target.*occupation of level 3"
    ):
        problem.value_and_grad(np.zeros((1, 10)), {"p": 0.7})
