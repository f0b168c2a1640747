"""What the package needs to know of the machine: its free memory, and Ctrl-C.

The first part finds the memory that this process can still take, under the limits of containers,
cluster jobs and ``ulimit``. The second decides from it how many states of a trajectory are stored,
and refuses allocations that cannot succeed. The last holds Ctrl-C back while an interruption would
lose a result (`held`), and lets it through where it is safe (`allowed`).
"""

import math
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

# The environment variables in which MPI launchers give the number of ranks on this node.
_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
# Linux's control groups limit the memory of containers and cluster jobs. For each controller in
# /proc/self/cgroup: its folder, the files with its limits, and the entry of memory.stat that counts
# what cannot be reclaimed. The controller of cgroups version 2 has an empty name.
_CGROUPS = {
    "": ("/sys/fs/cgroup", ("memory.max", "memory.high"), "anon"),
    "memory": ("/sys/fs/cgroup/memory", ("memory.limit_in_bytes",), "total_rss"),
}


def local_ranks() -> int | None:
    """Return how many MPI ranks share this node, if a launcher has said so."""
    for name in _LOCAL_RANKS:
        with suppress(KeyError, ValueError):
            # Slurm lists all nodes, as in "4(x2),3".
            return max(1, *(int(part.split("(")[0]) for part in os.environ[name].split(",")))
    return None


def free_bytes() -> float:
    """Estimate the bytes that this process can still allocate, under the tightest of all limits."""
    limits = [psutil.virtual_memory().available, *_free_in_cgroups(), *_free_under_ulimits()]
    return max(0, min(limits))


def _free_in_cgroups() -> Iterator[float]:
    """Yield the bytes left under each limit of the process's control groups and their parents."""
    paths = {}
    for line in _read_text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, path = line.split(":", 2)
        paths.update(dict.fromkeys(controllers.split(","), path))
    for controller, (mount, limits, used) in _CGROUPS.items():
        parts = [part for part in paths.get(controller, "").split("/") if part]
        for depth in range(len(parts) + 1):
            group = Path(mount).joinpath(*parts[:depth])
            for limit in filter(str.isdigit, (_read_text(group / name) for name in limits)):
                words = _read_text(group / "memory.stat").split()
                yield int(limit) - (int(words[words.index(used) + 1]) if used in words else 0)


def _free_under_ulimits() -> Iterator[float]:
    """Yield the bytes left under the ``ulimit`` on the address space and on data, where set."""
    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return
    for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), used, 0)


def _read_text(path: Path) -> str:
    """Return the stripped text of a file, or "" if it cannot be read."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""


_DEFAULT_SHARE = 0.5  # The fraction of the free memory that stored states may take by default.
_SEGMENT_BYTES = 4e6  # A recomputed segment of about this size stays in the processor's cache.


class TooLarge(MemoryError, ValueError):
    """The error that is raised in place of an allocation that cannot succeed."""


def budget(max_memory: float | None, sharers: int = 1) -> float:
    """Return the bytes that stored trajectories may take in one process.

    That is the user's `max_memory`, up to 90% of what is free. With None it is half of what is
    free, divided among `sharers` processes, or among the MPI ranks on this node if those are more.
    """
    if max_memory is None:
        return _DEFAULT_SHARE * free_bytes() / max(sharers, local_ranks() or 1)
    return min(max_memory, 0.9 * free_bytes())


def require(size: float, what: str, remedy: str) -> None:
    """Raise `TooLarge` if `size` bytes are more than is free. Up to 100 MB are not checked.

    The message says that `what` needs them, and ends with `remedy`.
    """
    if size > 1e8 and size > free_bytes():
        raise TooLarge(
            f"{what} needs {in_bytes(size)} of memory, but only "
            f"{in_bytes(free_bytes())} is free. {remedy}"
        )


def segment_length(points: int, state_bytes: int, allowed: float) -> int:
    """Return how many consecutive states of a trajectory to store, within `allowed` bytes.

    The trajectory has `points` states of `state_bytes` each. If all fit, the result is `points`.
    Otherwise it is cut into segments, which are recomputed one at a time. Each segment then needs
    two checkpoints, one of the state and one of the costate, so the memory is ``length + 2 points /
    length`` states. That is least for a length of ``sqrt(2 points)``. If even this does not fit,
    raise `TooLarge`.
    """

    def need(length: int) -> int:
        """Return the bytes of one segment of this `length` and of all checkpoints."""
        return state_bytes * (length + 2 * math.ceil(points / length))

    if points * state_bytes <= allowed:
        return points
    shortest = math.ceil(math.sqrt(2 * points))
    if need(shortest) > allowed:
        least = min(need(shortest), points * state_bytes)
        raise TooLarge(
            f"max_memory allows {in_bytes(allowed)}, but {points} states of "
            f"{in_bytes(state_bytes)} need at least {least} bytes ({in_bytes(least)}), "
            "even with checkpoints. Raise options['max_memory'] or free some memory, "
            "or use fewer times or a smaller system."
        )
    length = max(shortest, int(min(_SEGMENT_BYTES, allowed / 2) / state_bytes))
    return length if need(length) <= allowed else shortest


def in_bytes(size: float) -> str:
    """Format a number of bytes for a message, such as "1.5 GB"."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size:.0f} bytes"


_pending: list[bool] = []  # An entry for each Ctrl-C that has been held back.


def hold() -> None:
    """Hold Ctrl-C back from now on, until an `allowed` block. A worker does so between tasks."""
    signal.signal(signal.SIGINT, _note_interrupt)


@contextmanager
def held() -> Iterator[None]:
    """Hold Ctrl-C back inside this block, and raise it in the next `allowed` block within.

    One that is still pending at the end is dropped. This does nothing outside the main thread, or
    if another handler than Python's default is installed, such as the user's.
    """
    with _handler_swapped(signal.default_int_handler, _note_interrupt) as is_outermost:
        if is_outermost:
            _pending.clear()
        yield


@contextmanager
def allowed() -> Iterator[None]:
    """Let Ctrl-C raise KeyboardInterrupt inside this block; at once, if one was held back."""
    with _handler_swapped(_note_interrupt, signal.default_int_handler) as was_held:
        if was_held and _pending:
            _pending.clear()
            raise KeyboardInterrupt
        yield


def _note_interrupt(*_: Any) -> None:
    """Record a Ctrl-C without raising. This is the signal handler while it is held back."""
    _pending.append(True)


@contextmanager
def _handler_swapped(old: Any, new: Any) -> Iterator[bool]:
    """Let `new` handle Ctrl-C inside this block if `old` does now, and yield whether that is so.

    Only the main thread can change the handler.
    """
    is_main = threading.current_thread() is threading.main_thread()
    swaps = is_main and signal.getsignal(signal.SIGINT) is old
    try:
        if swaps:
            signal.signal(signal.SIGINT, new)
        yield swaps
    finally:
        if swaps:
            signal.signal(signal.SIGINT, old)
