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
