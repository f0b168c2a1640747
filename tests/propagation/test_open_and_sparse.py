"""Density matrices, and systems too large to be dense."""

import tracemalloc

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct

TIGHT = {"method": "dop853", "atol": 1e-14, "rtol": 1e-13, "nsteps": 10**6}


def cavity(levels, **changes):
    a, tlist = qutip.destroy(levels), np.linspace(0, 3, 31)
    return {
        "H": a.dag() * a + 0.05 * a.dag() ** 2 * a**2,
        "psi0": qutip.basis(levels, 0),
        "tlist": tlist,
        "target": lambda t: qutip.coherent(levels, 0.3j * t),
        "final_target": a + a.dag(),
        "controls": tdoct.quadratures(a),
        "c_ops": [0.3 * a, 0.1 * a.dag() * a],
        "alpha": 0.5,
        **changes,
    }


@pytest.mark.parametrize("method", s.METHODS)
@pytest.mark.parametrize(("levels", "backend"), [(3, "dense"), (30, "sparse")])
@s.rough
def test_agrees_with_mesolve(levels, backend, method):
    case = cavity(levels, psi0=qutip.thermal_dm(levels, 0.1), e_ops=[qutip.destroy(levels)])
    result = s.solve(case, method=method, max_iter=4)
    s.assert_rises(result)
    assert result.stats["backend"] == backend
    tlist = case["tlist"]
    states = qutip.mesolve(
        result.optimized_H, case["psi0"], tlist, case["c_ops"], options=TIGHT
    ).states
    curve = [qutip.expect(rho, case["target"](t)) for t, rho in zip(tlist, states, strict=True)]
    J1 = s.average(np.real(curve), tlist) + qutip.expect(case["final_target"], states[-1])
    assert abs(result.J1 - J1) < 1e-7
    assert (result.final_state - states[-1]).norm() < 1e-7
    np.testing.assert_allclose(result.expect[0], qutip.expect(case["e_ops"][0], states), atol=1e-7)
    np.testing.assert_allclose(result.expect, result.replay().expect, atol=1e-7)


@pytest.mark.parametrize("levels", [2, 7])
@s.amplifying
def test_gradient(levels):
    a = qutip.destroy(levels)
    c_ops = [[a, "0.3 * exp(1j * t)"], qutip.QobjEvo([0.1 * a, [a.dag(), lambda t: 0.1 * t]])]
    case = cavity(levels, c_ops=c_ops, exponent=2)
    case["H"] = [case["H"] - 0.1j * a.dag() * a, [a, "0.1 * exp(1j * t)"]]
    s.assert_gradient(tdoct.Problem(**case))
    result = s.solve(case, max_iter=1)
    assert (result.replay().final_state - result.final_state).norm() < 1e-7


@s.rough
def test_no_decay_is_the_closed_system():
    closed = s.solve(cavity(4, c_ops=None), max_iter=5)
    for changes in ({"c_ops": [0 * qutip.destroy(4)]}, {"c_ops": [], "psi0": qutip.fock_dm(4, 0)}):
        result = s.solve(cavity(4, **changes), max_iter=5)
        np.testing.assert_allclose(result.history.J, closed.history.J, atol=1e-10)
        assert (result.final_state - closed.final_state.proj()).norm() < 1e-9


@s.rough
def test_a_liouvillian_is_the_same_as_c_ops():
    case = cavity(4)
    clean = s.solve(case, max_iter=5)
    for changes in (
        {"H": qutip.liouvillian(case["H"], case["c_ops"]), "c_ops": None},
        {"c_ops": [qutip.lindblad_dissipator(c) for c in case["c_ops"]]},
    ):
        result = s.solve({**case, **changes}, max_iter=5)
        np.testing.assert_allclose(result.history.J, clean.history.J, atol=1e-10)
        assert (result.replay().final_state - clean.final_state).norm() < 1e-7


def chain(spins, layer="csr"):
    def on(op, k):
        return qutip.expand_operator(op, [2] * spins, k).to(layer)

    x, y, z = (
        [on(op(), k) for k in range(spins)] for op in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)
    )
    return {
        "H": sum(z[k] * z[k + 1] for k in range(spins - 1)) + 0.7 * sum(x),
        "psi0": qutip.basis([2] * spins, [0] * spins),
        "tlist": np.linspace(0, 1, 11),
        "target": lambda t: -t * z[0],
        "controls": [x[0], y[1]],
        "alpha": 0.1,
    }


@pytest.mark.parametrize("layer", ["csr", "dia"])
def test_twelve_spins_are_never_dense(layer):
    case = chain(12, layer)
    s.solve(chain(6), max_iter=1)  # Compiling takes memory too.
    tracemalloc.start()
    result = s.solve({**case, "e_ops": case["controls"]}, max_iter=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.stats["backend"] == "sparse" and peak < 16 * 4096**2 / 4
    assert (result.replay().final_state - result.final_state).norm() < 1e-7


def test_sparse_gradient_and_rise():
    problem = tdoct.Problem(**chain(7))
    s.assert_gradient(problem)
    for method in s.METHODS:
        result = problem.optimize(options={"method": method, "max_iter": 4})
        s.assert_rises(result)
        assert result.stats["backend"] == "sparse"
