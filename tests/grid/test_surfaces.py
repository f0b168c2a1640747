"""Internal levels on a grid, controls in momentum, the grid's options, and `propagate`."""

import numpy as np
import pytest
import qutip
import systems as s
from qutip import basis, qeye, sigmax, sigmay, sigmaz
from scipy.linalg import expm

import qutip_tdoct as tdoct
from qutip_tdoct._grid.data import GridData


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(GridData, "to_array", lambda self: pytest.fail("built a matrix"))


JOINS = {
    "first": lambda on_grid, small: on_grid & small,
    "last": lambda on_grid, small: small & on_grid,
    "between": lambda on_grid, small: qutip.tensor(
        basis(3, 1) if small.isket else qeye(3), on_grid, small
    ),
}


def molecule(order, kind, steps=40):
    grid, join = tdoct.Grid((-7, 7, 30), mask=0.2), JOINS[order]
    x, p, up = grid.position(), grid.momentum(), basis(2, 1).proj()
    mu, lift = grid.potential(lambda x: 1 + 0.3 * np.sin(x)), qutip.create(2)
    H = [join(grid.kinetic() + x * x / 2, qeye(2)) + join(0.7 - 0.5 * x, up)]
    controls = [join(mu, sigmax())]
    if kind == "coupled":
        H[0] += join(grid.potential(lambda x: 0.4 * np.exp(-(x**2))), sigmay()) - 0.05j * join(
            qeye(30), up
        )
        H += [[join(mu, lift), "0.3 * exp(2j * t)"], [join(mu, lift.dag()), "0.3 * exp(-2j * t)"]]
        controls += [join(qeye(30), sigmay() + sigmaz()), join(x, up)]
    if kind == "strange":  # Spin and orbit, two masses, and a coupling that is not Hermitian.
        H[0] += 0.3 * join(p, sigmay()) + 0.2 * join(grid.kinetic(), up) + 0.1 * join(mu, lift)
        H += [lambda t: join(grid.potential(lambda x: np.cos(x) * t / 4), sigmax()), 0 * H[0]]
        controls = [join(p, sigmax()) / 2 + join(x, sigmaz()) / 3, join(p, qeye(2))]
    tlist = np.linspace(0, 2, steps + 1)
    target = (
        tdoct.Target(join(tdoct.moving_density(grid, "t / 2", tlist, sigma=0.7), up))
        + 0.1 * tdoct.Target(join(p, up) + join(mu, sigmay()))
        + 0.1 * tdoct.Target(join(p, sigmax()))
    )
    psi0 = join(grid.ket(lambda x: np.exp(-(x**2) / 2)), basis(2, 0))
    case = {"H": H, "psi0": psi0, "tlist": tlist, "target": target, "controls": controls}
    return {**case, "alpha": 0.1, "guess": 0.4}


@pytest.mark.parametrize("kind", ["plain", "coupled", "strange"])
@pytest.mark.parametrize("order", JOINS)
@s.amplifying
def test_second_order_convergence_to_the_exact_exponential(order, kind):
    errors = []
    for steps in (20, 40):
        case = molecule(order, kind, steps)
        result = s.solve(case, max_iter=0, check_step=False)
        exact = case["psi0"].full()
        for t in s.middles(case["tlist"]):
            exact = expm(-2j / steps * result.optimized_H(t).full()) @ exact
        errors.append(np.linalg.norm(result.final_state.full() - exact))
        assert result.stats["backend"] == "grid" and result.final_state.dims == case["psi0"].dims
    assert errors[1] < 2e-3 and errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("kind", ["plain", "coupled", "strange"])
@pytest.mark.parametrize("order", ["first", "between"])
@s.amplifying
def test_targets_gradient_and_the_papers_scheme(order, kind):
    case, join = molecule(order, kind), JOINS[order]
    problem = tdoct.Problem(**case)
    s.assert_gradient(problem)
    result = problem.optimize(options={"method": "monotonic", "max_iter": 400, "tol": 1e-13})
    assert abs(problem.value_and_grad(result.optimized_controls)[1]).max() < 1e-6
    grid, up = tdoct.Grid((-7, 7, 30), mask=0.2), basis(2, 1).proj()
    x, p, psi = grid.coords[0], qutip.Qobj(grid.momentum().full()), result.final_state
    ops = [
        join(qutip.qdiags((0.7 / np.pi) ** 0.25 * np.exp(-0.7 * (x - 1) ** 2)), up),
        join(p, up) + join(qutip.qdiags(1 + 0.3 * np.sin(x)), sigmay()),
        join(p, sigmax()),
    ]
    np.testing.assert_allclose(
        [t.curve[-1] for t in result.terms], qutip.expect(ops, psi), atol=1e-12
    )


def test_names_kets_and_ensembles_on_two_surfaces():
    grid, case = tdoct.Grid((-7, 7, 30), mask=0.2), molecule("first", "plain")
    lift = grid.position() & qutip.create(2)
    trap = qutip.tensor(grid.potential(lambda x, t, u: 0.3 * np.cos(x - u)), sigmaz())
    focus = qutip.tensor(grid.potential(lambda x, w: 0.2 * np.exp(-w * x**2)), sigmax())
    H = [*case["H"], [lift, "exp(1j * phi) / 4"], [lift.dag(), "exp(-1j * phi) / 4"], trap, focus]
    controls = [*case["controls"], "u", "phi", tdoct.Parameter("w", 1)]
    s.assert_gradient(tdoct.Problem(**{**case, "H": H, "controls": controls}))
    kets = [grid.ket(lambda x: np.exp(-(x**2) / 2)) & basis(2, k) for k in (0, 1)]
    gate = {**case, "psi0": kets, "final_target": tdoct.follow_gate(sigmax())}
    problems = [tdoct.Problem(**gate), tdoct.Problem(**molecule("first", "plain"))]
    s.assert_gradient(problems[0])
    whole = tdoct.optimize_ensemble(problems, options={"method": "monotonic", "max_iter": 2})
    assert (
        pytest.approx(np.mean([p.value_and_grad(whole.optimized_controls)[0] for p in problems]))
        == whole.J
    )


def test_a_large_2d_molecule_needs_no_matrix(no_matrix):
    grid = tdoct.Grid((-6, 6, 64), (-4, 4, 70), mass=(1, 4), mask=[0.2, (0, 0.1)])
    well, up = grid.potential(lambda x, y: x**2 / 2 + 2 * y**2), basis(2, 1).proj()
    H = ((grid.kinetic() + well) & qeye(2)) + (qeye([64, 70]) & (1.2 * up + 0.8 * sigmax()))
    energies, kets = grid.eigenstates(H, 4)
    np.testing.assert_allclose(energies, [0.6, 1.6, 1.6, 2.6], atol=1e-8)
    tlist, x = np.linspace(0, 1, 21), grid.position() & qeye(2)
    assert qutip.expect(x * x, kets[0]) == pytest.approx(0.5)
    levels = grid.density(kets[0], by_level=True).sum(axis=(1, 2)) * np.prod(grid.spacing)
    assert grid.density(kets[0]).shape == (64, 70) and levels == pytest.approx([0.8, 0.2])
    target = tdoct.moving_density(grid, [tlist, 0], tlist, sigma=1)
    result = tdoct.optimize_td_target(
        H, kets[0], tlist, target, x, alpha=0.1, options={"max_iter": 2}
    )
    s.assert_rises(result)
    assert len(result.plot_density()[1]) == 5
    assert abs(abs(tdoct.occupations(H, {0: 1}, tlist)(0).overlap(kets[0])) - 1) < 1e-9
    assert abs(qutip.sesolve(H, kets[0], [0, 0.01]).final_state.overlap(kets[0])) > 1 - 1e-6


@pytest.mark.parametrize("order", JOINS)
def test_the_algebra_matches_the_matrices(order):
    grid, join = tdoct.Grid((-2, 2, 4), (0, 1, 3)), JOINS[order]
    M, N = qutip.Qobj([[1, 2j], [0.5, -1]]), qutip.Qobj([[0, 1], [3j, 2]])
    T, V = grid.momentum(1) + grid.kinetic(), grid.potential(lambda x, y: x + 1j * y)

    def expressions(T, V):
        A, B, C = join(T, M) + join(V, N), join(V, M), join(qeye([4, 3]), N)
        kept = [
            A,
            A.dag(),
            A.trans(),
            A.conj(),
            A - C,
            C * A,
            A * C,
            B * B,
            join(T, N) ** 2,
            A & M,
            N & A,
        ]
        return kept, [A * B, B.expm(), A + qutip.rand_herm(A.dims[0], seed=0)]

    ours = expressions(T, V)
    theirs = expressions(*(qutip.Qobj(op.full(), op.dims) for op in (T, V)))
    assert all(isinstance(op.data, GridData) for op in ours[0])
    for a, b in zip(ours[0] + ours[1], theirs[0] + theirs[1], strict=True):
        np.testing.assert_allclose(a.to("csr").full(), b.full(), atol=1e-9)
        np.testing.assert_allclose(a.full(), b.full(), atol=1e-9)
        assert (a + a.dag()).isherm and not a.isherm


def test_c_ops_on_two_surfaces_fall_back_to_matrices_with_a_word():
    grid = tdoct.Grid((-5, 5, 16))
    H = (grid.kinetic() + grid.position() ** 2 / 2) & qeye(2)
    psi0, decay = grid.ket(lambda x: np.exp(-(x**2) / 2)) & basis(2, 1), qeye(16) & qutip.destroy(2)
    with pytest.warns(UserWarning, match="as matrices.*c_ops"):
        result = tdoct.propagate(H, psi0, [0, 1], c_ops=decay, e_ops=decay.dag() * decay)
    assert result.expect[0][-1] == pytest.approx(np.exp(-1))


def test_both_gauges_agree():
    H0, x, grid = tdoct.models.hydrogen_1d(256, mask=None)
    ground, tlist = grid.eigenstates(H0, 1)[1][0], np.linspace(0, 30, 3001)
    A = 0.1 * np.sin(np.pi * tlist / 30) ** 2 * np.sin(0.4 * tlist)
    case = {
        "H": H0,
        "psi0": ground,
        "tlist": tlist,
        "target": None,
        "final_target": ground,
        "alpha": 0,
    }
    length = s.solve({**case, "controls": x, "guess": -np.diff(A) / 0.01}, max_iter=0)
    velocity = s.solve({**case, "controls": grid.momentum(), "guess": A}, max_iter=0)
    assert velocity.stats["backend"] == "grid" and length.J < 0.95
    assert abs(length.final_state.overlap(velocity.final_state)) == pytest.approx(1, abs=1e-7)
    s.assert_gradient(tdoct.Problem(**{**case, "controls": grid.momentum(), "tlist": tlist[:50]}))


def test_a_radial_grid_absorbs_at_its_outer_end_alone():
    grid = tdoct.Grid((0.8, 12, 256), mass=1728, mask=(0, 0.2))
    H = grid.kinetic() + grid.potential(lambda x: 0.2 * (1 - np.exp(-1.2 * (x - 1.8))) ** 2)
    bound, tlist = grid.eigenstates(H, 1)[1][0], np.linspace(0, 2000, 1001)
    assert tdoct.propagate(H, bound, tlist).absorbed < 1e-8
    leaving = tdoct.propagate(H, grid.ket(lambda x: np.exp(-4 * (x - 7) ** 2 + 12j * x)), tlist)
    assert leaving.absorbed > 0.99 and "Absorbed: " in repr(leaving)
    assert "absorbed" in leaving.plot()[1][-1].get_legend().get_texts()[0].get_text()


def test_a_ring_has_no_edge():
    grid, tlist = tdoct.Grid((0, 2 * np.pi, 32), periodic=True), np.linspace(0, 3, 301)
    cos = grid.potential(np.cos)
    result = tdoct.propagate(grid.kinetic() + cos, grid.ket(1.0), tlist, e_ops=cos)
    m, C = np.arange(-15, 16), (np.eye(31, k=1) + np.eye(31, k=-1)) / 2
    psi = expm(-3j * (np.diag(m * m / 2) + C))[:, 15]
    assert result.expect[0][-1] == pytest.approx(np.vdot(psi, C @ psi).real, abs=1e-4)
    tube = tdoct.Grid((0, 1, 8), (-4, 4, 8), mask=0.5, periodic=[True, False])
    assert tube == tdoct.Grid((0, 1, 8), (-4, 4, 8), mask=[0, 0.5], periodic=[True, False])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mass": [1, 2]}, "mass must have one entry"),
        ({"mask": (0, 0.1, 0.2)}, "mask must have one entry"),
        ({"mask": (0, 2)}, r"mask must be in \[0, 1\]"),
        ({"mask": 0.1, "periodic": True}, "periodic axis"),
        ({"periodic": "yes"}, "periodic must be True or False"),
    ],
)
def test_bad_options_of_a_grid(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tdoct.Grid((0, 1, 8), **keywords)


@pytest.mark.parametrize("c_ops", [None, [0.3 * qutip.sigmam()]])
def test_propagate_is_mesolve(c_ops):
    H, tlist = [sigmaz(), [sigmax(), "cos(w * t)"]], np.linspace(0, 3, 1001)
    keywords = {"c_ops": c_ops, "e_ops": {"z": sigmaz()}, "args": {"w": 2}}
    ours = tdoct.propagate(H, basis(2, 0), tlist, **keywords, options={"store_states": True})
    H[1][1] = lambda t, w: np.cos(w * t)
    theirs = qutip.mesolve(
        H,
        basis(2, 0),
        tlist,
        **keywords,
        options={"store_states": True, "atol": 1e-11, "rtol": 1e-10},
    )
    np.testing.assert_allclose(ours.e_data["z"], theirs.e_data["z"], atol=1e-5)
    distance = np.linalg.norm((ours.states[-1] - theirs.states[-1]).full())
    assert isinstance(ours, qutip.Result) and ours.step_error == pytest.approx(distance, rel=0.3)
    assert abs(ours.absorbed) < 1e-12 and ours.plot()[1].lines


def test_propagate_has_the_checks():
    with pytest.warns(tdoct.AccuracyWarning, match="time step is too long: the final state"):
        tdoct.propagate(
            [5 * np.pi * sigmaz(), [sigmax(), "cos(10 * pi * t)"]], basis(2, 0), np.arange(9) / 5
        )
    with pytest.warns(tdoct.AccuracyWarning, match="top level"):
        tdoct.propagate(qutip.position(5), basis(5, 0), np.linspace(0, 3, 9))
    with pytest.raises(ValueError, match=r"propagate takes the options.*'max_iter'"):
        tdoct.propagate(sigmaz(), basis(2, 0), [0, 1], options={"max_iter": 3})
    assert "guess was evaluated" in s.solve(s.qubit(), max_iter=0).message
