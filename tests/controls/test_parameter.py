"""The forms of a parameter's bounds, and which field is which when a run is continued."""

import numpy as np
import pytest
import qutip
import systems as s
from scipy.optimize import Bounds

import qutip_tdoct as tdoct

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


@pytest.mark.parametrize(
    ("guess", "bounds", "meant"),
    [
        ([1, 3, 5], [(0, 2), (None, 4), (4, 6)], [(0, 2), (-np.inf, 4), (4, 6)]),
        ([1], [(0, 2)], [(0, 2)]),
        ([4, 0.5], [(3, 5), (0, 1)], [(3, 5), (0, 1)]),
        ([4, 0.5], [(3, 0), (5, 1)], [(3, 5), (0, 1)]),
        ([1.5, 1.5], ([0, 1], [2, 3]), [(0, 2), (1, 3)]),
        ([0.5, 2.5], (np.array([0, 1]), np.array([2, 3])), [(0, 2), (1, 3)]),
        ([0.1, 2], Bounds([0, 1], [0.2, 3]), [(0, 0.2), (1, 3)]),
        (1, Bounds(0, 2), [(0, 2)]),
    ],
)
def test_bounds_with_one_meaning(guess, bounds, meant):
    assert tdoct.Parameter("p", guess, bounds=bounds).ranges() == meant


def test_bounds_with_two_meanings():
    with pytest.warns(UserWarning, match="SciPy's pairs"):
        p = tdoct.Parameter("p", [0.1, 1.9], bounds=[(0, 0.2), (1, 3)])
    assert p.ranges() == [(0, 1), (0.2, 3)]


@s.rough
@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("order", [(1, 0, 2, 3), (2, 3, 1, 0), (3, 1, 2, 0)])
def test_a_continued_run_finds_each_field_by_its_name_or_label(order, saved):
    basis = tdoct.bases.sines(3, np.linspace(0, 10, 101))
    controls = [
        tdoct.Control("u", basis=basis, label="amplitude"),
        tdoct.Control("v", alpha=0.5),
        tdoct.Control(Y, alpha=0.2),
        tdoct.Control(X + Z, label="other"),
    ]
    case = s.qubit(H=[Z, [X, "u"], [Z, "v"]], controls=controls)
    (first := s.solve(case, max_iter=3)).save("run.npz")
    controls[0] = tdoct.Control("u", basis=basis)
    case.update(controls=[controls[k] for k in order], continue_from="run.npz" if saved else first)
    assert pytest.approx(first.J, abs=1e-12) == s.solve(case, max_iter=0).J


@pytest.mark.parametrize(
    ("controls", "call", "unused"),
    [
        (tdoct.Control(X, alpha=1, guess=0.1), {"guess": 0.3}, "guess"),
        ([tdoct.Control(X, guess=0.1), Y], {"alpha": 1, "guess": [np.sin, None]}, "guess"),
        (tdoct.Control(X, alpha=1), {"alpha": 0}, "alpha"),
        (tdoct.Control(X, fluence=1), {"alpha": 0.1}, "alpha"),
        (tdoct.Parameter("p", 1), {"alpha": 0.1}, "alpha"),
        (tdoct.Parameter("p", 1), {"guess": 2}, "guess"),
    ],
)
def test_an_argument_that_no_field_takes_is_warned_of(controls, call, unused):
    H, kept = [Z, [X, "p"]], []
    for _ in range(2):  # The second problem shares the first one's limits.
        with pytest.warns(UserWarning, match=f"The call's {unused} is not used"):
            case = s.qubit(H=H, args={"p": 1}, controls=controls, alpha=None, guess=None)
            kept.append(tdoct.Problem(**case | call))


def test_an_argument_that_one_field_takes_or_that_changes_nothing_is_not():
    tdoct.Problem(**s.qubit(controls=[tdoct.Control(X, alpha=1, guess=1), Y]))
    tdoct.Problem(**s.qubit(controls=tdoct.Control(X, fluence=1), alpha=0))
