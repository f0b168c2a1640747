"""A list with one ket for each point of tlist is a path."""

import pickle

import numpy as np
import pytest
import qutip
import systems as s
from qutip import basis

import qutip_tdoct as tdoct

pytestmark = s.rough
TLIST = np.linspace(0, 4, 41)
H0, X = qutip.jmat(1, "z"), qutip.jmat(1, "x")


def wanted(t):
    return (-1j * t * (H0 + 0.7 * X)).expm() @ basis(3, 0)


def case(target, **changes):
    given = {"H": H0, "psi0": basis(3, 0), "tlist": TLIST, "controls": X, "guess": 0.3}
    return {**given, "target": target, "alpha": 0.01, **changes}


def scrambled(tlist=TLIST):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(tlist)))
    return [phase * wanted(t) for phase, t in zip(phases, tlist, strict=True)]


def test_the_states_of_sesolve_are_reached_by_the_field_that_made_them():
    states = qutip.sesolve(H0 + 0.7 * X, basis(3, 0), TLIST).states
    result = s.solve(case(states, alpha=0))
    assert result.J1 > 1 - 1e-7
    assert np.median(result.optimized_controls) == pytest.approx(0.7, abs=1e-3)
    assert result.plot_occupations()[1].lines


@pytest.mark.parametrize("changes", [{}, {"c_ops": [0.2 * qutip.destroy(3)]}])
def test_a_path_is_its_function_whatever_the_phases_also_on_finer_steps(changes):
    listed, function = (s.solve(case(one, **changes), max_iter=0) for one in (scrambled(), wanted))
    assert pytest.approx(function.J1, abs=1e-12) == listed.J1
    assert function.step_error > 1e-6
    assert listed.step_error == pytest.approx(function.step_error, rel=0.02)


def test_a_path_on_cut_steps_and_uneven_times():
    tlist = 4 * np.linspace(0, 1, 41) ** 1.3
    listed, function = (
        s.solve(case(one, tlist=tlist, alpha=1), accuracy=1e-6)
        for one in (scrambled(tlist), wanted)
    )
    assert len(listed.times) > len(tlist)
    assert pytest.approx(function.J, abs=2e-6) == listed.J


def test_a_path_serves_wherever_a_ket_does():
    def value(ket):
        target = tdoct.Target(ket, window=(1, 3.03)) + tdoct.function_of(lambda t, p: p**2, ket)
        near = tdoct.Constraint(ket, at_least=0.1)
        problem = tdoct.Problem(**case(target, final_target=ket, constraints=near))
        result = pickle.loads(pickle.dumps(problem)).optimize(options={"max_iter": 0})
        return result.J1, result.constraints[0].value

    np.testing.assert_allclose(value(scrambled()), value(wanted), atol=1e-12)


@pytest.mark.parametrize("tlist", [TLIST, [0, 1]])
def test_kets_that_add_up_to_a_state_are_still_added_up(tlist):
    parts = [basis(3, 0) / np.sqrt(2), basis(3, 1) / np.sqrt(2)]
    listed, whole = (s.solve(case(x, tlist=tlist), max_iter=0) for x in (parts, sum(parts)))
    assert pytest.approx(whole.J1) == listed.J1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": scrambled()[1:]}, "target is a list of 40 kets.*each of the 41 points"),
        ({"target": scrambled()[::4]}, "list of 11 kets.*41 points"),
        ({"target": [*scrambled()[1:], 2 * basis(3, 0)]}, "norm is 2 at t = 4"),
        ({"target": [*scrambled()[1:], basis(2, 0)]}, "same dims"),
        ({"target": [*scrambled()[1:], np.nan * basis(3, 0)]}, "target must be finite"),
        ({"target": [ket.proj() for ket in scrambled()]}, "41 density matrices.*function of t"),
        (
            {"psi0": [basis(3, 0), basis(3, 1)], "tlist": [0, 1], "target": scrambled()[:2]},
            "follow_gate",
        ),
    ],
)
def test_errors(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tdoct.Problem(**{**case(None), **changes})
