"""Constraints are met with no weight and no feasible guess, at the optimum that others find."""

import pickle

import numpy as np
import pytest
import qutip
import systems as s
from qutip import basis
from scipy.optimize import minimize

import qutip_tdoct as tdoct
from qutip_tdoct import Constraint, Control, Parameter

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
DOWN, UP, UNIT_TIMES = basis(2, 0), basis(2, 1), np.linspace(0, 1, 51)
between_points = pytest.mark.filterwarnings("ignore:The constraint .* (holds only|relies on)")


def capped_gate(cap, steps=49):
    a, outside = qutip.destroy(5), qutip.qdiags([0, 0, 1, 1, 1.0], 0)
    return tdoct.Problem(
        -0.2 * np.pi * a.dag() ** 2 * a**2,
        [basis(5, 0), basis(5, 1)],
        np.linspace(0, 10, steps + 1),
        None,
        tdoct.quadratures(a, alpha=0, bounds=(-0.4 * np.pi, 0.4 * np.pi)),
        final_target=tdoct.follow_gate(X),
        constraints=Constraint(outside, at_most=cap, label="leakage"),
        e_ops=[outside],
    )


def inversion(fidelity=0.99, H=0 * Z, controls=X, tlist=UNIT_TIMES, **keywords):
    good = Constraint(UP, at_least=fidelity, final=True, label="inversion")
    return tdoct.Problem(
        H, DOWN, tlist, None, controls, **{"alpha": 1, "constraints": good, **keywords}
    )


@between_points
@pytest.mark.parametrize(("cap", "error", "within"), [(0.02, 0, 1e-9), (0.01, 0.0700, 5e-5)])
def test_a_cap_on_leakage(cap, error, within):
    result = capped_gate(cap).optimize()
    leakage = np.mean([one.expect[0] for one in result.replay()], axis=0).max()
    assert result.converged and abs(1 - result.J1 - error) < within and leakage < cap * 1.0001
    assert result.constraints[0].met and result.constraints[0].value == pytest.approx(
        leakage, abs=1e-8
    )


@pytest.mark.parametrize("guess", [5, 9])
def test_the_least_time_of_the_rydberg_gate(guess):
    lift, one = basis(3, 2) * basis(3, 1).dag() / 2, qutip.qeye(3)
    drive = (1 - basis([3, 3], [2, 2]).proj()) * ((lift & one) + (one & lift))
    cz = tdoct.follow_gate(qutip.gates.cz_gate(), up_to=[(Z & qutip.qeye(2)) + (qutip.qeye(2) & Z)])
    result = tdoct.optimize_td_target(
        [[drive, "T * exp(1j * phi)"], [drive.dag(), "T * exp(-1j * phi)"]],
        [basis([3, 3], [i, j]) for i in (0, 1) for j in (0, 1)],
        np.linspace(0, 1, 101),
        None,
        [Control("phi", alpha=0), Parameter("T", guess, alpha=1)],
        constraints=[Constraint(cz, at_least=1 - 1e-7, final=True)],
    )
    assert result.converged and abs(result.optimized_args["T"] - 7.612) < 0.003
    assert abs(result.constraints[0].value - (1 - 1e-7)) < 1e-11 and result.constraints[
        0
    ].angles.shape == (1,)
    assert len(result.plot()[1]) == 6


@pytest.mark.parametrize("unit", [1, 1e9, 1e-6])
@pytest.mark.parametrize("fidelity", [0.5, 0.99, 1 - 1e-8])
def test_the_least_fluence(fidelity, unit):
    result = inversion(fidelity, tlist=UNIT_TIMES / unit).optimize()
    assert result.converged and result.J1 == 0
    assert result.fluence[0] / unit == pytest.approx(np.arcsin(fidelity**0.5) ** 2, rel=1e-4)


@pytest.mark.parametrize("guess", [1, 9])
def test_the_least_time_of_a_slewed_pulse(guess):
    """The slew is by the scaled time, so the ramps take a quarter of the run each."""
    controls = [
        Control("u", alpha=0, bounds=(-1, 1), slew=4, ends=(0, 0)),
        Parameter("T", guess, alpha=1),
    ]
    result = inversion(0.9999, [X / 2, "T * u"], controls, alpha=None).optimize()
    area = np.minimum(1, 4 * np.minimum(UNIT_TIMES[:-1], UNIT_TIMES[-2::-1])).mean()
    assert result.optimized_args["T"] == pytest.approx(2 * np.arcsin(0.9999**0.5) / area, abs=1e-4)


@s.rough
@between_points
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_slsqp_finds_nothing_better_nearby(seed):
    rng, tlist = np.random.default_rng(seed), np.linspace(0, 4, 17)
    H, A, B, op = (s.hermitian(rng, 3) for _ in range(4))
    psi0, goal, other = (s.ket(rng, 3) for _ in range(3))
    free = tdoct.Problem(H, psi0, tlist, goal, [A, B], alpha=0.05, e_ops=[op, other.proj()])
    curve, last = (expect := free.optimize().expect)[0], expect[1][-1]
    low, high, least = curve[6:].min() - 0.1, curve[6:].max() - 0.08, last + 0.3 * (1 - last)
    result = tdoct.optimize_td_target(
        H,
        psi0,
        tlist,
        goal,
        [Control(A, slew=1 if seed % 2 else None), B],
        alpha=0.05,
        constraints=[
            Constraint(tdoct.Target(op, window=(1.5, 4)), at_least=low, at_most=high),
            Constraint(other, at_least=least, final=True),
        ],
    )

    def slack(x):
        u = x.reshape(2, -1)
        states = s.exact_states(lambda t: H, [A, B], u, psi0, tlist)
        a, b = (s.expectation(lambda t, one=one: one, states, tlist) for one in (op, other))
        slews = [0.25 - np.diff(u[0]), 0.25 + np.diff(u[0])] * (seed % 2)
        return np.concatenate([a[6:] - low, high - a[6:], b[-1:] - least, *slews])

    start = result.optimized_controls.ravel()
    best = minimize(
        lambda x: tuple(-one for one in free.value_and_grad(x)),
        start,
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-10, "maxiter": 8},
    )
    assert result.converged and slack(start).min() > -1e-5
    assert pytest.approx(-best.fun, abs=2e-5) == result.J


def test_one_that_cannot_be_met():
    result = inversion(0.9, controls=Control(X, bounds=(-1, 1))).optimize()
    assert not result.converged and not result.constraints[0].met
    assert f"'inversion', at least 0.9, is missed by {0.9 - np.sin(1) ** 2:.3g}" in result.message
    assert result.constraints[0].value == pytest.approx(np.sin(1) ** 2) and "missed by" in repr(
        result
    )


def test_two_that_clash_meet_half_way():
    both = [Constraint(UP, at_least=0.6, final=True), Constraint(UP, at_most=0.4, final=True)]
    result = inversion(constraints=both).optimize()
    assert not result.converged and 0.4 < result.constraints[0].value < 0.6


def test_one_that_is_slack_changes_nothing():
    plain, result = s.solve(s.qubit()), s.solve(s.qubit(constraints=Constraint(X, at_most=2)))
    assert result.converged and pytest.approx(plain.J, abs=1e-7) == result.J


def test_a_bound_at_the_best_value():
    result = inversion(1).optimize()
    assert result.converged and result.constraints[0].value > 1 - 1e-4


def test_a_target_many_transitions_away():
    Jx, kets = qutip.jmat(6, "x"), (basis(13, 0), basis(13, 12))
    good = Constraint(kets[1], at_least=0.99, final=True)
    result = tdoct.optimize_td_target(
        0 * Jx, kets[0], UNIT_TIMES, None, Jx, alpha=1, constraints=good
    )
    assert result.fluence[0] == pytest.approx(4 * np.arcsin(0.99 ** (1 / 24)) ** 2, rel=1e-4)


@pytest.mark.parametrize("engine", ["serial", "parallel"])
def test_each_member_meets_it_even_with_no_weight(engine):
    members = [inversion(0.9, controls=strength * X) for strength in (1, 0.9, 1.1)]
    result = tdoct.optimize_ensemble(members, weights=[1, 0, 1], options={"map": engine})
    assert result.converged and all(member.constraints[0].met for member in result.members)
    assert result.fluence[0] == pytest.approx((np.arcsin(0.9**0.5) / 0.9) ** 2, rel=1e-4)
    assert result.constraints[0].value == result.members[1].constraints[0].value
    assert len(result.plot()[1]) == 4


def test_a_cap_that_holds_only_on_the_points_is_reported():
    with pytest.warns(tdoct.AccuracyWarning) as caught:
        capped_gate(0.01, steps=12).optimize()
    assert "'leakage' holds only on the points" in " ".join(str(one.message) for one in caught)


@between_points
def test_files_checkpoints_and_continued_runs_keep_them():
    problem = capped_gate(0.01)
    whole = problem.optimize()
    stop = {"callback": lambda now: now.iteration == whole.n_iters - 10, "checkpoint": "run.npz"}
    part = problem.optimize(options=stop)
    assert not part.converged and part.n_iters == whole.n_iters - 10
    for loaded in (tdoct.load("run.npz"), pickle.loads(pickle.dumps(part))):
        assert repr(loaded) == repr(part) and len(loaded.plot()[1]) == 6
    result = problem.optimize(continue_from="run.npz")
    assert result.converged and pytest.approx(whole.J, abs=1e-5) == result.J
    assert result.history.J[part.n_iters :].max() < whole.J + 1e-3  # It has kept the multipliers.


@pytest.mark.parametrize("count", [0, 1, 3])
def test_max_iter_and_ctrl_c(count):
    result = inversion().optimize(options={"max_iter": count})
    assert result.n_iters == count and not result.converged

    def interrupt(now):
        if now.iteration > count:
            raise KeyboardInterrupt

    assert inversion().optimize(options={"callback": interrupt}).interrupted


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Constraint(UP), "at_least or at_most"),
        (lambda: Constraint(UP, at_least=1, at_most=0), "at_least <= at_most"),
        (lambda: Constraint(UP, at_least="1"), "at_least must be a real number"),
        (lambda: inversion(constraints=[UP]), r"constraints\[0\] must be a Constraint"),
        (lambda: inversion(constraints=[]), "both None"),
        (
            lambda: inversion(constraints=Constraint(basis(3, 0), at_most=1)),
            r"constraints\[0\] has dims",
        ),
        (
            lambda: inversion(constraints=Constraint(tdoct.emission(X, (0, 9)) + UP, at_most=1)),
            "both kinds",
        ),
        (lambda: inversion().optimize(options={"method": "monotonic"}), "monotonic.*constraints"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("guess", [2, 4, 7])
@pytest.mark.slow
@pytest.mark.slow
def test_the_least_time_of_a_bang_bang_inversion(guess):
    """It is 2 pi / sqrt(5), by Boscain and Mason. Shortening a long pulse ends at 3.58."""
    controls = [Control("u", alpha=0, bounds=(-2, 2)), Parameter("T", guess, alpha=1)]
    result = inversion(
        1 - 1e-8, [[Z / 2, "T"], [X / 2, "T * u"]], controls, np.linspace(0, 1, 201), alpha=None
    ).optimize()
    assert result.converged and result.optimized_args["T"] == pytest.approx(
        2 * np.pi / 5**0.5, abs=0.02
    )


@pytest.mark.slow
def test_the_least_time_is_found_from_too_short_a_guess_and_with_the_other_sign():
    """The shortest detuning-robust quarter turn is short CORPSE, which makes -U."""
    X, Z, kets = qutip.sigmax(), qutip.sigmaz(), [qutip.basis(2, 0), qutip.basis(2, 1)]
    gate = tdoct.follow_gate((-0.25j * np.pi * X).expm())
    constraints = [
        tdoct.Constraint(gate, at_least=1 - 1e-6, final=True),
        tdoct.Constraint(tdoct.sensitivity([Z / 2, "T"]), at_most=1e-4),
    ]
    controls = [tdoct.Control("u", alpha=0, bounds=(-1, 1)), tdoct.Parameter("T", 3, alpha=0.02)]
    result = tdoct.optimize_td_target(
        [X / 2, "T * u"], kets, np.linspace(0, 1, 101), None, controls, constraints=constraints
    )
    least = 2.5 * np.pi - 4 * np.arcsin(np.sin(np.pi / 4) / 2)
    assert result.converged and result.optimized_args["T"] == pytest.approx(least, rel=5e-3)


def held_in(window, steps=20, options=None, **range_):
    """Return the weakest rotation that keeps the upper level's population in a range."""
    held, tlist = (
        Constraint(tdoct.Target(UP, window=window), **range_),
        np.linspace(0, 10, steps + 1),
    )
    return tdoct.optimize_td_target(
        0 * Z, DOWN, tlist, None, X / 2, alpha=1, constraints=held, options=options
    )


def population(result, t):
    areas = np.cumsum(result.optimized_controls[0] * np.diff(result.times))
    return np.sin(np.interp(t, result.times, np.append(0, areas)) / 2) ** 2


@between_points
def test_it_holds_at_an_edge_between_two_points():
    result = held_in((3.3, 6), at_least=0.9)
    assert result.constraints[0].met and 0.9 <= population(result, 3.3) < 0.91
    held = result.constraints[0]
    assert held.value == np.nanmin(held.curve) and np.isnan(held.curve[6])


@pytest.mark.parametrize("start", [3.5, 3.5 - 1e-12, 3.5 - 1e-6])
def test_an_edge_on_a_point_asks_nothing_of_its_neighbour(start):
    fluence = (2 * np.arcsin(np.sqrt(0.9))) ** 2 / 3.5
    assert pytest.approx(-fluence, rel=1e-4) == held_in((start, 6), at_least=0.9).J


def test_the_step_check_sees_what_interpolation_misses_at_an_edge():
    with pytest.warns(tdoct.AccuracyWarning, match="holds only on the points"):
        assert population(held_in((1.7, 6), 10, at_least=0.1), 1.7) < 0.099
    result = held_in((1.7, 6), 10, {"accuracy": 1e-4}, at_least=0.1)
    assert population(result, 1.7) == pytest.approx(0.1, abs=2e-4)


@s.rough
def test_windows_that_meet_between_two_points_are_not_added_up():
    parts = [tdoct.Target(UP, window=(0.1, 0.43)), 0.5 * tdoct.Target(UP, window=(0.43, 0.77))]
    capped = Constraint(sum(parts), at_most=0.1)
    result = tdoct.optimize_td_target(0 * Z, DOWN, UNIT_TIMES, UP, X, alpha=0.1, constraints=capped)
    doubled = 2 * result.optimized_controls[0].cumsum() / 50
    found = np.sin(np.interp([0.43, 0.77], UNIT_TIMES[1:], doubled) / 2) ** 2
    assert result.converged and found == pytest.approx([0.1, 0.2], abs=5e-3)
