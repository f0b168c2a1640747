"""Ctrl-C, kill -9, errors and threads lose no finished work."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import systems as s

import qutip_tdoct as tdoct
from qutip_tdoct._api import job

posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


def start(script, **environment):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1]), **environment}
    command = [sys.executable, "-c", "import json, systems as s, qutip_tdoct as tdoct\n" + script]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=environment, start_new_session=True
    )


@posix
@pytest.mark.parametrize(
    ("method", "path"), [("auto", ""), ("monotonic", "portable"), ("lbfgs", "")]
)
@pytest.mark.slow
def test_ctrl_c_within_a_sweep_returns_the_last_iteration(method, path):
    """The first step after the callback sends the signal, so no time is measured."""
    script = f"""
import os, signal
from qutip_tdoct._propagation.kernels import sweep
seen, slices, kernel = [], [], sweep.sweep

def watched(*arguments):
    if len(seen) == 2:
        slices.append(arguments[3] - arguments[2])
        os.kill(os.getpid(), signal.SIGINT)
    kernel(*arguments)

sweep.sweep = watched
case = s.hydrogen(1024, 20000, 50)
result = s.solve(case, method={method!r}, callback=seen.append)
sweep.sweep = kernel
J = s.solve({{**case, "guess": result.optimized_controls}}, max_iter=0).J
print(json.dumps([result.interrupted, result.converged, result.n_iters, result.J - J, slices]))
"""
    with start(script, QUTIP_TDOCT_FFT=path) as process:
        interrupted, converged, iterations, error, slices = json.loads(process.stdout.read())
    assert interrupted and not converged and iterations == 2 and abs(error) < 1e-12
    assert len(slices) == 1 and slices[0] < 20000


@posix
@pytest.mark.parametrize("delay", [0, 0.013, 0.11])
@pytest.mark.slow
def test_the_checkpoint_survives_kill_9(delay):
    script = """
s.solve(s.two_level(steps=40000), method="monotonic", max_iter=10**6, tol=0,
        checkpoint="run.npz", callback=lambda now: now.iteration == 3 and print(flush=True))
"""
    with start(script) as process:
        process.stdout.readline()
        time.sleep(delay)
        process.kill()
    loaded = tdoct.load("run.npz")
    again = s.solve(s.two_level(steps=40000, continue_from=loaded), max_iter=0)
    assert loaded.n_iters >= 1 and abs(again.J - loaded.J) < 1e-13


@posix
@pytest.mark.parametrize("engine", ["serial", "parallel", "loky"])
@pytest.mark.slow
def test_ctrl_c_in_a_scan_keeps_the_finished_runs(engine):
    script = f"""
import warnings
warnings.simplefilter("ignore")
problems = [tdoct.Problem(**c) for c in [s.qubit(), *4 * [s.two_level(steps=40000)]]]
options = dict(map={engine!r}, num_cpus=2, method="monotonic", max_iter=10**6, tol=1e-11,
               checkpoint="scan.npz")
results = tdoct.optimize_each(problems, options=options)
print(json.dumps([r and [r.converged, r.interrupted] for r in results]))
"""
    with start(script) as process:
        begun = ["scan-1.npz"] if engine == "serial" else ["scan-1.npz", "scan-2.npz"]
        while not all(map(os.path.exists, begun)) and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.3)
        os.killpg(process.pid, signal.SIGINT)  # As a terminal and Jupyter do.
        results = json.loads(process.communicate(timeout=60)[0])
    assert results[0] == [True, False] and results[-1] is None
    assert results[1] == [False, True]


@pytest.mark.parametrize("method", s.METHODS)
def test_a_callback_that_raises_hands_over_the_work(method):
    def callback(now):
        if now.iteration == 3:
            raise LookupError("mine")

    with pytest.raises(LookupError, match="mine") as caught:
        s.solve(s.qubit(), method=method, callback=callback, checkpoint="run.npz")
    expected = s.solve(s.qubit(), method=method, max_iter=3).J
    assert caught.value.result.J == tdoct.load("run.npz").J == expected
    assert "sys.last_value.result" in caught.value.__notes__[0]


def test_an_e_op_that_raises_late_hands_over_the_work():
    with pytest.raises(ValueError, match=r"e_ops\[0\] raised.*t = 10") as caught:
        s.solve(s.qubit(e_ops=[lambda t, state: 1 / (t - 10)]))
    assert caught.value.result.converged


@pytest.mark.parametrize("path", ["direct", "portable"])
def test_threads_do_not_disturb_each_other(path, monkeypatch):
    monkeypatch.setenv("QUTIP_TDOCT_FFT", path)
    problems = [tdoct.Problem(**s.oscillator(points=n)[1]) for n in (52, 54, 56, 58)] * 2

    def run(problem):
        result = problem.optimize(options={"method": "monotonic", "max_iter": 30})
        return problem.value_and_grad(result.optimized_controls)[1]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, problems))
    np.testing.assert_allclose(together, list(map(run, problems)), atol=1e-12)


@posix
def test_ctrl_c_while_the_result_is_built_loses_nothing(monkeypatch):
    describe = job.record_of

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return describe(*arguments)

    expected = s.solve(s.qubit(e_ops=[s.qubit()["H"]]), max_iter=3)
    monkeypatch.setattr(job, "record_of", interrupted)
    result = s.solve(s.qubit(e_ops=[s.qubit()["H"]]), max_iter=3)
    assert result.interrupted and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    np.testing.assert_array_equal(result.expect, expected.expect)
