"""Problems that the tests share, and references that use none of the package's code."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.linalg import expm

import qutip_tdoct as tdoct

METHODS = ["auto", "monotonic", "lbfgs"]

# For tests of the discrete problem as it stands, with few steps or levels, or a wide mask.
rough = pytest.mark.filterwarnings(
    "ignore:The time step is too long",
    "ignore:The top level",
    "ignore:.* lies under the mask",
    "ignore:.* outside its band",
    "ignore:.* after the response of its basis",
)
amplifying = pytest.mark.filterwarnings("ignore:The norm grows")  # For an H with gain.
linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, or sets resource limits")


def hermitian(rng, levels):
    a = rng.normal(size=(levels, levels)) + 1j * rng.normal(size=(levels, levels))
    return qutip.Qobj((a + a.conj().T) / np.sqrt(8 * levels))


def ket(rng, levels):
    return qutip.Qobj(rng.normal(size=levels) + 1j * rng.normal(size=levels)).unit()


def uneven_times(rng, steps, start=0.0, duration=5.0):
    times = np.r_[0, np.cumsum(rng.uniform(0.5, 1.5, steps))]
    return start + duration * times / times[-1]


def middles(tlist):
    return (np.asarray(tlist[1:]) + np.asarray(tlist[:-1])) / 2


def curve(kind, tlist):
    u = tlist / tlist[-1]
    return np.abs(1 - 2 * u) if kind == "V" else 1.0 - ((u > 1 / 3) & (u <= 2 / 3))


def two_level(kind="V", steps=8000, alpha=0.05, unit=1.0, **changes):
    """The paper's first system. `unit` multiplies energies and divides times."""
    H0, mu = tdoct.models.two_level()
    tlist = np.linspace(0, 400 / unit, steps + 1)
    p0 = curve(kind, tlist)
    target = tdoct.occupations(unit * H0, {0: p0, 1: 1 - p0}, tlist)
    case = {"H": unit * H0, "psi0": qutip.basis(2, 0), "tlist": tlist, "target": target}
    return {**case, "controls": -mu, "alpha": alpha / unit, "guess": 1e-4 * unit, **changes}


def hydrogen(points=256, steps=8000, duration=400, **changes):
    H0, mu, grid = tdoct.models.hydrogen_1d(points)
    tlist = np.linspace(0, duration, steps + 1)
    p0 = curve("V", tlist)
    target = tdoct.occupations(H0, {0: p0, 1: 1 - p0}, tlist)
    case = {"H": H0, "psi0": grid.eigenstates(H0, 1)[1][0], "tlist": tlist, "target": target}
    return {**case, "controls": -mu, "alpha": 1.5, "guess": 1e-4, **changes}


def qubit(**changes):
    case = {
        "H": 0.5 * qutip.sigmaz(),
        "psi0": qutip.basis(2, 0),
        "tlist": np.linspace(0, 10, 101),
        "target": qutip.basis(2, 1),
        "controls": qutip.sigmax(),
    }
    return {**case, "alpha": 0.1, "guess": 0.1, **changes}


def oscillator(mask=None, points=48, **changes):
    """Return a small grid, and a problem on it."""
    grid = tdoct.Grid((-8, 8, points), mask=mask)
    tlist = np.linspace(0, 4, 101)
    case = {
        "H": grid.kinetic() + grid.potential(lambda x: x**2 / 2),
        "psi0": grid.ket(lambda x: np.exp(-(x**2) / 2)),
        "tlist": tlist,
        "target": tdoct.moving_density(grid, lambda t: np.sin(t / 3) ** 2, tlist, sigma=1),
        "controls": grid.position(),
    }
    return grid, {**case, "alpha": 0.05, "guess": 0.1, **changes}


def random_case(seed, **changes):
    rng = np.random.default_rng(seed)
    levels, controls = rng.choice([2, 3, 4, 6]), rng.integers(1, 4)
    tlist = np.linspace(0, rng.choice([5, 20]), rng.choice([21, 101, 301]))
    moving = [hermitian(rng, levels), [hermitian(rng, levels), np.cos(tlist / 7)]]
    kind = rng.integers(4)
    return {
        "H": hermitian(rng, levels),
        "psi0": ket(rng, levels),
        "tlist": tlist,
        "target": [ket(rng, levels), moving, ket(rng, levels), None][kind],
        "final_target": ket(rng, levels) if kind > 1 else None,
        "controls": [hermitian(rng, levels) for _ in range(controls)],
        "alpha": rng.choice([0.01, 0.1]),
        **changes,
    }


def solve(case, **options):
    return tdoct.optimize_td_target(**case, options=options)


def exact_states(H, controls, field, psi0, tlist):
    """Multiply exponentials. `H` is a function of t, held at the midpoints."""
    states = [psi0.full()[:, 0]]
    for n, t in enumerate(middles(tlist)):
        total = H(t).full() + sum(e * c.full() for e, c in zip(field[:, n], controls, strict=True))
        states.append(expm(-1j * (tlist[n + 1] - tlist[n]) * total) @ states[-1])
    return np.array(states)


def expectation(target, states, tlist):
    """`target` is a function of t that returns a ket or an operator."""
    values = []
    for t, psi in zip(tlist, states, strict=True):
        matrix = target(t).full()
        is_ket = matrix.shape[1] == 1
        values.append(abs(np.vdot(matrix, psi)) ** 2 if is_ket else np.vdot(psi, matrix @ psi).real)
    return np.array(values)


def average(values, tlist):
    return np.sum((values[1:] + values[:-1]) / 2 * np.diff(tlist)) / (tlist[-1] - tlist[0])


def assert_gradient(problem, size=0.3, seed=0, centre=0.0):
    """Compare with central differences, along random directions and single entries."""
    rng = np.random.default_rng(seed)
    field = centre + size * rng.normal(size=problem.guess_controls.shape)
    gradient = problem.value_and_grad(field)[1]
    assert gradient.shape == field.shape
    ends = np.zeros((2, *field.shape))
    ends[0, 0, 0] = ends[1, -1, -1] = 1
    for direction in (*rng.normal(size=(2, *field.shape)), *ends):
        step = 1e-4 * size * direction / np.linalg.norm(direction)
        change = problem.value_and_grad(field + step)[0] - problem.value_and_grad(field - step)[0]
        scale = np.linalg.norm(gradient) * np.linalg.norm(step)
        assert abs(change / 2 - (gradient * step).sum()) < 1e-6 * scale


def assert_rises(result):
    assert np.diff(result.history.J).min() >= -1e-12
    assert result.history.J[-1] == result.J > result.history.J[0]


def sweeps_to(result, goal):
    reached = np.flatnonzero(goal <= result.history.J)
    return result.history.sweeps[reached[0]] if len(reached) else np.inf


def start(script, **environment):
    """Run a script in a new process."""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parent), **environment}
    command = [sys.executable, "-c", "import numpy as np, qutip_tdoct as tdoct\n" + script]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def output(process):
    text = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    return text.strip()
