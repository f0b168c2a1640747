"""A grid's own errors: its spacing beside a much finer grid, and what its ends reflect."""

import re
import tracemalloc

import numpy as np
import pytest
import qutip

import qutip_tdoct as tdoct
from qutip_tdoct._grid.finer import FinerGrid

pytestmark = pytest.mark.filterwarnings("ignore:Level .* spacing", "ignore:.*highest momenta")


def soft(x):
    return -1 / np.sqrt(x**2 + 1)


def well(x):
    return -2.0 * (abs(x) < 2.07)


def transfer(axis, V, duration, field=None, walls=False, g=0, surfaces=False, **options):
    """Return a resonant pi pulse between the lowest levels, or `field` in its place."""
    grid, tlist = tdoct.Grid(axis, walls=walls), np.linspace(0, duration, 8001)
    H, x = grid.kinetic() + grid.potential(V(grid) if V is as_array else V), grid.position()
    if surfaces:
        one = qutip.qeye(2)
        H, x = (one & H) + (qutip.sigmax() & grid.potential(lambda x: 2 * soft(x) - 3)), one & x
    energies, kets = grid.eigenstates(H + grid.interaction(g) if g else H, 2)
    if field is None:
        field = np.pi / duration / abs(x.matrix_element(*kets)) * np.cos(np.ptp(energies) * tlist)
    options = {"max_iter": 0, **options}
    H = [H, grid.interaction(g)] if g else H
    return tdoct.optimize_td_target(
        H, kets[0], tlist, None, x, alpha=0, guess=field, final_target=kets[1], options=options
    )


def as_array(grid):
    return well(grid.coords[0])


CASES = {
    "pole": ((0, 30, 128), lambda r: -1 / r, 80, {"walls": True}),
    "step": ((-12, 12, 96), well, 40, {}),
    "smooth": ((-32, 32, 64), soft, 200, {}),
    "condensate": ((-7, 7, 16), lambda x: x**2 / 2 + x**4 / 20, 30, {"g": 5}),
    "surfaces": ((-16, 16, 40), soft, 100, {"surfaces": True}),
}


@pytest.mark.filterwarnings("ignore:.*(too long|reaches the edge)")
@pytest.mark.parametrize("name", CASES)
def test_the_grid_error_is_right_within_a_factor_of_three(name):
    (start, stop, points), V, duration, more = CASES[name]
    with pytest.warns(tdoct.AccuracyWarning, match="spacing is too coarse"):
        result = transfer((start, stop, points), V, duration, **more)
    finer = 8 if name == "step" else 3
    fine = transfer(
        (start, stop, finer * points),
        V,
        duration,
        result.optimized_controls,
        check_step=False,
        **more,
    )
    assert 1 / 3 < result.grid_error / abs(fine.J1 - result.J1) < 3 and fine.grid_error is None
    result.save("run.npz")
    assert repr(tdoct.load("run.npz")) == repr(result) and "Grid error" in repr(result)


def test_a_resolved_run_has_no_error_and_a_basis_has_none_at_all():
    assert transfer((-8, 8, 64), lambda x: x**2 / 2, 30).grid_error < 1e-10
    assert tdoct.propagate(qutip.sigmax(), qutip.basis(2, 0), [0, 1]).grid_error is None


@pytest.mark.filterwarnings("ignore:.*spacing is too coarse")
def test_the_summary_says_what_could_be_checked():
    assert "of the states alone" in repr(transfer((-12, 12, 96), as_array, 40))
    assert "of the states alone" not in repr(transfer((-12, 12, 96), well, 40))
    grid = tdoct.Grid(*[(-6, 6, 20)] * 3)
    H = grid.kinetic() + grid.potential(lambda x, y, z: soft(np.sqrt(x**2 + y**2 + z**2)))
    ket = grid.ket(lambda x, y, z: np.exp(-(x**2) - y**2 - z**2))
    small, large = (
        tdoct.propagate(H, ket, np.linspace(0, 0.5, 21), options={"max_memory": size})
        for size in (1e7, 1e9)
    )
    assert small.grid_error is None and "exceed max_memory" in repr(small) and large.grid_error > 0


def test_a_finer_3d_grid_keeps_to_max_memory():
    grid = tdoct.Grid(*[(-6, 6, 20)] * 3)
    H = grid.kinetic() + grid.potential(lambda x, y, z: soft(np.sqrt(x**2 + y**2 + z**2)))
    ket, tlist = grid.ket(lambda x, y, z: np.exp(-(x**2) - y**2 - z**2)), np.linspace(0, 0.5, 21)
    tdoct.propagate(H, ket, tlist)  # Whatever compiles does so here.
    tracemalloc.start()
    result = tdoct.propagate(H, ket, tlist, options={"max_memory": 5e7})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.grid_error > 0 and peak < 5e7


def test_the_papers_hydrogen_is_spared_the_finer_grid(monkeypatch):
    H0, x, grid = tdoct.models.hydrogen_1d()
    H = [H0, [x, lambda t: 0.01 * np.sin(0.395 * t)]]
    ground = grid.eigenstates(H0, 1)[1][0]
    monkeypatch.setattr(FinerGrid, "embed", lambda *_: pytest.fail("used a finer grid"))
    assert tdoct.propagate(H, ground, np.linspace(0, 100, 10001)).grid_error < 1e-4


def test_a_running_target_and_a_moving_potential():
    def run(points, **options):
        grid, tlist = tdoct.Grid((-8, 8, points)), np.linspace(0, 6, 1201)
        H = [grid.kinetic(), grid.potential(lambda x, u: (x - u) ** 2 / 2 + x**4 / 50)]
        ket, path = (
            grid.ket(lambda x: np.exp(-(x**2) / 2)),
            tdoct.track(grid.position(), np.sin, tlist),
        )
        control = tdoct.Control("u", alpha=0, guess=lambda t: 2 * np.sin(t))
        return tdoct.optimize_td_target(
            H, ket, tlist, path, control, options={"max_iter": 0, **options}
        )

    with pytest.warns(tdoct.AccuracyWarning, match="spacing is too coarse"):
        result = run(20)
    assert 1 / 3 < result.grid_error / abs(run(128, check_step=False).J1 - result.J1) < 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("points", [128, 512])
def test_a_level_that_depends_on_the_spacing_is_warned_of(points):
    grid = tdoct.Grid((0, 8, points), walls=True)
    with pytest.warns(tdoct.AccuracyWarning, match="Level 0 depends on the grid's spacing"):
        grid.eigenstates(grid.kinetic() + grid.potential(lambda r: r**2 / 2 - 1 / (8 * r**2)), 2)
    levels, _ = grid.eigenstates(grid.kinetic() + grid.potential(lambda r: r**2 / 2 + 1 / r**2), 1)
    assert levels[0] == pytest.approx(2.5, abs=1e-4)


def leaving(steps, **ends):
    grid = tdoct.Grid((-60, 60, 256), **ends)
    packet = grid.ket(lambda x: np.exp(-(x**2) / 200 + 0.4j * x))
    return tdoct.propagate(grid.kinetic(), packet, np.linspace(0, 300, steps + 1))


@pytest.mark.parametrize("walls", [False, True])
def test_the_absorber_does_not_depend_on_the_step(walls):
    coarse, fine = (leaving(steps, absorber=0.4, walls=walls).absorbed for steps in (600, 6000))
    assert coarse == pytest.approx(fine, abs=1e-5) and fine > 0.998


@pytest.mark.parametrize(
    "ends", [{"mask": 0.2}, {"absorber": 0.2}, {"absorber": (0.4, 0.1), "walls": True}]
)
def test_a_reflection_is_warned_of_with_a_width_that_does(ends):
    with pytest.warns(tdoct.AccuracyWarning, match="reflects about .* high end") as caught:
        result = leaving(6000, **ends)
    (text,) = (str(one.message) for one in caught)
    told, width = map(float, re.search(r"about (\S+) %.*absorber=(\S+)", text).groups())
    assert told / 100 == pytest.approx(1 - result.absorbed, rel=0.3)
    assert leaving(6000, absorber=width).absorbed > 0.995


@pytest.mark.filterwarnings("ignore:.*spacing is too coarse")
def test_an_absorber_of_a_single_point_is_warned_of():
    grid = tdoct.Grid((-60, 60, 256), absorber=0.01)
    packet = grid.ket(lambda x: np.exp(-(x**2) / 200 + 1j * x))
    with pytest.warns(tdoct.AccuracyWarning, match="absorber reflects"):
        assert tdoct.propagate(grid.kinetic(), packet, np.linspace(0, 110, 1501)).absorbed < 0.5


def test_the_reflection_follows_the_velocity_in_the_velocity_gauge():
    grid = tdoct.Grid((-60, 60, 256), absorber=0.2)
    packet, T, p = grid.ket(lambda x: np.exp(-(x**2) / 200)), grid.kinetic(), grid.momentum()
    assert tdoct.propagate(T + 2 * p, packet, np.linspace(0, 55, 601)).absorbed > 0.9999
    with pytest.warns(tdoct.AccuracyWarning, match=r"reflects about 3\.\d %"):
        slow = tdoct.propagate(T + 0.4 * p, packet, np.linspace(0, 300, 601))
    assert slow.absorbed == pytest.approx(0.961, abs=1e-3)


@pytest.mark.parametrize("mass", [0.02, 50])
def test_the_remedy_for_a_reflection_names_a_mass_that_only_H_has(mass):
    def run(**keywords):
        grid = tdoct.Grid((-60, 60, 256), **keywords)
        packet = grid.ket(lambda x: np.exp(-(x**2) / 200 + 0.4j * x))
        H = grid.kinetic(lambda p: p**2 / (2 * mass))
        return tdoct.propagate(H, packet, np.linspace(0, 300 * mass, 601))

    with pytest.warns(tdoct.AccuracyWarning, match=f"the mass that H has .* {mass}") as caught:
        run(absorber=0.2)
    width = float(re.search(r"absorber=(\S+)", str(caught[0].message))[1])
    assert run(absorber=width, mass=mass).absorbed > 0.99


def test_a_grid_has_a_mask_or_an_absorber():
    grid = tdoct.Grid((0, 1, 8), absorber=(0, 0.2))
    assert (grid.absorber, grid.mask) == ((0, 0.2), None) and "absorber=(0.0, 0.2)" in repr(grid)
    assert grid != tdoct.Grid((0, 1, 8), mask=(0, 0.2))
    for keywords, message in [
        ({"mask": 0.1, "absorber": 0.1}, "a mask or an absorber"),
        ({"absorber": 2}, "absorber must be"),
        ({"absorber": 0.1, "periodic": True}, "absorber must be 0 on a periodic axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            tdoct.Grid((0, 1, 8), **keywords)
