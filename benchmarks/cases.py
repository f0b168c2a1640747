"""The benchmarks' problems, as arguments of optimize_td_target."""

import numpy as np
import qutip
from peers import common

import qutip_tdoct as tdoct


def _occupations(H0, kind, tlist):
    u = tlist / tlist[-1]
    p0 = np.abs(1 - 2 * u) if kind == "V" else 1.0 - ((u > 1 / 3) & (u <= 2 / 3))
    return tdoct.occupations(H0, {0: p0, 1: 1 - p0}, tlist)


def two_level(kind="V", steps=40000):
    H0, mu = tdoct.models.two_level()
    tlist = np.linspace(0, common.DURATION, steps + 1)
    case = {"H": H0, "psi0": qutip.basis(2, 0), "tlist": tlist, "controls": -mu}
    return {**case, "target": _occupations(H0, kind, tlist), "alpha": 0.05, "guess": common.GUESS}


def hydrogen(points, steps, target="occupations"):
    H0, mu, grid = tdoct.models.hydrogen_1d(points)
    tlist = np.linspace(0, common.DURATION, steps + 1)
    if target == "occupations":
        path = _occupations(H0, "V", tlist)
    else:
        path = tdoct.moving_density(grid, common.density_path(tlist), tlist, sigma=10)
    case = {"H": H0, "psi0": grid.eigenstates(H0, 1)[1][0], "tlist": tlist, "controls": -mu}
    return {**case, "target": path, "alpha": 1.5, "guess": common.GUESS}


def final_time(levels, steps, alpha):
    H0, control, tlist, guess = common.final_time_case(levels, steps)
    return {
        "H": qutip.Qobj(H0),
        "psi0": qutip.basis(levels, 0),
        "tlist": tlist,
        "target": None,
        "final_target": qutip.basis(levels, 1),
        "controls": qutip.Qobj(control),
        "alpha": alpha,
        "guess": guess,
    }


def random_problem(seed, family):
    """A problem of 2 to 8 levels with random operators and kets."""
    rng = np.random.default_rng([seed, len(family)])
    levels, unit = int(rng.choice([2, 3, 4, 6, 8])), 1e9 if family == "units of 1e9" else 1

    def operator():
        a = rng.normal(size=(levels, levels)) + 1j * rng.normal(size=(levels, levels))
        return qutip.Qobj((a + a.conj().T) / np.sqrt(8 * levels))

    def ket():
        return qutip.Qobj(rng.normal(size=levels) + 1j * rng.normal(size=levels)).unit()

    final = family in ("final-time", "alpha = 0")
    bounds = (-0.3, 0.3) if family == "bounds" else None
    count = 3 if family == "three controls" else 1 + (family == "alpha = 0")
    return {
        "H": unit * operator(),
        "psi0": ket(),
        "tlist": np.linspace(0, 20 / unit, 13 if family == "coarse steps" else 201),
        "target": None if final else ket(),
        "final_target": ket() if final else None,
        "controls": [tdoct.Control(operator(), bounds=bounds) for _ in range(count)],
        "alpha": 0 if family == "alpha = 0" else rng.choice([0.01, 0.1]) / unit,
    }


def chain(spins):
    """An Ising chain in a driven transverse field, to be magnetised along -z."""
    x, z = (
        [qutip.expand_operator(op, [2] * spins, k) for k in range(spins)]
        for op in (qutip.sigmax(), qutip.sigmaz())
    )
    return {
        "H": sum(z[k] * z[k + 1] for k in range(spins - 1)) + 0.7 * sum(x),
        "psi0": qutip.basis([2] * spins, [0] * spins),
        "tlist": np.linspace(0, 5, 101),
        "target": -sum(z) / spins,
        "controls": sum(x),
        "alpha": 1,
        "guess": "0.3 * sin(2 * t)",
    }


def cavity(levels):
    a = qutip.destroy(levels)
    return {
        "H": 0.02 * a.dag() ** 2 * a**2,
        "psi0": qutip.basis(levels, 0),
        "tlist": np.linspace(0, 10, 501),
        "target": qutip.coherent(levels, 2),
        "controls": tdoct.quadratures(a),
        "c_ops": [0.2 * a],
        "alpha": 0.5,
        "guess": "0.3 * sin(t)",
    }


def plane(points, steps):
    grid = tdoct.Grid((-10, 10, points), (-10, 10, points), mask=0.2)
    tlist = np.linspace(0, 20, steps + 1)
    return {
        "H": grid.kinetic() + grid.potential(lambda x, y: (x**2 + y**2) / 2),
        "psi0": grid.ket(lambda x, y: np.exp(-(x**2 + y**2) / 2)),
        "tlist": tlist,
        "target": tdoct.moving_density(
            grid, [np.sin(tlist / 2), np.sin(tlist / 3)], tlist, sigma=1
        ),
        "controls": [grid.position(0), grid.position(1)],
        "alpha": 0.1,
    }


def transmon(coupling=1.0):
    return {
        "H": -2.0 * qutip.basis(3, 2).proj(),
        "psi0": [qutip.basis(3, 0), qutip.basis(3, 1)],
        "tlist": np.linspace(0, 12, 121),
        "target": None,
        "final_target": tdoct.follow_gate(qutip.sigmax()),
        "controls": tdoct.quadratures(coupling * qutip.destroy(3)),
        "alpha": 0,
    }


def _blockaded():
    """Return the drive and the Rydberg number of two atoms under blockade, and their CZ gate."""
    one, z = qutip.qeye(3), qutip.sigmaz()
    free = qutip.qeye([3, 3]) - qutip.basis([3, 3], [2, 2]).proj()
    lift, up = qutip.basis(3, 2) * qutip.basis(3, 1).dag() / 2, qutip.basis(3, 2).proj()
    phase = (z & qutip.qeye(2)) + (qutip.qeye(2) & z)
    case = {
        "psi0": [qutip.basis([3, 3], [i, j]) for i in (0, 1) for j in (0, 1)],
        "target": None,
        "final_target": tdoct.follow_gate(qutip.gates.cz_gate(), up_to=[phase]),
    }
    return free * ((lift & one) + (one & lift)), (up & one) + (one & up), case


def rydberg(price):
    drive, _, case = _blockaded()
    return {
        **case,
        "H": [[drive, "T * exp(1j * phi)"], [drive.dag(), "T * exp(-1j * phi)"]],
        "tlist": np.linspace(0, 1, 201),
        "controls": [tdoct.Control("phi", alpha=0), tdoct.Parameter("T", 7.0, alpha=price)],
    }


def rydopt_example():
    """RydOpt's own four parameters and its guess, in units of the duration."""
    drive, number, case = _blockaded()
    phase = "a * sin(2 * pi * (1 + tanh(f) / 2) * (t - 0.5))"
    H = [[drive, f"T * exp(1j * {phase})"], [drive.dag(), f"T * exp(-1j * {phase})"]]
    guesses = {"T": 7.0, "detuning": 0.0, "f": 0.0, "a": 0.0}
    return {
        **case,
        "H": [*H, [number, "-T * detuning"]],
        "tlist": np.linspace(0, 1, 201),
        "controls": [tdoct.Parameter(name, guess) for name, guess in guesses.items()],
    }


def tweezer():
    grid, tlist = tdoct.Grid((-8, 16, 256)), np.linspace(0, 3, 301)
    H = grid.kinetic() + grid.potential(
        lambda x, t, u: -50 * np.exp(-2 * (x - 2 * t - u) ** 2 / 25)
    )
    first, last = (grid.eigenstates(H(t, u=0), 1)[1][0] for t in (0, 3))
    control = tdoct.Control("u", alpha=1e-4, shape=tdoct.shapes.sin2(0, 3))
    case = {"H": H, "psi0": first, "tlist": tlist, "controls": control}
    return {**case, "target": None, "final_target": last}


def gate(system, kets, step, steps=common.GATE_STEPS, mixed=False):
    """Return the problem of keeping some kets, or their mixture, and a field for it."""
    H, controls, c_ops = common.system(*system)
    psi0, goal = [qutip.basis(len(H), k) for k in range(kets)], tdoct.follow_gate(qutip.qeye(kets))
    if mixed:
        psi0, goal = sum(ket.proj() for ket in psi0) / kets, psi0[0]
    problem = tdoct.Problem(
        qutip.Qobj(H),
        psi0,
        step * np.arange(steps + 1),
        None,
        list(map(qutip.Qobj, controls)),
        final_target=goal,
        c_ops=list(map(qutip.Qobj, c_ops)),
        alpha=0,
    )
    return problem, common.gate_field(controls, steps)
