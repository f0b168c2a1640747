"""One optimisation, from its options to its result. A single problem is an ensemble of one.

`Job.run` returns plain data, so it may run in a worker. `Job.finish` makes the `Result` of that.
"""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._checks import diagnostics
from .._controls.control_row import ControlRow
from .._controls.limits import Limits, common_limits, default_labels
from .._optimize import endings, local, methods
from .._optimize.endings import Ending
from .._optimize.landscape import Landscape
from .._optimize.run import Budget, History, Run, Solver, Start
from .._optimize.search import MAX_ITER, search
from .._problem.discretise import DiscreteProblem
from .._problem.refine import with_cut_steps
from .._propagation import workers
from .._propagation.simulation import Simulation
from .._results import archive, result_file
from .._results.archive import Checkpoint
from .._results.details import Computed, Stored
from .._results.record import Record, record_of
from .._results.trajectory import Trajectory
from .._targets.objective import Objective
from .._targets.shared_angles import SharedAngles
from .._utils import Array, PathLike, SignalLike, describe, machine, validate, warn
from .._utils.functions import notice_changes
from .._utils.qutip_private import usable_cores
from . import accuracy
from .options import Options, Progress
from .result import Result, load

_KEPT_OPTIONS = (
    "method",
    "eta",
    "gamma",
    "max_iter",
    "tol",
    "starts",
    "max_time",
    "goal",
    "accuracy",
    "store_states",
    "store_final_state",
)


@dataclass(frozen=True)
class Job:
    """The search for one field that serves all `problems`."""

    problems: list[DiscreteProblem]
    start: Start
    options: Options
    weights: Array | None = None  # Those of an ensemble's members.
    shares_angles: bool | None = None  # As `shared_angles` of `optimize_ensemble`.
    _cut: dict[int, list[DiscreteProblem]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for problem in self.problems if self.options.method == "monotonic" else ():
            methods.require_monotonic(problem.system, problem.targets)
        if self.options.checkpoint is not None:
            archive.require_writable(self.options.checkpoint, "options['checkpoint']")
        notice_changes(f for problem in self.problems for f in problem.live_functions)

    @property
    def has_constraints(self) -> bool:
        return any(problem.targets.constraints for problem in self.problems)

    @property
    def max_iter(self) -> int:
        given = self.options.max_iter
        return MAX_ITER[self.has_constraints] if given is None else given

    def solve(self) -> Result:
        with machine.held():
            return self.finish(self.run())

    def run(self, cancelled: Callable[[], bool] = bool) -> Record:
        """Optimise, and cut the steps for any `accuracy`. Nothing loses a finished round."""
        job, record, used = self, self._optimise(cancelled), 0
        try:
            while record.error is None and not record.ending.interrupted:
                with machine.allowed():
                    is_confirmed = record.gave_up_arrays or diagnostics.confirm(
                        job.problems, record
                    )
                if not is_confirmed:  # Users' functions gave wrong values for arrays of times.
                    diagnostics.give_up_arrays(job.problems)
                    record = replace(job._optimise(cancelled), gave_up_arrays=True)
                    continue
                if self.options.accuracy is None:
                    break
                with machine.allowed():
                    used += len(record.history.J) - len(
                        job.start.history.J if job.start.history else [0]
                    )
                    record, parts = accuracy.next_cut(
                        self.checked(record), self.options, self.problems, used
                    )
                    if not parts:
                        break
                    job = self._on_cut_steps(record, parts, used)
                record = replace(job._optimise(cancelled), gave_up_arrays=record.gave_up_arrays)
        except KeyboardInterrupt:
            return replace(record, ending=endings.INTERRUPTED)
        except Exception as error:  # It is raised in `finish`, with the result attached.
            return replace(record, error=error)
        return record

    def checked(self, record: Record, trajectories: Sequence[Trajectory] = ()) -> Record:
        """Return the record with the findings of the checks."""
        if record.warnings is not None:
            return record
        problems = self._problems_on(len(record.times) - 1)
        trajectories = trajectories or [
            Trajectory(one, record.controls, record.args) for one in problems
        ]
        return diagnostics.diagnosed(
            record, trajectories, self.options.check_step, self.options.max_memory
        )

    def _problems_on(self, steps: int) -> list[DiscreteProblem]:
        """Return the problems with their steps cut into so many in all. The last are kept."""
        if (parts := steps // len(self.problems[0].limits.dt)) == 1:
            return self.problems
        if parts not in self._cut:
            self._cut.clear()
            self._cut[parts] = [with_cut_steps(problem, parts) for problem in self.problems]
        return self._cut[parts]

    def _on_cut_steps(self, record: Record, parts: int, used: int) -> "Job":
        """Return the job that goes on from `record`, with each of its steps cut into parts."""
        problems, most = self._problems_on(parts * (len(record.times) - 1)), self.options.max_iter
        last = History(*(column[-1:] for column in vars(record.history).values()))
        ends = sorted(record.stats["starts"], key=lambda J: abs(J - record.J1 - record.J2))
        start = _continued(problems[0], record)._replace(history=last, other_ends=ends[1:])
        options = replace(self.options, starts=1, max_iter=most and most - used)
        return replace(self, problems=problems, start=start, options=options, _cut={})

    def finish(self, record: Record, hurry: bool = False) -> Result:
        """Check the run and return its result, or raise its error with the result attached.

        In a `hurry`, as after Ctrl-C, nothing is worked out before it is read.
        """
        options, problems = self.options, self._problems_on(len(record.times) - 1)
        if record.gave_up_arrays:  # Perhaps in a worker, which has its own copies.
            diagnostics.give_up_arrays(problems)
        details = [
            Computed(problem, own, options.store_states)
            for problem, own in zip(problems, record.members or [record], strict=True)
        ]
        result = Result(replace(record, error=None), details, self._kept_options())
        try:
            if record.error is not None:
                raise record.error
            if hurry or result.interrupted:
                return result
            with machine.allowed():
                for problem in problems:
                    diagnostics.require_no_hidden_names(problem, record)
                record = self.checked(record, [one.trajectory for one in details])
                result = Result(record, details, self._kept_options())
                for one in details:
                    _ = one.e_data  # Now, while the functions in e_ops still mean the same.
                if options.checkpoint is not None:
                    Checkpoint(options.checkpoint).write(result.save)
                for warning in record.warnings or []:
                    warn(warning)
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

    def landscape(self) -> Landscape:
        """Join the limits, the simulation and the objective of all members."""
        options, count = self.options, len(self.problems)
        weights = np.ones(1) if self.weights is None else self.weights
        targets = [problem.targets for problem in self.problems]
        angles = SharedAngles(targets, weights) if self.shares_angles else None
        objective = Objective(angles.objectives() if angles else targets, weights, angles)
        sharers = workers.sharers(
            options.map, options.num_cpus, count
        )  # Each may hold all members.
        memory = machine.budget(options.max_memory, sharers) / (
            sharers if options.max_memory else 1
        )
        # The targets that propagate by themselves share one half.
        apart = [t.functional for one in targets for t in one.all_terms if t.functional.memory]
        memory /= 2 if apart else 1
        for functional in apart:
            functional.memory = memory / len(apart)
        threads = (options.num_cpus or usable_cores()) if options.map == "serial" else 1
        guess = self.start.guess.field
        # An ensemble's final targets need no values on the way, and its result measures them once.
        skips = count > 1 and objective.is_final and options.method != "monotonic"
        systems = [problem.system for problem in self.problems]
        simulation = Simulation(
            systems, guess, memory, threads, first_measured=guess.shape[1] if skips else 0
        )
        limits = common_limits([one.limits for one in systems], weights)
        if options.method == "monotonic":
            simulation.together(limits)
        return Landscape(limits, simulation, objective)

    def _optimise(self, cancelled: Callable[[], bool]) -> Record:
        options, landscape = self.options, self.landscape()
        if options.map == "serial":
            return self._run_on(landscape, cancelled)
        arguments, objective = (
            (options.map, options.num_cpus, len(self.problems)),
            landscape.objective,
        )
        # Leaving by an exception does not wait for the sweeps that the workers still run.
        with contextlib.suppress(_Interrupted), workers.executor(*arguments) as pool:
            # Workers can differentiate J1 alone unless it has multipliers, which change as the run
            # goes, or angles, which depend on all members.
            is_sum = not (objective.constraints or objective.angles)
            release = landscape.simulation.distribute(
                pool, workers.worker_count(*arguments), objective if is_sum else None
            )
            try:
                record = self._run_on(landscape, cancelled)
            finally:
                release()
            if record.ending.interrupted:
                raise _Interrupted
        return record

    def _run_on(self, landscape: Landscape, cancelled: Callable[[], bool]) -> Record:
        options, (method, solver) = self.options, self._solver(landscape.limits)
        progress = Progress(options.progress_bar, self.max_iter, "iteration")
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        done = len(self.start.history.J) - 1 if self.start.history else 0

        def describe(run: Run) -> Record:
            stats: dict[str, Any] = {"method": method, "starts": [float(J) for J in run.ends]}
            if self.weights is None:
                stats["trajectory"] = "recomputed" if landscape.simulation.recomputes else "stored"
            else:
                stats["weights"] = self.weights.tolist()
            return record_of(self.problems, run, stats, self.shares_angles)

        def watch(run: Run, is_guess: bool) -> bool:
            now, count = run.iteration, len(run.ends)
            note = f"J = {now.J:.9g}  J1 = {now.J1:.7g}" + f"  start {count}" * (count > 1)
            progress.update(now.iteration - done, note)
            if checkpoint:
                checkpoint.offer(lambda path: self._save(describe(run), path))
            if cancelled():
                raise KeyboardInterrupt
            return not is_guess and options.callback is not None and bool(options.callback(now))

        deadline = options.began + (np.inf if options.max_time is None else options.max_time)
        budget = Budget(options.max_iter, options.tol, options.starts, options.goal, deadline)
        run = Run(landscape, self.start, budget, watch)
        try:
            search(run, solver, tries_others=options.method == "auto" or self.has_constraints)
            record = describe(run)
        except Exception as error:
            if not run.has_begun:
                raise
            run.ending = Ending(f"Stopped by {error!r}. Pass continue_from=result to go on.")
            record = replace(describe(run), error=error)
        finally:
            progress.close()
        if checkpoint:
            checkpoint.write(partial(self._save, record))
        return record

    def _solver(self, limits: Limits) -> tuple[str, Solver]:
        """Return the method that runs, and its local solver.

        L-BFGS-B knows only constant bounds, so beside other limits or constraints "auto" runs.
        """
        method, solver = self.options.method, cast(Solver, local.solve)
        if method == "monotonic":
            return method, partial(methods.monotonic, self.options.eta, self.options.gamma)
        if method == "lbfgs" and not (self.has_constraints or limits.discs or limits.qp_groups):
            solver = methods.lbfgs
        else:
            method = "auto"
        held = {name for problem in self.problems for name in problem.held_fields}
        return method, partial(local.without_zigzag, solver, held) if held else solver

    def _save(self, record: Record, path: PathLike) -> None:
        result_file.write(path, record, [Stored() for _ in self.problems], self._kept_options())

    def _kept_options(self) -> dict[str, Any]:
        kept = {name: getattr(self.options, name) for name in _KEPT_OPTIONS}
        return {**kept, "max_iter": self.max_iter}


class _Interrupted(Exception):
    """Leaves an executor after Ctrl-C."""


def start_of(
    problem: DiscreteProblem,
    earlier: Result | PathLike | None = None,
    guess: SignalLike | Sequence[SignalLike] | None = None,
) -> Start:
    statement = problem.statement
    if earlier is None:
        if guess is None:
            return Start(statement.first, statement.guess.is_default)
        return Start(statement.other_guess(guess))
    if isinstance(earlier, str | bytes | os.PathLike):
        earlier = load(earlier)
    if not isinstance(earlier, Result):
        raise TypeError(
            "continue_from must be an earlier result or the path of one, but is "
            f"{describe(earlier)}."
        )
    field = validate.array(earlier.optimized_controls, "The field of continue_from")
    return _continued(
        problem, replace(earlier._record, controls=field, args=earlier.optimized_args)
    )


def _continued(problem: DiscreteProblem, record: Record) -> Start:
    """Return the start at the end of an earlier run. On other times, its pulse is stretched."""
    statement, tlist, limits = problem.statement, problem.statement.tlist, problem.limits
    if len(record.controls) != limits.fields:
        raise ValueError(
            f"continue_from must have the same controls, here {limits.fields} field(s), but has "
            f"{len(record.controls)}."
        )
    args = limits.parameters(statement.first.field)  # A parameter may be new.
    for name, value in record.args.items():
        if name not in args or np.shape(value) != np.shape(args[name]):
            raise ValueError(
                f"continue_from has the parameter {name!r} of shape {np.shape(value)}, which "
                "controls must have too. To fix its value, give it equal bounds."
            )
        args[name] = value
    has_same_times = len(record.times) == len(tlist) and abs(
        record.times - tlist
    ).max() <= 1e-9 * np.ptp(tlist)
    times = record.times[0] + (tlist - tlist[0]) * (np.ptp(record.times) / np.ptp(tlist))
    fields, weights = (
        np.empty((limits.fields, len(limits.dt))),
        list[Any]([None] * len(limits.controls)),
    )
    for j, k in enumerate(_matching_rows(limits.controls[: limits.fields], record)):
        control, waveform, weights[j] = limits.controls[j], record.waveforms[k], record.weights[k]
        if control.line and waveform.line:  # It is the samples that go on, and not what arrives.
            fields[j] = replace(waveform, line=None).on_steps(times)
        elif has_same_times:
            fields[j] = record.controls[k]
        else:
            fields[j] = waveform.on_steps(times)
        if (
            not has_same_times
            and control.basis is not None
            and np.shape(weights[j]) == (len(control.basis),)
        ):
            fields[j] = control.held(control.field(weights[j]))
    pulse = limits.project(rows := limits.rows(fields, args), tuple(weights))
    # Under a new shape the old field's penalty may be astronomical.
    if limits.penalty(pulse.field) < -100 * problem.targets.scale:
        pairs = zip(limits.controls, pulse.field, strict=True)
        tapered = [c.held(c.taper(c.samples(row))) for c, row in pairs]
        pulse = limits.project(np.array(tapered), pulse.weights)
    if not has_same_times:
        return Start(pulse, statement.guess.is_default)
    same = np.allclose(pulse.field, rows, 1e-12, 1e-12 * abs(rows).max(axis=1, keepdims=True))
    return Start(pulse, statement.guess.is_default, record.history, record.memo if same else None)


def _matching_rows(channels: list[ControlRow], record: Record) -> list[int]:
    """Return the earlier row of each field: that with its name or its label, or else the next."""
    plain, order = default_labels(len(channels)), list[Any]([None] * len(channels))
    names = record.names or record.labels  # Old files have only labels, whose default is the name.
    for earlier, keys in (
        (names, [c.name for c in channels]),
        (record.labels, [c.label for c in channels]),
    ):
        for j, key in enumerate(keys):
            if order[j] is None and key and key not in plain and earlier.count(key) == 1:
                order[j] = None if earlier.index(key) in order else earlier.index(key)
    rest = iter(k for k in range(len(channels)) if k not in order)
    return [next(rest) if k is None else k for k in order]
