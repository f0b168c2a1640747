"""The contract for users' functions: we change nothing of theirs, and notice what they change."""

import multiprocessing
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


def test_an_attribute_in_e_ops_is_noticed(config):
    problem = flip(lambda t, u: u, e_ops={"scaled": lambda t, psi: config.gain * psi.norm()})
    config.gain = 1.0
    with pytest.warns(UserWarning, match=r"e_ops\['scaled'\] gives other values now"):
        problem.optimize(options=EVALUATE)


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


def test_windows_gets_no_more_workers_than_it_allows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert workers.worker_count("parallel", 128, 500) == 61


def test_summaries_print_in_windows_code_pages():
    constraint = tdoct.Constraint(X, at_least=-0.9, at_most=0.9)
    result = flip(lambda t, u: u, constraints=constraint).optimize(options=EVALUATE)
    assert "at most 0.9" in repr(result) and repr(result).isascii()


def test_a_copy_keeps_defaults_nested_functions_and_recursion():
    def power(x, n):
        return x * power(x, n - 1) if n else 1.0

    def coefficient(t, u, n=2, *, unit=1.0):
        return unit * u * np.prod([power(root, n) for _ in range(1)])

    root = 0.5**0.5
    problem = flip(coefficient)
    root = 1.0
    assert pytest.approx(0.5) == problem.optimize(options=EVALUATE).J1
