"""Grids, their operators, and problems in two and three dimensions."""

import pickle

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct
from qutip_tdoct._grid.data import GridData


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(GridData, "to_array", lambda self: pytest.fail("built a matrix"))


def test_published_levels_of_the_soft_coulomb_atom(no_matrix):
    H0, x, grid = tdoct.models.hydrogen_1d()
    energies, kets = grid.eigenstates(H0, 5)
    np.testing.assert_allclose(energies, [-0.6698, -0.2749, -0.1515, -0.0927, -0.0635], atol=6e-5)
    assert abs(kets[0].overlap(x * kets[1])) == pytest.approx(1.048, abs=1e-3)
    assert grid.density(kets[0]).sum() * grid.spacing[0] == pytest.approx(1)


def test_degenerate_levels_in_2d_are_all_found(no_matrix):
    grid = tdoct.Grid((-7, 7, 40), (-7, 7, 40))
    H = grid.kinetic() + grid.potential(lambda x, y: (x**2 + y**2) / 2)
    energies, kets = grid.eigenstates(H, 6)
    np.testing.assert_allclose(energies, [1, 2, 2, 3, 3, 3], atol=1e-8)
    np.testing.assert_allclose([[a.overlap(b) for a in kets] for b in kets], np.eye(6), atol=1e-10)


def test_levels_of_a_complex_hamiltonian():
    grid = tdoct.Grid((-12, 12, 300), mass=2)
    H = grid.kinetic() + grid.momentum() + grid.position() ** 2
    np.testing.assert_allclose(grid.eigenstates(H, 3)[0], np.arange(3) + 0.5 - 1, atol=1e-8)


def test_operators_never_build_their_matrix(no_matrix):
    grid = tdoct.Grid((-10, 10, 128))
    T, x = grid.kinetic(), grid.position()
    H = (1 - (-2 * T - x * x) / 2 + 0.5j).dag().copy() - (1 - 0.5j) * qutip.qeye(128)
    assert isinstance(H, qutip.Qobj) and H.isherm and not (1j * H).isherm
    assert grid.momentum() ** 2 / 2 + grid.potential(lambda x: x**2 / 2) == H
    assert "T(k) + V(x)" in repr(H) and H._repr_latex_() is None
    assert "T(k) + V(x)" in repr(qutip.qeye(128) - H)
    assert pickle.loads(pickle.dumps(H)) == H
    psi0 = grid.ket(lambda x: np.exp(-((x - 1) ** 2) / 2))
    assert qutip.expect(H, psi0) == pytest.approx(1)
    tlist = np.linspace(0, 2, 5)
    pushed = [H, [x, lambda t: 0.5], [x, lambda t: 0.5]]
    evolved = qutip.sesolve(pushed, psi0, tlist, e_ops=[x, grid.momentum()])
    np.testing.assert_allclose(evolved.expect, [2 * np.cos(tlist) - 1, -2 * np.sin(tlist)], 0, 1e-4)


def test_operator_algebra_matches_the_matrices():
    grid = tdoct.Grid((-2, 2, 4), (-1, 3, 3))
    A = grid.momentum(1) * (1 + 1j) + grid.kinetic() + grid.potential(lambda x, y: x + 1j * y)
    B, M = grid.position(1), qutip.rand_herm([4, 3], seed=0)
    a, b, m = A.full(), B.full(), M.full()
    for op, matrix in [
        (A.dag(), a.conj().T),
        (A.conj(), a.conj()),
        (A.trans(), a.T),
        (A * B, a @ b),
        (M * A, m @ a),
        (A * M, a @ m),
        (M - A, m - a),
        (A**2, a @ a),
        (B.expm(), np.diag(np.exp(np.diag(b)))),
        (A.to("csr"), a),
    ]:
        np.testing.assert_allclose(op.full(), matrix, atol=1e-11)
    assert A.tr() == pytest.approx(np.trace(a))


def test_the_layer_leaves_other_data_alone():
    assert (qutip.sigmax() + qutip.qeye(2)).dtype is qutip.data.CSR
    assert (qutip.num(3) * qutip.num(3)).dtype is qutip.data.Dia


def test_a_potential_may_take_only_scalars():
    grid = tdoct.Grid((-2, 2, 4))
    assert grid.potential(lambda x: 0 if x < 0 else x + 0.5).diag().tolist() == [0, 0, 0.5, 1.5]


def test_moving_density_is_the_papers_gaussian(no_matrix):
    grid, case = s.oscillator()
    tlist, x = case["tlist"], grid.coords[0]
    case["target"] = tdoct.moving_density(grid, 1.9 * tlist, tlist, sigma=0.3)
    result = s.solve(case, max_iter=2)
    gaussians = (0.3 / np.pi) ** 0.25 * np.exp(-0.3 * (x - 1.9 * tlist[:, None]) ** 2)
    expected = [g @ abs(k.full()[:, 0]) ** 2 for g, k in zip(gaussians, result.states, strict=True)]
    np.testing.assert_allclose(result.terms[0].curve, expected, atol=1e-14)
    doubled = {**case, "target": 2 * case["target"], "guess": result.optimized_controls}
    assert abs(s.solve(doubled, max_iter=0).J1 - 2 * result.J1) < 1e-13


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_separable_problem_is_the_product_of_its_axes(dimensions, no_matrix):
    tlist = np.linspace(0, 3, 61)
    axes = [(-7, 7, 30), (-6, 8, 35), (-7, 7, 32)][:dimensions]
    paths = [np.sin(tlist / 2), -tlist / 4, 0.1 * tlist**2][:dimensions]
    fields = [np.cos(tlist), 0.2 * tlist, 0.3][:dimensions]

    def run(chosen):
        grid = tdoct.Grid(*(axes[k] for k in chosen), mask=0.5)
        return tdoct.optimize_td_target(
            grid.kinetic() + grid.potential(lambda *x: sum(c**2 for c in x) / 2),
            grid.ket(lambda *x: np.exp(-sum(c**2 for c in x) / 2)),
            tlist,
            tdoct.moving_density(grid, [paths[k] for k in chosen], tlist, sigma=1.5),
            [tdoct.Control(grid.position(i), guess=fields[k]) for i, k in enumerate(chosen)],
            alpha=0.1,
            options={"max_iter": 0},
        )

    whole, parts = run(range(dimensions)), [run([k]) for k in range(dimensions)]
    product = np.prod([part.terms[0].curve for part in parts], axis=0)
    np.testing.assert_allclose(whole.terms[0].curve, product, atol=1e-13)
    assert (whole.final_state - qutip.tensor([part.final_state for part in parts])).norm() < 1e-12


def plane():
    grid, tlist = tdoct.Grid((-7, 7, 32), (-7, 7, 30), mask=0.3), np.linspace(0, 3, 61)
    return tdoct.Problem(
        grid.kinetic() + grid.potential(lambda x, y: (x**2 + y**2 + x * y) / 2),
        grid.ket(lambda x, y: np.exp(-(x**2 + y**2) / 2)),
        tlist,
        tdoct.moving_density(grid, lambda t: (t / 4, -(t**2) / 12), tlist, sigma=1),
        [grid.position(0), grid.position(1)],
        final_target=grid.momentum(1) / 10,
        alpha=0.1,
    )


def test_gradient_in_2d():
    s.assert_gradient(plane())


@pytest.mark.parametrize("method", s.METHODS)
def test_J_rises_in_2d(method):
    s.assert_rises(plane().optimize(options={"method": method, "max_iter": 5}))


def test_the_portable_fft_gives_the_same(monkeypatch):
    options = {"method": "monotonic", "max_iter": 3}
    direct = plane().optimize(options=options)
    monkeypatch.setenv("QUTIP_TDOCT_FFT", "portable")
    portable = plane().optimize(options=options)
    assert "portable" in portable.stats["propagator"]
    np.testing.assert_allclose(portable.optimized_controls, direct.optimized_controls, 0, 1e-12)


@pytest.mark.parametrize("path", ["direct", "portable"])
def test_threaded_ffts_give_the_same(path, monkeypatch):
    from qutip_tdoct._numerics.compiled import fourier

    options = {"max_iter": 1, "num_cpus": 2}
    single = plane().optimize(options=options)
    monkeypatch.setenv("QUTIP_TDOCT_FFT", path)
    monkeypatch.setattr(fourier, "_THREADS_FROM", 0)
    monkeypatch.setattr(fourier, "_best_threads", lambda shape, walls, batch, threads: threads)
    assert abs(plane().optimize(options=options).J - single.J) < 1e-12
