"""Independent runs: scans and many starts."""

import contextlib
import uuid
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from dataclasses import replace
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

from .._propagation import workers
from .._results import archive
from .._results.record import Record
from .._utils import OptionsLike, machine, warn
from .._utils.extremes import explained
from .._utils.functions import is_picklable, notice_changes
from .job import Job, start_of
from .options import Options, Progress, read_options
from .problem import Problem, discretised
from .result import Result

_GRACE_SECONDS = 0.7  # For interrupted workers to hand in their last iteration.

_cancelled: set[str] = set()  # Tells workers that are threads of this process to stop.


@explained
def optimize_each(
    problems: Iterable[Problem], *, options: OptionsLike | None = None
) -> list[Result | BaseException | None]:
    """Optimise several problems independently.

    Parameters
    ----------
    problems : list of Problem
    options : dict, optional
        As for `optimize_td_target`; ``map`` and ``num_cpus`` choose the workers.
        ``max_memory`` holds for each run. A ``checkpoint`` such as ``scan.npz``
        becomes ``scan-0.npz``, ``scan-1.npz`` and so on. A ``callback`` is
        called in the worker.

    Returns
    -------
    list
        A `Result` for each problem, in order. A run that fails leaves its
        exception in its place, with a warning. After Ctrl-C, runs that have no
        complete iteration to show leave None.

    Examples
    --------
    >>> problems = [
    ...     tdoct.Problem(
    ...         qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 5, 51), qutip.basis(2, 1),
    ...         qutip.sigmax(), alpha=alpha,
    ...     )
    ...     for alpha in (0.01, 0.1)
    ... ]
    >>> cheap, dear = tdoct.optimize_each(problems)
    >>> cheap.J1 > dear.J1
    True
    """
    settings = read_options(options, many=True)
    members = discretised(problems)
    if settings.map in ("parallel", "mpi") and not is_picklable(settings.callback):
        raise TypeError(
            f"options['callback'] is sent to the workers of map '{settings.map}', so it must "
            f"be a function at the top level of a module, but is {settings.callback!r}."
        )
    results: list[Any] = [None] * len(members)
    jobs: dict[int, Job] = {}
    for k, problem in enumerate(members):
        try:
            own = _own_options(settings, k, len(members))
            jobs[k] = Job([problem], start_of(problem), own)
        except ValueError as error:
            results[k] = error
    with machine.held():
        records, hurry = _run_all(jobs, settings)
        for k, record in records.items():
            results[k] = _finish(jobs[k], record, hurry)
            hurry = hurry or getattr(results[k], "interrupted", False)
    try:
        _warn(results)
    except Warning as error:  # Warnings are errors here.
        error.results = results  # type: ignore[attr-defined]
        error.add_note("The finished runs are in this exception's attribute `results`.")
        raise
    return results


def _own_options(settings: Options, k: int, count: int) -> Options:
    own = replace(settings, map="serial", progress_bar="")
    if settings.checkpoint is not None:
        path = archive.resolve(settings.checkpoint)
        own = replace(own, checkpoint=path.with_stem(f"{path.stem}-{k}"))
    if settings.map == "serial":
        return own
    sharers = workers.sharers(settings.map, settings.num_cpus, count)
    return replace(own, num_cpus=1, max_memory=own.max_memory or machine.budget(None, sharers))


def _work(token: str, job: Job) -> Record | None:
    record = None
    with machine.held():
        try:
            notice_changes(job.problems[0].live_functions)
            record = job.run(lambda: token in _cancelled)
            if not record.ending.interrupted:
                # What fails here is tried again by the caller, who has the run by then.
                with machine.allowed(), contextlib.suppress(Exception):
                    record = job.checked(record)
        except KeyboardInterrupt:
            _cancelled.add(token)
    return record


class _Scan:
    """The runs that are under way, and the records of those that have ended."""

    def __init__(self, progress: Progress) -> None:
        self.records: dict[int, Record | BaseException] = {}
        self._token, self._progress = uuid.uuid4().hex, progress
        self._running: dict[Future[Any], int] = {}
        self._ended: SimpleQueue[Future[Any]] = SimpleQueue()

    def run(self, pool: Executor, jobs: dict[int, Job], at_once: int) -> None:
        try:
            for k, job in jobs.items():
                future = workers.submit(pool, _work, self._token, job)
                self._running[future] = k
                future.add_done_callback(self._ended.put)
                while len(self._running) >= at_once:
                    self._collect()
            while self._running:
                self._collect()
        except KeyboardInterrupt:
            self._wind_up()
            raise

    def _collect(self) -> None:
        """Wait briefly for a run. One that was interrupted interrupts the scan."""
        with contextlib.suppress(Empty):
            future = self._ended.get(timeout=0.1)
            record = self._enter(future)
            cut_short = isinstance(record, Record) and record.ending.interrupted
            if record is None or cut_short or self._token in _cancelled:
                raise KeyboardInterrupt

    def _enter(self, future: Future[Any]) -> Record | BaseException | None:
        record = None if future.cancelled() else future.exception() or future.result()
        if record is not None:
            self.records[self._running[future]] = record
            note = f"J = {record.history.J[-1]:.9g}" if isinstance(record, Record) else ""
            self._progress.update(len(self.records), note)
        del self._running[future]
        return record

    def _wind_up(self) -> None:
        _cancelled.add(self._token)
        for future in self._running:
            future.cancel()
        deadline = monotonic() + _GRACE_SECONDS
        while self._running and monotonic() < deadline:
            for future in [f for f in self._running if f.done()]:
                self._enter(future)
            with contextlib.suppress(Empty):
                self._ended.get(timeout=0.02)


def _run_all(
    jobs: dict[int, Job], settings: Options
) -> tuple[dict[int, Record | BaseException], bool]:
    """Return the records, and whether the scan was interrupted."""
    progress = Progress(settings.progress_bar, len(jobs), "run")
    scan = _Scan(progress)
    try:
        engine = workers.executor(settings.map, settings.num_cpus, len(jobs))
        with engine as pool, machine.allowed():
            scan.run(pool, jobs, 1 if settings.map == "serial" else len(jobs))
    except KeyboardInterrupt:
        return scan.records, True
    finally:
        progress.close()
    return scan.records, False


def _finish(job: Job, record: Record | BaseException, hurry: bool) -> Result | BaseException:
    if isinstance(record, BaseException):
        return record
    try:
        return job.finish(record, hurry)
    except Exception as error:
        return error


def _warn(results: list[Any]) -> None:
    if failed := [k for k, one in enumerate(results) if isinstance(one, BaseException)]:
        warn(
            f"The runs {failed} failed, and their exceptions stand in their places. The first "
            f"is {results[failed[0]]!r}.",
            UserWarning,
        )
    if missing := [k for k, one in enumerate(results) if one is None]:
        warn(f"Interrupted: the runs {missing} have no result, and are None.", UserWarning)
