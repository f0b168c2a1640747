"""The memory and the cores that this process may use.

How much may be stored, and how a trajectory is cut up to fit.

Ctrl-C is let through only where it can lose nothing, and held back in between.
"""

import contextlib
import math
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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


_DEFAULT_SHARE = 0.5
_SEGMENT_BYTES = 4e6  # Recomputed segments stay in the cache.


class TooLarge(MemoryError, ValueError):
    """Raised in place of an allocation that cannot succeed."""


def budget(max_memory: float | None, sharers: int = 1) -> float:
    """Return the bytes that stored trajectories may take, in each of `sharers` processes."""
    if max_memory is None:
        return _DEFAULT_SHARE * free_bytes() / max(sharers, local_ranks() or 1)
    return min(max_memory, 0.9 * free_bytes())


def require(size: float, what: str, remedy: str) -> None:
    """Refuse an allocation of `size` bytes if it cannot succeed."""
    if size > 1e8 and size > free_bytes():
        raise TooLarge(
            f"{what} needs {in_bytes(size)} of memory, but only "
            f"{in_bytes(free_bytes())} is free. {remedy}"
        )


def segment_length(points: int, state_bytes: int, allowed: float) -> int:
    """Return how many states to store in a row; `points` if all of them fit.

    Each segment but a whole trajectory also takes two checkpoints, one of the
    state and one of the multiplier.
    """

    def need(length: int) -> int:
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
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size:.0f} bytes"


_pending: list[bool] = []


def hold() -> None:
    """Hold Ctrl-C back from now on, as a worker does between its tasks."""
    signal.signal(signal.SIGINT, _note)


@contextmanager
def held() -> Iterator[None]:
    """Note Ctrl-C, for the next `allowed` block inside. A handler of the user's stays."""
    if not _handler_is(signal.default_int_handler):
        yield
        return
    hold()
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _pending.clear()


@contextmanager
def allowed() -> Iterator[None]:
    """Raise KeyboardInterrupt as usual, and at once if one was held back."""
    if not _handler_is(_note):
        yield
        return
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if _pending:
            _pending.clear()
            raise KeyboardInterrupt
        yield
    finally:
        hold()


def _note(*_: Any) -> None:
    _pending.append(True)


def _handler_is(handler: Any) -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGINT) is handler
