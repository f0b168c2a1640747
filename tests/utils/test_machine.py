"""The limits on memory and cores that a machine sets."""

import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from systems import linux, output, start

from qutip_tdoct._propagation import workers as engines
from qutip_tdoct._utils import machine
from qutip_tdoct._utils import machine as memory

JOB = "system.slice/job_1"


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
