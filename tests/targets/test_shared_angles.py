"""One set of angles for the gates of an ensemble."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct

X, Y, Z, U = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.gates.rx(np.pi / 2)
KETS, TLIST = [qutip.basis(2, 0), qutip.basis(2, 1)], np.linspace(0, 20, 41)
DETUNINGS, GATE = (-0.1, 0, 0.1), tdoct.follow_gate(U, up_to=[Z])


def members(detunings=DETUNINGS, target=None, **given):
    controls = tdoct.quadratures(qutip.sigmam() / 2, max_amplitude=1, alpha=1e-4)
    given = given or {"final_target": GATE}
    return [tdoct.Problem(d * Z / 2, KETS, TLIST, target, controls, **given) for d in detunings]


def fidelities(field, angles):
    """Return each member's, for each angle."""
    gates = np.array([(1j * angle * Z).expm().full() @ U.full() for angle in angles])
    evolutions = [
        [
            s.exact_states(lambda t, d=d: d * Z / 2, [X / 2, Y / 2], field, k, TLIST)[-1]
            for k in KETS
        ]
        for d in DETUNINGS
    ]
    return abs(np.einsum("gab,mba->mg", gates.conj(), evolutions)) ** 2 / 4


def test_own_angles_draw_a_warning_unless_they_are_asked_for():
    with pytest.warns(
        tdoct.AccuracyWarning, match=r"own angles.*it would be 0.5897.*shared_angles"
    ):
        result = tdoct.optimize_ensemble(members())
    assert result.J == tdoct.optimize_ensemble(members(), shared_angles=False).J
    assert tdoct.optimize_ensemble(members((0, 1e-5))).J1 > 0.9999


def test_shared_angles_are_those_of_one_correction():
    result = tdoct.optimize_ensemble(members(), weights=[1, 2, 3], shared_angles=True)
    angles = [member.terms[0].angles[0] for member in result.members]
    found = fidelities(result.optimized_controls, [angles[0], *np.linspace(0, np.pi, 50)])
    np.testing.assert_allclose([member.J1 for member in result.members], found[:, 0], 0, 1e-12)
    means = np.average(found, 0, [1, 2, 3])
    assert np.ptp(angles) == 0 and means.argmax() == 0 and result.J1 > 0.9999
    assert abs(result.J1 - means[0]) < 1e-12 and result.time_step_error() < 1e-12


def test_each_member_meets_a_constraint_with_the_common_angle():
    good = tdoct.Constraint(GATE, at_least=0.99, final=True)
    with ThreadPoolExecutor(2) as pool:
        options = {"map": pool}
        result = tdoct.optimize_ensemble(
            members(constraints=good), shared_angles=True, options=options
        )
    found = fidelities(result.optimized_controls, result.constraints[0].angles)
    assert result.converged and abs(found.min() - 0.99) < 2e-6


@pytest.mark.parametrize("c_ops", [None, 0.1 * qutip.sigmam()])
def test_the_gradient_follows_the_angles_where_they_are_not_best_for_J(c_ops):
    problems = members(
        (-0.1, 0, 0.02, 0.1), tdoct.Target(GATE, window=(5, 20)), c_ops=c_ops, exponent=2
    )
    problems[1] = members((0,), 3 * tdoct.Target(GATE, window=(5, 20)), c_ops=c_ops, exponent=2)[0]
    options = {"max_iter": 0, "check_step": False}

    def run(field, **changes):
        start = problems[0].optimize(guess=field, options=options)
        return tdoct.optimize_ensemble(
            problems, shared_angles=True, continue_from=start, options={**options, **changes}
        )

    field, *directions = 0.1 * np.random.default_rng(0).normal(size=(4, 2, 40))
    step = run(field, max_iter=1, method="lbfgs").optimized_controls - field
    slopes = [run(field + 1e-5 * one).J - run(field - 1e-5 * one).J for one in directions]
    ratios = np.divide(slopes, [(step * one).sum() for one in directions])
    assert np.ptp(ratios) < 1e-5 * ratios.min()


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        (members(final_target=tdoct.follow_gate(U)), {}, "needs a target follow_gate"),
        (members() + members(final_target=tdoct.follow_gate(U, up_to=2 * Z)), {}, "the same gates"),
        (members(), {"method": "monotonic"}, "'monotonic' cannot take shared_angles"),
    ],
)
def test_refusals(problems, options, message):
    with pytest.raises(ValueError, match=message):
        tdoct.optimize_ensemble(problems, shared_angles=True, options=options)


def test_plots_show_each_members_J1_and_say_whose_gate_it_is():
    given = {"alpha": 0, "guess": np.pi / 2, "final_target": tdoct.follow_gate(X)}
    problems = [tdoct.Problem(0 * Z, KETS, [0, 1], None, c * X, **given) for c in (1, 2, 3)]
    result = tdoct.optimize_ensemble(problems, options={"max_iter": 0})
    np.testing.assert_allclose(result.plot_members()[1].lines[0].get_ydata(), [1, 0, 1], atol=1e-12)
    for ax in (result.plot_gate()[1], result.plot_occupations()[1], result.plot()[1][-1]):
        assert "member 0 of 3" in ax.get_xlabel()
    assert "member" in [ax.get_xlabel() for ax in result.plot()[1]]
    assert "member" not in result.members[1].plot_gate()[1].get_xlabel()
