"""The contract for users' functions: we change nothing of theirs, and notice what they change."""

import math
import multiprocessing
import pickle
import sys
import types
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import qutip
import systems as s

import qutip_tdoct as tdoct
from qutip_tdoct._propagation import workers

X, UP, DOWN = qutip.sigmax(), qutip.basis(2, 0), qutip.basis(2, 1)
EVALUATE = {"max_iter": 0, "check_step": False}


def flip(coefficient, **more):
    """Return a problem whose J1 is ``sin(pi * gain / 2)**2`` for the coefficient ``gain * u``."""
    control, tlist = tdoct.Control("u", alpha=0, guess=1.0), np.linspace(0, np.pi, 21)
    return tdoct.Problem(
        [[X / 2, coefficient]], UP, tlist, None, control, final_target=DOWN, **more
    )


@pytest.fixture(params=["module", "class"])
def config(request, monkeypatch):
    holder = types.ModuleType("config") if request.param == "module" else type("Config", (), {})
    monkeypatch.setitem(sys.modules, "config", holder)
    holder.gain = 0.5
    return holder


def test_a_users_class_keeps_its_methods():
    amplitude = 1.0

    class Drive:
        def at(self, t, u):
            return amplitude * u

    method, problem = Drive.at, flip(Drive().at)
    tdoct.optimize_each([problem], options={**EVALUATE, "map": "parallel"})
    amplitude = 2.0
    assert Drive.at is method and Drive().at(0, 1) == 2


def test_variables_of_a_loop_are_kept():
    problems = [flip(lambda t, u: gain * u) for gain in (0.5, 0.8)]  # noqa: B023
    members = tdoct.optimize_ensemble(problems, options=EVALUATE).members
    np.testing.assert_allclose([m.J1 for m in members], np.sin(np.pi * np.array([0.25, 0.4])) ** 2)


def test_an_attribute_that_changes_is_noticed(config):
    problem = flip(lambda t, u: config.gain * u)
    assert pytest.approx(0.5) == problem.optimize(options=EVALUATE).J1
    config.gain = 1.0
    with pytest.warns(UserWarning, match="term 0 of H gives other values now"):
        problem.optimize(options=EVALUATE)


def test_a_change_is_noticed_in_every_call_until_it_is_undone(config):
    problem = flip(lambda t, u: config.gain * u)
    config.gain = 1.0
    for _ in range(2):
        with pytest.warns(UserWarning, match="gives other values now"):
            problem.value_and_grad(problem.guess_controls)
    config.gain = 0.5
    assert pytest.approx(0.5) == problem.optimize(options=EVALUATE).J1


@pytest.mark.parametrize("exp", [np.exp, math.exp], ids=["arrays", "single times"])
@pytest.mark.parametrize("interval", range(0, 20, 3))
def test_a_change_within_a_short_pulse_is_noticed(config, exp, interval):
    centre = np.pi * (interval + 0.5) / 20
    problem = flip(lambda t, u: u * (1 - config.gain * exp(-1e4 * (t - centre) ** 2)))
    config.gain = 1.0
    with pytest.warns(UserWarning, match="gives other values now"):
        problem.optimize(options=EVALUATE)


class Device:
    def __init__(self, gain):
        self.gain = gain

    def __call__(self, t, u):
        return self.gain * u


@pytest.mark.parametrize("engine", ["serial", "parallel"])
def test_instances_and_args_that_change_are_kept(engine):
    device, table = Device(0.5), {"gain": 0.5}
    problems = [
        flip(device),
        flip(device.__call__),
        flip(lambda t, u, device: device.gain * u, args={"device": device}),
        flip("table['gain'] * u", args={"table": table}),
    ]
    problems.append(pickle.loads(pickle.dumps(problems[0])))
    device.gain = table["gain"] = 1.0
    results = tdoct.optimize_each(problems, options={**EVALUATE, "map": engine})
    assert [result.J1 for result in results] == pytest.approx(5 * [0.5])


def test_strings_that_differ_only_in_their_numbers_stay_apart():
    gains = np.linspace(0.1, 1, 8)
    problems = [flip("gain * sin(pi * u / 2)", args={"gain": gain}) for gain in gains]
    members = tdoct.optimize_ensemble(problems, options=EVALUATE).members
    np.testing.assert_allclose([m.J1 for m in members], np.sin(np.pi * gains / 2) ** 2)


def test_an_attribute_in_e_ops_is_noticed(config):
    problem = flip(lambda t, u: u, e_ops={"scaled": lambda t, psi: config.gain * psi.norm()})
    config.gain = 1.0
    with pytest.warns(UserWarning, match=r"e_ops\['scaled'\] gives other values now"):
        problem.optimize(options=EVALUATE)


def test_an_e_op_that_acts_only_late_is_noticed_and_stops_no_worker(config):
    problem = flip(lambda t, u: u, e_ops=[lambda t, psi: config.gain * (t > 2)])
    config.gain = 1.0
    with pytest.warns(UserWarning, match=r"e_ops\[0\] gives other values now"):
        (result,) = tdoct.optimize_each([problem], options={**EVALUATE, "map": "parallel"})
    assert pytest.approx(1) == result.J1


def test_an_attribute_that_a_worker_lacks_is_an_error(monkeypatch):
    monkeypatch.setattr(s, "GAIN", 0.5, raising=False)
    monkeypatch.setenv("PYTHONPATH", ":".join(sys.path))
    problems = [flip(lambda t, u: getattr(s, "GAIN", 1.0) * u)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        options = {**EVALUATE, "map": pool}
        with pytest.raises(ValueError, match="term 0 of H gives other values in this process"):
            tdoct.optimize_ensemble(problems, options=options)
        with pytest.warns(UserWarning, match="gives other values in this process"):
            tdoct.optimize_each(problems, options=options)
        with qutip.CoreOptions(atol=1e-5):
            assert pool.submit(workers.with_settings(workers._settings)).result()["atol"] == 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["spawn", "loky"])
def test_functions_see_qutips_settings_in_fresh_workers(engine):
    spawn = multiprocessing.get_context("spawn")
    with qutip.CoreOptions(atol=0.5e-9), ProcessPoolExecutor(1, spawn) as pool:
        problems = [flip(lambda t, u: 1e9 * qutip.settings.core["atol"] * u)]
        options = {**EVALUATE, "map": pool if engine == "spawn" else engine}
        results = tdoct.optimize_each(problems, options=options)
        results.append(tdoct.optimize_ensemble(problems, options=options))
    assert [result.J1 for result in results] == pytest.approx([0.5, 0.5])


def test_a_task_leaves_the_settings_of_its_worker_as_they_were():
    with qutip.CoreOptions(atol=1e-5):
        task = workers.with_settings(lambda: qutip.settings.core["atol"])
    before = dict(qutip.settings.core.options)
    assert task() == 1e-5 != before["atol"] and qutip.settings.core.options == before


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert workers.worker_count("parallel", 128, 500) == 61


def test_summaries_print_in_windows_code_pages():
    constraint = tdoct.Constraint(X, at_least=-0.9, at_most=0.9)
    result = flip(lambda t, u: u, constraints=constraint).optimize(options=EVALUATE)
    assert "at most 0.9" in repr(result) and repr(result).isascii()


@pytest.mark.parametrize("style", ["text", "enhanced"])
def test_progress_prints_in_windows_code_pages(style, capsys):
    problems, options = [flip(lambda t, u: u / 2)], {"max_iter": 2, "progress_bar": style}
    result = tdoct.optimize_ensemble(problems, options=options)
    print(result, *problems, *tdoct.optimize_each(problems, options=options))
    printed = capsys.readouterr().out
    assert "J = " in printed and printed.isascii()


def test_a_copy_keeps_defaults_nested_functions_and_recursion():
    def power(x, n):
        return x * power(x, n - 1) if n else 1.0

    def coefficient(t, u, n=2, *, unit=1.0):
        return unit * u * np.prod([power(root, n) for _ in range(1)])

    root = 0.5**0.5
    problem = flip(coefficient)
    root = 1.0
    assert pytest.approx(0.5) == problem.optimize(options=EVALUATE).J1
