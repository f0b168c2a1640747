"""FFTW beside forks, and beside its other users."""

import pytest
from systems import linux, output, start


@linux
@pytest.mark.slow
def test_a_forked_child_runs_after_threaded_transforms():
    script = """
import os, signal
from qutip_tdoct._numerics.compiled import fourier
fourier._best_threads = lambda shape, walls, batch, threads: threads
def run():
    grid = tdoct.Grid((-8, 8, 128), (-8, 8, 128))
    ket = grid.ket(lambda x, y: np.exp(-(x**2 + y**2)))
    problem = tdoct.Problem(grid.kinetic(), ket, [0, 0.01], ket, grid.position(), alpha=1)
    return problem.optimize(options={"max_iter": 0, "num_cpus": 2}).J
J = run()
if not os.fork():
    signal.alarm(60)
    os._exit(int(abs(run() - J) > 1e-12))
print(os.wait()[1])
"""
    assert output(start(script, OMP_NUM_THREADS="2")) == "0"


@pytest.mark.slow
def test_planning_beside_the_users_own():
    script = """
import ctypes, threading, pyfftw
from qutip_tdoct._numerics.compiled import fourier
def user():
    for n in range(101, 150):
        pyfftw.builders.fft(np.ones(n, complex), planner_effort="FFTW_MEASURE")()
thread, worst = threading.Thread(target=user), 0
thread.start()
for n in range(64, 132, 2):
    plans = fourier.plan((n,))
    plans.position[:n] = np.arange(n)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(plans.execute)(plans.there[0])
    worst = max(worst, abs(plans.momentum[:n] - np.fft.fft(np.arange(n))).max())
thread.join()
print(worst)
"""
    assert float(output(start(script))) < 1e-10
