"""One optimisation, from its options to its result.

`Job.run` needs only what pickles, so it may run in a worker. `Job.finish` adds
what the caller's process alone has: the problem's functions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base import checks, interrupts
from .._base.machine import usable_cores
from .._base.pickling import is_picklable
from .._core.landscape import Landscape
from .._core.sweeper import Sweeper
from .._lowering.statement import Discrete, Statement
from .._methods import auto, lbfgs, monotonic
from .._methods.endings import Ending
from .._methods.run import Method, Outcome, Run, Start
from .._output import archive, edges, files, truncation
from .._output.checkpoint import Checkpoint
from .._output.details import Computed, Stored
from .._output.progress import Progress
from .._output.record import Record, record
from .._output.result import Result
from .._output.step_error import StepCheck, step_doubts
from .._output.trajectory import Trajectory
from .options import Options

_KEPT_OPTIONS = ("method", "eta", "gamma", "max_iter", "tol", "store_states", "store_final_state")


@dataclass(frozen=True)
class Report:
    """What a run leaves: its record, and the error that ended it, if one did."""

    record: Record
    error: Exception | None = None
    doubts: list[str] | None = None  # The warnings of its review, once it has had one.

    def __getstate__(self) -> dict[str, Any]:
        """An exception that cannot be unpickled would break a whole pool of workers."""
        error = self.error if is_picklable(self.error) else RuntimeError(repr(self.error))
        return {**self.__dict__, "error": error}


@dataclass(frozen=True)
class Job:
    problems: list[Discrete]
    step_checks: list[StepCheck | None]
    start: Start
    options: Options

    def __post_init__(self) -> None:
        if self.options.method == "monotonic":
            for problem in self.problems:
                monotonic.check(problem.model.limits)
        if self.options.checkpoint is not None:
            archive.require_writable(self.options.checkpoint, "options['checkpoint']")

    def solve(self, statements: Sequence[Statement]) -> Result:
        with interrupts.held():
            return self.finish(self.run(), statements)

    def run(self, cancelled: Callable[[], bool] = bool) -> Report:
        options = self.options
        threads = options.num_cpus or usable_cores()
        sweeper = Sweeper(self.problems[0].model, options.max_memory, threads)
        stats = {"trajectory": "recomputed" if sweeper.recomputes else "stored"}
        return self.run_on(sweeper, stats, cancelled)

    def run_on(
        self, landscape: Landscape, stats: dict[str, Any], cancelled: Callable[[], bool] = bool
    ) -> Report:
        options, stats = self.options, {"method": self.options.method, **stats}
        progress = Progress(options.progress_bar, options.max_iter, "iteration")
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        done = len(self.start.history.J) - 1 if self.start.history else 0

        def watch(outcome: Outcome, is_guess: bool) -> bool:
            now = outcome.iteration
            progress.update(now.iteration - done, f"J = {now.J:.9g}  J1 = {now.J1:.7g}")
            if checkpoint:
                checkpoint.offer(lambda path: self._save(self.describe(outcome, stats), path))
            if cancelled():
                raise KeyboardInterrupt
            return not is_guess and options.callback is not None and bool(options.callback(now))

        run = Run(landscape, self.start, options.max_iter, options.tol, watch)
        try:
            report = Report(
                self.describe(run.execute(self._method(), options.method == "auto"), stats)
            )
        except Exception as error:
            if run.outcome is None:
                raise
            ending = Ending(f"Stopped by {error!r}. Pass continue_from=result to go on.")
            report = Report(self.describe(replace(run.outcome, ending=ending), stats), error)
        finally:
            progress.close()
        if checkpoint:
            checkpoint.write(partial(self._save, report.record))
        return report

    def review(self, report: Report, trajectories: Sequence[Trajectory]) -> Report:
        """Return the report with its step error, and with what speaks against the run."""
        whole, doubts = report.record, []
        for trajectory in trajectories:
            doubts += edges.doubts(trajectory) + truncation.doubts(trajectory)
        parts = whole.members or [whole]
        if self.options.check_step:
            pairs = zip(self.step_checks, parts, strict=True)
            parts = [
                replace(one, step_error=check.error(one) if check else None) for check, one in pairs
            ]
            weights = whole.stats.get("weights", [1])
            errors: list[Any] = [one.step_error for one in parts]
            error = None if None in errors else float(np.dot(weights, errors))
            whole = replace(whole, step_error=error, members=parts if whole.members else [])
            doubts += step_doubts(self.problems, parts)
        return replace(report, record=whole, doubts=list(dict.fromkeys(doubts)))

    def describe(self, outcome: Outcome, stats: dict[str, Any]) -> Record:
        return record(self.problems[0], outcome.point, outcome, self.start.guess, stats)

    def finish(
        self, report: Report, statements: Sequence[Statement], hurry: bool = False
    ) -> Result:
        """Return the result, or raise the run's error with the result attached.

        In a `hurry`, as after Ctrl-C, nothing is worked out before it is read.
        """
        details = [
            Computed(problem, statement, report.record.controls, self.options.store_states)
            for problem, statement in zip(self.problems, statements, strict=True)
        ]
        result = Result(report.record, details, self._kept_options())
        try:
            if report.error is not None:
                raise report.error
            if not (hurry or result.interrupted):
                with interrupts.allowed():
                    if report.doubts is None:
                        report = self.review(report, [one.trajectory for one in details])
                    result = Result(report.record, details, self._kept_options())
                    self._complete(result, details, report.doubts or [])
        except KeyboardInterrupt:
            result.interrupted = True  # What is missing is worked out when it is read.
        except Exception as error:
            error.result = result  # type: ignore[attr-defined]
            error.add_note(
                f"The work so far ({result.n_iters} iterations) is in this exception's "
                "attribute `result`; in a notebook, sys.last_value.result."
            )
            raise
        return result

    def _complete(self, result: Result, details: list[Computed], doubts: list[str]) -> None:
        for one in details:
            _ = one.e_data  # Now, while the functions in e_ops still mean the same.
        if self.options.checkpoint is not None:
            Checkpoint(self.options.checkpoint).write(result.save)
        for doubt in doubts:
            checks.warn(doubt)

    def _method(self) -> Method:
        if self.options.method == "monotonic":
            return partial(monotonic.optimise, eta=self.options.eta, gamma=self.options.gamma)
        return lbfgs.optimise if self.options.method == "lbfgs" else auto.optimise

    def _save(self, record: Record, path: Any) -> None:
        files.write(path, record, [Stored() for _ in self.problems], self._kept_options())

    def _kept_options(self) -> dict[str, Any]:
        return {name: getattr(self.options, name) for name in _KEPT_OPTIONS}
