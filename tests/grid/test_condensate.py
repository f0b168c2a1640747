"""The Gross-Pitaevskii term, against closed forms, published values and plain NumPy."""

import pickle

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


def trap(*axes, **keywords):
    grid = tdoct.Grid(*axes, **keywords)
    return grid, grid.kinetic() + grid.potential(lambda *x: sum(one**2 for one in x) / 2)


def test_a_bright_soliton_is_the_ground_state_and_keeps_its_shape():
    grid = tdoct.Grid((-20, 20, 256))
    H, x = [grid.kinetic(), grid.interaction(-2)], grid.coords[0]
    (mu,), (ket,) = grid.eigenstates(H, 1)
    centre = qutip.expect(grid.position(), ket)
    assert abs(mu + 0.5) < 1e-9
    np.testing.assert_allclose(grid.density(ket), 0.5 / np.cosh(x - centre) ** 2, atol=1e-7)
    moving = grid.ket(lambda x: np.exp(1.5j * x) / np.cosh(x + 3))
    last = tdoct.propagate(H, moving, np.linspace(0, 4, 801)).final_state
    np.testing.assert_allclose(grid.density(last), 0.5 / np.cosh(x - 3) ** 2, atol=2e-5)


def test_kohns_theorem():
    """In a harmonic trap the centre moves classically, whatever the interaction."""
    (grid, H0), tlist = trap((-10, 10, 48), (-8, 8, 40)), np.linspace(0, 3, 301)
    H, x = [H0, grid.interaction(30)], grid.position()
    result = tdoct.propagate([*H, -x], grid.eigenstates(H, 1)[1][0], tlist, e_ops=[x, x**2])
    np.testing.assert_allclose(result.expect[0], 1 - np.cos(tlist), atol=1e-4)
    assert np.ptp(result.expect[1] - result.expect[0] ** 2) < 1e-3


@pytest.mark.parametrize(
    ("axes", "g", "limit"),
    [
        ([(-30, 30, 1024)], 1e4, (3e4 / 32**0.5) ** (2 / 3)),
        ([(-70, 70, 512)], 1e5, (3e5 / 32**0.5) ** (2 / 3)),
        ([(-12, 12, 64)] * 2, 5e3, (5e3 / np.pi) ** 0.5),
        ([(-9, 9, 32)] * 3, 1e4, (15e4 / (4 * np.pi)) ** 0.4 / 2),
        ([(-6, 6, 24)] * 3, 1e-3, 1.5 + 1e-3 / (2 * np.pi) ** 1.5),
    ],
)
def test_from_weak_interaction_to_the_thomas_fermi_limit(axes, g, limit):
    grid, H0 = trap(*axes)
    (mu,), (ket,) = grid.eigenstates([H0, [grid.interaction(1), g]], 1)
    assert mu == pytest.approx(limit, rel=1e-8 if g < 1 else 6e-3)
    assert ((H0 + g * grid.potential(grid.density(ket))) * ket - mu * ket).norm() < 1e-9 * mu


def test_the_ground_state_of_a_large_cloud_traps_no_vortex():
    grid, H0 = trap(*[(-22, 22, 64)] * 2)
    (mu,), (ket,) = grid.eigenstates([H0, grid.interaction(1e5)], 1)
    assert mu == pytest.approx((1e5 / np.pi) ** 0.5, rel=1e-4)
    assert abs(ket.full().imag).max() < 1e-9


def test_an_attractive_cloud_holds_up_to_its_known_limit():
    grid, H0 = trap(*[(-4.5, 4.5, 32)] * 3)  # It lies at g = -4 pi 0.575.
    assert 0.7 < grid.eigenstates(H0 + grid.interaction(-4 * np.pi * 0.5), 1)[0][0] < 0.9
    with pytest.raises(ValueError, match="attractive condensate of H collapses"):
        grid.eigenstates(H0 + grid.interaction(-4 * np.pi * 0.65), 1)


@pytest.mark.parametrize("keywords", [{}, {"walls": True}])
@pytest.mark.parametrize("g", [-3, 300])
def test_excited_states_have_their_nodes(g, keywords):
    grid, H0 = trap((-12, 12, 192), **keywords)
    for nodes, (mu, ket) in enumerate(
        zip(*grid.eigenstates([H0, grid.interaction(g)], 4), strict=True)
    ):
        psi = ket.full()[:, 0].real
        assert np.count_nonzero(np.diff(np.sign(psi[abs(psi) > 1e-4]))) == nodes
        assert ((H0 + g * grid.potential(grid.density(ket))) * ket - mu * ket).norm() < 1e-8


def shaken():
    grid, tlist = tdoct.Grid((-1.5, 1.5, 128), mass=1 / (2 * 0.36537)), np.linspace(0, 1.25, 626)

    def well(x, u):
        y = (x - u) ** 2
        return y * (65.8392 + y * (97.6349 - 15.3850 * y))

    H = [grid.kinetic(), grid.interaction(1.8299)]
    mu, kets = grid.eigenstates([*H, grid.potential(lambda x: well(x, 0))], 2)
    control = tdoct.Control(
        "u", alpha=0, bounds=(-0.5, 0.5), ends=(0, 0), beta=1e-5, guess="0.1 * sin(pi * t / 1.25)"
    )
    return mu, tdoct.Problem(
        [*H, grid.potential(well)], kets[0], tlist, None, control, final_target=kets[1]
    )


@pytest.mark.slow
def test_the_shaken_condensate():
    mu, problem = shaken()
    np.testing.assert_allclose(mu, [7.940587, 18.480702], atol=1e-6)
    result = problem.optimize(options={"max_iter": 350, "callback": lambda now: now.J > 0.99828})
    assert abs(result.history.J1[0] - 0.009993) < 3e-5 and result.J > 0.99828


def small(form):
    """Return a problem, and g, the potential and the rate of loss for (t, field)."""
    grid, H0 = trap((-4, 4, 16), mask=0.4 if form == "mask" else None, walls=form == "walls")
    x, one, psi0 = grid.position(), grid.interaction(1), grid.ket(lambda x: np.exp(1j * x - x**2))
    H, controls, g = {
        "named": ([H0, [one, "30 * u**2 + t"], [x, "u"]], "u", lambda t, u: 30 * u**2 + t),
        "control": (H0, 20 * one + x, lambda t, u: 20 * u),
        "function": (lambda t, u: H0 + u * x + np.cos(u) * one, "u", lambda t, u: np.cos(u)),
        "potential": ([H0, 9 * one, grid.potential(lambda x, u: x * u)], "u", lambda t, u: 9),
        "varying": ([H0, [one, "9 * cos(t)"]], x, lambda t, u: 9 * np.cos(t)),
    }.get(form, ([H0, 9 * one], x, lambda t, u: 9))
    tlist = (
        np.linspace(0, 1, 41)
        if form != "varying"
        else s.uneven_times(np.random.default_rng(0), 40, 0, 1)
    )
    target = tdoct.moving_density(grid, "t", tlist, sigma=0.5)
    return (
        grid,
        g,
        {"H": H, "psi0": psi0, "tlist": tlist, "target": target, "controls": controls, "alpha": 0},
    )


@pytest.mark.filterwarnings("ignore::qutip_tdoct.AccuracyWarning")
@pytest.mark.parametrize(
    "form", ["plain", "named", "control", "function", "potential", "varying", "walls", "mask"]
)
def test_steps_gradient_memory_and_replay(form):
    grid, g, case = small(form)
    problem, tlist, x = tdoct.Problem(**case), case["tlist"], grid.coords[0]
    s.assert_gradient(problem)
    result, bounded = (
        problem.optimize(guess=0.3, options={"max_iter": 2, "max_memory": allowed})
        for allowed in (None, 6000)
    )
    assert bounded.stats["trajectory"] == "recomputed" and abs(bounded.J - result.J) < 1e-13
    assert pickle.loads(pickle.dumps(problem)).value_and_grad(result.optimized_controls)[
        0
    ] == pytest.approx(result.J)
    psi = case["psi0"].full()[:, 0]
    for t, dt, u in zip(
        s.middles(tlist), np.diff(tlist), result.optimized_controls[0], strict=True
    ):
        for is_first in (True, False):
            psi = psi * np.exp(-0.5j * dt * (x**2 / 2 + u * x + g(t, u) * abs(psi) ** 2 / 0.5))
            psi = (-1j * dt * grid.kinetic()).expm().full() @ psi if is_first else psi
    assert form == "mask" or abs(psi - result.final_state.full()[:, 0]).max() < 1e-12
    assert (result.replay().final_state - result.final_state).norm() < 0.03
    assert result.step_error < 1e-3 and len(result.plot_occupations()[1].lines) > 1


def test_sesolve_takes_the_optimised_H():
    (grid, H0), tlist = trap((-8, 8, 32)), np.linspace(0, 1, 401)
    psi0, H = grid.ket(lambda x: np.exp(-(x**2) / 2)), [H0, [grid.interaction(1), "g"]]
    result = tdoct.optimize_td_target(
        H, psi0, tlist, psi0, "g", alpha=0, guess=4, options={"max_iter": 0}
    )
    last = qutip.sesolve(result.optimized_H, psi0, [0, 1], options={"max_step": 0.01}).final_state
    assert (last - result.final_state).norm() < 1e-4 < 0.5 < (last - psi0).norm()


@pytest.mark.filterwarnings("ignore::qutip_tdoct.AccuracyWarning")
@pytest.mark.parametrize("order", [1, -1])
def test_internal_levels_feel_the_density_of_all(order):
    grid, _, case = small("plain")

    def joined(op, other):
        return qutip.tensor([op, other][::order])

    H, spin = [joined(op, qutip.qeye(2)) for op in case["H"]], qutip.Qobj([0.6, 0.8j])
    flip = joined(grid.potential(1), qutip.sigmax())
    both = tdoct.propagate([*H, flip], joined(case["psi0"], spin), case["tlist"]).final_state
    alone = tdoct.propagate(case["H"], case["psi0"], case["tlist"]).final_state
    assert (both - joined(alone, (-1j * qutip.sigmax()).expm() * spin)).norm() < 1e-12
    control = joined(grid.position(), qutip.sigmax())
    s.assert_gradient(tdoct.Problem(H, both, case["tlist"], both, control, alpha=0))
    s.assert_gradient(tdoct.Problem(H, both, case["tlist"], both, [control, H[1]], alpha=0))


def test_an_ensemble_over_the_number_of_atoms():
    (grid, H0), tlist, problems = trap((-10, 10, 48)), np.linspace(0, 4, 201), []
    for g in (4, 5, 6):
        H, x = [H0, grid.interaction(g)], grid.position()
        start, goal = (grid.eigenstates([*H, -a * x], 1)[1][0] for a in (0, 2))
        problems.append(tdoct.Problem(H, start, tlist, None, x, final_target=goal, alpha=1e-5))
    assert min(member.J1 for member in tdoct.optimize_ensemble(problems).members) > 0.9999


GRID, _, CASE = small("plain")
TERM = GRID.interaction(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": TERM}, "grid.interaction depends on the state"),
        ({"e_ops": [TERM + GRID.kinetic()]}, "grid.interaction depends on the state"),
        (
            {"H": [TERM, GRID.position() * GRID.momentum() + GRID.momentum() * GRID.position()]},
            "grid.interaction",
        ),
        ({"c_ops": [GRID.position()]}, "c_ops"),
        ({"H": [GRID.kinetic(), [TERM, 1j]]}, "coefficient of grid.interaction must be real"),
        ({"psi0": CASE["psi0"].proj()}, "psi0 must be one ket"),
        ({"psi0": [qutip.basis(16, 7), qutip.basis(16, 8)]}, "psi0 must be one ket"),
        ({"alpha": 1, "options": {"method": "monotonic"}}, "cannot take grid.interaction"),
    ],
)
@pytest.mark.filterwarnings("ignore::qutip_tdoct.AccuracyWarning")
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        tdoct.optimize_td_target(**{**CASE, **changes})


def test_it_is_never_dropped_in_silence():
    for use in (
        TERM.full,
        TERM.expm,
        TERM.tr,
        lambda: TERM * TERM,
        lambda: TERM * CASE["psi0"],
        lambda: TERM & qutip.num(2),
        lambda: TERM.to("csr"),
    ):
        with pytest.raises(ValueError, match=r"grid\.interaction depends on the state"):
            use()
    assert TERM != 2 * TERM == TERM + TERM.dag() and "density times 1" in str(TERM)
    grid, H0 = trap((-5, 5, 16), (-5, 5, 16))
    with pytest.raises(ValueError, match="excited states need one axis"):
        grid.eigenstates([H0, grid.interaction(1)], 2)


@pytest.mark.parametrize("k", [2, 3])
def test_a_state_from_a_degenerate_level_is_one_of_several(k):
    ring = tdoct.Grid((0, 2 * np.pi, 64), periodic=True)
    H, circulating = ring.kinetic() + ring.interaction(10), 0.5 + 10 / (2 * np.pi)
    with pytest.warns(tdoct.AccuracyWarning, match="Level 1 of H is degenerate.*one of several"):
        mu = ring.eigenstates(H, k)[0]
    assert mu[1] == pytest.approx(2.6239, abs=1e-4) and mu[1] > circulating
    assert ring.eigenstates(H, 1)[0] == pytest.approx([10 / (2 * np.pi)])
    ring.eigenstates(H + ring.potential(lambda x: 2 * np.cos(x)), k)  # Split levels draw none.
