"""One optimisation, from its options to its result.

`Job.run` needs only what pickles, so it may run in a worker. `Job.finish` adds
what the caller's process alone has: the problem's functions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from .._checks.diagnostics import diagnosed
from .._checks.finding import Outcome
from .._optimize import auto, constrained, endings, lbfgs, monotonic, verdict, zigzag
from .._optimize.endings import Ending
from .._optimize.run import Method, Run, Snapshot, Start
from .._problem import safeguard
from .._problem.lower import Discrete
from .._problem.prepare import Prepared
from .._propagation.landscape import Landscape
from .._propagation.sweeper import Sweeper
from .._results import archive, result_file
from .._results.archive import Checkpoint
from .._results.details import Computed, Stored
from .._results.record import Record, record_of
from .._utils import PathLike, machine, warn
from .._utils.qutip_private import usable_cores
from .options import Options
from .progress import Progress
from .result import Result

_MAX_ITER = 1000, 5000  # The default, without constraints and with them.
_KEPT_OPTIONS = ("method", "eta", "gamma", "max_iter", "tol", "store_states", "store_final_state")


@dataclass(frozen=True)
class Job:
    problems: list[Discrete]
    start: Start
    options: Options

    def __post_init__(self) -> None:
        if self.options.method == "monotonic":
            for problem in self.problems:
                monotonic.check(problem.model)
        if self.options.checkpoint is not None:
            archive.require_writable(self.options.checkpoint, "options['checkpoint']")

    @property
    def has_constraints(self) -> bool:
        return any(problem.model.objective.constrained for problem in self.problems)

    @property
    def max_iter(self) -> int:
        given = self.options.max_iter
        return _MAX_ITER[self.has_constraints] if given is None else given

    def solve(self, problems: Sequence[Prepared]) -> Result:
        with machine.held():
            return self.finish(self.run(), problems)

    def run(self, cancelled: Callable[[], bool] = bool) -> Record:
        """Optimise; and again with plain calls, if calls with arrays have misled the run."""
        record = self.optimise(cancelled)
        if record.error is not None or record.ending.interrupted:
            return record
        try:
            with machine.allowed():
                field = self.problems[0].model.limits.rows(record.controls, record.args)
                same = safeguard.confirm(
                    self.problems, field, [one.figures for one in record.parts]
                )
        except KeyboardInterrupt:
            return replace(record, ending=endings.INTERRUPTED)
        except Exception as error:  # It is raised in `finish`, with the result attached.
            return replace(record, error=error)
        if same:
            return record
        safeguard.give_up_arrays(self.problems)
        return replace(self.optimise(cancelled), gave_up_arrays=True)

    def optimise(self, cancelled: Callable[[], bool]) -> Record:
        options = self.options
        threads = options.num_cpus or usable_cores()
        sweeper = Sweeper(self.problems[0].model, options.max_memory, threads)
        stats = {"trajectory": "recomputed" if sweeper.recomputes else "stored"}
        return self.run_on(sweeper, stats, cancelled)

    def run_on(
        self, landscape: Landscape, stats: dict[str, Any], cancelled: Callable[[], bool] = bool
    ) -> Record:
        options, stats = self.options, {"method": self.options.method, **stats}
        progress = Progress(options.progress_bar, self.max_iter, "iteration")
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        done = len(self.start.history.J) - 1 if self.start.history else 0

        def watch(snapshot: Snapshot, is_guess: bool) -> bool:
            now = snapshot.iteration(landscape.limits)
            progress.update(now.iteration - done, f"J = {now.J:.9g}  J1 = {now.J1:.7g}")
            if checkpoint:
                checkpoint.offer(lambda path: self._save(self.describe(snapshot, stats), path))
            if cancelled():
                raise KeyboardInterrupt
            return not is_guess and options.callback is not None and bool(options.callback(now))

        run = Run(landscape, self.start, self.max_iter, options.tol, watch)
        try:
            record = self.describe(run.execute(self._method(), verdict.judge), stats)
        except Exception as error:
            if run.snapshot is None:
                raise
            ending = Ending(f"Stopped by {error!r}. Pass continue_from=result to go on.")
            record = replace(
                self.describe(replace(run.snapshot, ending=ending), stats), error=error
            )
        finally:
            progress.close()
        if checkpoint:
            checkpoint.write(partial(self._save, record))
        return record

    def describe(self, snapshot: Snapshot, stats: dict[str, Any]) -> Record:
        return record_of(self.problems[0], snapshot.point, snapshot, self.start.guess.field, stats)

    def finish(self, record: Record, problems: Sequence[Prepared], hurry: bool = False) -> Result:
        """Return the result, or raise the run's error with the result attached.

        In a `hurry`, as after Ctrl-C, nothing is worked out before it is read.
        """
        if record.gave_up_arrays:  # Perhaps in a worker, which has its own copies.
            safeguard.give_up_arrays(self.problems)
        details = [
            Computed(problem, own, self.options.store_states)
            for problem, own in zip(problems, record.members or [record], strict=True)
        ]
        result = Result(replace(record, error=None), details, self._kept_options())
        try:
            if record.error is not None:
                raise record.error
            if not (hurry or result.interrupted):
                with machine.allowed():
                    for problem in problems:
                        safeguard.require_no_hidden_names(problem, record.controls, record.args)
                    if record.warnings is None:
                        outcomes = [
                            Outcome(
                                one.trajectory,
                                own,
                                one.problem.finer if self.options.check_step else None,
                            )
                            for one, own in zip(details, record.parts, strict=True)
                        ]
                        record = diagnosed(record, outcomes)
                    result = Result(record, details, self._kept_options())
                    self._complete(result, details, record.warnings or [])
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

    def _complete(self, result: Result, details: list[Computed], warnings: list[str]) -> None:
        for one in details:
            _ = one.e_data  # Now, while the functions in e_ops still mean the same.
        if self.options.checkpoint is not None:
            Checkpoint(self.options.checkpoint).write(result.save)
        for warning in warnings:
            warn(warning)

    def _method(self) -> Method:
        if self.options.method == "monotonic":
            return partial(monotonic.optimise, eta=self.options.eta, gamma=self.options.gamma)
        method: Method = lbfgs.optimise if self.options.method == "lbfgs" else auto.optimise
        method = constrained.optimise if self.has_constraints else method
        held = {name for problem in self.problems for name in problem.held_fields}
        return partial(zigzag.optimise, method=method, names=held) if held else method

    def _save(self, record: Record, path: PathLike) -> None:
        result_file.write(path, record, [Stored() for _ in self.problems], self._kept_options())

    def _kept_options(self) -> dict[str, Any]:
        kept = {name: getattr(self.options, name) for name in _KEPT_OPTIONS}
        return {**kept, "max_iter": self.max_iter}
