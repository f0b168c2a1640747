"""Every backend in a basis gives the same as `expm`, on any number of threads."""

import numpy as np
import pytest
import qutip
import systems as s
from scipy.linalg import expm

import qutip_tdoct as tdoct
from qutip_tdoct._propagation.kernels import choice
from qutip_tdoct._propagation.sweeper import Sweeper

pytestmark = s.rough
STORES = ["", ", 4 kets at once by entries", ", 16 kets at once by entries"]
CLOSED = [*(f"Chebyshev series{one}" for one in STORES), "diagonalisation"]
LOSSY = [*(f"Taylor series{one}" for one in STORES), "scaling and squaring"]
PAIRS = [(name, "closed") for name in CLOSED] + [
    (name, k) for name in LOSSY for k in ("lossy", "open")
]


@pytest.fixture
def use(monkeypatch):
    def force(name):
        def only(*arguments):
            return [one for one in choice.candidates(*arguments) if one.propagator == name]

        monkeypatch.setattr("qutip_tdoct._propagation.sweeper.candidates", only)
        monkeypatch.setattr("qutip_tdoct._propagation.propagator._FROM_NANOSECONDS", 0)

    return force


def gate(kind, step=0.3, levels=7, kets=5):
    """Return a problem, and its J1 as a product of exponentials."""
    rng = np.random.default_rng(3)
    levels, kets = (4, 3) if kind == "open" else (levels, kets)
    H0, A, B, C, D = (s.hermitian(rng, levels) for _ in range(5))
    H0 += 3 - (0.1j / step * qutip.num(levels) if kind == "lossy" else 0)
    K, tlist = 0.2 * (A + 1j * B), s.uneven_times(rng, 6, duration=6 * step)
    c_ops, U = [0.3 * qutip.destroy(levels)] * (kind == "open"), qutip.rand_unitary(kets, seed=1)
    case = {
        "H": [H0, [K, lambda t: np.exp(1j * t)], [K.dag(), lambda t: np.exp(-1j * t)]],
        "psi0": [qutip.basis(levels, k) for k in range(kets)],
        "tlist": tlist,
        "target": None,
        "final_target": tdoct.follow_gate(U),
        "controls": [C + 2, D],
        "c_ops": c_ops,
        "alpha": 0.1 / step,
        "guess": [0.2, -0.1],
    }

    def J1(field):
        total = np.eye(levels**2 if c_ops else levels)
        for t, dt, (u, v) in zip(s.middles(tlist), np.diff(tlist), field.T, strict=True):
            H = qutip.QobjEvo(case["H"])(t) + u * (C + 2) + v * D
            total = expm(dt * (qutip.liouvillian(H, c_ops) if c_ops else -1j * H).full()) @ total
        wanted = np.pad(U.full(), (0, levels - kets))
        overlap = np.vdot(np.kron(wanted.conj(), wanted) if c_ops else wanted, total)
        return (overlap.real if c_ops else abs(overlap) ** 2) / kets**2

    return case, J1


@pytest.mark.parametrize("step", [1e-7, 0.01, 0.3, 20, 3000])
@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_value_and_gradient(name, kind, step, use):
    use(name)
    case, J1 = gate(kind, step)
    problem = tdoct.Problem(**{**case, "alpha": 0})
    field, change = np.random.default_rng(0).normal(size=(2, 2, 6))
    J, gradient = problem.value_and_grad(field)
    assert pytest.approx(J1(field), abs=1e-14 * (1 + step)) == J
    h = 1e-4 / max(step, 1e-4)
    slope = (J1(field + h * change) - J1(field - h * change)) / (2 * h)
    assert (gradient * change).sum() == pytest.approx(slope, rel=1e-5, abs=1e-9 * step)


@pytest.mark.parametrize("method", ["auto", "monotonic"])
@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_backends_threads_and_memory_change_nothing(name, kind, method, use):
    case = gate(kind)[0]
    case.update(target=case["final_target"], tlist=np.linspace(0, 3, 41))
    expected = s.solve(case, method=method, max_iter=3, num_cpus=1)
    use(name)
    for options in (
        {"num_cpus": 1},
        {"num_cpus": 2},
        {"num_cpus": 3, "max_memory": 5e4 if kind == "open" else 2e4},
    ):
        result = s.solve(case, method=method, max_iter=3, **options)
        assert result.stats["propagator"] == name
        np.testing.assert_allclose(result.optimized_controls, expected.optimized_controls, 0, 1e-11)


@pytest.mark.parametrize("kind", ["closed", "open"])
def test_the_clock_decides_a_long_run_and_changes_no_result(kind, monkeypatch):
    case = {**gate(kind, 3)[0], "tlist": np.linspace(0, 60, 21)}
    expected, lap, raced = s.solve(case, max_iter=4), Sweeper._lap, []

    def clock(self, backend, *rest):
        raced.append(backend.propagator)
        assert lap(self, backend, *rest)(1) > 0
        return lambda _: 1 / (1 + raced.index(backend.propagator))  # The last is the quickest.

    monkeypatch.setattr("qutip_tdoct._propagation.sweeper._RACE_AFTER", 1)
    monkeypatch.setattr("qutip_tdoct._propagation.sweeper._RIVALS", 10)
    monkeypatch.setattr(Sweeper, "_lap", clock)
    result = s.solve(case, max_iter=4)
    assert result.stats["propagator"] == raced[-1] != expected.stats["propagator"]
    np.testing.assert_allclose(result.optimized_controls, expected.optimized_controls, 0, 1e-9)


def test_kept_matrices_stay_within_max_memory(use):
    use("diagonalisation")
    case = {**gate("closed", levels=40, kets=1)[0], "tlist": np.linspace(0, 1, 201)}
    sweeper = Sweeper(tdoct.Problem(**case)._discrete.system, 1e6)
    sweeper.forward(np.zeros((2, 200)))
    assert 9e5 < sweeper._rows.nbytes + sweeper._engine.stepper.steps.kept.nbytes <= 1e6


@pytest.mark.parametrize(
    ("levels", "kets", "step", "kind", "name"),
    [
        (2, 2, 1, "closed", "closed form"),
        (64, 1, 0.3, "closed", "Chebyshev series"),
        (64, 64, 0.3, "closed", "diagonalisation"),
        (64, 1, 1e6, "closed", "diagonalisation"),
        (4, 3, 1e4, "open", "scaling and squaring"),
    ],
)
def test_the_choice_follows_the_problem(levels, kets, step, kind, name):
    case, J1 = gate(kind, step, levels, kets)
    result = s.solve(case, max_iter=0, check_step=False)
    assert result.stats["propagator"] == name
    assert pytest.approx(J1(result.optimized_controls), abs=1e-9) == result.J1
    if step <= 1:
        s.assert_gradient(tdoct.Problem(**case))


def test_a_small_loss_beside_a_large_energy_is_kept():
    H = 1e9 * qutip.basis(3, 2).proj() - 1e-4j * qutip.basis(3, 0).proj()
    case = s.qubit(H=H, psi0=qutip.basis(3, 0), target=None, controls=qutip.num(3), guess=0)
    result = s.solve({**case, "final_target": qutip.basis(3, 0)}, max_iter=0)
    assert pytest.approx(np.exp(-2e-3), abs=1e-6) == result.J1


@pytest.mark.parametrize("kind", ["two levels", "dense", "grid"])
def test_a_density_matrix_runs_as_its_kets(kind):
    if kind == "grid":
        grid, case = s.oscillator(mask=0.2)
        kets = [grid.ket(lambda x, a=a: np.exp(-((x - a) ** 2) / 2)) for a in (0, 1)]
    else:
        rng, n = np.random.default_rng(0), 2 if kind == "two levels" else 6
        case = s.qubit(
            H=s.hermitian(rng, n), controls=s.hermitian(rng, n), target=s.hermitian(rng, n)
        )
        kets = [s.ket(rng, n), s.ket(rng, n)]
    case.update(final_target=kets[1], e_ops=[case["controls"]])
    mixed = {**case, "psi0": 0.3 * kets[0].proj() + 0.7 * kets[1].proj()}
    result = s.solve(mixed, max_iter=2, store_states=True)
    a, b = (
        s.solve(
            {**case, "psi0": ket, "guess": result.optimized_controls}, max_iter=0, store_states=True
        )
        for ket in kets
    )
    assert result.stats["backend"] == a.stats["backend"]
    assert pytest.approx(0.3 * a.J + 0.7 * b.J, abs=1e-12) == result.J
    np.testing.assert_allclose(result.expect[0], 0.3 * a.expect[0] + 0.7 * b.expect[0], atol=1e-12)
    assert (result.states[9] - 0.3 * a.states[9].proj() - 0.7 * b.states[9].proj()).norm() < 1e-12
    mixed["final_target"] = tdoct.function_of(
        lambda t, p, x: np.sin(p) * x, kets[0], case["controls"]
    )
    s.assert_gradient(tdoct.Problem(**mixed))


@pytest.mark.parametrize("levels", [3, 10, 37])
@pytest.mark.parametrize("kind", ["zero", "diagonal", "degenerate", "graded", "blocks", "tiny"])
def test_diagonalisation_takes_awkward_spectra(kind, levels, use):
    use("diagonalisation")
    rng = np.random.default_rng(levels)
    A, U = s.hermitian(rng, levels).full(), qutip.rand_unitary(levels, seed=1).full()
    H = {
        "zero": 0 * A,
        "diagonal": np.diag(np.arange(levels) % 3),
        "degenerate": U @ np.diag(np.arange(levels) % 2) @ U.conj().T,
        "graded": A * np.outer(*[np.geomspace(1, 1e-80, levels)] * 2),
        "blocks": A * np.equal.outer(*[np.arange(levels) % 3] * 2),
        "tiny": 1e-170 * A,
    }[kind]
    H, ket = (H + H.conj().T) / 2, qutip.rand_ket(levels, seed=2)
    case = s.qubit(H=qutip.Qobj(H), psi0=ket, target=ket, controls=qutip.Qobj(A), guess=0)
    result = s.solve(case, max_iter=0, check_step=False)
    expected = expm(-1j * result.times[-1] * H) @ ket.full()
    np.testing.assert_allclose(result.final_state.full(), expected, 0, 2e-12)
