"""The result as a qutip.Result, and its text."""

import subprocess
import sys

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct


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
