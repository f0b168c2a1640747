"""A good guest: forks, other users of FFTW, limits on memory and cores, and the cache."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from qutip_tdoct._backends.sparse import _Strips
from qutip_tdoct._base import machine, memory
from qutip_tdoct._parallel import engines
from qutip_tdoct._sampling.span import Span

linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, or sets resource limits")
JOB = "system.slice/job_1"


def start(script, **environment):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parent), **environment}
    command = [sys.executable, "-c", "import numpy as np, qutip_tdoct as tdoct\n" + script]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def output(process):
    text = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    return text.strip()


@linux
@pytest.mark.slow
def test_a_forked_child_runs_after_threaded_transforms():
    script = """
import os, signal
from qutip_tdoct._kernels import fourier
fourier._best_threads = lambda shape, batch, threads: threads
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
from qutip_tdoct._kernels import fourier
def user():
    for n in range(101, 200):
        pyfftw.builders.fft(np.ones(n, complex), planner_effort="FFTW_MEASURE")()
thread, worst = threading.Thread(target=user), 0
thread.start()
for n in range(64, 200, 2):
    plans = fourier.plan((n,))
    plans.position[:n] = np.arange(n)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(plans.execute)(plans.to_momentum)
    worst = max(worst, abs(plans.momentum[:n] - np.fft.fft(np.arange(n))).max())
thread.join()
print(worst)
"""
    assert float(output(start(script))) < 1e-10


@pytest.mark.parametrize(
    "files",
    [
        {"sys/fs/cgroup/memory.max": "5000000", "sys/fs/cgroup/memory.stat": "anon 1000000"},
        {
            "proc/self/cgroup": f"0::/{JOB}/step_0",
            f"sys/fs/cgroup/{JOB}/memory.max": "4000000",
            f"sys/fs/cgroup/{JOB}/step_0/memory.max": "max",
        },
        {"sys/fs/cgroup/memory/memory.limit_in_bytes": "4000000"},
        {
            "proc/self/cgroup": f"5:cpu,cpuacct:/other\n4:memory:/{JOB}",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": str(2**63 - 4096),
            f"sys/fs/cgroup/memory/{JOB}/memory.limit_in_bytes": "6000000",
            f"sys/fs/cgroup/memory/{JOB}/memory.stat": "rss 5\ntotal_rss 2000000",
        },
    ],
    ids=["v2", "nested v2", "v1", "nested v1"],
)
def test_cgroup_limits(files, tmp_path, monkeypatch):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(machine, "Path", lambda path: tmp_path / path.lstrip("/"))
    assert memory.budget(None) == 2e6


def test_a_system_without_proc_gives_what_it_has(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "Path", lambda path: tmp_path / "absent")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=200e9))
    monkeypatch.setitem(sys.modules, "resource", None)
    assert memory.budget(100e9) == memory.budget(None) == 100e9


@linux
@pytest.mark.slow
def test_a_run_keeps_within_ulimit():
    script = """
import psutil, resource, systems as s
s.solve(s.hydrogen(1024, 10, 0.1), max_iter=0)
limit = psutil.Process().memory_info().vms + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(s.solve(s.hydrogen(1024, 40000), max_iter=0).stats["trajectory"])
"""
    assert output(start(script)) == "recomputed"


@pytest.mark.parametrize(
    ("name", "value"), [("MPI_LOCALNRANKS", "8"), ("SLURM_STEP_TASKS_PER_NODE", "8(x2),7")]
)
def test_mpi_ranks_share_the_nodes_memory(name, value, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 32e9)
    monkeypatch.setenv("QUTIP_NUM_PROCESSES", "1")  # A rank is bound to one core.
    assert engines.sharers("mpi", None, 32) == 32
    monkeypatch.setenv(name, value)
    assert engines.sharers("mpi", None, 32) == 8
    assert memory.budget(None) == memory.budget(None, 8) == 2e9


@pytest.mark.parametrize("name", ["QUTIP_NUM_PROCESSES", "SLURM_CPUS_PER_TASK"])
def test_qutips_cpu_count_holds(name, monkeypatch):
    monkeypatch.delenv("QUTIP_NUM_PROCESSES", raising=False)
    monkeypatch.setenv(name, "7")
    assert engines.worker_count("parallel", None, 100) == 7


KERNEL = """
from qutip_tdoct._kernels.sums import weighted_power as kernel
print(kernel(np.ones(3), np.full(3, 2.0)), kernel(np.ones(3), np.full(3, 1j)), end=" ")
print(sum(kernel.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_a_cache_that_is_raced_for_crossed_or_damaged():
    cold = [start(KERNEL, NUMBA_CACHE_DIR="cache") for _ in range(3)]
    assert [output(process)[:8] for process in cold] == 3 * ["12.0 3.0"]
    assert output(start(KERNEL, NUMBA_CACHE_DIR="cache")) == "12.0 3.0 2"
    first, second = (path for path in Path("cache").rglob("*") if path.is_file())
    content = first.read_bytes()
    second.write_bytes(content)
    first.write_bytes(content[:-100] + bytes(100))
    assert output(start(KERNEL, NUMBA_CACHE_DIR="cache")) == "12.0 3.0 0"
    assert output(start(KERNEL, NUMBA_CACHE_DIR="cache")) == "12.0 3.0 2"


@linux
@pytest.mark.slow
def test_a_full_cache():
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert output(start(limit + KERNEL, NUMBA_CACHE_DIR="cache")) == "12.0 3.0 0"
    assert not [path for path in Path("cache").rglob("*") if path.is_file()]


def test_places_in_a_large_matrix_where_the_default_integer_has_32_bits(monkeypatch):
    size, arange = 70000, np.arange
    matrix = sparse.eye_array(size, format="csr")
    monkeypatch.setattr(np, "arange", lambda *a, dtype=np.int32: arange(*a, dtype=dtype))
    span = Span(1, "matrix")
    span.add_matrix(0, matrix)
    assert span.keys[-1] == size**2 - 1
    assert _Strips(matrix).places(matrix.tocoo()).tolist() == list(range(size))
