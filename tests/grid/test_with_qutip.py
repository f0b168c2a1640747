"""The package under QuTiP's core options, and grid operators in QuTiP's own solvers."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pytest
import qutip
import systems as s
from matplotlib.figure import Figure
from qutip.solver.heom import DrudeLorentzBath, heomsolve

import qutip_tdoct as tdoct
from qutip_tdoct._grid.data import GridData

OPTIONS = {
    **{
        f"{scope} {dtype}": {"default_dtype_scope": scope, "default_dtype": dtype}
        for scope, dtype in [
            *(("full", dtype) for dtype in ("core", "dense", "csr", "dia")),
            ("missing", "csr"),
            ("creation", "dense"),
        ]
    },
    "others": {
        "function_coefficient_style": "dict",
        "auto_tidyup": False,
        "auto_tidyup_dims": False,
        "auto_real_casting": False,
        "atol": 1e-6,
    },
}
TIMES = np.linspace(0, 1, 21)


def surfaces():
    grid, low = tdoct.Grid((-8, 8, 32), mask=0.3), qutip.basis(2, 0)
    well = grid.kinetic() + grid.potential(lambda x: x**2 / 2)
    moving = grid.potential(lambda x, t: t * np.sin(x * t))
    H = [qutip.tensor(well, qutip.qeye(2)) + 1, qutip.tensor(moving, low.proj())]
    psi0 = qutip.tensor(grid.eigenstates(well, 1)[1][0], low)
    target = tdoct.moving_density(grid, TIMES / 2, TIMES, sigma=1)
    dipole = qutip.tensor(grid.position(), qutip.sigmax())
    return {"H": H, "psi0": psi0, "target": target, "controls": dipole}


def condensate():
    grid = tdoct.Grid((-8, 8, 32), walls=True)
    trap, interaction = grid.potential(lambda x, u: (x - u) ** 2 / 2), grid.interaction(2)
    psi0 = grid.eigenstates([grid.kinetic(), trap(0, u=0), interaction], 1)[1][0]
    H = [grid.kinetic(), trap, interaction]
    return {"H": H, "psi0": psi0, "target": grid.momentum(), "controls": tdoct.Control("u")}


def plane():
    grid = tdoct.Grid((-6, 6, 20), (-6, 6, 20))
    H = grid.kinetic() + grid.potential(lambda x, y: x**2 / 2 + y**2)
    target = tdoct.occupations(H, {0: 1 - TIMES, 1: TIMES}, TIMES)
    psi0 = grid.ket(lambda x, y: np.exp(-(x**2 + y**2) / 2))
    return {"H": H, "psi0": psi0, "target": target, "controls": grid.position()}


def open_pair():
    X, Z, one = qutip.sigmax(), qutip.sigmaz(), qutip.qeye(2)
    case = {"H": [Z & Z, [one & X, TIMES]], "controls": X & one, "c_ops": [qutip.sigmam() & one]}
    return {**case, "psi0": qutip.basis([2, 2], [0, 0]), "target": qutip.basis([2, 2], [1, 0])}


def gate():
    kets, target = [qutip.basis(2, 0), qutip.basis(2, 1)], tdoct.follow_gate(qutip.sigmax())
    return {"H": qutip.sigmaz(), "psi0": kets, "target": target, "controls": qutip.sigmax()}


def numbers(make):
    """Take a problem through all that a user does with it, and return what comes out."""
    case = {"tlist": TIMES, "alpha": 0.1, "guess": 0.2, **make()}
    result = s.solve(case, max_iter=2)
    result.plot(fig=Figure())
    copy = pickle.loads(pickle.dumps(result))
    states = [copy.states[5], result.final_state]
    if isinstance(case["psi0"], list):
        states = states[0] + states[1]
    else:
        states.append(result.replay().final_state)
    arrays = [result.J, result.optimized_controls, *(state.full() for state in states)]
    return result.stats["backend"], np.concatenate([np.ravel(one) for one in arrays])


by_default = functools.cache(numbers)


@pytest.mark.filterwarnings("ignore::qutip_tdoct.AccuracyWarning")
@pytest.mark.parametrize("make", [surfaces, condensate, plane, open_pair, gate])
@pytest.mark.parametrize("name", OPTIONS)
def test_core_options_change_no_number(name, make):
    expected = by_default(make)
    with qutip.CoreOptions(**OPTIONS[name]):
        before = dict(qutip.settings.core.options)
        backend, found = numbers(make)
        assert qutip.settings.core.options == before
    assert backend == expected[0]
    np.testing.assert_allclose(found, expected[1], atol=1e-9)


@s.rough
def test_functions_see_the_users_options_and_a_large_grid_builds_no_matrix(monkeypatch):
    monkeypatch.setattr(GridData, "to_array", lambda self: pytest.fail("built a matrix"))
    grid, seen = tdoct.Grid((-8, 8, 256), (-8, 8, 256)), []

    def push(t):
        seen.append(dict(qutip.settings.core.options))
        return t * grid.position()

    with qutip.CoreOptions(default_dtype_scope="full", default_dtype="dense", atol=1e-9):
        psi0 = grid.ket(lambda x, y: np.exp(-(x**2 + y**2) / 2))
        result = tdoct.propagate([push, grid.kinetic()], psi0, TIMES[:3], e_ops=[grid.momentum()])
        assert seen and all(one == qutip.settings.core.options for one in seen)
    np.testing.assert_allclose(result.expect[0], -(TIMES[:3] ** 2) / 2, atol=1e-10)


def test_the_full_scope_still_converts_other_data_and_on_request():
    x = tdoct.Grid((0, 4, 4)).position()
    with qutip.CoreOptions(default_dtype_scope="full", default_dtype="csr"):
        assert (x * qutip.basis(4, 1)).dtype is qutip.num(4).dag().dtype is qutip.data.CSR
        assert x.to("csr").dtype is qutip.data.CSR and x.to("dia").dtype is qutip.data.Dia
        assert qutip.Qobj(x, dtype="dense").dtype is qutip.data.Dense


@pytest.mark.slow
@pytest.mark.parametrize(("scope", "dtype"), [("full", "core"), ("missing", "csr")])
def test_the_first_grid_operator_of_a_process(scope, dtype):
    script = f"""import qutip
qutip.settings.core["default_dtype"], qutip.settings.core["atol"] = {dtype!r}, 1e-9
qutip.settings.core["default_dtype_scope"] = {scope!r}
before, x = dict(qutip.settings.core.options), tdoct.Grid((0, 4, 4)).position()
print((x + x).dtype.__name__, (x + x).tr(), qutip.settings.core.options == before)"""
    process = s.start(script, PYTHONPATH=str(Path(tdoct.__file__).parents[1]))
    assert s.output(process) == "GridData 12.0 True"


def spectrum(w):
    return 0.1 * (w > 0)


def driven(H, x):
    return [H, [x, lambda t: np.sin(2 * np.pi * t)]]


FEW, QUIET = TIMES[:3], {"options": {"progress_bar": ""}}
RANDOM = {"ntraj": 1, "seeds": 1, **QUIET}
SOLVERS = {
    "brmesolve": lambda H, x, psi: qutip.brmesolve(H, psi, FEW, [(x, spectrum)], c_ops=[x]),
    "driven brmesolve": lambda H, x, psi: qutip.brmesolve(driven(H, x), psi, FEW, [(x, spectrum)]),
    "diagonal brmesolve": lambda H, x, psi: qutip.brmesolve(x, psi, FEW, [(x, spectrum)]),
    "mesolve": lambda H, x, psi: qutip.mesolve(driven(H, x), psi, FEW, [x]),
    "mcsolve": lambda H, x, psi: qutip.mcsolve(H, psi, FEW, [x], **RANDOM),
    "nm_mcsolve": lambda H, x, psi: qutip.nm_mcsolve(H, psi, FEW, [(x, 0.1)], **RANDOM),
    "smesolve": lambda H, x, psi: qutip.smesolve(H, psi, FEW, sc_ops=[x / 9], **RANDOM),
    "ssesolve": lambda H, x, psi: qutip.ssesolve(H, psi, FEW, sc_ops=[x / 9], **RANDOM),
    "krylovsolve": lambda H, x, psi: qutip.krylovsolve(H, psi, FEW, 4),
    "fsesolve": lambda H, x, psi: qutip.fsesolve(driven(H, x), psi, FEW, T=1),
    "heomsolve": lambda H, x, psi: heomsolve(
        H, DrudeLorentzBath(x, 0.1, 1, 1, 1), 1, psi.proj(), FEW, **QUIET
    ),
}


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize("name", SOLVERS)
def test_qutips_solvers_give_what_they_give_for_the_matrices(name, split):
    grid = tdoct.Grid((-3, 3, 6))
    x, p, psi = grid.position(), grid.momentum(), grid.ket(lambda x: np.exp(-((x - 1) ** 2)))
    ops = [grid.kinetic() + x * x / 2, x if split else x + (x * p + p * x) / 9]
    found, expected = (
        SOLVERS[name](*one, psi).states[-1] for one in (ops, [qutip.Qobj(op.full()) for op in ops])
    )
    np.testing.assert_allclose(found.full(), expected.full(), atol=1e-6)
