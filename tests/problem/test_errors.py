"""Bad input gets an error that names the argument, and doubtful input a warning."""

import numpy as np
import pytest
import qutip
import systems as s
from qutip import basis, sigmam, sigmax, sigmaz

import qutip_tdoct as tdoct

T = np.linspace(0, 10, 101)
NAN = qutip.Qobj([[np.nan, 0], [0, 1]])
GRID, OTHER = tdoct.Grid((-8, 8, 48)), tdoct.Grid((-9, 9, 48))


def late_failure(t):
    return 1 / 0 if t > 5 else 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"psi0": basis(3, 0)}, r"psi0 has dims \[\[3\], \[1\]\].*\[2\]"),
        ({"target": basis(3, 0)}, "target has dims"),
        ({"final_target": qutip.num(3)}, "final_target has dims"),
        ({"controls": [sigmax(), qutip.num(3)]}, r"controls\[1\] has dims"),
        ({"c_ops": [qutip.num(3)]}, r"c_ops\[0\] has dims"),
        ({"e_ops": [qutip.num(3)]}, r"e_ops\[0\] has dims"),
        ({"H": [sigmaz(), [qutip.num(3), "t"]]}, "terms of H must have the same dims"),
        ({"H": np.eye(2)}, "H must be a Qobj"),
        ({"H": basis(2, 0)}, "H must be a square operator"),
        ({"psi0": basis(2, 0).dag()}, "psi0 must be a ket"),
        ({"target": basis(2, 0).dag()}, "target must be a ket or an operator"),
        ({"target": qutip.sesolve(qutip.sigmaz(), basis(2, 0), [0, 1])}, r"a Result.*\.states"),
        ({"target": [basis(2, 0)] * 100}, "list of 100 kets.*each of the 101 points"),
        ({"guess": np.zeros(50)}, "guess must have length 101.*100.*length 50"),
        ({"H": [sigmaz(), np.zeros(7)]}, "of H must have length 101.*length 7"),
        ({"guess": np.zeros((3, 100))}, "guess.*1 controls.*3 rows"),
        ({"guess": np.nan}, "guess must be finite"),
        ({"guess": np.ma.masked_greater(T, 5)}, "guess must be finite"),
        ({"guess": lambda t: np.inf if t > 5 else 0}, "guess must be finite.*t = 5.05"),
        ({"guess": lambda t: None}, "guess must give one number.*None"),
        ({"guess": "cos(t"}, "guess must be an expression"),
        ({"guess": "cos(w * t)"}, "guess raised NameError.*args"),
        ({"H": NAN}, "H must be finite"),
        ({"H": lambda t: NAN if t > 5 else sigmaz()}, "H must be finite.*t = 5.05"),
        ({"target": NAN}, "target must be finite"),
        ({"controls": NAN}, "controls must be finite"),
        ({"alpha": np.inf}, "alpha must be finite"),
        ({"tlist": [0, np.nan]}, "tlist must be finite"),
        ({"guess": 0.1j}, "guess must be real.*quadratures"),
        ({"guess": lambda t: 0 if t < 5 else 1e-20j}, "guess must be real"),
        ({"controls": [sigmax(), np.cos]}, r"controls\[1\].*Control\(op, guess"),
        ({"target": [tdoct.Target(sigmax())] * 2}, r"Join them with \+"),
        ({"target": [basis(2, 0), basis(2, 1)]}, "added up.*follow_gate"),
        ({"controls": []}, "controls must have at least one"),
        ({"controls": None}, "controls must have at least one"),
        ({"controls": 0 * sigmax()}, "controls must act"),
        ({"target": None}, "target and final_target are both None"),
        ({"controls": sigmam()}, "controls must be Hermitian.*quadratures"),
        ({"controls": 1e-13 * sigmam()}, "controls must be Hermitian"),
        ({"target": 1e-13 * sigmam()}, "target must be Hermitian"),
        ({"target": [sigmax(), "exp(0.1j * t)"]}, "target must be Hermitian.*at t = 10"),
        ({"alpha": -1}, "alpha must be 0 or more, but is -1"),
        ({"alpha": None}, "alpha is missing"),
        ({"alpha": [1, 2]}, "alpha must be one number"),
        ({"tlist": [0, 2, 1]}, r"tlist must be strictly increasing.*tlist\[1\] = 2"),
        ({"tlist": [0, 1, 1]}, "tlist.*repeated"),
        ({"tlist": [0]}, "tlist.*at least 2"),
        ({"psi0": 2 * basis(2, 0)}, "psi0 must be normalised.*2"),
        ({"psi0": qutip.qeye(2)}, "psi0 must be a normalised density matrix"),
        ({"target": 2 * basis(2, 0)}, "target must be normalised"),
        ({"target": [basis(2, 0), "1 + t"]}, "target must be normalised.*t = 10"),
        ({"target": sigmaz(), "exponent": 2}, "exponent = 2.*indefinite.*-1"),
        ({"target": [qutip.num(2), "5 - t"], "exponent": 2}, "exponent = 2.*indefinite"),
        ({"target": -tdoct.Target(basis(2, 0)), "exponent": 2}, "exponent.*weight -1"),
        ({"target": tdoct.track(sigmaz(), 0, T), "exponent": 2}, "exponent.*track"),
        ({"exponent": 0}, "exponent must be 1 or more"),
        ({"exponent": 1.5}, "exponent must be an integer"),
        ({"guess": late_failure}, "guess raised ZeroDivisionError at t = 5.05"),
        ({"H": [sigmaz(), late_failure]}, "of H raised ZeroDivisionError at t = 5.05"),
        ({"target": lambda t: late_failure(t) * sigmaz()}, "target raised.*t = 5.1"),
        ({"e_ops": [lambda t, state: 1 / 0]}, r"e_ops\[0\] raised.*t = 0"),
        ({"target": tdoct.track(sigmaz(), T[:9], T[:9])}, "track is given from t = 0 to 0.8"),
        ({"target": tdoct.Target(sigmaz(), window=(20, 30))}, "window of target"),
        ({"final_target": tdoct.Target(sigmaz(), window=(0, 3))}, "final_target.*window"),
        ({"target": tdoct.follow_gate(sigmax())}, "follow_gate.*psi0 is not a list"),
        ({"psi0": [basis(2, 0)] * 2}, "psi0 must be orthogonal"),
        ({"psi0": [basis(2, 0), basis(2, 1)], "target": tdoct.follow_gate(sigmam())}, "unitary"),
        ({"H": 1e3j * sigmaz()}, "J must be finite for the guess"),
        ({"continue_from": 3}, "continue_from must be an earlier result"),
    ],
)
def test_arguments(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        s.solve(s.qubit(**changes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 3}, "'max_iters'. Did you mean 'max_iter'"),
        ({"method": "LBFGS"}, "method.*Did you mean 'lbfgs'"),
        ({"eta": 2.5}, r"eta.*\[0, 2\].*2.5"),
        ({"gamma": -1}, r"gamma.*\[0, 2\].*-1"),
        ({"max_iter": -1}, "max_iter"),
        ({"atol": 1e-8}, "'atol'.*ODE solvers"),
        ({"tol": np.nan}, "tol"),
        ({"max_memory": "1GB"}, "max_memory.*'1GB'"),
        ({"callback": 3}, "callback"),
        ({"progress_bar": "fancy"}, "progress_bar.*'fancy'"),
        ({"map": "parallel"}, "map.*optimize_each"),
    ],
)
def test_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        s.solve(s.qubit(), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tdoct.occupations(sigmaz(), {0: 1.5, 1: -0.5}, T), "level 1 is negative"),
        (lambda: tdoct.occupations(sigmaz(), {0: 0.5, 1: 0.4}, T), "sum to 1.*0.9"),
        (lambda: tdoct.occupations(sigmaz(), {2: 1}, T), r"level.*\[0, 1\].*2"),
        (lambda: tdoct.occupations(sigmam(), {0: 1}, T), "H0 must be Hermitian"),
        (lambda: tdoct.moving_density(GRID, 0, T, sigma=-1), "sigma"),
        (lambda: tdoct.moving_density(GRID, T, T, sigma=1), "path must stay on the grid"),
        (lambda: GRID.kinetic() + OTHER.position(), "different grids"),
        (lambda: s.solve(s.oscillator(controls=OTHER.position())[1]), "different grids"),
        (lambda: s.solve(s.oscillator(target=OTHER.position())[1]), "target.*different grids"),
        (lambda: s.solve(s.oscillator(c_ops=[GRID.position()])[1]), "c_ops.*on a grid"),
        (lambda: s.solve(s.oscillator(target=GRID.position(), exponent=2)[1]), "indefinite"),
        (lambda: GRID.potential(np.zeros(5)), r"potential.*\(48,\).*\(5,\)"),
        (lambda: GRID.potential(lambda: 0), "potential needs a function of 1"),
        (lambda: GRID.potential(lambda x, y: x)(0), "takes 1 coordinate.*'y'.*nor in args"),
        (lambda: GRID.ket(0), "ket.*zero"),
        (lambda: tdoct.Grid((-8, 8, 48), mask=True), "mask must be a real number"),
        (lambda: s.solve(s.qubit()).replay(qutip.qeye(2)), "density matrix.*list of kets"),
        (lambda: GRID.position(1), "axis"),
        (lambda: tdoct.Grid(-8, 8, 48), r"axes\[0\] must be \(start, stop, points\)"),
        (lambda: tdoct.Grid((8, -8, 48)), "stop"),
        (lambda: tdoct.Grid((-8, 8, 48), mask=2), "mask"),
        (lambda: tdoct.Problem(**s.qubit()).value_and_grad(np.zeros(101)), r"field.*\(1, 100\)"),
        (lambda: s.solve(s.qubit(alpha=0), method="monotonic"), "monotonic.*alpha = 0"),
        (
            lambda: s.solve(
                s.qubit(controls=[qutip.sigmax()] * 2, continue_from=s.solve(s.qubit()))
            ),
            "2 field.*has 1",
        ),
    ],
)
def test_other_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_large_grid_refuses_what_needs_a_matrix():
    grid = tdoct.Grid((-8, 8, 128), (-8, 8, 128))
    psi0 = grid.ket(1)
    with pytest.raises(ValueError, match=r"16384.*is not T"):
        tdoct.Problem(grid.kinetic(), psi0, T, psi0, qutip.position(128) & qutip.qeye(128), alpha=1)


def test_eta_without_the_papers_scheme_is_not_dropped_silently():
    with pytest.warns(UserWarning, match="does not use eta"):
        s.solve(s.qubit(), eta=0.1, max_iter=0)


def coarse(dt):
    tlist = dt * np.arange(30)
    return s.qubit(tlist=tlist, target=tdoct.occupations(sigmaz() / 2, {0: 0.5, 1: 0.5}, tlist))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: s.solve(s.oscillator(guess=2.6, points=192)[1], max_iter=0), "edge of the grid"),
        (lambda: s.solve(s.oscillator(points=12)[1], max_iter=0), "highest momenta"),
        (lambda: tdoct.moving_density(GRID, 0, T, sigma=100), "narrower than the grid"),
        (lambda: tdoct.Problem(**coarse(2.5)), "tlist is too coarse"),
        (lambda: tdoct.Problem(**coarse(2 * np.pi)), "tlist is too coarse"),
        (lambda: tdoct.Problem(**s.qubit(target=[sigmax(), "cos(40 * t)"])), "too coarse"),
        (
            lambda: tdoct.Problem(**s.qubit(target=tdoct.track(sigmax(), "cos(40 * t)", T))),
            "coarse",
        ),
        (lambda: tdoct.occupations(qutip.qdiags([0, 1e-20, 1e-20]), {1: 1}, T), "degenerate"),
    ],
)
def test_warnings(call, message):
    with pytest.warns(tdoct.AccuracyWarning, match=message) as caught:
        call()
    assert "qutip_tdoct" not in caught[0].filename.split("/")[-3:]


def test_a_fast_global_phase_is_not_an_oscillation():
    result = s.solve(s.qubit(target=[basis(2, 1), "exp(1000j * t)"]), max_iter=0)
    assert abs(result.J - s.solve(s.qubit(), max_iter=0).J) < 1e-14
