"""Axes with hard walls, against a box's closed forms and dense matrices."""

import numpy as np
import pytest
import qutip
import systems as s
from scipy.linalg import expm

import qutip_tdoct as tdoct


def test_radial_hydrogen():
    grid = tdoct.Grid((0, 60, 1024), mask=(0, 0.2), walls=True)
    energies, kets = grid.eigenstates(grid.kinetic() + grid.potential(lambda r: -1 / r), 2)
    np.testing.assert_allclose(energies, [-0.50055, -0.12507], atol=1e-5)
    assert abs(qutip.expect(grid.position(), kets[0]) - 1.5) < 3e-3


def test_a_level_that_reaches_an_open_end_draws_a_warning():
    grid = tdoct.Grid((60 / 512, 60 + 60 / 512, 512), mask=(0, 0.2))
    with pytest.warns(tdoct.AccuracyWarning, match=r"Level 0 reaches the edge.*walls=True"):
        grid.eigenstates(grid.kinetic() + grid.potential(lambda r: -1 / r), 2)


def test_a_box_has_its_levels_its_momentum_and_its_revival():
    grid = tdoct.Grid((1, 3, 32), mass=2, walls=True)
    energies, kets = grid.eigenstates(H := grid.kinetic(), 3)
    np.testing.assert_allclose(energies, np.pi**2 * np.arange(1, 4) ** 2 / 16)
    p, x = (op.matrix_element(kets[0], kets[1]) for op in (grid.momentum(), grid.position()))
    assert abs(abs(p) - 4 / 3) < 1e-12 and abs(p - 2j * (energies[0] - energies[1]) * x) < 1e-5
    psi0 = grid.ket(lambda x: np.exp(-30 * (x - 1.8) ** 2 + 5j * x))
    result = tdoct.propagate(H, psi0, np.linspace(0, 32 / np.pi, 8), e_ops=[grid.momentum()])
    assert (result.final_state - psi0).norm() < 1e-10 and abs(result.expect[0][0] - 5) < 1e-6


@s.rough
@pytest.mark.filterwarnings("ignore:The state reaches")
@pytest.mark.parametrize("way", ["", "portable"])
@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("walls", [(True,), (True, False), (False, True, True), (True, True)])
def test_value_and_gradient(walls, levels, way, monkeypatch):
    monkeypatch.setenv("QUTIP_TDOCT_FFT", way)
    axes, rng = [(0, 3, 5), (-1, 1, 3), (0, 2, 4)][: len(walls)], np.random.default_rng(0)
    grid = tdoct.Grid(*axes, walls=walls, periodic=np.logical_not(walls))
    T, V, C = grid.kinetic(), grid.potential(rng.normal(size=grid.shape)), grid.position()
    plain = np.zeros((1, 1))
    for (a, b, n), walled in zip(axes, walls, strict=True):
        k = np.pi * (np.arange(1, n + 1) if walled else 2 * np.fft.fftfreq(n, 1 / n)) / (b - a)
        phases = np.outer((np.arange(n) + 0.5) * (b - a) / n, k)
        waves = np.sin(phases) if walled else np.exp(1j * phases)
        waves = waves / np.linalg.norm(waves, axis=0)
        own = waves * k**2 / 2 @ waves.conj().T
        plain = np.kron(plain, np.eye(n)) + np.kron(np.eye(len(plain)), own)
    np.testing.assert_allclose([T.full(), T.trans().full().T], [plain] * 2, atol=1e-12)
    controls = [C]
    if levels == 2:
        T, V, C = (op & qutip.qeye(2) for op in (T, V, C))
        controls = [C, T]
    psi = s.ket(rng, T.shape[0]).full()
    problem = tdoct.Problem(
        T + V,
        qutip.Qobj(psi, [T.dims[0], [1]]),
        [0, 0.1, 0.3],
        None,
        controls,
        final_target=T,
        alpha=0,
    )
    field = rng.normal(size=(levels, 2))
    for dt, u in zip((0.1, 0.2), field.T, strict=True):
        half = expm(-0.5j * dt * (V + u[0] * C).full())
        psi = half @ expm(-1j * dt * (1 + u[1:].sum()) * T.full()) @ half @ psi
    assert abs(problem.value_and_grad(field)[0] - np.vdot(psi, T.full() @ psi)) < 1e-11
    s.assert_gradient(problem)


def test_a_moving_density_and_the_plot_know_where_the_points_are():
    grid, tlist = tdoct.Grid((0, 4, 32), walls=True, mask=(0, 0.1)), np.linspace(0, 0.1, 21)
    target = tdoct.moving_density(grid, "1.5 + t", tlist, sigma=2)
    psi0, H = grid.ket(lambda x: np.exp(-4 * (x - 1.6) ** 2)), grid.kinetic()
    result = tdoct.optimize_td_target(H, psi0, tlist, target, grid.position(), alpha=1)
    expected = [qutip.expect(target(t), one) for t, one in zip(tlist, result.states, strict=True)]
    np.testing.assert_allclose(result.terms[0].curve, expected, atol=1e-12)
    assert result._details.density.axes[0, 0] == grid.coords[0][0] == 1 / 16


def test_refusals_and_text():
    with pytest.raises(ValueError, match="cannot both be periodic and have walls"):
        tdoct.Grid((0, 1, 8), periodic=True, walls=True)
    box, ring = tdoct.Grid((0, 1, 8), walls=True), tdoct.Grid((0, 1, 8))
    assert box != ring and repr(box).endswith("walls=True)") and box.walls is True
    with pytest.raises(ValueError, match="two different grids"):
        box.kinetic() + ring.position()
