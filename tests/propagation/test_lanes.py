"""Members that run side by side, against the same problems one by one."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct
from qutip_tdoct._propagation import propagator

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
UP, TLIST = qutip.basis(2, 0), np.linspace(0, 3, 21)


def members(levels, form, count=21, size=1.0):
    rng = np.random.default_rng(levels)
    tlist, guess = s.uneven_times(rng, 14), rng.normal(size=(2, 14))
    kets = list(s.hermitian(rng, levels).eigenstates()[1][:2])
    for _ in range(count):
        H, A, B, C = (size * s.hermitian(rng, levels) for _ in range(4))
        case = {"H": H, "psi0": s.ket(rng, levels), "tlist": tlist, "controls": [A, B]}
        case |= {"target": None, "final_target": C / size, "alpha": 0.01, "guess": guess}
        jump, bra = A + 1j * C, s.ket(rng, levels).dag()
        wave = [[jump, "exp(1j * t)"], [jump.dag(), "exp(-1j * t)"]]
        yield tdoct.Problem(**case | {
            "final": {},
            "amplitude": {"target": tdoct.function_of(lambda t, z: z.real, bra)},
            "running": {"H": [H, *wave], "target": kets[0]},
            "gate": {"psi0": kets, "final_target": tdoct.follow_gate(X, up_to=[Z])},
            "lossy": {"H": H - 0.1j * C * C},
            "open": {"c_ops": [0.3 * jump], "target": C},
            "named": {"H": [H, [B, "cos(u)"], [C, lambda t, u: u * t]], "controls": [A, "u"]},
            "named jump": {"c_ops": [[jump, "0.3 * u"]], "controls": [A, "u"]},
        }[form])  # fmt: skip


def assert_is_the_mean(problems, lanes=True, **options):
    """The first step of the ascent goes along the gradient."""
    weights = np.linspace(0, 1, len(problems))
    options = {"max_iter": 1, "method": "lbfgs", "check_step": False, **options}
    result = tdoct.optimize_ensemble(
        problems, weights=weights, shared_angles=False, options=options
    )
    assert ("in lanes" in result.stats["propagator"]) == lanes
    gradient = np.tensordot(
        weights, [p.value_and_grad(result.guess_controls)[1] for p in problems], 1
    )
    alone = [
        p.optimize(guess=result.optimized_controls, options={**options, "max_iter": 0, "map": None})
        for p in problems
    ]
    np.testing.assert_allclose(
        [one.J for one in result.members], [one.J for one in alone], 0, 1e-11
    )
    assert abs(result.J - np.average([one.J for one in alone], weights=weights)) < 1e-11
    for ours, theirs in zip(result.members, alone, strict=True):
        np.testing.assert_allclose(ours.terms[0].curve, theirs.terms[0].curve, 0, 1e-11)
        a, b = (np.array(one.final_state, object).ravel()[-1] for one in (ours, theirs))
        assert (a - b).norm() < 1e-11
    step = result.optimized_controls - result.guess_controls
    ratios = step * np.diff(problems[0].tlist) / gradient
    assert (np.ptp(ratios, axis=1) < 1e-6 * ratios.max(axis=1)).all()
    return result


@pytest.mark.parametrize(
    "form", ["final", "amplitude", "running", "gate", "lossy", "open", "named", "named jump"]
)
@pytest.mark.parametrize("levels", [2, 3])
def test_lanes_give_each_members_value_and_gradient(levels, form):
    assert_is_the_mean(list(members(levels, form)))


@pytest.mark.parametrize(("levels", "size"), [(2, 1e-3), (2, 300), (4, 10)])
def test_short_and_long_steps(levels, size):
    assert_is_the_mean(list(members(levels, "final", 9, size)))


def test_stiff_members_run_one_by_one():
    assert_is_the_mean(list(members(4, "final", 5, 1e5)), lanes=False)


@pytest.mark.parametrize("levels", [2, 3])
def test_threads_workers_and_little_memory_change_nothing(levels, monkeypatch):
    monkeypatch.setattr(propagator, "_FROM_NANOSECONDS", 0)
    monkeypatch.setattr(propagator, "_WAKING", 0)
    problems = list(members(levels, "running", 40))
    assert_is_the_mean(problems, num_cpus=3, max_memory=48 * 16 * levels * 14)
    with ThreadPoolExecutor(2) as pool:
        sizes, submit = [], pool.submit
        pool.submit = lambda f, *a: sizes.append(a[1:] and len(a[0].members)) or submit(f, *a)
        assert_is_the_mean(problems, map=pool, num_cpus=2)
    assert set(sizes) == {20, ()}


def test_members_that_are_not_alike_fall_back():
    def member(k):
        H = [k * Z / 9, [Y, lambda t: np.cos(k * t)]] if k % 3 == 0 else k * Z / 9
        c_ops = [0.1 * qutip.sigmam()] * (k % 3 == 1)
        return tdoct.Problem(H, UP, TLIST, X, X, alpha=0.1, guess=0.3, c_ops=c_ops)

    result = assert_is_the_mean([member(k) for k in range(1, 15)])
    assert ["in lanes" in one.stats["propagator"] for one in result.members[:4]] == [1, 1, 0, 1]


def test_functions_that_only_look_alike_are_each_called():
    problems = [
        tdoct.Problem([Z, [X, lambda t, u: c * u]], UP, TLIST, X, "u", alpha=0.1, guess=0.3)  # noqa: B023
        for c in (1, 2, 3, 4, 5)
    ]
    assert_is_the_mean(problems, lanes=False)


CALLS = []


def counted(t, u):
    CALLS.append(np.ndim(t))
    return np.sin(u)


def test_a_function_that_members_share_is_called_once():
    counts = []
    for count in (5, 20):
        own = [[c * Z, [(1 + c) * X, counted]] for c in np.linspace(0, 1, count)]
        problems = [tdoct.Problem(H, UP, TLIST, X, "u", alpha=0.1) for H in own]
        seen = []
        options = {"callback": lambda now, seen=seen: seen.append((sum(CALLS), now.sweeps))}
        tdoct.optimize_ensemble(problems, options={**options, "max_iter": 4, "check_step": False})
        calls, sweeps = np.subtract(seen[-1], seen[0])
        counts.append(calls / sweeps)
    assert 0 < max(counts) <= 4


def test_the_papers_scheme_takes_lanes():
    problems = list(members(2, "running", 5))
    options = {"method": "monotonic", "max_iter": 5, "check_step": False}
    result = tdoct.optimize_ensemble(problems, options=options)
    s.assert_rises(result)
    values = [problem.value_and_grad(result.optimized_controls)[0] for problem in problems]
    assert "in lanes" in result.stats["propagator"] and abs(result.J - np.mean(values)) < 1e-12


def test_many_members_keep_to_max_memory():
    tlist, peaks = np.linspace(0, 3, 2001), []
    given = {"final_target": Z, "alpha": 0.1, "guess": 0.3}
    problems = [tdoct.Problem(k * Z / 99, UP, tlist, None, X, **given) for k in range(200)]
    tdoct.optimize_ensemble(problems[:4], options={"max_iter": 1})
    for allowed in (None, 1e6):
        tracemalloc.start()
        options = {"max_iter": 1, "max_memory": allowed}
        options["callback"] = lambda _: peaks.append(tracemalloc.get_traced_memory()[1])
        tdoct.optimize_ensemble(problems, options=options)
        tracemalloc.stop()
    assert (
        peaks[0] - peaks[1] > 2001 * 200 * 32 - 1e6
    )  # The whole trajectory, less what is allowed.


def test_problems_that_share_their_work_still_differ():
    """What the first has worked out is recalled only for the same content."""
    guess, target, values = np.full(20, 0.3), X.copy(), []
    for _ in range(2):
        problem = tdoct.Problem(Z, UP, TLIST, target, X, alpha=0.1, guess=guess)
        plain = tdoct.optimize_td_target(
            Z, UP, TLIST, target, X, alpha=0.1, guess=guess, options={"max_iter": 0}
        )
        values.append(problem.optimize(options={"max_iter": 0}).J)
        assert values[-1] == plain.J
        guess[3], target.data = 1, Y.data
    assert values[0] != values[1]
    random = [
        tdoct.Problem(Z, UP, TLIST, X, X, alpha=0, guess="np.random.rand()") for _ in range(2)
    ]
    assert (random[0].guess_controls != random[1].guess_controls).all()
