"""The plots show the right numbers, under the right names."""

from itertools import pairwise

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


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_large_ensemble_shows_its_weighted_mean_and_one_legend_entry():
    problems = [tdoct.Problem(**s.qubit(H=d * qutip.sigmaz())) for d in np.linspace(0.5, 1, 40)]
    result = tdoct.optimize_ensemble(problems, weights=np.arange(40), options={"max_iter": 1})
    fig, axes = result.plot()
    fig.canvas.draw()
    (mean,) = (line for line in axes[0].lines if "weighted mean" in line.get_label())
    curves = [member.terms[0].curve for member in result.members]
    np.testing.assert_allclose(mean.get_ydata(), np.average(curves, 0, np.arange(40)), atol=1e-12)
    assert len(legend(axes[0])) == 1


def test_a_gate_has_named_fields_basis_labels_and_its_error_on_a_log_axis():
    kets = [qutip.basis([2, 2], [i, j]) for i in (0, 1) for j in (0, 1)]
    one, paulis = qutip.qeye(2), (qutip.sigmax(), qutip.sigmay())
    ops = [op & one for op in paulis] + [one & op for op in paulis]
    result = tdoct.optimize_td_target(
        qutip.sigmaz() & qutip.sigmaz(),
        kets,
        np.linspace(0, 4, 41),
        None,
        [tdoct.Control(op, label=label) for op, label in zip(ops, "abcd", strict=True)],
        final_target=tdoct.follow_gate(qutip.gates.cnot()),
        alpha=0,
    )
    assert [ax.get_ylabel() for ax in result.plot_controls()[0].axes] == list("abcd")
    ax = result.plot_convergence()[1]
    assert ax.get_yscale() == "log" and ax.lines[0].get_ydata()[-1] < 1e-6
    assert ax.lines[0].get_ydata()[3] == pytest.approx(1 - result.history.J[3])
    ax = result.plot_gate()[1]
    assert [label.get_text() for label in ax.get_xticklabels()][1] == "|0,1⟩"
    sides = [np.ptp(path.vertices[:, 0]) for path in ax.collections[0].get_paths()]
    np.testing.assert_allclose(sides / max(sides), qutip.gates.cnot().full().ravel(), atol=1e-3)
    assert len(result.plot_occupations()[0].axes) == 4


def test_a_window_reports_the_mean_within_it():
    target = tdoct.Target(qutip.basis(2, 1), window=(2, 3))
    result = s.solve(s.qubit(target=target), max_iter=0)
    term = result.terms[0]
    mean = s.average(term.curve[20:31], np.linspace(2, 3, 11))
    text = f"mean infidelity {1 - mean:.1e} in its window"
    assert text in repr(result) and text in legend(result.plot_targets()[1])[0]


@pytest.mark.parametrize("label", ["$\\nonsense{$", "_hidden", "<b>&"])
def test_labels_are_shown_as_they_are(label):
    target = tdoct.Target(qutip.basis(2, 1), label=label)
    control = tdoct.Control(qutip.sigmax(), label=label)
    result = s.solve(s.qubit(target=target, controls=control), max_iter=1)
    fig, axes = result.plot()
    fig.canvas.draw()
    assert label in legend(axes[0])[0].replace("\\$", "$") and label in repr(result)
    assert "<b>" not in result._repr_html_()


def test_a_square_grid_is_drawn_square():
    grid = tdoct.Grid((-7, 7, 32), (-7, 7, 32))
    H = grid.kinetic() + grid.potential(lambda x, y: (x * x + y * y) / 2)
    psi0 = grid.ket(lambda x, y: np.exp(-((x - 1) ** 2 + y * y) / 2))
    assert tdoct.propagate(H, psi0, np.linspace(0, 1, 51)).plot_density()[1][-1].get_aspect() == 1


@pytest.mark.parametrize("unit", [1e-9, 1.25e-5, 1.25e-4, 1e-3, 1250])
def test_tick_labels_stay_apart_in_any_unit(unit):
    times = np.linspace(0, 10 * unit, 101)
    result = s.solve(
        s.qubit(H=qutip.sigmaz() / 2 / unit, tlist=times, guess=0.1 / unit), max_iter=0
    )
    fig, axes = result.plot()
    fig.canvas.draw()
    for ax in axes[:3]:
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()[1:-1]]
        assert min(b.x0 - a.x1 for a, b in pairwise(boxes)) > 9


@pytest.mark.parametrize("coupling", [0, 0.01])
@s.rough
def test_levels_are_numbered_as_in_occupations(coupling):
    H, tlist = qutip.sigmaz() / 2 + coupling * qutip.sigmax(), np.linspace(0, 10, 101)
    target = tdoct.occupations(H, {0: 1 - tlist / 40, 1: tlist / 40}, tlist)
    result = s.solve(s.qubit(H=H, psi0=qutip.basis(2, 1), target=target), max_iter=0)
    lines = {line.get_label(): line for line in result.plot_occupations()[1].lines}
    ground, wanted = lines["level 0 = |1⟩"], lines["wanted for level 0"]
    np.testing.assert_allclose(wanted.get_ydata(), 1 - tlist / 40, atol=1e-12)
    exact = [abs(H.groundstate()[1].overlap(state)) ** 2 for state in result.states]
    np.testing.assert_allclose(ground.get_ydata(), exact, atol=1e-12)
    assert ground.get_color() == wanted.get_color() != lines["wanted for level 1"].get_color()


def test_each_tracked_signal_has_the_name_and_the_colour_of_its_curve():
    tlist, ops = np.linspace(0, 10, 101), {"z": qutip.sigmaz(), "x": qutip.sigmax()}
    target = sum(tdoct.Target(tdoct.track(op, 0.5, tlist), label=k) for k, op in ops.items())
    case = s.qubit(target=target, controls=[qutip.sigmax(), qutip.sigmay()])
    axes = s.solve(case, max_iter=0).plot()[1]
    z, z_wanted, x, x_wanted = axes[0].lines
    assert z.get_color() == z_wanted.get_color() != x.get_color() == x_wanted.get_color()
    assert legend(axes[0])[1::2] == ["z: wanted", "x: wanted"]
    assert axes[0].get_ylabel() == "expectation value"
    assert legend(axes[1]) == ["field of controls[0]", "field of controls[1]"]


@s.rough
def test_behind_a_line_both_the_upload_and_what_arrives_are_drawn():
    drive = tdoct.Control(qutip.sigmax(), sample_time=2, response=lambda delay: np.exp(-delay))
    s.solve(s.qubit(controls=drive), max_iter=0).save("run.npz")
    lines = {line.get_label(): line for line in tdoct.load("run.npz").plot_controls()[1].lines}
    np.testing.assert_allclose(lines["uploaded"].get_xydata(), [(t, 0.1) for t in range(0, 11, 2)])
    t, arriving = lines["arriving"].get_data()
    np.testing.assert_allclose(arriving, 0.1 * (1 - np.exp(-t)), atol=1e-4)


def test_constant_occupations_are_drawn_from_zero():
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    ax = tdoct.propagate(qutip.sigmaz(), plus, np.linspace(0, 10, 101)).plot()[1]
    assert ax.get_ylim()[0] <= 0 and ax.get_ylim()[1] > 0.5


def test_the_spectrum_is_not_widened_by_a_field_whose_ends_differ():
    tlist = np.linspace(0, 10, 2001)
    result = s.solve(s.qubit(tlist=tlist, guess=lambda t: np.cos(0.9 * np.pi * t)), max_iter=0)
    assert np.pi < result.plot_spectrum()[1].get_xlim()[1] < 4 * np.pi
