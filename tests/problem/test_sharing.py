"""Problems side by side share work, and each still gives what it would give alone."""

import gc
import pickle

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct
from qutip_tdoct._problem import sharing

X, Y, Z = qutip.sigmax() / 2, qutip.sigmay() / 2, qutip.sigmaz() / 2
UP, DOWN, TLIST = qutip.basis(2, 0), qutip.basis(2, 1), np.linspace(0, 5, 21)
FIELD, EVALUATE = np.full((1, 20), 0.3), {"max_iter": 0}
pytestmark = s.rough


def qubit(**changes):
    case = {"H": Z, "psi0": UP, "tlist": TLIST, "target": DOWN, "controls": X, "alpha": 0.1}
    return tdoct.Problem(**case | changes)


def figures(problem):
    return problem.value_and_grad(FIELD)[0], problem.guess_controls.tolist()


def test_equal_numbers_are_read_once_and_go_with_the_last_problem():
    gc.collect()
    before = len(sharing._results)
    a, b = qubit(tlist=TLIST + 7), qubit(H=2 * Z, tlist=TLIST + 7, target=DOWN.copy())
    assert a._discrete.targets is b._discrete.targets and a._discrete.limits is b._discrete.limits
    assert figures(pickle.loads(pickle.dumps(b))) == figures(b) != figures(a)
    del a, b
    gc.collect()
    assert len(sharing._results) == before


@pytest.mark.parametrize(
    "changes",
    [
        {"psi0": (UP + 2j * DOWN).unit()},
        {"tlist": 2 * TLIST},
        {"target": 2 * tdoct.Target(DOWN)},
        {"target": tdoct.Target(DOWN, window=(1, 2))},
        {"exponent": 2},
        {"controls": 2 * X},
        {"controls": tdoct.Control(X, shape="t / 5")},
        {"alpha": 0.2},
        {"guess": "a * t", "args": {"a": 2}},
        {"c_ops": qutip.sigmam()},
    ],
)
def test_a_neighbour_that_differs_changes_nothing(changes):
    alone = figures(qubit(**changes))
    gc.collect()
    neighbours = [qubit(), qubit(guess="a * t", args={"a": 1})]
    assert figures(qubit(**changes)) == alone not in map(figures, neighbours)


def test_an_array_that_is_changed_in_place_counts_anew():
    guess = np.zeros(20)
    first = qubit(guess=guess)
    guess += 1
    assert qubit(guess=guess).guess_controls.all() and not first.guess_controls.any()


@pytest.mark.parametrize("guess", ["np.random.rand()", lambda t: np.random.default_rng().random()])
def test_what_a_function_gives_is_never_shared(guess):
    a, b = qubit(guess=guess), qubit(guess=guess)
    assert (a.guess_controls != b.guess_controls).all()


def test_the_unit_of_a_name_is_measured_once_for_equal_strings():
    a, b, c = (
        qubit(H=[d * Z, [X, "gain * sin(u)"]], controls="u", args={"gain": gain})
        for d, gain in [(1, 1), (2, 1), (1, 100)]
    )
    assert a._discrete.limits is b._discrete.limits
    assert abs(c.guess_controls).max() < abs(a.guess_controls).max() / 10


def test_each_problem_has_its_own_functions_from_strings():
    a, b = (qubit(H=[X, "u"], controls="u", target=[Z, "u"]) for _ in range(2))
    assert a._discrete.targets is not b._discrete.targets
    assert len(a._discrete.live_functions) == len(b._discrete.live_functions) == 2


@pytest.mark.parametrize(
    "member",
    [
        lambda d: {"H": d * Z},
        lambda d: {"H": [d * Z, [(1 + d) * X, lambda t, u: np.sin(u + 3 * t)]], "controls": "u"},
        lambda d: {"H": [[Z, lambda t: np.cos(60 * d * t)]]},
        lambda d: {"H": Z, "target": (UP + d * DOWN).unit()},
    ],
)
def test_members_have_the_step_errors_that_they_have_alone(member):
    problems = [qubit(guess=0.4, **member(d)) for d in np.linspace(0.1, 1, 6)]
    together = tdoct.optimize_ensemble(problems, options=EVALUATE).members
    alone = [problem.optimize(options=EVALUATE).step_error for problem in problems]
    np.testing.assert_allclose([one.step_error for one in together], alone, rtol=1e-8, atol=1e-13)
