"""Independent runs: scans and many starts."""

from __future__ import annotations

import contextlib
import uuid
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, wait
from dataclasses import replace
from typing import Any

from .._propagation import workers
from .._results import archive
from .._results.record import Record
from .._utils import OptionsLike, machine, warn
from .._utils.extremes import explained
from .._utils.functions import is_picklable, notice_changes
from .continuation import start_of
from .job import Job
from .options import Options, Progress, read_options
from .problem import Problem, discretised
from .result import Result

_GRACE_SECONDS = 0.7  # For interrupted workers to hand in their last iteration.

# The tokens of the interrupted scans. Workers that are threads of this process see them, and stop.
_cancelled: set[str] = set()


@explained
def optimize_each(
    problems: Iterable[Problem], *, options: OptionsLike | None = None
) -> list[Result | BaseException | None]:
    """Find a separate pulse for each of several problems, as in a scan over a parameter.

    It does what ``[problem.optimize() for problem in problems]`` does, but it can use several
    processes, and one failure does not lose the other results. For one pulse that serves all the
    problems, use `optimize_ensemble`.

    Parameters
    ----------
    problems : list of Problem
    options : dict, optional
        As for `optimize_td_target`, and the same for all runs. ``{"map": "parallel"}`` runs them in
        worker processes, of which there are ``num_cpus``. ``max_iter`` and ``max_memory`` hold for
        each run, and ``max_time`` for all together. A ``checkpoint`` such as ``scan.npz`` becomes
        ``scan-0.npz``, ``scan-1.npz`` and so on. A ``callback`` is called in the worker, so it
        cannot change variables of your own process.

    Returns
    -------
    list
        The `Result` of each problem, in order. A run that fails has its exception in place of a
        result, and a warning says so. After Ctrl-C, the runs that had not begun have None.

    Examples
    --------
    >>> problems = [
    ...     tdoct.Problem(
    ...         qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 5, 51), qutip.basis(2, 1),
    ...         qutip.sigmax(), alpha=alpha,
    ...     )
    ...     for alpha in (0.01, 0.1)
    ... ]
    >>> strong, weak = tdoct.optimize_each(problems)
    >>> strong.J1 > weak.J1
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
            try:
                results[k] = jobs[k].finish(record, hurry) if isinstance(record, Record) else record
            except Exception as error:
                results[k] = error
            hurry = hurry or getattr(results[k], "interrupted", False)
    try:
        _warn(results)
    except Warning as error:  # Warnings are errors here.
        error.results = results  # type: ignore[attr-defined]
        error.add_note("The finished runs are in this exception's attribute `results`.")
        raise
    return results


def _own_options(settings: Options, k: int, count: int) -> Options:
    """Return the options of run `k` of `count`: its own checkpoint, and its share of memory."""
    own = replace(settings, map="serial", progress_bar="")
    if settings.checkpoint is not None:
        path = archive.resolve(settings.checkpoint)
        own = replace(own, checkpoint=path.with_stem(f"{path.stem}-{k}"))
    if settings.map == "serial":
        return own
    sharers = workers.sharers(settings.map, settings.num_cpus, count)
    return replace(own, num_cpus=1, max_memory=own.max_memory or machine.budget(None, sharers))


def _work(token: str, job: Job) -> Record | None:
    """Do one run of the scan `token` in a worker. Return None if Ctrl-C left nothing to show."""
    record = None
    with machine.held():
        try:
            # The e_ops are left to the caller.
            notice_changes(one for one in job.problems[0].live_functions if not one.is_e_op)
            record = job.run(lambda: token in _cancelled)
            if not record.ending.interrupted:
                # What fails here is tried again by the caller, who has the run by then.
                with machine.allowed(), contextlib.suppress(Exception):
                    record = job.checked(record)
        except KeyboardInterrupt:
            _cancelled.add(token)
    return record


def _run_all(jobs: dict[int, Job], settings: Options) -> tuple[dict[int, Any], bool]:
    """Return the record or the exception of each run that has ended, and if Ctrl-C cut them short.

    Ctrl-C is let through only between two waits, since it could leave the futures' locks taken.
    """
    token, progress = uuid.uuid4().hex, Progress(settings.progress_bar, len(jobs), "run")
    at_once = 1 if settings.map == "serial" else len(jobs)
    waiting = deque(jobs)
    running: dict[Future[Any], int] = {}
    records: dict[int, Any] = {}

    def collect(seconds: float) -> None:
        """Wait at most so long for the runs under way, and enter those that have ended."""
        wait([future for future in running if not future.cancelled()], seconds)
        for future in [future for future in running if future.done()]:
            record = None if future.cancelled() else future.exception() or future.result()
            k = running.pop(future)
            if record is None or (isinstance(record, Record) and record.ending.interrupted):
                _cancelled.add(token)  # Ctrl-C has reached a worker.
            if record is not None:
                records[k] = record
                note = f"J = {record.history.J[-1]:.9g}" if isinstance(record, Record) else ""
                progress.update(len(records), note)

    # An executor that is left by an exception does not wait for its workers.
    executor = workers.executor(settings.map, settings.num_cpus, len(jobs))
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(progress), executor as pool:
        try:
            while waiting or running:
                with machine.allowed():
                    while waiting and len(running) < at_once:
                        k = waiting.popleft()
                        running[pool.submit(workers.with_settings(_work), token, jobs[k])] = k
                collect(0.1)
                if token in _cancelled:
                    raise KeyboardInterrupt
        except KeyboardInterrupt:
            _cancelled.add(token)
            for future in running:
                future.cancel()
            collect(_GRACE_SECONDS)
            raise
    return records, token in _cancelled


def _warn(results: list[Any]) -> None:
    """Warn of the runs that have failed, and of those that Ctrl-C has left without a result."""
    if failed := [k for k, one in enumerate(results) if isinstance(one, BaseException)]:
        warn(
            f"The runs {failed} failed, and their exceptions stand in their places. The first "
            f"is {results[failed[0]]!r}.",
            UserWarning,
        )
    if missing := [k for k, one in enumerate(results) if one is None]:
        warn(f"Interrupted: the runs {missing} have no result, and are None.", UserWarning)
