"""The result as a qutip.Result, and its text."""

import re
import subprocess
import sys

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct
from qutip_tdoct._results.record import number


def test_e_ops_are_as_in_sesolve():
    e_ops = {
        "z": qutip.sigmaz(),
        "lower": qutip.sigmam(),
        "moving": qutip.QobjEvo([qutip.sigmax(), lambda t, w: np.cos(w * t)], args={"w": 2}),
        "function": lambda t, state: t * abs(state.full()[0, 0]),
    }
    result = s.solve(s.qubit(e_ops=e_ops), max_iter=3)
    reference = result.replay(e_ops=e_ops)
    assert isinstance(result, qutip.Result) and list(result.e_data) == list(e_ops)
    assert [values.dtype for values in result.expect] == [float, complex, float, float]
    np.testing.assert_allclose(result.expect, reference.expect, atol=1e-8)
    assert result.e_ops["z"](0, qutip.basis(2, 0)) == 1
    assert result.times == reference.times


@pytest.mark.parametrize(
    ("e_ops", "store", "count"),
    [(None, None, 101), ([qutip.num(2)], None, 0), ([qutip.num(2)], True, 101), (None, False, 0)],
)
def test_store_states(e_ops, store, count):
    result = s.solve(s.qubit(e_ops=e_ops), store_states=store, max_iter=1)
    assert isinstance(result.states, list) and len(result.states) == count
    assert result.final_state.isket


def test_replay_from_another_state():
    result = s.solve(s.qubit(), max_iter=2)
    other = result.replay(qutip.basis(2, 1)).final_state
    assert abs(other.overlap(result.final_state)) < 1e-8
    mixed = result.replay(qutip.qeye(2) / 2).final_state
    assert (mixed - qutip.qeye(2) / 2).norm() < 1e-8


def test_text_and_table():
    target = tdoct.Target(qutip.basis(2, 1), label="<up>") - qutip.basis(2, 0)
    result = s.solve(s.qubit(target=target), max_iter=2)
    assert f"J: {result.J:.7g}" in repr(result) and result.message in repr(result)
    assert "<table>" in result._repr_html_() and "&lt;up&gt;" in result._repr_html_()


def rows(result):
    return dict(line.strip().split(": ", 1) for line in repr(result).splitlines()[1:-1])


def test_the_summary_begins_with_the_ending_and_explains_its_figures():
    angle = np.pi / 2 - 0.01
    case = s.qubit(H=0 * qutip.sigmaz(), target=None, final_target=qutip.basis(2, 1))
    result = s.solve({**case, "guess": angle / 10}, max_iter=0)
    shown = rows(result)
    assert next(iter(shown.items())) == ("Status", result.message)
    assert "targets" in shown["J1"] and "cost" in shown["J2"] and repr(result).isascii()
    assert f"(infidelity {np.cos(angle) ** 2:.1e} at the end)" in shown["J1 from final_target"]


@pytest.mark.parametrize("weight", [1, 3])
@s.rough
def test_neither_summary_nor_legend_has_more_nines_than_hold(weight):
    H, psi0 = qutip.QobjEvo([qutip.sigmaz(), lambda t: np.cos(3 * t)]), qutip.basis(2, 0)
    case = s.qubit(H=H, target=None, final_target=weight * tdoct.Target(qutip.basis(2, 1)), alpha=0)
    result = s.solve(case)
    field = qutip.coefficient(np.append(result.optimized_controls, 0), tlist=case["tlist"], order=0)
    tight = {"atol": 1e-12, "rtol": 1e-10, "max_step": 0.01, "nsteps": 10**6}
    last = qutip.sesolve(H + qutip.QobjEvo([qutip.sigmax(), field]), psi0, [0, 10], options=tight)
    true = abs(last.final_state.overlap(psi0)) ** 2
    assert weight - result.J1 < true / 100
    legend = result.plot_targets()[1].get_legend().get_texts()[0].get_text()
    for text in (repr(result), legend):
        assert float(re.search(r"infidelity about (\S+)", text)[1]) == pytest.approx(true, rel=0.2)
    assert all(rows(result)[name].startswith("about ") for name in ("J", "J1"))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1 - 1e-12, 1e-5, "about 1 - 1.0e-05"),
        (1 - 1e-5, 9e-6, "about 1 - 1.9e-05"),
        (1 - 1e-5, 1e-8, "1 - 1.0e-05"),
        (0.01, 0.2, "0.01"),
        (0.99, 5, "about 0"),
    ],
)
def test_an_error_takes_away_nines_and_nothing_else(value, error, text):
    assert number(value, error) == text


@pytest.mark.parametrize("c_ops", [[], [0.1 * qutip.destroy(3)]])
@pytest.mark.parametrize("final", [False, True])
@s.rough
def test_a_constraint_on_several_kets_says_mean_and_gives_the_worst(c_ops, final):
    kets, a, top = [qutip.basis(3, k) for k in (0, 1)], qutip.destroy(3), qutip.basis(3, 2)
    limits = [
        tdoct.Constraint(top, at_most=0.5, final=final, label="leakage"),
        tdoct.Constraint(tdoct.Target(qutip.num(3)) - top, at_least=0.1, final=final),
        tdoct.Constraint(tdoct.follow_gate(qutip.sigmax()), at_least=0.1, final=True),
    ]
    case = s.qubit(H=-(a.dag() ** 2) * a**2, psi0=kets, target=None, controls=a + a.dag())
    result = s.solve({**case, "c_ops": c_ops, "constraints": limits}, max_iter=0)
    runs = result.replay(e_ops=[top.proj(), qutip.num(3) - top.proj()])
    each = np.array([run.expect for run in runs])[..., -1 if final else 0 :]
    result.save("run.npz")
    for one in (result, tdoct.load("run.npz")):
        leakage, other, gate = one.constraints
        assert leakage.value == pytest.approx(each[:, 0].mean(axis=0).max(), abs=1e-8)
        assert leakage.worst_ket == pytest.approx(each[:, 0].max(), abs=1e-8)
        assert other.worst_ket == pytest.approx(each[:, 1].min(), abs=1e-8)
        assert gate.worst_ket is None and "mean" not in rows(one)["constraints[2]"]
        row = rows(one)["Constraint leakage"]
        assert f"mean population {leakage.value:.4g}" in row and f"{leakage.worst_ket:.4g}" in row


@pytest.mark.parametrize("max_iter", [0, 3])
@pytest.mark.parametrize("bar", [True, "text", "enhanced", "tqdm"])
def test_progress_shows_J(bar, max_iter, capsys):
    result = s.solve(s.qubit(), progress_bar=bar, max_iter=max_iter)
    assert f"J = {result.J:.9g}" in "".join(capsys.readouterr())


def test_quiet_by_default(capsys):
    s.solve(s.qubit(), max_iter=1)
    capsys.readouterr()  # It may have had to compile.
    s.solve(s.qubit(), max_iter=1)
    assert "".join(capsys.readouterr()) == ""


def test_about_lists_the_package(capsys):
    qutip.about()
    assert f"qutip-tdoct: {tdoct.__version__}" in capsys.readouterr().out


def test_importing_does_not_start_pyplot():
    code = "import sys, qutip; before = set(sys.modules); import qutip_tdoct; "
    code += "print([m for m in set(sys.modules) - before if 'matplotlib' in m])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
