"""The memory and the cores that this process may use."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

# What launchers call the number of MPI ranks on this node.
_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
# For each controller of /proc/self/cgroup: its mount, its limits, and the entry of memory.stat
# for what cannot be reclaimed. Version 2 has no name.
_CGROUPS = {
    "": ("/sys/fs/cgroup", ("memory.max", "memory.high"), "anon"),
    "memory": ("/sys/fs/cgroup/memory", ("memory.limit_in_bytes",), "total_rss"),
}


def local_ranks() -> int | None:
    """Return how many MPI ranks share this node, if a launcher has said so."""
    for name in _LOCAL_RANKS:
        with contextlib.suppress(KeyError, ValueError):
            # Slurm lists all nodes, as in "4(x2),3".
            return max(1, *(int(part.split("(")[0]) for part in os.environ[name].split(",")))
    return None


def free_bytes() -> float:
    """Estimate the memory that this process can still take."""
    return max(0, min(psutil.virtual_memory().available, *_cgroup_room(), *_ulimit_room()))


def _cgroup_room() -> Iterator[float]:
    """Yield what is left in this process's control groups, and in all above them."""
    yield float("inf")
    paths = {}
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, path = line.split(":", 2)
        paths.update(dict.fromkeys(controllers.split(","), path))
    for controller, (mount, limits, held) in _CGROUPS.items():
        parts = [part for part in paths.get(controller, "").split("/") if part]
        for depth in range(len(parts) + 1):
            group = Path(mount).joinpath(*parts[:depth])
            for limit in filter(str.isdigit, (_text(group / name) for name in limits)):
                words = _text(group / "memory.stat").split()
                yield int(limit) - (int(words[words.index(held) + 1]) if held in words else 0)


def _ulimit_room() -> Iterator[float]:
    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return
    for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), used, 0)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
