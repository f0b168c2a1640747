"""`eigenstates` on potentials with walls and poles."""

import numpy as np
import pytest
import qutip

import qutip_tdoct as tdoct
from qutip_tdoct._grid.data import GridData


def twelve_six(x):
    return 4 * (x**-12.0 - x**-6.0)


@pytest.mark.filterwarnings("ignore:Level . reaches the edge")  # The matrix has the same seam.
@pytest.mark.parametrize(("first", "points"), [(0.8, 512), (0.3, 200), (0.01, 512), (0.01, 1200)])
def test_a_steep_wall(first, points):
    grid = tdoct.Grid((first, 6, points), mass=200)
    V = twelve_six(grid.coords[0])
    energies, kets = grid.eigenstates(grid.kinetic() + grid.potential(V), 3)
    capped = grid.kinetic().full() + np.diag(np.minimum(V, 1e5))  # The states end far below.
    right, vectors = np.linalg.eigh(capped.real)
    np.testing.assert_allclose(energies, right[:3], atol=1e-8)
    assert abs(abs(vectors[:, 2] @ kets[2].full()[:, 0]) - 1) < 1e-12


def test_a_steep_wall_as_a_matrix_as_a_target_and_in_a_run():
    grid, tlist = tdoct.Grid((0.01, 6, 256), mass=200), np.linspace(0, 2, 201)
    H = grid.kinetic() + grid.potential(twelve_six)
    ground = grid.eigenstates(H, 1)[1][0]
    for form in (H, qutip.Qobj(H.full())):
        target = tdoct.occupations(form, {0: 1}, tlist)
        assert abs(abs(target(0).overlap(ground)) - 1) < 1e-9
    problem = tdoct.Problem(H, ground, tlist, target, grid.position(), alpha=1)
    assert abs(problem.value_and_grad(np.zeros(200))[0] - 1) < 1e-7


@pytest.mark.filterwarnings("ignore:Level 0 depends on the grid")  # It is 4 % too low.
def test_a_hard_disc_needs_no_matrix(monkeypatch):
    monkeypatch.setattr(GridData, "to_array", lambda self: pytest.fail("built a matrix"))
    grid = tdoct.Grid((-1.3, 1.3, 48), (-1.3, 1.3, 48))
    H = grid.kinetic() + grid.potential(lambda x, y: 1e15 * (x**2 + y**2 > 1))
    energies = grid.eigenstates(H, 3)[0]
    k, (x, y) = 2 * np.pi * np.fft.fftfreq(48, 2.6 / 48), np.meshgrid(*grid.coords)
    line = np.fft.ifft(k[:, None] ** 2 / 2 * np.fft.fft(np.eye(48), axis=0), axis=0).real
    inside = (x**2 + y**2 <= 1).ravel()  # An infinite wall takes the other points away.
    T = (np.kron(line, np.eye(48)) + np.kron(np.eye(48), line))[inside][:, inside]
    np.testing.assert_allclose(energies, np.linalg.eigvalsh(T)[:3], atol=1e-9)


def test_a_wall_in_3d_gives_the_sum_of_its_axes():
    line = tdoct.Grid((0.2, 3, 40), mass=30)
    grid = tdoct.Grid((0.2, 3, 40), (-1.1, 1.1, 20), (-1.1, 1.1, 20), mass=30)
    along = line.eigenstates(line.kinetic() + line.potential(twelve_six), 1)[0][0]
    H = grid.kinetic() + grid.potential(lambda x, y, z: twelve_six(x) + 15 * (y**2 + z**2))
    np.testing.assert_allclose(grid.eigenstates(H, 1)[0], along + 1, atol=1e-7)


@pytest.mark.parametrize("centre", [0, 0.7])
def test_a_pole_on_a_point_is_refused_whatever_the_rounding(centre):
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match="must be finite"):
        tdoct.Grid((-7, 7, 200)).potential(lambda x: -1 / abs(x - centre))


def test_levels_that_rounding_hides_are_refused():
    grid = tdoct.Grid((-7, 7, 200))
    H = grid.kinetic() + grid.potential(-1e15 * np.eye(200)[100])
    with pytest.raises(ValueError, match=r"lost in rounding.*-1e\+15"):
        grid.eigenstates(H, 3)


def test_a_wall_does_not_hide_an_absorber():
    grid = tdoct.Grid((0.01, 6, 64))
    H = grid.kinetic() + grid.potential(lambda x: twelve_six(x) - 0.1j * (x > 5))
    with pytest.raises(ValueError, match="Hermitian"):
        grid.eigenstates(H, 1)
