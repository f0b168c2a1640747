"""A traceless operator as psi0, as NMR states its transfers."""

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct

Ix, Iy, Iz = (op & qutip.qeye(2) for op in qutip.jmat(0.5))
Sz = qutip.qeye(2) & qutip.jmat(0.5, "z")
H, TLIST = 2 * np.pi * Iz * Sz, np.linspace(0, 0.5, 26)


@pytest.mark.parametrize("c_ops", [[], [Iz]])
@pytest.mark.parametrize("size", [1, 1e-9])
def test_a_transfer_agrees_with_mesolve(size, c_ops):
    given = {"final_target": 2 * Iz * Sz, "alpha": 0, "c_ops": c_ops, "e_ops": [Iy]}
    result = tdoct.optimize_td_target(
        H, size * Ix, np.linspace(0, 0.6, 31), None, [Ix, Iy], **given
    )
    options = {"atol": 1e-12, "rtol": 1e-10, "max_step": 0.005, "nsteps": 10**5}
    solved = qutip.mesolve(result.optimized_H, Ix, result.times, c_ops, options=options)
    assert abs(result.J1 / size - qutip.expect(2 * Iz * Sz, solved.final_state)) < 1e-6
    np.testing.assert_allclose(result.expect[0] / size, qutip.expect(Iy, solved.states), 0, 1e-6)
    assert (0.8 if c_ops else 0.99999) < result.J1 / size < 1 + 1e-12
    result.save("run.npz")
    assert abs(result.absorbed) < 1e-12 and abs(tdoct.load("run.npz").absorbed) < 1e-12
    assert "Absorbed" not in repr(result) and len(result.plot_occupations()[1].lines) >= 2


def test_gradient_and_replay():
    problem = tdoct.Problem(H, Iz + Ix, TLIST, Iy * Sz, [Ix, Iy], alpha=0.1)
    s.assert_gradient(problem, size=3)
    result = problem.optimize(guess=2, options={"max_iter": 0})
    assert (result.replay().final_state - result.final_state).norm() < 1e-8


@pytest.mark.parametrize("psi0", [Ix + 1e-4, 0 * Ix, 0.9 * qutip.maximally_mixed_dm([2, 2])])
def test_a_trace_that_is_merely_off_is_refused(psi0):
    with pytest.raises(ValueError, match=r"psi0 must be a normalised density matrix.*traceless"):
        tdoct.Problem(H, psi0, TLIST, Iy, Ix, alpha=0)


def test_an_exponent_is_refused():
    with pytest.raises(ValueError, match=r"exponent = 2.*psi0 is traceless"):
        tdoct.Problem(H, Ix, TLIST, Iz + 1, Ix, alpha=0, exponent=2)
