"""The result as a qutip.Result, its text and its plots."""

import subprocess
import sys

import numpy as np
import pytest
import qutip
import systems as s
from matplotlib import pyplot as plt

import qutip_tdoct as tdoct

PLOTS = [
    "plot",
    *(f"plot_{name}" for name in ("targets", "controls", "spectrum", "convergence", "occupations")),
]


@pytest.fixture(autouse=True)
def _no_show(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))
    yield
    plt.close("all")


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


def kinds():
    kets = [qutip.basis(2, 0), qutip.basis(2, 1)]
    return {
        "two-level": s.two_level(steps=800),
        "grid": s.oscillator()[1],
        "open": s.qubit(c_ops=[0.1 * qutip.sigmam()]),
        "liouvillian": s.qubit(H=qutip.liouvillian(qutip.sigmaz())),
        "gate": s.qubit(psi0=kets, target=tdoct.follow_gate(qutip.sigmax())),
        "no field": s.qubit(guess=0, H=0 * qutip.sigmaz()),
        "one step": s.qubit(tlist=[0, 1]),
        "window": s.qubit(target=tdoct.Target(kets[1], window=(2, 5)), final_target=kets[0]),
    }


@pytest.mark.parametrize("kind", kinds())
@s.rough
def test_every_plot_draws_with_labels_also_after_loading(kind):
    result = s.solve(kinds()[kind], max_iter=2)
    result.save("run.npz")
    for name in PLOTS + ["plot_density"] * (kind == "grid"):
        drawn = []
        for one in (result, tdoct.load("run.npz")):
            fig, axes = getattr(one, name)()
            assert all(ax.get_xlabel() and ax.get_ylabel() and ax.lines for ax in np.ravel(axes))
            drawn.append([line.get_xydata() for ax in np.ravel(axes) for line in ax.lines])
        np.testing.assert_equal(*drawn)
        if name == "plot":
            fig.canvas.draw()
        plt.close("all")


def test_plots_take_existing_axes():
    result = s.solve(s.oscillator()[1], max_iter=1)
    fig, axes = plt.subplots(2, 2)
    assert result.plot(axes)[0] is fig
    for name in [*PLOTS[1:], "plot_density"]:
        axes[0, 0].clear()
        assert getattr(result, name)(axes[0, 0]) == (fig, axes[0, 0])
    assert plt.get_fignums() == [fig.number]
    with pytest.raises(ValueError, match="axes must hold 4"):
        result.plot(axes[0])


def test_plots_show_the_right_numbers():
    guess = "0.01 * sin(pi * t / 400)**2 * cos(0.395 * t)"
    result = s.solve(s.two_level(steps=80000, guess=guess, e_ops=[qutip.num(2)]), max_iter=0)
    field, envelope, _ = result.plot_controls()[1].lines
    assert len(field.get_xdata()) < 5000
    assert field.get_ydata().max() == result.optimized_controls.max()
    t, height = envelope.get_data()
    np.testing.assert_allclose(height, 0.01 * np.sin(np.pi * t / 400) ** 2, atol=2e-5)
    omega, power = result.plot_spectrum()[1].lines[0].get_data()
    assert abs(omega[power.argmax()] - 0.395) < 0.01
    _, excited, wanted, _ = result.plot_occupations()[1].lines
    t = excited.get_xdata()
    np.testing.assert_allclose(
        excited.get_ydata(), np.interp(t, result.times, result.expect[0]), atol=1e-10
    )
    np.testing.assert_allclose(wanted.get_ydata(), abs(1 - t / 200), atol=1e-12)


def test_density_needs_a_grid():
    with pytest.raises(ValueError, match=r"plot_density needs.*Grid"):
        s.solve(s.qubit(), max_iter=0).plot_density()
