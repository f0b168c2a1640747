"""The executors behind ``options["map"]``: the same that QuTiP's maps use."""

import importlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from .._utils import machine
from .._utils.machine import local_ranks
from .._utils.qutip_private import PROCESS_CONTEXT, usable_cores


class Serial(Executor):
    """Runs each task at once, in the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def worker_count(engine: Any, num_cpus: int | None, tasks: int) -> int:
    """Return how many workers to start."""
    return 1 if engine == "serial" else max(1, min(num_cpus or usable_cores(), tasks))


def sharers(engine: Any, num_cpus: int | None, tasks: int) -> int:
    """Return how many tasks may hold memory at once on one machine.

    The size of an MPI launch or of a user's executor has nothing to do with the
    cores of this process, so all tasks count unless more is known.
    """
    if engine == "mpi":
        return max(1, min(tasks, local_ranks() or tasks))
    if isinstance(engine, Executor):
        return max(1, min(tasks, num_cpus or getattr(engine, "_max_workers", tasks)))
    return worker_count(engine, num_cpus, tasks)


@contextmanager
def executor(engine: Any, num_cpus: int | None, tasks: int) -> Iterator[Executor]:
    """Yield an executor. One that is made here is closed here, with what it still runs."""
    if isinstance(engine, Executor) or engine == "serial":
        yield Serial() if engine == "serial" else engine
        return
    count = worker_count(engine, num_cpus, tasks)
    pool: Any
    if engine == "parallel":
        pool = ProcessPoolExecutor(count, PROCESS_CONTEXT, initializer=machine.hold)
    elif engine == "loky":
        pool = _module("loky", "loky").ProcessPoolExecutor(count, initializer=machine.hold)
    else:  # Under mpiexec the launch decides the number of workers.
        pool = _module("mpi4py.futures", "mpi").MPIPoolExecutor(count)
    try:
        yield pool
    except BaseException:
        _abandon(engine, pool)
        raise
    pool.shutdown()


def _abandon(engine: str, pool: Any) -> None:
    if engine == "loky":
        pool.shutdown(kill_workers=True)
    elif engine == "parallel":
        for process in list(pool._processes.values()):
            process.terminate()
        pool.shutdown(cancel_futures=True)
    else:
        pool.shutdown(wait=False, cancel_futures=True)


def _module(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"options['map'] = '{extra}' needs {name.split('.')[0]}, which could not be "
            f"imported. Install qutip_tdoct with its '{extra}' extra."
        ) from error
