"""Workers: the executors behind ``options["map"]``, and how tasks reach them.

The `engine` of the functions here is that option: "serial", "parallel", "loky", "mpi", or an
executor of the user's. The executors are the same that QuTiP's maps use. `Resident` keeps an
ensemble in the workers between its sweeps.
"""

import contextlib
import importlib
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import qutip

from .._utils import machine
from .._utils.functions import dumps, loads
from .._utils.machine import local_ranks
from .._utils.qutip_private import PROCESS_CONTEXT, usable_cores

_MOST_ON_WINDOWS = 61  # A process pool cannot wait for more workers there.
_MOST_RESIDENTS = 4  # A worker forgets older ones, should a release not reach it.


class Serial(Executor):
    """An executor that runs each task at once, in the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Call `fn`, and return a future that already has its result or its exception."""
        future: Future[Any] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def worker_count(engine: Any, num_cpus: int | None, tasks: int) -> int:
    """Return how many workers to start for so many `tasks`, on `num_cpus` or else all cores."""
    most = _MOST_ON_WINDOWS if sys.platform == "win32" and engine != "mpi" else tasks
    return 1 if engine == "serial" else max(1, min(num_cpus or usable_cores(), tasks, most))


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
    count, start = worker_count(engine, num_cpus, tasks), partial(_start_worker, _settings())
    pool: Any
    if engine == "parallel":
        pool = ProcessPoolExecutor(count, PROCESS_CONTEXT, initializer=start)
    elif engine == "loky":
        pool = _module("loky", "loky").ProcessPoolExecutor(count, initializer=start)
    else:  # Under mpiexec the launch decides the number of workers.
        pool = _module("mpi4py.futures", "mpi").MPIPoolExecutor(count)
    try:
        yield pool
    except BaseException:
        _abandon(engine, pool)
        raise
    pool.shutdown()


def _abandon(engine: str, pool: Any) -> None:
    """Shut a pool down without waiting for its tasks, and end its processes where possible."""
    if engine == "loky":
        pool.shutdown(kill_workers=True)
    elif engine == "parallel":
        for process in list(pool._processes.values()):
            process.terminate()
        pool.shutdown(cancel_futures=True)
    else:
        pool.shutdown(wait=False, cancel_futures=True)


def _module(name: str, extra: str) -> Any:
    """Import an optional dependency, or raise an error that names the `extra` which installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"options['map'] = '{extra}' needs {name.split('.')[0]}, which could not be "
            f"imported. Install qutip_tdoct with its '{extra}' extra."
        ) from error


def with_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` so that it runs under this process's QuTiP settings, in any worker.

    A worker that is spawned, and not forked, starts with QuTiP's defaults.
    """
    return partial(_under_settings, _settings(), function)


def _settings() -> dict[str, Any]:
    """Return QuTiP's core options in this process, without those that are modules."""
    return {k: x for k, x in qutip.settings.core.options.items() if not isinstance(x, ModuleType)}


def _under_settings(settings: dict[str, Any], function: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``function(*arguments)``, called under these core options of QuTiP."""
    replaced = _change_settings(settings)
    try:
        return function(*arguments)
    finally:
        _change_settings(replaced)


def _change_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Set those of QuTiP's core options that differ from `settings`, and return their old values.

    ``qutip.CoreOptions`` would set all, and rebuild QuTiP's dispatch tables for each task.
    """
    core = qutip.settings.core
    replaced = {key: core[key] for key, value in settings.items() if core[key] != value}
    for key in replaced:
        core[key] = settings[key]
    return replaced


def _start_worker(settings: dict[str, Any]) -> None:
    """Prepare a process of one of our own pools, which may keep the `settings` between tasks."""
    machine.hold()
    _change_settings(settings)


class Resident:
    """A callable object of which each worker keeps a copy, with its work space, between tasks.

    An executor gives no say over which worker takes a task. So a task names the object by a token.
    A worker that lacks it says so, and the task goes out once more, with the object.
    """

    def __init__(self, function: Callable[[Any], Any], pool: Executor, workers: int) -> None:
        self._pool, self.workers = pool, workers
        self._token, self._parcel = uuid.uuid4().hex, dumps(function)
        self._most_tasks = 0

    def map(self, tasks: Sequence[Any]) -> list[Any]:
        """Return ``function(task)`` for each task, from the workers. It must never be None."""
        answers: list[Any] = [None] * len(tasks)
        parcels = 0 if self._most_tasks else self.workers
        self._most_tasks = max(self._most_tasks, len(tasks))
        while missing := [k for k, answer in enumerate(answers) if answer is None]:
            own = [tasks[k] for k in missing]
            sent = [self._parcel if i < parcels else None for i in range(len(own))]
            found = self._pool.map(with_settings(partial(_work, self._token)), own, sent)
            for k, answer in zip(missing, found, strict=True):
                answers[k] = answer
            parcels = max(self.workers, 2 * parcels)
        return answers

    def release(self) -> None:
        """Ask the workers to forget the object."""
        _release(self._token)
        with contextlib.suppress(RuntimeError):  # The executor may have broken down.
            for _ in range(self._most_tasks):
                self._pool.submit(_release, self._token)


_residents: dict[str, Callable[[Any], Any]] = {}
_lock = threading.Lock()


def _work(token: str, task: Any, parcel: bytes | None) -> Any:
    """In a worker, do a task with the resident object `token`, which a `parcel` may bring.

    Return None if the worker lacks that object and no parcel came.
    """
    with _lock:
        if token not in _residents:
            if parcel is None:
                return None
            for old in list(_residents)[: 1 - _MOST_RESIDENTS]:
                del _residents[old]
            _residents[token] = loads(parcel)
        function = _residents[token]
    return function(task)


def _release(token: str) -> None:
    """In a worker, forget the resident object `token`."""
    with _lock:
        _residents.pop(token, None)
