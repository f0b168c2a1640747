"""Tracking, sums, windows and gates."""

import numpy as np
import pytest
import qutip
import systems as s
from qutip import basis

import qutip_tdoct as tdoct


@pytest.fixture(scope="module")
def dipole():
    """The hydrogen case, and the dipole that a reference pulse gives it."""
    case = s.hydrogen(guess="0.01 * sin(pi * t / 400)**2 * sin(0.395 * t)")
    case["e_ops"] = [-case["controls"]]
    return {**case, "guess": 1e-3}, s.solve(case, max_iter=0).expect[0]


@pytest.mark.parametrize(("alpha", "most"), [(0.5, 0.05), (0.05, 0.02)])
def test_track_follows_the_dipole(dipole, alpha, most):
    case, path = dipole
    target = tdoct.track(case["e_ops"][0], path, case["tlist"])
    result = s.solve({**case, "target": target, "alpha": alpha}, tol=1e-7)
    s.assert_rises(result)
    assert np.linalg.norm(result.expect[0] - path) < most * np.linalg.norm(path)
    assert abs(result.J1 + s.average((result.expect[0] - path) ** 2, case["tlist"])) < 1e-13


@pytest.mark.parametrize("method", s.METHODS)
def test_track_follows_occupations_whatever_their_phases(method):
    tlist = np.linspace(0, 40, 401)
    wanted = np.sin(np.pi * tlist / 80) ** 2
    target = tdoct.track(basis(2, 1), wanted, tlist)
    result = s.solve(s.qubit(tlist=tlist, target=target, alpha=0.01), method=method)
    s.assert_rises(result)
    assert abs(qutip.expect(qutip.num(2), result.states) - wanted).max() < 0.05


@pytest.mark.parametrize("method", s.METHODS)
@s.rough
def test_ladder_reaches_level_1_and_keeps_out_of_level_2(method):
    a, tlist = qutip.destroy(3), np.linspace(0, 8, 161)
    case = {
        "H": -2.0 * basis(3, 2).proj(),
        "psi0": basis(3, 0),
        "tlist": tlist,
        "final_target": tdoct.Target(basis(3, 1), label="arrival"),
        "controls": tdoct.quadratures(a),
        "alpha": 0.02,
        "e_ops": [basis(3, 1).proj(), basis(3, 2).proj()],
    }
    free = s.solve({**case, "target": None}, method=method)
    result = s.solve({**case, "target": -5 * tdoct.Target(basis(3, 2))}, method=method)
    s.assert_rises(result)
    leak, arrival = result.terms
    assert (leak.label, leak.weight, arrival.label, arrival.final) == (
        "target",
        -5,
        "arrival",
        True,
    )
    assert leak.value == pytest.approx(-5 * s.average(result.expect[1], tlist))
    assert arrival.value == pytest.approx(result.expect[0][-1]) and arrival.value > 0.99
    assert leak.value + arrival.value == pytest.approx(result.J1)
    assert result.expect[1].mean() < 0.7 * free.expect[1].mean()


@pytest.mark.parametrize("exponent", [1, 2])
def test_a_sum_is_the_sum_of_the_operators(exponent):
    plus, one = (basis(2, 0) + basis(2, 1)).unit(), basis(2, 1)
    whole = s.solve(
        s.qubit(target=0.5 * plus.proj() + 2 * one.proj(), exponent=exponent), max_iter=3
    )
    for target in (
        tdoct.Target(plus) / 2 + np.float64(2) * tdoct.Target(one),
        sum([tdoct.Target(plus) * 0.5, tdoct.Target(one)]) + one,
        one - (-0.5 * tdoct.Target(plus) - one.proj()),
    ):
        case = s.qubit(target=target, exponent=exponent, guess=whole.optimized_controls)
        assert abs(s.solve(case, max_iter=0).J - whole.J) < 1e-13


@s.rough
def test_a_window_counts_only_its_part():
    tlist = s.qubit()["tlist"]
    target = tdoct.Target(basis(2, 1), window=(2, 4)) + tdoct.Target(basis(2, 0), window=(7, None))
    result = s.solve(s.qubit(target=target, alpha=0.01, e_ops=[qutip.num(2)]))
    excited = result.expect[0]
    first, second = s.average(excited[20:41], tlist[20:41]), s.average(1 - excited[70:], tlist[70:])
    assert abs(result.J1 - (0.2 * first + 0.3 * second)) < 1e-13
    assert excited[30] > 0.9 and excited[85] < 0.1


def transmon(**changes):
    return {
        "H": -2.0 * basis(3, 2).proj(),
        "psi0": [basis(3, 0), basis(3, 1)],
        "tlist": np.linspace(0, 8, 81),
        "target": None,
        "final_target": tdoct.follow_gate(qutip.sigmax()),
        "controls": tdoct.quadratures(qutip.destroy(3)),
        "alpha": 0,
        **changes,
    }


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@s.rough
def test_x_gate_on_a_transmon(method):
    result = s.solve(transmon(e_ops=[qutip.num(3)]), method=method)
    V = qutip.propagator(result.optimized_H, 8, piecewise_t=result.times).full()[:2, :2]
    assert 1 - abs(np.trace(qutip.sigmax().full() @ V)) ** 2 / 4 < 1e-6
    np.testing.assert_allclose(result.expect[0][:, [0, -1]], [[0, 1], [1, 0]], atol=1e-5)
    for own, replayed in zip(result.final_state, result.replay(), strict=True):
        assert (own - replayed.final_state).norm() < 1e-7


def rotation(t):
    return np.exp(0.3j * t) * (-0.2j * t * qutip.sigmay()).expm()


@s.rough
def test_a_path_of_gates_is_the_stated_integral():
    rng = np.random.default_rng(0)
    kets = list(s.hermitian(rng, 3).eigenstates()[1][:2])
    leak = tdoct.Target(basis(3, 2))
    case = transmon(psi0=kets, target=tdoct.follow_gate(rotation) - leak, final_target=None)
    result = s.solve(case, max_iter=3)
    field, tlist = result.optimized_controls, case["tlist"]
    states = [s.exact_states(lambda t: case["H"], case["controls"], field, k, tlist) for k in kets]
    V = np.einsum("ai,bni->nab", [k.full()[:, 0].conj() for k in kets], states)
    values = [abs(np.vdot(rotation(t).full(), v)) ** 2 / 4 for t, v in zip(tlist, V, strict=True)]
    leaked = np.mean(abs(np.array(states)[:, :, 2]) ** 2, axis=0)
    assert abs(result.J1 - s.average(values - leaked, tlist)) < 1e-12


@pytest.mark.parametrize("kind", ["dense", "open", "grid"])
@s.rough
def test_gates_have_exact_gradients_and_rise(kind):
    case = transmon(target=tdoct.follow_gate(rotation), alpha=0.05)
    if kind == "open":
        case["c_ops"] = [0.1 * qutip.destroy(3)]
    if kind == "grid":
        grid, other = s.oscillator(points=45, mask=0.2)
        case.update(
            H=other["H"], controls=other["controls"], psi0=grid.eigenstates(other["H"], 2)[1]
        )
    problem = tdoct.Problem(**case)
    s.assert_gradient(problem)
    for method in s.METHODS:
        s.assert_rises(problem.optimize(options={"method": method, "max_iter": 4}))


@s.rough
def test_process_fidelity_without_decay_is_the_gate_fidelity():
    case = transmon(target=tdoct.follow_gate(rotation), guess=[0.2, np.sin])
    closed, mixed = (s.solve({**case, "c_ops": c}, max_iter=0) for c in ([], [0 * qutip.num(3)]))
    assert abs(closed.J - mixed.J) < 1e-13
    assert (closed.final_state[1].proj() - mixed.final_state[1]).norm() < 1e-12
