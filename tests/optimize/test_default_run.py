"""With no guess and no option, a run ends at the pulse of the textbooks, and says how it ended."""

import numpy as np
import pytest
import qutip
import systems as s
from qutip import basis

import qutip_tdoct as tdoct
from qutip_tdoct import Control, Parameter

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
QUBIT = [basis(2, 0), basis(2, 1)]
UNIT_TIMES = np.linspace(0, 1, 51)


def reach(H, psi0, tlist, goal, controls, **keywords):
    keywords = {"alpha": 0, "final_target": goal, **keywords}
    return tdoct.Problem(H, psi0, tlist, None, controls, **keywords)


def invert(H, controls, tlist=UNIT_TIMES, options=None, **keywords):
    return reach(H, QUBIT[0], tlist, QUBIT[1], controls, **keywords).optimize(options=options)


@pytest.mark.parametrize("alpha", [0, 1e-4])
@pytest.mark.parametrize("turns", [1, 0.5])
@pytest.mark.parametrize("duration", [16, 20, 30, 50])
def test_a_transmon_gate_takes_the_short_way(duration, turns, alpha):
    a, tlist = qutip.destroy(5), np.linspace(0, duration, 101)
    drive = tdoct.quadratures(a, shape=tdoct.shapes.sin2(0, duration))
    gate, kets = tdoct.follow_gate(qutip.gates.rx(turns * np.pi)), [basis(5, 0), basis(5, 1)]
    result = reach(
        -0.3 * np.pi * a.dag() ** 2 * a**2, kets, tlist, gate, drive, alpha=alpha
    ).optimize()
    area = 2 * np.hypot(*result.optimized_controls).sum() * tlist[1]
    assert result.converged and result.J1 > 1 - 1e-6
    assert area == pytest.approx(turns * np.pi, rel=0.05)


@pytest.mark.parametrize("j", [2, 4, 10, 25])
def test_a_large_spin_turns_over_under_a_plain_pi_pulse(j):
    (Jx, Jy, _), size = qutip.jmat(j), 2 * j + 1
    result = reach(0 * Jx, basis(size, 0), UNIT_TIMES, basis(size, size - 1), [Jx, Jy]).optimize()
    assert result.J1 > 1 - 1e-8 and result.fluence.sum() < 1.25 * np.pi**2


@pytest.mark.parametrize("tilt", [0.003, 0.03])
def test_a_control_that_hardly_acts_on_psi0_does_not_leap(tilt):
    """Its spread in psi0 makes its unit far too long for the states that come later."""
    psi0, tlist = qutip.gates.ry(tilt) * QUBIT[0], np.linspace(0, 2.5, 101)
    result = reach(X, psi0, tlist, QUBIT[1], Z / 2).optimize()
    assert result.J1 > 1 - 1e-8 and abs(result.optimized_controls).sum() * tlist[1] < 2 * np.pi


@pytest.mark.parametrize(("xi", "duration"), [(1, 2), (1, 1.5), (0.5, 2)])
def test_a_transfer_against_relaxation_has_no_spike(xi, duration):
    (Ix, Iy, Iz), Sz = (op / 2 & qutip.qeye(2) for op in (X, Y, Z)), qutip.qeye(2) & Z / 2
    tlist, c_ops = np.linspace(0, duration, 101), np.sqrt(2 * np.pi * xi) * 2 * Iz * Sz
    problem = reach(
        2 * np.pi * Iz * Sz, (1 + 2 * Ix) / 4, tlist, 4 * Iy * Sz, [Ix, Iy], c_ops=c_ops
    )
    result, bound = problem.optimize(options={"max_iter": 300}), np.hypot(1, xi) - xi
    assert 0.94 * bound < result.J1 < bound
    assert abs(result.optimized_controls[:, 1:-1]).max() * tlist[1] < 1
    s.assert_rises(result)


@pytest.mark.parametrize("rate", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("guess", [0.5, 2, 6, 12])
def test_a_free_duration_does_as_well_as_a_pi_pulse(guess, rate):
    decay, seen = np.sqrt(rate) * qutip.destroy(2), []
    controls = [Control("u", bounds=(-1, 1)), Parameter("T", guess, bounds=(0, 20))]
    options = {"callback": lambda now: seen.append(now.args["T"])}
    result = invert([[X / 2, "T * u"]], controls, options=options, c_ops=[[decay, "sqrt(T)"]])
    plain = qutip.mesolve(X / 2, QUBIT[0], [0, np.pi], [decay], e_ops=[QUBIT[1].proj()])
    assert result.converged and plain.expect[0][-1] - 1e-4 < result.J1
    assert 0 < min(seen) <= max(seen) < 20


@s.rough
@pytest.mark.parametrize("guess", [1, 3, 8])
def test_a_duration_without_bounds_stays_in_reach(guess):
    """Square half-periods turn the spin over in the time pi**2 / (4 bound)."""
    controls = [Control("u", alpha=1e-3, bounds=(-0.2, 0.2)), Parameter("T", guess)]
    result = invert([[Z, "T"], [X, "T * u"]], controls, alpha=None)
    assert result.J1 > 0.9999 and np.pi**2 / 0.8 < result.optimized_args["T"] < 60


@pytest.mark.parametrize("guess", [0.3, 3, 30])
def test_a_field_whose_effect_changes_with_the_duration(guess):
    """J = sin(u T / 2)**2 - a u**2 - b T**2 is highest where both prices are equal."""
    controls = [Control("u", alpha=1e-2), Parameter("T", guess, alpha=1e-4)]
    area = np.linspace(0, np.pi, 100001)
    result = invert([[X / 2, "T * u"]], controls, alpha=None)
    assert pytest.approx((np.sin(area / 2) ** 2 - 2e-3 * area).max(), abs=1e-6) == result.J


def robust_gate(U, offset=Z / 2, guess=None, amplitude=1):
    drive = tdoct.quadratures(qutip.sigmam() / 2, max_amplitude=amplitude)
    tlist, gate = np.linspace(0, 8 * np.pi, 61), tdoct.follow_gate(U)
    detunings = np.random.default_rng(0).permutation(np.linspace(-0.25, 0.25, 9))
    return [reach(d * offset, QUBIT, tlist, gate, drive, guess=guess) for d in detunings]


@pytest.mark.parametrize("offset", [Z / 2, qutip.num(2)])
@pytest.mark.parametrize("U", [qutip.gates.rx(np.pi / 2), qutip.gates.snot(), qutip.gates.s_gate()])
def test_a_robust_gate_is_not_trapped_by_its_sign(U, offset):
    result = tdoct.optimize_ensemble(robust_gate(U, offset), options={"max_iter": 120})
    s.assert_rises(result)
    assert result.J1 > 0.9995 and "far apart" not in result.message
    for detuning in np.linspace(-0.25, 0.25, 17):  # Between the members too.
        steps = (detuning * Z + i * X + q * Y for i, q in result.optimized_controls.T)
        V = np.linalg.multi_dot([(-0.5j * result.times[1] * H).expm().full() for H in steps][::-1])
        assert abs(np.vdot(U.full(), V)) ** 2 / 4 > 0.995


def test_widening_is_the_same_on_workers():
    members = robust_gate(qutip.gates.rx(np.pi / 2))
    serial, parallel = (
        tdoct.optimize_ensemble(members, options={"max_iter": 30, "map": engine})
        for engine in ("serial", "parallel")
    )
    assert serial.J1 > 0.99
    np.testing.assert_allclose(parallel.history.J, serial.history.J, atol=1e-12)


def test_members_that_end_far_apart_are_named():
    members = robust_gate(qutip.gates.rx(np.pi / 2), guess=[0.01, 0.0])
    result = tdoct.optimize_ensemble(members)
    worst = np.argmin([member.J1 for member in result.members])
    assert result.J1 < 0.7 and not result.converged and (result.guess_controls[0] == 0.01).all()
    assert "far apart" in result.message and f"member {worst}" in result.message
    assert "give no guess" in result.message


@pytest.mark.parametrize("turns", [1, 3])
@pytest.mark.parametrize("is_gate", [False, True])
def test_a_path_that_goes_round_is_followed_without_a_slip(is_gate, turns):
    tlist, rate = np.linspace(0, 10, 101), 0.2 * np.pi * turns
    psi0, target = QUBIT[0], lambda t: qutip.gates.rx(rate * t) * QUBIT[0]
    if is_gate:
        psi0, target = QUBIT, tdoct.follow_gate(lambda t: qutip.gates.rx(rate * t))
    result = tdoct.optimize_td_target(0 * Z, psi0, tlist, target, X / 2, alpha=0)
    np.testing.assert_allclose(result.optimized_controls, rate, rtol=0.02)
    s.assert_rises(result)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_an_optimum_at_a_field_of_zero_is_converged(method):
    """By Rabi's formula no detuning is best, and so is a constant phase."""
    detuning, options = Control("d", alpha=1e-3), {"method": method}
    H = [[X / 2, "T"], [Z / 2, "T * d"]]
    free = invert(H, [detuning, Parameter("T", 2.0, alpha=1e-3)], options=options, alpha=None)
    short = invert(H, detuning, options=options, args={"T": 2}, alpha=None)
    linear = invert(X, Z, options=options, alpha=1e-3)
    phase = invert([[X, "cos(phi)"], [Y, "sin(phi)"]], "phi", options=options)
    assert free.optimized_args["T"] == pytest.approx(np.pi, abs=0.02)
    np.testing.assert_allclose([short.J1, linear.J1, phase.J1], np.sin(1) ** 2, atol=1e-7)
    for result in (free, short, linear, phase):
        assert result.converged and "no field" not in result.message


def transport(guess):
    grid = tdoct.Grid((-10, 10, 64))
    H = [[grid.kinetic(), "T"], grid.potential(lambda x, T, c: T * (x - c) ** 2 / 2)]
    first, last = (grid.ket(np.exp(-((grid.coords[0] - c) ** 2) / 2)) for c in (-3, 3))
    controls = [
        Control("c", bounds=(-3, 3), guess=lambda t: 6 * t - 3),
        Parameter("T", guess, alpha=1e-3, bounds=(0.1, 10)),
    ]
    return reach(H, first, np.linspace(0, 1, 101), last, controls)


@s.rough
@pytest.mark.parametrize("guess", [2.3, 3])
def test_a_duration_that_collapses(guess):
    result = transport(guess).optimize(options={"max_iter": 30})
    assert result.J1 > 0.999
    s.assert_rises(result)


def test_a_collapse_is_not_converged():
    collapsed = transport(2.3).optimize(options={"method": "lbfgs"})
    assert collapsed.J1 < 1e-6 and not collapsed.converged
    assert "'T' has run into its bound 0.1" in collapsed.message
    # The identity is half of this gate, so here J1 ends at 1 / 2.
    H, gate = [[X / 2, "T"]], tdoct.follow_gate(qutip.gates.rx(-np.pi / 2))
    problem = reach(H, QUBIT, UNIT_TIMES, gate, Parameter("T", 1.0, bounds=(0, 9)))
    alone = problem.optimize(options={"starts": 1})
    assert problem.optimize().optimized_args["T"] == pytest.approx(3 * np.pi / 2)
    assert pytest.approx(0.5) == alone.J1 and not alone.converged


@s.rough
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.parametrize("others", [[], [Control(Z, alpha=0.1)]])
def test_a_parameter_without_a_slope_is_named(others, method):
    H, length = [[X / 2, lambda t, length: 1.0 * (t < length)]], Parameter("length", 2.0)
    result = invert(H, [*others, length], np.linspace(0, 10, 201), {"method": method}, alpha=None)
    assert not result.converged and "'length' only in jumps" in result.message
    assert "guess" not in result.message and "no field" not in result.message


def test_a_parameter_that_does_not_matter_is_no_fault():
    H = [[X / 2, "a * cos(phi)"], [Y / 2, "a * sin(phi)"]]
    result = invert(H, [Parameter("a", 1.0, bounds=(0, 2)), Parameter("phi", 0.3)])
    assert result.converged and pytest.approx(np.sin(1) ** 2) == result.J1
