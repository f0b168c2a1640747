"""Runs that come to nothing say so, and the default goes on from a better start."""

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


def ladder(levels=3, **changes):
    kets = [qutip.basis(levels, n) for n in range(levels)]
    rungs = [kets[n] * kets[n + 1].dag() for n in range(levels - 1)]
    case = {"H": 0 * rungs[0], "psi0": kets[0], "tlist": np.linspace(0, 10, 201), "alpha": 1e-3}
    case.update(target=-tdoct.Target(kets[1]), final_target=kets[-1])
    return {**case, "controls": [op + op.dag() for op in rungs], **changes}


def test_a_transfer_past_a_penalised_level():
    seen = []
    result = s.solve(ladder(), callback=seen.append)
    assert result.converged and abs(result.J - s.solve(ladder(guess=0.3)).J) < 1e-4
    s.assert_rises(result)
    assert [now.J for now in seen] == result.history.J[1:].tolist()
    assert len(result.stats["starts"]) > 1 and np.diff(result.history.sweeps).max() < 60
    np.testing.assert_array_equal(s.solve(ladder()).history.J, result.history.J)


def test_a_target_ten_transitions_away():
    assert s.solve(ladder(11, target=None), max_iter=100).J1 > 0.99


def test_an_ensemble_and_a_continued_run_start_again_too():
    assert tdoct.optimize_ensemble([tdoct.Problem(**ladder())] * 2).J > 0.97
    assert s.solve(ladder(continue_from=s.solve(ladder(), max_iter=2))).J > 0.97


@s.rough
@pytest.mark.slow
def test_the_fifth_level_of_OH():
    grid = tdoct.Grid((0.7, 7, 128), mass=1728.5)
    H = grid.kinetic() + grid.potential(lambda r: 0.1994 * (np.exp(-1.189 * (r - 1.821)) - 1) ** 2)
    kets, dipole = grid.eigenstates(H, 6)[1], grid.potential(lambda r: 3.088 * r * np.exp(-r / 0.6))
    case = {"H": H, "psi0": kets[0], "tlist": np.linspace(0, 30000, 6001), "controls": -dipole}
    result = s.solve({**case, "target": None, "final_target": kets[5], "alpha": 1e-2}, max_iter=150)
    assert result.J > 0.99


@pytest.mark.parametrize("method", s.METHODS)
@pytest.mark.parametrize("offset", [0, 0.3])
@pytest.mark.parametrize("max_iter", [2, 1000])
def test_no_better_than_no_field(max_iter, offset, method):
    """A local search says so, even where J without a field is not 0."""
    case = ladder(guess=1e-3, alpha=0.1)
    case["target"] += offset * tdoct.Target(qutip.qeye(3))
    result = s.solve(case, method=method, max_iter=max_iter, starts=1)
    assert not result.converged and "no more than no field at all" in result.message


def test_starts_that_fail_leave_the_first_run_and_are_counted():
    case = s.qubit(controls=qutip.sigmaz(), guess=None)
    result, local = s.solve(case), s.solve(case, starts=1)
    assert result.J == local.J == result.stats["starts"][0] and not result.converged
    assert local.history.sweeps[-1] < result.history.sweeps[-1] < 200


@pytest.mark.parametrize("method", s.METHODS)
def test_a_target_that_needs_no_field(method):
    result = s.solve(s.qubit(target=qutip.sigmaz(), guess=None), method=method)
    assert result.converged and "no field at all" in result.message


@pytest.mark.parametrize("guess", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.parametrize("method", ["monotonic", "lbfgs"])
def test_no_method_calls_a_plateau_converged(method, tol, guess):
    result = s.solve(s.two_level("step", 4000, guess=guess), method=method, tol=tol, max_iter=300)
    assert result.J > 0.95 or (method == "monotonic" and not result.converged)


def test_the_papers_scheme_sees_that_its_plateau_is_no_maximum():
    assert s.solve(s.two_level("step"), method="monotonic", max_iter=30).n_iters == 30


@pytest.mark.slow
def test_the_papers_scheme_leaves_the_plateau_by_its_own_steps():
    result = s.solve(s.two_level("step"), method="monotonic", max_iter=4500)
    assert result.J > 0.9
    plain = s.solve(s.two_level("step"), method="monotonic", max_iter=100, tol=0)
    np.testing.assert_array_equal(result.history.J[:101], plain.history.J)
