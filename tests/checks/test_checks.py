"""A run says when its steps, its levels or its mask make it wrong, and is quiet otherwise."""

import warnings

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


def evaluate(case, **options):
    return tdoct.optimize_td_target(**case, options={"max_iter": 0, **options})


def wall(height, steps=1500):
    grid = tdoct.Grid((-40, 40, 512))
    return {
        "H": grid.kinetic() + grid.potential(lambda x: height * (abs(x) < 1)),
        "psi0": grid.ket(lambda x: np.exp(-((x + 15) ** 2) / 16 + 2j * x)),
        "tlist": np.linspace(0, 15, steps + 1),
        "target": None,
        "final_target": grid.potential(lambda x: 1.0 * (x > 2)),
        "controls": grid.position(),
        "alpha": 1,
        "guess": 0,
    }


def carrier(w, tlist):
    H = [w / 2 * qutip.sigmaz(), [qutip.sigmax(), lambda t: 0.3 * np.cos(w * t)]]
    goal = qutip.basis(2, 1)
    return s.qubit(H=H, tlist=tlist, target=None, final_target=goal, guess=0)


@pytest.mark.filterwarnings("ignore:The state reaches")
@pytest.mark.parametrize("height", [1e4, 200 * np.pi, 400 * np.pi, 1600 * np.pi])
def test_a_wall_that_the_step_cannot_see(height):
    with pytest.warns(tdoct.AccuracyWarning, match="time step is too long.*wall"):
        result = evaluate(wall(height))
    assert result.J1 > 0.1  # Nothing should pass.
    assert result.time_step_error() > 0.1 * result.J1 < result.step_error


def test_a_wall_that_holds():
    assert evaluate(wall(100)).step_error < 1e-5


@pytest.mark.parametrize("turns", [1, 2, 4, 12])
def test_a_carrier_that_the_step_cannot_see(turns):
    case = carrier(2 * np.pi * turns / 0.2, 0.2 * np.arange(41))
    with pytest.warns(tdoct.AccuracyWarning, match="time step is too long"):
        result = evaluate(case)
    assert result.J1 < 1e-3  # It should be sin(1.2)**2.
    assert result.time_step_error() == pytest.approx(np.sin(1.2) ** 2, abs=0.05)


def test_a_running_average_that_the_points_alias():
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    case = s.qubit(psi0=plus, target=qutip.sigmax(), tlist=4 * np.pi * np.arange(50), guess=0)
    with pytest.warns(tdoct.AccuracyWarning, match="J1 = 1 has an error"):
        evaluate(case)


def test_the_papers_atom_on_coarse_steps():
    with pytest.warns(tdoct.AccuracyWarning, match=r"error of about 0\.0[2-9]"):
        tdoct.optimize_td_target(**s.hydrogen(512, 400))


def test_the_estimate_is_the_distance_from_sesolve():
    case = carrier(3, np.linspace(0, 8, 201))
    result = evaluate(case)
    options = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**6}
    exact = qutip.sesolve(case["H"], case["psi0"], [0, 8], options=options).final_state
    assert result.step_error == pytest.approx(abs(abs(exact[1, 0]) ** 2 - result.J1), rel=0.1)
    assert f"Step error: {result.step_error:.1e}" in repr(result)
    result.save("run.npz")
    assert tdoct.load("run.npz").step_error == result.step_error


def test_the_check_can_be_turned_off():
    result = evaluate(carrier(10 * np.pi, 0.2 * np.arange(41)), check_step=False)
    assert result.step_error is None and "not checked" in repr(result)
    assert result.time_step_error() > 0.02


def test_a_function_that_knows_only_the_points_is_left_unchecked():
    kets = {t: qutip.basis(2, 1) for t in np.linspace(0, 10, 101).tolist()}
    case = s.qubit(final_target=lambda t: kets[t], target=None)
    assert evaluate(case).step_error == 0
    held = dict.fromkeys([0, *s.middles(case["tlist"]).tolist()], 0.5)
    assert evaluate({**case, "H": [qutip.sigmaz(), lambda t: held[t]]}).step_error is None


@pytest.mark.parametrize("engine", ["serial", "parallel"])
def test_scans_and_ensembles_check_the_functions_that_they_were_given(engine):
    problems = []
    for w in (1, 2):
        H = [qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(w * t)]]  # noqa: B023
        problems.append(tdoct.Problem(**s.qubit(H=H, tlist=np.linspace(0, 5, 501))))
    options = {"max_iter": 0, "map": engine}
    each = tdoct.optimize_each(problems, options=options)
    whole = tdoct.optimize_ensemble(problems, options=options)
    assert [one.step_error for one in each] == [one.step_error for one in whole.members]
    assert 0 < whole.step_error <= max(one.step_error for one in each) < 1e-4


def driven(op, goal, **changes):
    case = s.qubit(H=0 * op, psi0=qutip.basis(op.dims[0], [0] * len(op.dims[0])), guess=0.15)
    return {**case, "controls": op + op.dag(), "target": None, "final_target": goal, **changes}


@pytest.mark.parametrize(
    "case",
    [
        driven(qutip.destroy(6), qutip.num(6)),
        driven(qutip.destroy(6), qutip.num(6), c_ops=[0.1 * qutip.destroy(6)]),
        driven(qutip.qeye(2) & qutip.destroy(6), qutip.qeye([2, 6])),
        driven(qutip.destroy(8) ** 2 / 3, qutip.num(8)),  # Level 7 stays empty, and 6 is the top.
    ],
)
def test_a_truncated_oscillator(case):
    with pytest.warns(tdoct.AccuracyWarning, match="top level of a truncated oscillator"):
        evaluate(case)


@pytest.mark.parametrize(
    "case",
    [
        driven(qutip.destroy(25), qutip.num(25)),
        driven(qutip.jmat(1, "+"), qutip.jmat(1, "z")),
        driven(qutip.jmat(2.5, "+"), qutip.jmat(2.5, "z")),
        driven(qutip.destroy(2), qutip.num(2)),
        # The top level is full, but nothing could raise it.
        driven(
            qutip.destroy(3) & qutip.create(2), qutip.qeye([3, 2]), psi0=qutip.basis([3, 2], [2, 0])
        ),
    ],
)
def test_spins_and_ample_oscillators(case):
    assert evaluate(case).step_error == 0


def test_states_and_targets_under_the_mask():
    grid, case = s.oscillator(mask=0.3)
    outside = grid.ket(lambda x: np.exp(-((x - 5.5) ** 2)))
    for key, value in [
        ("psi0", outside),
        ("target", outside),
        ("final_target", grid.potential(lambda x: 1.0 * (x > 6))),
        ("target", tdoct.moving_density(grid, "1.5 * t", case["tlist"], sigma=1)),
    ]:
        with pytest.warns(tdoct.AccuracyWarning, match=f"^{key} lies under the mask.*%"):
            tdoct.Problem(**{**case, key: value})
    for quiet in (grid.position() ** 2, -tdoct.Target(outside)):
        assert evaluate({**case, "target": quiet}).final_state.norm() > 0.9999


def leaving():
    grid = tdoct.Grid((-20, 20, 64), mask=0.3)
    psi0 = grid.ket(lambda x: np.exp(-(x**2) / 8 + 2j * x))
    H = grid.kinetic() + grid.potential(lambda x: 1e-3 * x**2)
    case = {"H": H, "psi0": psi0, "target": psi0, "controls": -grid.position()}
    return grid, {**case, "tlist": np.linspace(0, 10, 201), "alpha": 1, "guess": 0}


def test_the_mask_survives_qutips_full_scope():
    expected = evaluate(leaving()[1])
    with qutip.CoreOptions(default_dtype_scope="full"):
        result = evaluate(leaving()[1])
    assert result.stats["backend"] == "grid" and abs(result.J - expected.J) < 1e-12


@pytest.mark.filterwarnings("ignore:.*as matrices")
@pytest.mark.parametrize("form", ["first", "last", "product"])
def test_the_mask_survives_tensor_and_other_products(form):
    grid, case = leaving()
    left = evaluate(case).final_state.norm()
    x, p = grid.position(), grid.momentum()
    if form == "product":
        case.update(H=case["H"] + 1e-9 * (x * p + p * x), controls=x * p + p * x)
    else:
        order = 1 if form == "first" else -1
        for key, other in [("H", qutip.qeye(2)), ("psi0", qutip.basis(2, 0))]:
            case[key] = qutip.tensor([case[key], other][::order])
        case["target"] = case["psi0"]
        case["controls"] = qutip.tensor([qutip.qeye(64), qutip.sigmax()][::order])
    assert left < 0.7 and evaluate(case).final_state.norm() == pytest.approx(left, abs=1e-3)


@pytest.mark.parametrize(
    "convert", [lambda op: op.to("dense"), lambda op: qutip.Qobj(op.full()), qutip.liouvillian]
)
@pytest.mark.filterwarnings("ignore:This problem runs as matrices")
def test_a_mask_that_is_lost_is_named(convert):
    case = leaving()[1]
    case.update(H=convert(case["H"]), controls=qutip.Qobj(case["controls"].full()))
    with pytest.warns(tdoct.AccuracyWarning, match="mask of Grid.*does not act"):
        tdoct.Problem(**{**case, "tlist": [0, 0.1]})


@pytest.mark.parametrize("is_open", [False, True])
def test_the_cut_off_error_is_the_change_with_more_levels(is_open):
    def case(levels, **changes):
        a = qutip.destroy(levels)
        return {
            "H": -np.pi * 0.3 * a.dag() ** 2 * a**2,
            "psi0": [qutip.basis(levels, 0), qutip.basis(levels, 1)],
            "tlist": np.linspace(0, 6, 61),
            "target": None,
            "final_target": tdoct.follow_gate(qutip.sigmax()),
            "controls": tdoct.quadratures(a),
            "c_ops": [1e-3 * a] * is_open,
            "alpha": 0,
            **changes,
        }

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tdoct.AccuracyWarning)
        result = s.solve(case(3))
    true = s.solve(case(7, guess=result.optimized_controls), max_iter=0)
    assert result.cutoff_error == pytest.approx(result.J1 - true.J1, rel=0.1)
    assert true.cutoff_error < 1e-3 * result.cutoff_error and result.cutoff_error > 1e-4
    result.save("run.npz")
    assert f"Cut-off error: {result.cutoff_error:.1e}" in repr(tdoct.load("run.npz"))
    assert s.solve(s.qubit()).cutoff_error is None


@pytest.mark.parametrize("amplitude", [0, 1e-6])
def test_an_idle_drive_does_not_make_the_cut_off_matter(amplitude):
    a, b = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)
    H, psi0 = [a.dag() * b + b.dag() * a, [a + a.dag(), "A"]], qutip.basis([3, 3], [1, 1])
    result = tdoct.propagate(H, psi0, np.linspace(0, 1, 21), args={"A": amplitude})
    assert abs(result.final_state.overlap(psi0)) == pytest.approx(abs(np.cos(2)), abs=1e-9)


@pytest.mark.parametrize(
    ("terms", "culprit"),
    [
        (
            [[qutip.sigmam(), "exp(1j * u)"], [qutip.sigmap(), "exp(1j * u)"]],
            "term 3 of H + term 4 of H, with 'u'",
        ),
        ([[qutip.sigmax(), "u"], [qutip.num(2), "0.3j"]], "is term 4 of H."),
        ([[qutip.sigmax(), "u"], lambda t: 0.3j * qutip.num(2)], "is a function in H."),
    ],
)
def test_a_norm_that_grows_names_its_term(terms, culprit):
    healthy = [
        [qutip.sigmam(), "exp(1j * t)"],
        [qutip.sigmap(), "exp(-1j * t)"],
        -1e-3j * qutip.num(2),
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        s.solve(s.qubit(H=healthy + terms, controls="u", guess=0.5), max_iter=0)
    assert "The norm grows" in str(caught[0].message) and culprit in str(caught[0].message)


def test_a_long_step_is_not_blamed_on_the_grid():
    grid = tdoct.Grid((-80, 80, 1024), mask=0.15)
    H = grid.kinetic() + grid.potential(lambda x: 2.5 * (abs(x) < 0.5))
    psi0 = grid.ket(lambda x: np.exp(-((x + 30) ** 2) / 50 + 2j * x))
    with pytest.warns(tdoct.AccuracyWarning, match="time step is too long") as caught:
        tdoct.propagate(H, psi0, np.linspace(0, 30, 301))
    assert len(caught) == 1
    with pytest.warns(tdoct.AccuracyWarning, match="Shorten the step first"):
        tdoct.propagate(H, psi0, np.linspace(0, 30, 301), options={"check_step": False})


def test_warnings_point_at_the_users_line():
    grid, case = s.oscillator(mask=0.9, tlist=np.linspace(0, 4, 4))
    case["H"] += 0.1 * (grid.position() * grid.momentum() + grid.momentum() * grid.position())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tdoct.optimize_each([tdoct.Problem(**case)], options={"max_iter": 1})
        tdoct.propagate(case["H"], case["psi0"], case["tlist"])
    assert len(caught) > 3 and {one.filename for one in caught} == {__file__}


@pytest.mark.parametrize("key", ["max_iter", "tol", "eta"])
@pytest.mark.filterwarnings("ignore:method")
def test_propagate_refuses_an_option_of_0(key):
    with pytest.raises(ValueError, match=key):
        tdoct.propagate(qutip.sigmax(), qutip.basis(2, 0), [0, 1], options={key: 0})


def test_a_mixed_state_as_a_target_draws_a_warning():
    rho, c_ops = qutip.qdiags([0.3, 0.7], 0), [0.1 * qutip.sigmam()]
    with pytest.warns(UserWarning, match=r"mixed density matrix.*0\.7, for its leading eigenstate"):
        tdoct.Problem(**s.qubit(target=rho, c_ops=c_ops))
    for target in (tdoct.Target(rho), qutip.num(2), 2 * rho):
        assert tdoct.Problem(**s.qubit(target=target, c_ops=c_ops)).guess_controls.shape == (1, 100)
