"""Numbers that floats cannot handle are named, and huge ones that do no harm are left alone."""

import re

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct
from qutip_tdoct import Constraint, Control, Target

X, Z, DOWN, UP = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0), qutip.basis(2, 1)
T = np.linspace(0, 2, 21)
CASE = {"H": Z, "psi0": DOWN, "tlist": T, "target": UP, "controls": X, "alpha": 0.1}
pytestmark = s.rough


def run(**changes):
    return tdoct.optimize_td_target(**{**CASE, "options": {"max_iter": 3}, **changes})


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"H": 1e300 * Z}, "H is of size 1e+300"),
        ({"H": [Z, [X, lambda t: 1e155 * np.cos(t)]]}, "H[1][1] is of size 1e+155"),
        ({"tlist": 1e-300 * T}, "tlist is of size 2e-300"),
        ({"c_ops": [1e200 * X]}, "c_ops is of size 1e+200"),
        ({"controls": 1e155 * X}, "controls is of size 1e+155"),
        ({"guess": "1e300 * t"}, "guess is of size 1e+300"),
        ({"alpha": 1e300}, "alpha is of size 1e+300"),
        ({"controls": Control(X, beta=1e100)}, "controls.beta is of size 1e+100"),
        ({"controls": [Z, Control(X, area=1e300)]}, "controls[1].area is of size 1e+300"),
        ({"controls": Control(X, ends=(1e200, 0))}, "controls.ends is of size 1e+200"),
        ({"target": 1e300 * Target(UP)}, "target.weight is of size 1e+300"),
        ({"target": tdoct.track(Z, 1e200, T)}, "target is of size 1e+200"),
        ({"constraints": Constraint(1e-300 * Target(UP), at_most=5e-301)}, "constraints.at_most"),
    ],
)
def test_the_argument_is_named(changes, found):
    with pytest.raises(ValueError, match=f"range of floats, but .*{re.escape(found)}"):
        run(**changes)


def test_the_other_entry_points_name_it_too():
    with pytest.raises(ValueError, match="tlist is of size 2e\\+300"):
        tdoct.propagate(1e10 * Z, DOWN, 1e300 * T)
    with pytest.raises(ValueError, match="c_ops is of size 1e\\+300"):
        tdoct.Problem(**CASE, c_ops=1e300 * X)
    problem = tdoct.Problem(**{**CASE, "alpha": 1e300})
    with pytest.raises(ValueError, match="but alpha is of size") as caught:
        problem.optimize()
    assert np.isfinite(caught.value.result.J)
    with pytest.raises(ValueError, match=re.escape("problems[0].alpha is of size")):
        tdoct.optimize_ensemble([problem, problem])


def test_huge_numbers_that_do_no_harm_are_left_alone():
    expected = pytest.approx(run().J, rel=1e-6)
    assert expected == run(controls=Control(X, bounds=(-1e300, 1e300))).J
    assert expected == run(H=1e34 * Z, tlist=1e-34 * T, alpha=1e-35).J


def test_the_users_own_faults_stay_as_they_are():
    wide = Control(X, bounds=(-1e300, 1e300))
    with pytest.raises(ZeroDivisionError):
        run(controls=wide, options={"callback": lambda _: 1 / 0})
    with pytest.warns(RuntimeWarning, match="^overflow encountered in exp$"):
        run(controls=wide, options={"callback": lambda _: np.exp(1e3) > 0})
