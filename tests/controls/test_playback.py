"""From the generator's samples through the line to the system, beside QuTiP's own solver."""

import math
from itertools import pairwise

import numpy as np
import pytest
import qutip
import systems as s
from scipy.integrate import trapezoid
from scipy.special import erf, sici

import qutip_tdoct as tdoct
from qutip_tdoct._controls.playback import Line

X, Y, Z, UP, DOWN = (
    qutip.sigmax(),
    qutip.sigmay(),
    qutip.sigmaz(),
    qutip.basis(2, 0),
    qutip.basis(2, 1),
)
TLIST = np.linspace(1, 9, 97)
TIGHT = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**7}
DELAYS = np.array([0.1, 0.33, 0.9])


def rising(delay):
    return np.maximum(delay, 0)


# Each impulse response, and its step response in closed form.
LINES = {
    "none": (None, None),
    "slow": (lambda d: 3 * np.exp(-d / 12) * (d >= 0), lambda d: 1 - np.exp(-rising(d) / 12)),
    "fast": (lambda d: np.exp(-d / 0.003) * (d >= 0), lambda d: 1 - np.exp(-rising(d) / 0.003)),
    "scalar": (lambda d: math.exp(-d / 0.5), lambda d: 1 - np.exp(-rising(d) / 0.5)),
    "late": (lambda d: np.exp(-d) * (d > 0.777), lambda d: 1 - np.exp(-rising(d - 0.777))),
    "Gaussian": (lambda d: np.exp(-((d / 0.4) ** 2)), lambda d: (1 + erf(d / 0.4)) / 2),
    "measured": (
        (DELAYS, [0, 5, 0]),
        lambda d: (
            rising(np.subtract.outer(d, DELAYS)) ** 2
            @ [1 / 0.23, -1 / 0.23 - 1 / 0.57, 1 / 0.57]
            / 0.8
        ),
    ),
}


def arriving(times, values, end, step):
    """Return the field behind a line as a function of t, from the exported numbers alone."""
    edges = np.append(times, end)
    if step is None:
        return lambda t: values[min(times.searchsorted(t, "right") - 1, len(values) - 1)]
    return lambda t: -values @ np.diff(step(t - edges))


def flip(control, tlist=TLIST, H=0.4 * Z, **keywords):
    return tdoct.Problem(
        H, UP, tlist, None, control, **{"final_target": DOWN, "alpha": 1e-4, **keywords}
    )


def fidelity(H):
    """Solve one interval at a time, since a held field jumps between them."""
    solver, state = qutip.SESolver(qutip.QobjEvo(H), options=TIGHT), UP
    for start, stop in pairwise(TLIST):
        state = solver.run(state, [start + 1e-12, stop - 1e-12]).final_state
    return abs(state.overlap(DOWN)) ** 2


@s.rough
@pytest.mark.parametrize("sample_time", [None, 0.5])
@pytest.mark.parametrize("line", list(LINES)[1:])
def test_what_arrives_is_the_convolution(line, sample_time):
    response, step = LINES[line]
    control = tdoct.Control(X, sample_time=sample_time, response=response, guess=np.cos)
    result = flip(control).optimize(options={"max_iter": 0})
    field, times = arriving(*result.waveforms[0], 9, step), np.linspace(0.5, 9, 38)
    np.testing.assert_allclose(result.field_at(times)[0], list(map(field, times)), atol=1e-8)
    if line != "fast":
        inner = TLIST[40] + np.diff(TLIST[40:42]) * (np.arange(4000) + 0.5) / 4000
        assert result.optimized_controls[0, 40] == pytest.approx(
            np.mean(list(map(field, inner))), abs=1e-8
        )


SLOW = np.linspace(0, 100, 4001)
NOISY = np.exp(-SLOW / 12) + 0.01 * np.random.default_rng(0).normal(size=len(SLOW))


@s.rough
@pytest.mark.parametrize(
    ("response", "step"),
    [
        (lambda d: np.sinc(d / 0.5), sici(16 * np.pi)[0] / np.pi),
        (lambda d: np.interp(d, SLOW, NOISY, 0, 0), trapezoid(NOISY[:321]) / trapezoid(NOISY)),
    ],
    ids=["oscillating", "interpolated"],
)
def test_a_long_tail_counts_in_the_area(response, step):
    result = flip(tdoct.Control(X, response=response, guess=1)).optimize(options={"max_iter": 0})
    assert result.field_at(9)[0] == pytest.approx(step, abs=1e-7)


@s.rough
@pytest.mark.parametrize("as_basis", [False, True])
def test_a_slow_line_is_not_summed_over_all_pairs_of_times(as_basis, monkeypatch):
    tlist, (response, step), counts = np.linspace(1, 9, 4001), LINES["slow"], []
    plain = Line.__call__
    monkeypatch.setattr(
        Line, "__call__", lambda *given: counts.append(given[1].size) or plain(*given)
    )
    keywords = {"response": response}
    if as_basis:
        keywords = {"basis": tdoct.bases.steps(2000, tlist, **keywords)}
    result = flip(tdoct.Control(X, guess=np.cos, **keywords), tlist).optimize(
        options={"max_iter": 0}
    )
    found, field = result.field_at(tlist)[0], arriving(*result.waveforms[0], 9, step)
    np.testing.assert_allclose(found[::125], list(map(field, tlist[::125])), atol=1e-9)
    assert sum(counts) < 200 * len(tlist)


LIMITS = [
    {},
    {"bounds": (-0.4, 0.7)},
    {"shape": tdoct.shapes.flattop(1, 9, rise=2)},
    {"basis": tdoct.bases.splines(6, TLIST), "bounds": (0, 1)},
    {"basis": tdoct.bases.sines(4, TLIST), "shape": tdoct.shapes.sin2(1, 9)},
    {"basis": [np.cos, "sin(0.8 * t)", 1]},
    {"slew": 0.3, "ends": (0, 0), "beta": 1e-4},
    {"area": 0.5, "bounds": (lambda t: -t, 1)},
    {"band": (0, 2.5), "fluence": 1.0},
    {"beta": 1e-3},
]


@s.rough
@pytest.mark.parametrize("seed", range(30))
def test_the_exported_numbers_give_J1(seed):
    rng = np.random.default_rng(seed)
    response, step = LINES[rng.choice(["none", "none", "scalar", "Gaussian", "measured"])]
    keywords = {
        "sample_time": rng.choice([None, 0.25, 0.5]),
        "response": response,
        **LIMITS[seed % 10],
    }
    is_named, w = seed % 3 == 0, rng.uniform(0.2, 0.6)
    H = [w * Z, [X, "u + u**3"]] if is_named else w * Z
    controls = [
        tdoct.Control("u" if is_named else X, **keywords),
        tdoct.Control(Y / 5, sample_time=2),
    ]
    options = {"max_iter": 25, "accuracy": 1e-7 if seed % 4 == 0 else None}
    result = flip(controls, H=H).optimize(
        options=options | ({"max_iter": None} if seed % 4 == 0 else {})
    )
    result.save("run.npz")
    loaded = tdoct.load("run.npz")
    u, v = (
        arriving(*pair, 9, own) for pair, own in zip(loaded.waveforms, (step, None), strict=True)
    )
    if "basis" in keywords and keywords["sample_time"] is response is None:
        u = lambda t: loaded.field_at(t)[0]  # noqa: E731
    true = fidelity([w * Z, [X, lambda t: u(t) + is_named * u(t) ** 3], [Y / 5, lambda t: v(t)]])
    assert (
        abs(true - result.J1) < 3 * result.step_error + 2e-8
        and result.history.J[0] - 1e-12 < result.J
    )
    assert result.step_error < (options["accuracy"] or 1)
    np.testing.assert_array_equal(loaded.field_at(TLIST + 0.01), result.field_at(TLIST + 0.01))


@s.rough
def test_limits_and_penalties_describe_the_samples():
    limits = {"slew": 0.2, "area": 1.0, "ends": (0, 0.1), "bounds": (-0.1, 0.35), "beta": 0.01}
    result = flip(
        tdoct.Control(X, sample_time=0.5, response=LINES["scalar"][0], **limits)
    ).optimize()
    times, u = result.waveforms[0]
    np.testing.assert_allclose(times, 1 + 0.5 * np.arange(16))
    assert (u[0], u[-1]) == (0, 0.1) and u.min() >= -0.1 and u.max() <= 0.35
    assert abs(np.diff(u)).max() == pytest.approx(0.1) and u.sum() / 2 == pytest.approx(1)
    assert result.fluence[0] == pytest.approx(u @ u / 2) and result.optimized_weights == [None]
    assert pytest.approx(-1e-4 * u @ u / 2 - 0.01 * (np.diff(u) ** 2).sum() * 2) == result.J2


@s.rough
@pytest.mark.parametrize("limits", LIMITS)
def test_samples_on_a_finer_tlist_are_the_same_problem(limits):
    edges, own = TLIST[::4], dict(limits)
    if isinstance(own.get("basis"), tdoct.bases.Basis):
        own["basis"] = own["basis"].on(edges)
    options = {"starts": 1, "max_iter": 6}
    alpha = None if "fluence" in limits else 1e-4
    plain = flip(tdoct.Control(X, **own), edges, alpha=alpha).optimize(options=options)
    held = flip(tdoct.Control(X, sample_time=1 / 3, **limits), alpha=alpha).optimize(
        options=options
    )
    np.testing.assert_allclose(held.waveforms[0][1], plain.optimized_controls[0], atol=1e-5)
    assert held.step_error == 0 and pytest.approx(plain.J2, rel=1e-4) == held.J2


@s.rough
def test_an_ensemble_with_constraints_behind_a_line():
    (response, step), arrival = LINES["Gaussian"], tdoct.Constraint(DOWN, at_least=0.99, final=True)
    drive = tdoct.quadratures(qutip.sigmam(), max_amplitude=0.6, sample_time=0.5, response=response)
    members = [flip(drive, H=d * Z, final_target=None, constraints=arrival) for d in (-0.2, 0, 0.3)]
    result = tdoct.optimize_ensemble(members, options={"accuracy": 1e-5})
    i, q = (arriving(*pair, 9, step) for pair in result.waveforms)
    assert result.converged and np.hypot(*(u for _, u in result.waveforms)).max() <= 0.6
    assert (
        min(fidelity([d * Z, [X, lambda t: i(t)], [Y, lambda t: q(t)]]) for d in (-0.2, 0, 0.3))
        > 0.99 - 3e-5
    )
    other = flip(tdoct.quadratures(qutip.sigmam(), max_amplitude=0.6, sample_time=0.5))
    with pytest.raises(ValueError, match=r"differ in the response of controls\[0\]"):
        tdoct.optimize_ensemble([members[0], other])


@s.rough
def test_a_named_field_behind_a_line_in_a_constrained_ensemble_from_its_csv():
    (response, step), gains = LINES["measured"], (0.95, 1.05)
    drive = tdoct.Control("u", sample_time=1, response=response, bounds=(-1, 1), slew=0.8)
    arrival = tdoct.Constraint(DOWN, at_least=0.98, final=True)
    members = [
        flip(
            drive,
            H=[0.4 * Z, [gain * X, "sin(u)"]],
            final_target=None,
            alpha=0.1,
            constraints=arrival,
        )
        for gain in gains
    ]
    result = tdoct.optimize_ensemble(members, options={"accuracy": 1e-5, "starts": 1})
    result.save("run.npz")
    tdoct.load("run.npz").save_pulse("pulse.csv")
    u = arriving(*np.loadtxt("pulse.csv", delimiter=",", skiprows=1).T, 9, step)
    worst = min(fidelity([0.4 * Z, [gain * X, lambda t: np.sin(u(t))]]) for gain in gains)
    assert result.converged and 0.98 - 3e-5 < worst < 0.981


@s.rough
def test_a_basis_of_steps_is_taken_at_the_midpoints_of_longer_samples():
    control = tdoct.Control(X, basis=tdoct.bases.steps(4, TLIST), sample_time=4, guess=[1, 2, 4, 8])
    np.testing.assert_allclose(flip(control).guess_controls[0, [0, -1]], [1.5, 6])


@s.rough
def test_a_run_behind_a_line_goes_on_from_its_samples():
    problem = flip(tdoct.Control(X, sample_time=0.5, response=LINES["slow"][0]))
    problem.optimize(options={"max_iter": 3, "checkpoint": "run.npz"})
    first, again = (
        tdoct.load("run.npz"),
        problem.optimize(continue_from="run.npz", options={"max_iter": 0}),
    )
    assert again.J == first.J and again.n_iters == 3
    assert problem.value_and_grad(first.optimized_controls)[0] < first.J1
    s.assert_gradient(problem)


def test_save_pulse_keeps_all_digits():
    drive = tdoct.quadratures(qutip.sigmam(), sample_time=0.5, label="drive, left")
    result = flip(drive).optimize()
    result.save_pulse("pulse.csv")
    table = np.loadtxt("pulse.csv", delimiter=",", skiprows=1).T
    np.testing.assert_array_equal(
        table, [result.waveforms[0][0], *(u for _, u in result.waveforms)]
    )
    with open("pulse.csv") as file:
        assert file.readline() == 'time,"drive, left I","drive, left Q"\n'
    with pytest.raises(ValueError, match=r"result\.waveforms"):
        flip([drive[0], Y]).optimize().save_pulse("pulse.csv")


@s.rough
@pytest.mark.parametrize(
    ("controls", "labels"),
    [
        (tdoct.quadratures(qutip.sigmam()), "I,Q"),
        ([Z, *tdoct.quadratures(qutip.sigmam(), beta=1)], "control 0,I,Q"),
        (2 * tdoct.quadratures(qutip.sigmam()), "I 0,Q 0,I 1,Q 1"),
        ([*tdoct.quadratures(qutip.sigmam()), tdoct.Control(Z, label="I")], "I 0,Q,I"),
        ([X, Y], "control 0,control 1"),
    ],
)
def test_quadratures_are_labelled_I_and_Q(controls, labels):
    flip(controls).optimize(options={"max_iter": 0}).save_pulse("pulse.csv")
    with open("pulse.csv") as file:
        assert file.readline() == f"time,{labels}\n"


@s.rough
def test_quadratures_go_on_from_a_run_that_has_only_numbered_them():
    other = tdoct.Control(Z, label="I")
    flip([other, X, Y]).optimize(options={"max_iter": 3}).save("run.npz")
    again = flip([*tdoct.quadratures(qutip.sigmam()), other]).optimize(
        continue_from="run.npz", options={"max_iter": 0}
    )
    np.testing.assert_array_equal(
        again.optimized_controls, tdoct.load("run.npz").optimized_controls[[1, 2, 0]]
    )


@s.rough
def test_the_steps_of_a_slow_line_have_its_true_area():
    response, step = LINES["slow"]
    result = flip(tdoct.Control(X, basis=tdoct.bases.steps(8, TLIST, response=response))).optimize()
    field = arriving(*result.waveforms[0], 9, step)
    np.testing.assert_allclose(
        result.optimized_controls[0], list(map(field, s.middles(TLIST))), atol=1e-9
    )
    assert (
        abs(fidelity([0.4 * Z, [X, lambda t: field(t)]]) - result.J1) < 3 * result.step_error + 1e-8
    )


def test_steps_that_no_generator_plays_are_warned_of():
    with pytest.warns(tdoct.AccuracyWarning, match="last from 0.75 to 0.833333"):
        tdoct.bases.steps(10, TLIST)
    basis = tdoct.bases.steps(8, TLIST, response=LINES["Gaussian"][0])
    with pytest.warns(tdoct.AccuracyWarning, match="weights are not the numbers to upload"):
        flip(tdoct.Control(X, basis=basis, shape=tdoct.shapes.sin2(1, 9)))


def test_power_between_the_bins_of_a_band_is_warned_of():
    tlist, band = np.linspace(0, 100, 1001), [(0.5, 0.95), (1.05, 1.5)]
    with pytest.warns(
        tdoct.AccuracyWarning, match=r"3\d% of the power of field lies outside its band"
    ):
        flip(tdoct.Control(X, band=band), tlist, Z / 2, alpha=1e-3).optimize()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sample_time": 0}, "sample_time must be"),
        ({"sample_time": 9}, "at most the run's duration 8, but is 9"),
        ({"sample_time": 0.8}, r"np\.linspace\(1, 9, 101\)"),
        ({"sample_time": 0.75}, r"np\.linspace\(1, 9\.25, 100\)"),
        ({"response": lambda d: d * np.exp(-(d**2))}, "must have an area"),
        ({"response": lambda d: 0}, "must have an area"),
        ({"response": ([9, 10, 11], [0, 1, 0])}, "within the run's duration 8, but has 1, and 0"),
        ({"response": lambda d: 1.0 * (d > 0)}, "must die away"),
        ({"response": ([0, 2, 1], [1, 1, 1])}, "increasing delays, but 1 follows 2"),
        ({"response": ([0, 1], [1, 1, 1])}, "a value for each"),
        ({"response": 3}, "function of the delay or a pair"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        flip(tdoct.Control(X, **keywords))


def test_what_cannot_take_a_line_says_so():
    control = tdoct.Control(X, response=LINES["slow"][0])
    with pytest.raises(ValueError, match="A response needs a uniform tlist"):
        flip(control, TLIST**2)
    with pytest.raises(ValueError, match="'monotonic' cannot take a response"):
        flip(control).optimize(options={"method": "monotonic"})
