"""The same problem on other times: continue_from, accuracy and least_time."""

import re

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct

X, Z, UP, DOWN = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0), qutip.basis(2, 1)
TIGHT = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**7}
WAVES = [
    lambda t, k=k, f=f: np.sin(k * np.pi * t / 20) * f(6 * t)
    for k in (1, 2)
    for f in (np.cos, np.sin)
]


def carrier(steps, **keywords):
    control = tdoct.Control(X, alpha=1e-9, basis=WAVES, **keywords)
    tlist, e_ops = np.linspace(0, 20, steps + 1), [Z, lambda t, psi: t]
    return tdoct.Problem(3 * Z, UP, tlist, None, control, final_target=DOWN, e_ops=e_ops)


def true_error(result):
    def smooth(t):
        return result.optimized_weights[0] @ [f(t) for f in WAVES]

    assert result.field_at([7.77])[0, 0] == pytest.approx(smooth(7.77), abs=1e-10)
    return qutip.sesolve(
        [3 * Z, [X, smooth]], UP, [0, 20], e_ops=[UP.proj()], options=TIGHT
    ).expect[0][-1]


@pytest.mark.parametrize("steps", [100, 400])
def test_the_step_error_is_that_of_the_smooth_pulse(steps):
    with pytest.warns(tdoct.AccuracyWarning, match=f"say so with sample_time={20 / steps}"):
        result = carrier(steps).optimize()
    assert 1 - result.J1 < 1e-10 and result.step_error == pytest.approx(true_error(result), rel=0.4)
    shown = float(re.search(r"J1: about (\S+)", repr(result))[1])
    assert 1 - shown == pytest.approx(result.step_error, rel=0.01)
    assert "infidelity about " in repr(result)
    assert carrier(steps, sample_time=20 / steps).optimize().step_error == 0


def test_accuracy_cuts_the_steps_until_the_figure_holds():
    result = carrier(100).optimize(options={"accuracy": 1e-8})
    assert result.converged and result.step_error < 1e-8 and true_error(result) < 2e-8
    assert 1000 < len(result.times) < 20000 and list(result.expect[1]) == result.times
    assert len(result.expect[0]) == result.optimized_controls.shape[1] + 1 == len(result.times)
    (each,) = tdoct.optimize_each([carrier(100)], options={"accuracy": 1e-8, "map": "parallel"})
    assert each.times == result.times and each.expect[0][-1] == pytest.approx(-1)


def test_free_samples_stay_held_under_accuracy():
    tlist, H = np.linspace(0, 10, 21), [3 * Z, [X, "u * cos(6 * t)"]]
    result = tdoct.optimize_td_target(
        H, UP, tlist, None, "u", alpha=1e-6, final_target=DOWN, options={"accuracy": 1e-7}
    )
    times, values = result.waveforms[0]
    np.testing.assert_allclose(times, tlist[:-1])
    held = qutip.coefficient(np.append(values, 0), tlist=tlist, order=0) * qutip.coefficient(
        lambda t: np.cos(6 * t)
    )
    final = qutip.sesolve([3 * Z, [X, held]], UP, tlist, options=TIGHT).final_state
    assert abs(abs(final.overlap(DOWN)) ** 2 - result.J1) < 2e-7 and result.J1 > 1 - 1e-6


@s.rough
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_memory": 2e5}, "max_memory"),
        ({"max_time": 0}, "max_time"),
        ({"max_iter": 2}, "max_iter"),
    ],
)
def test_accuracy_says_where_it_stopped(options, reason):
    with pytest.warns(
        tdoct.AccuracyWarning, match=f"accuracy 1e-12 was not reached: on \\d+ steps.*{reason}"
    ):
        result = carrier(100).optimize(options={"accuracy": 1e-12, **options})
    assert not result.converged and reason in result.message


@pytest.mark.parametrize("options", [{"check_step": False}, {"method": "monotonic"}])
def test_accuracy_refuses(options):
    with pytest.raises(ValueError, match=r"options\['accuracy'\] needs"):
        s.solve(s.qubit(), accuracy=1e-6, **options)


@s.rough
def test_continue_from_stretches_the_pulse_or_keeps_its_weights():
    def run(tlist, basis=None, **more):
        control = tdoct.Control(X, alpha=0.01, basis=basis and tdoct.bases.splines(basis, tlist))
        return tdoct.optimize_td_target(Z, UP, tlist, None, control, final_target=DOWN, **more)

    coarse, longer, evaluate = (
        np.linspace(0, 5, 51),
        np.linspace(2, 12, 151),
        {"options": {"max_iter": 0}},
    )
    first = run(coarse)
    stretched = run(longer, continue_from=first, **evaluate)
    assert stretched.n_iters == 0
    np.testing.assert_array_equal(
        stretched.optimized_controls, first.optimized_controls.repeat(3, axis=1)
    )
    first = run(coarse, 8)
    kept, fitted = (run(longer, n, continue_from=first, **evaluate) for n in (8, 13))
    np.testing.assert_array_equal(kept.optimized_weights, first.optimized_weights)
    np.testing.assert_allclose(fitted.field_at(2 + 2 * coarse), first.field_at(coarse), atol=1e-7)


def slewed(T, gains=None, **limits):
    drive = {"alpha": 0, "bounds": (-1, 1), "slew": 0.5, "ends": (0, 0), **limits}
    arrival = tdoct.Constraint(DOWN, at_least=1 - 1e-6, final=True)
    problems = [
        tdoct.Problem(
            0 * Z,
            UP,
            np.linspace(0, T, 201),
            None,
            tdoct.Control(gain * X / 2, **drive),
            constraints=arrival,
        )
        for gain in gains or [1]
    ]
    return problems if gains else problems[0]


@pytest.mark.parametrize("gains", [None, [1, 1]])
def test_the_least_time_of_a_slewed_pi_pulse(gains):
    result = tdoct.least_time(lambda T: slewed(T, gains), (1, 12))
    T, field = result.times[-1], result.optimized_controls[0]
    assert result.converged and pytest.approx(np.pi + 2, rel=0.01) == T
    assert (
        abs(np.diff(field)).max() <= 0.5 * T / 200 + 1e-12
        and np.sin(field.mean() * T / 2) ** 2 > 1 - 2e-6
    )


def test_least_time_at_the_ends_of_its_range():
    failed = tdoct.least_time(slewed, (1, 4))
    assert failed.times[-1] == 4 and not failed.converged and not failed.constraints[0].met
    assert failed.message.endswith("Even the longest duration, 4, was not enough.")
    lowest = tdoct.least_time(slewed, (7, 9))
    assert lowest.times[-1] == 7 and "found is 7, the lower end of the range." in repr(lowest)
    # Below about 5.14, no field has this area.
    assert tdoct.least_time(lambda T: slewed(T, area=np.pi), (1, 9), rtol=0.01).times[-1] < 5.25


def test_least_time_of_constraints_that_hold_at_once():
    def idle(T):
        stays = tdoct.Constraint(UP, at_least=0.5, final=True)
        return tdoct.Problem(Z, UP, [0, T], None, X, alpha=1, constraints=stays)

    assert 0 < tdoct.least_time(idle, (0, 1), rtol=0.1).times[-1] < 1e-8


def test_least_time_in_whole_samples_behind_a_line():
    def pi_pulse(T):
        count, arrival = int(np.ceil(4 * T)), tdoct.Constraint(DOWN, at_least=1 - 1e-6, final=True)
        drive = tdoct.Control(
            X / 2, alpha=0, bounds=(-1, 1), sample_time=0.25, response=lambda d: np.exp(-2 * d)
        )
        tlist = np.linspace(0, count / 4, 2 * count + 1)
        return tdoct.Problem(0 * Z, UP, tlist, None, drive, constraints=arrival)

    # At full drive the area T - (1 - exp(-2 T)) / 2 reaches pi at T = 3.64.
    result = tdoct.least_time(pi_pulse, (1, 8), rtol=0.02, options={"accuracy": 1e-7})
    assert result.converged and result.times[-1] == 3.75


@pytest.mark.parametrize("stop", [KeyboardInterrupt, None])
def test_a_stopped_least_time_returns_the_shortest_so_far(stop):
    durations = []

    def problem_for(T):
        durations.append(T)
        if stop and len(durations) == 3:
            raise stop
        return slewed(T)

    options = {"callback": lambda now: len(durations) == 3}
    result = tdoct.least_time(problem_for, (1, 12), options=options)
    assert durations == [12, 6.5, 3.75] and result.interrupted
    assert result.times[-1] == 6.5 and result.constraints[0].met


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((slewed, (4, 1)), "low < high"),
        ((slewed(3), (1, 4)), "function of the duration"),
        ((lambda T: T, (1, 4)), r"problem_for\(4\) must return a Problem"),
        ((lambda T: carrier(100), (1, 4)), "must have constraints"),
    ],
)
def test_least_time_refuses(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tdoct.least_time(*arguments)


@pytest.mark.parametrize("detuning", [0.1, 0.2, 0.8])
def test_dressed_states_keep_the_signs_of_the_bare_ones(detuning):
    a, b = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)
    H = detuning * a.dag() * a - 0.165 * (a.dag() ** 2 * a**2 + b.dag() ** 2 * b**2)
    H += 0.004j * (a.dag() * b - b.dag() * a)
    bare = [qutip.basis([3, 3], [i, j]) for i in (0, 1) for j in (0, 1)]
    for ket, state in zip(bare, tdoct.dressed(H, bare), strict=True):
        assert (H * state - qutip.expect(H, state) * state).norm() < 1e-12
        assert abs(ket.overlap(state) - 1) < 0.01


def test_dressed_states_of_a_degenerate_level_and_of_a_resonance():
    plus = (UP + DOWN).unit()
    assert tdoct.dressed(qutip.qeye(2), plus) == plus
    with pytest.raises(ValueError, match=r"kets\[0\] and kets\[1\] both get"):
        tdoct.dressed(Z, [UP, (2 * UP + DOWN).unit()])
