"""Products of functions of position and of momentum, against dense matrices and closed forms."""

import pickle

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct
from qutip_tdoct._grid.data import GridData, GridMatrix, is_product

pytestmark = pytest.mark.filterwarnings("ignore::qutip_tdoct.AccuracyWarning")

TIMES = np.linspace(0, 0.4, 5)
LEVELS = qutip.Qobj([[1, 2j], [0.5, -1]])
JOINS = {
    "alone": lambda op, levels: op,
    "levels last": lambda op, levels: op & levels,
    "levels first": lambda op, levels: levels & op,
}


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(GridData, "to_array", lambda self: pytest.fail("built a matrix"))
    monkeypatch.setattr(GridMatrix, "inner", property(lambda self: pytest.fail("built a matrix")))


def angular_momentum(grid, a=0, b=1):
    return grid.position(a) * grid.momentum(b) - grid.position(b) * grid.momentum(a)


def dense(op):
    return qutip.Qobj(op.full(), op.dims)


def expressions(join, x, y, px, py, T, window):
    Lz, H = x * py - y * px, T + x**2
    plain = [x * px, px * x, x * px + px * x, Lz, Lz**2, Lz * Lz / 3, window * y * window, H**2]
    plain += [2 - 1j * Lz + H, (-Lz * H * x).dag(), (x * px * T).trans(), (1j * Lz * y).conj()]
    plain += [(Lz + qutip.qeye(x.dims[0])) ** 3, 0 * Lz]
    out = [join(op, LEVELS) for op in plain]
    return [*out, join(px, LEVELS) * join(x, LEVELS.dag()) + join(qutip.qeye(x.dims[0]), LEVELS)]


@pytest.mark.parametrize("join", JOINS)
@pytest.mark.parametrize(
    ("points", "walls"), [(4, False), (4, (True, False)), (4, True), (18, False)]
)
def test_products_match_the_matrices(join, points, walls):
    grid, join = tdoct.Grid((-2, 2, points), (-1, 2, points - 1), walls=walls), JOINS[join]
    ops = [*map(grid.position, (0, 1)), *map(grid.momentum, (0, 1)), grid.kinetic()]
    ops.append(grid.kinetic(lambda p, q: np.exp(-(p**2) - q**2 / 3)))
    ours, theirs = expressions(join, *ops), expressions(join, *map(dense, ops))
    assert all(is_product(op.data) for op in ours)
    H = join(grid.kinetic(), qutip.qeye(2))
    kets = [qutip.rand_ket(H.dims[0], seed=seed) for seed in (0, 1)]
    kets[1] = (kets[1] - kets[0].overlap(kets[1]) * kets[0]).unit()
    result = tdoct.propagate(H, kets, [0, 0.1], e_ops=ours)
    for op, matrix, values in zip(ours, theirs, result.expect, strict=True):
        close = {"atol": 1e-11 * abs(matrix.full()).max(), "rtol": 0}
        np.testing.assert_allclose(op.full(), matrix.full(), **close)
        np.testing.assert_allclose((op * kets[0]).full(), (matrix * kets[0]).full(), **close)
        bra = kets[0].dag()
        np.testing.assert_allclose((bra * op).full(), (bra * matrix).full(), **close)
        np.testing.assert_allclose(qutip.expect(op, kets), qutip.expect(matrix, kets), **close)
        np.testing.assert_allclose(values[:, 0], qutip.expect(matrix, kets), **close)
        hermitian = abs(matrix.full() - matrix.dag().full()).max() <= close["atol"]
        assert op.isherm == np.isrealobj(values) == hermitian
        assert op == matrix and op != op + 1 and pickle.loads(pickle.dumps(op)) == op


@pytest.mark.parametrize("axes", [[(-8, 8, 256)] * 2, [(-7, 7, 48)] * 3])
def test_a_vortex_on_a_large_grid(axes, no_matrix):
    grid = tdoct.Grid(*axes)
    H = grid.kinetic() + grid.potential(lambda *r: sum(x**2 for x in r) / 2)
    psi = grid.ket(lambda *r: (r[0] + 1j * r[1]) ** 2 * np.exp(-sum(x**2 for x in r) / 2))
    Lz, x, p = angular_momentum(grid), grid.position(), grid.momentum()
    assert (Lz * psi - 2 * psi).norm() < 1e-7 and abs(qutip.variance(Lz, psi)) < 1e-9
    assert Lz.isherm and not (x * p).isherm and Lz == Lz.dag() != 2 * Lz
    assert "sum of products" in repr(1 - Lz**2) and pickle.loads(pickle.dumps(Lz)) == Lz
    moving = qutip.QobjEvo([Lz, [Lz**2, lambda t: t], [x * p + p * x, np.cos], [H, np.sin]])
    found = tdoct.propagate(H, psi, [0, 1e-3], e_ops=[Lz, x * p, moving]).expect
    expected = [2, 0.5j, 2 + 4e-3 + (2 + len(axes) / 2) * np.sin(1e-3)]
    np.testing.assert_allclose([one[-1] for one in found], expected, atol=1e-7)


def stirred(**changes):
    """Return a trap that is too large for matrices, and its angular momentum."""
    grid = tdoct.Grid((-6, 6, 72), (-6, 6, 64))
    case = {
        "H": grid.kinetic() + grid.potential(lambda x, y: (x**2 + 2 * y**2) / 2),
        "psi0": grid.ket(lambda x, y: np.exp(-((x - 1) ** 2 + y**2) / 2 + 0.5j * y)),
        "tlist": TIMES,
        "target": (Lz := angular_momentum(grid)),
        "controls": grid.position(1),
        "alpha": 0.1,
    }
    return grid, Lz, {**case, **changes}


USES = {
    "plain": lambda grid, Lz: {},
    "final": lambda grid, Lz: {"target": None, "final_target": Lz**2 + grid.kinetic()},
    "coefficients": lambda grid, Lz: {"target": [Lz, [Lz**2, "sin(t)"]]},
    "not Hermitian one by one": lambda grid, Lz: {
        "target": [grid.position() * grid.momentum(), grid.momentum() * grid.position()]
    },
    "exponent": lambda grid, Lz: {"target": Lz**2, "exponent": 2},
    "window": lambda grid, Lz: {
        "target": (f := grid.kinetic(lambda p, q: q > 0)) * grid.potential(lambda x, y: x > 0) * f,
        "exponent": 2,
    },
    "track": lambda grid, Lz: {"target": tdoct.track(Lz, TIMES, TIMES)},
    "function_of": lambda grid, Lz: {
        "target": tdoct.function_of(
            lambda t, a, b: a**2 + (b**2).imag, Lz, grid.position(1) * grid.momentum(1)
        )
    },
    "names": lambda grid, Lz: {
        "H": [grid.kinetic(), [grid.position(1), "u"]],
        "controls": tdoct.Control("u"),
        "target": [Lz, [Lz**2, "u**2"]],
    },
}


@pytest.mark.parametrize("use", USES)
def test_gradients(use, no_matrix):
    grid, Lz, case = stirred()
    s.assert_gradient(tdoct.Problem(**{**case, **USES[use](grid, Lz)}))


def test_the_gradient_with_spin_and_orbit(no_matrix):
    grid, Lz, case = stirred()
    case.update({key: case[key] & qutip.qeye(2) for key in ("H", "controls")})
    case["psi0"] &= qutip.Qobj([[0.6], [0.8j]])
    rashba = (grid.momentum(1) & qutip.sigmay()) - (grid.momentum(0) & qutip.sigmax())
    for target in (rashba, rashba**2 + (Lz & qutip.sigmay())):
        problem = tdoct.Problem(**{**case, "target": None, "final_target": target})
        s.assert_gradient(problem)
        result = problem.optimize(options={"max_iter": 0})
        assert abs(result.J1 - qutip.expect(target, result.final_state)) < 1e-12


def test_runs_constraints_ensembles_and_files(no_matrix, tmp_path):
    _, Lz, case = stirred()
    options = {"max_iter": 3, "method": "monotonic"}
    free = tdoct.optimize_td_target(**case, e_ops=[Lz], options=options)
    s.assert_rises(free)
    assert abs(free.expect[0][-1] - qutip.expect(Lz, free.final_state)) < 1e-12
    free.save(tmp_path / "run.npz")
    np.testing.assert_array_equal(tdoct.load(tmp_path / "run.npz").expect[0], free.expect[0])
    limit = tdoct.Constraint(Lz, at_most=0.55, final=True)
    held = tdoct.optimize_td_target(**case, constraints=limit, e_ops=[Lz])
    assert free.expect[0][-1] > 0.6 and held.expect[0][-1] == pytest.approx(0.55, abs=1e-3)
    members = [tdoct.Problem(**{**case, "target": Lz * factor}) for factor in (0.5, 1.5)]
    assert abs(tdoct.optimize_ensemble(members, options=options).J - free.J) < 1e-9


def test_refusals():
    grid, Lz, case = stirred()
    x, p = grid.position(), grid.momentum()
    other = angular_momentum(tdoct.Grid((-5, 5, 72), (-6, 6, 64)))
    for changes, message in [
        ({"target": x * p}, "target must be Hermitian"),
        ({"exponent": 2}, "target is indefinite"),
        ({"target": other}, "two different grids"),
        ({"e_ops": [other]}, "two different grids"),
        ({"target": lambda t: t * Lz}, "list format"),
        ({"controls": Lz}, "linear control 0 is not T"),
        ({"H": case["H"] - Lz}, "term 0 of H is not T"),
    ]:
        with pytest.raises(ValueError, match=message):
            tdoct.Problem(**{**case, **changes})
    with pytest.raises(ValueError, match="term 0 of H is not T"):
        tdoct.propagate(case["H"] - Lz, case["psi0"], TIMES)
    for use in (lambda: Lz + grid.interaction(1), lambda: Lz * grid.interaction(1)):
        with pytest.raises(ValueError, match="depends on the state"):
            use()


@pytest.mark.filterwarnings("ignore:This problem runs as matrices")
def test_momenta_on_grids_of_two_shapes_are_refused():
    a, b = (tdoct.Grid((-2, 2, points)) for points in (4, 6))
    ops = [a.kinetic() & qutip.qeye(6), qutip.qeye(4) & b.kinetic()]
    psi = qutip.rand_ket([4, 6], seed=0)
    with pytest.raises(ValueError, match="grids of one shape"):
        tdoct.propagate(sum(ops), psi, TIMES, e_ops=ops)
    found = tdoct.propagate(sum(ops), psi, TIMES, e_ops=[ops[0], ops[1].to("csr")]).expect
    np.testing.assert_allclose([one[-1] for one in found], qutip.expect(ops, psi))


def test_a_long_recursion_is_multiplied_out():
    grid = tdoct.Grid((-2, 2, 6))
    H, polynomials = (grid.kinetic() + grid.position()) / 14, []
    for op in (H, dense(H)):
        earlier, last = op**0, op
        for _ in range(60):
            earlier, last = last, 2 * op * last - earlier
        polynomials.append(last.full())
    np.testing.assert_allclose(*polynomials, atol=1e-11)


def test_functions_of_momentum():
    chain = tdoct.Grid((0, 8, 8), periodic=True)
    hopping = np.roll(np.eye(8), 1, axis=0)
    band = chain.kinetic(lambda p: -2 * np.cos(p))
    np.testing.assert_allclose(band.full(), -hopping - hopping.T, atol=1e-14)
    np.testing.assert_allclose(chain.kinetic(lambda p: np.exp(-1j * p)).full(), hopping, atol=1e-14)
    assert chain.kinetic(lambda p: 1 if p > 0 else 0).tr() == 3
    box = tdoct.Grid((0, 1, 8), (0, 1, 4), walls=(True, False))
    assert box.kinetic(lambda p, q: (p**2 + q**2) / 2 + q) == box.kinetic() + box.momentum(1)
    with pytest.raises(ValueError, match="even in the momentum along axis 0"):
        box.kinetic(lambda p, q: p > 0)
    with pytest.raises(TypeError, match="kinetic needs a function of the momenta"):
        chain.kinetic(np.ones(8))
    with pytest.raises(TypeError, match="kinetic needs a function of 2"):
        box.kinetic(lambda p: p)
    with pytest.raises(ValueError, match="kinetic must be finite"):
        chain.kinetic(lambda p: np.where(p, p, np.inf))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_products_on_two_grids_of_different_shapes():
    grids = tdoct.Grid((-5, 5, 12)), tdoct.Grid((-5, 5, 16))
    ones = [qutip.qeye(grid.shape[0]) for grid in grids]
    first, second = (grid.position() * grid.momentum() for grid in grids)
    e_ops = [first & ones[1], ones[0] & second]
    H = (grids[0].kinetic() & ones[1]) + (ones[0] & grids[1].kinetic())
    ket = qutip.tensor([grid.ket(lambda x: np.exp(-(x**2) / 2)) for grid in grids])
    result = tdoct.propagate(H, ket, np.linspace(0, 0.5, 6), e_ops=e_ops)
    state = result.final_state.full()
    expected = [np.vdot(state, op.full() @ state) for op in e_ops]
    np.testing.assert_allclose([values[-1] for values in result.expect], expected, atol=1e-12)
