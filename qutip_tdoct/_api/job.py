"""One optimisation, from its options to its result. A single problem is an ensemble of one.

    Job.solve --> Job.run --> Job._optimise --> search --> the local solver of `Job._solver`

`Job.landscape` builds the function J(field) that is maximised. A *round* is one whole `search`, on
one time grid. There is usually one round, and `Job._next_round` gives the reasons for another.

`Job.run` returns plain data, so it may run in a worker. `Job.finish` makes the `Result` of that.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._checks import diagnostics
from .._controls.limits import Limits, common_limits
from .._optimize import endings, local, methods
from .._optimize.landscape import Landscape
from .._optimize.run import History, Run, Solver, Start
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
from .._utils import Array, PathLike, machine, warn
from .._utils.functions import notice_changes
from .._utils.qutip_private import usable_cores
from . import accuracy
from .continuation import continued
from .options import Options, Progress
from .result import Result

# The options that a result and its file keep.
_KEPT = "method eta gamma tol starts max_time goal accuracy store_states store_final_state"


@dataclass(frozen=True)
class Job:
    """The search for one field that serves all `problems`."""

    problems: list[DiscreteProblem]
    start: Start
    options: Options
    weights: Array | None = None  # (members,), adding up to 1. None if it is no ensemble.
    shares_angles: bool | None = None  # As `shared_angles` of `optimize_ensemble`.
    # The problems on the finest steps that `accuracy` has needed, by the parts of each step.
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

    def solve(self) -> Result:
        """Run the job in this process, and return its checked result."""
        with machine.held():
            return self.finish(self.run())

    def run(self, cancelled: Callable[[], bool] = bool) -> Record:
        """Optimise in rounds until none is due. Neither Ctrl-C nor an error loses a finished one.

        `cancelled` is asked after each iteration, and True acts as Ctrl-C does.
        """
        job, record = self, self._optimise(cancelled)
        try:
            while record.error is None and not record.ending.interrupted:
                with machine.allowed():
                    record, due = self._next_round(job, record)
                if due is None:
                    break
                job = due
                record = replace(job._optimise(cancelled), gave_up_arrays=record.gave_up_arrays)
        except KeyboardInterrupt:
            return replace(record, ending=endings.INTERRUPTED)
        except Exception as error:  # It is raised in `finish`, with the result attached.
            return replace(record, error=error)
        return record

    def checked(self, record: Record, trajectories: Sequence[Trajectory] = ()) -> Record:
        """Return the record with the findings of the checks, unless it has them already."""
        if record.warnings is not None:
            return record
        problems, options = self._problems_on(len(record.times) - 1), self.options
        trajectories = trajectories or [
            Trajectory(one, record.controls, record.args) for one in problems
        ]
        return diagnostics.diagnosed(record, trajectories, options.check_step, options.max_memory)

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
        """Return J as a function of the field, for all members together.

        The members' weights enter twice: the `Objective` weights each member's J1 with them, and
        `common_limits` averages alpha and beta for J2. The `Simulation` does not know them. There
        are no Lagrange multipliers yet; `local.with_constraints` adds those.
        """
        options, count, guess = self.options, len(self.problems), self.start.guess.field
        weights = np.ones(1) if self.weights is None else self.weights
        targets = [problem.targets for problem in self.problems]
        angles = SharedAngles(targets, weights) if self.shares_angles else None
        objective = Objective(angles.objectives() if angles else targets, weights, angles)
        # Each worker may come to hold all members, so they divide a user's max_memory too.
        sharers = workers.sharers(options.map, options.num_cpus, count)
        memory = machine.budget(options.max_memory, sharers)
        memory /= sharers if options.max_memory else 1
        # Targets that run a propagation of their own, as `sensitivity` does, share half of the
        # memory. The other half is for the stored states.
        apart = [t.functional for one in targets for t in one.all_terms if t.functional.memory]
        memory /= 2 if apart else 1
        for functional in apart:
            functional.memory = memory / len(apart)
        threads = (options.num_cpus or usable_cores()) if options.map == "serial" else 1
        # If all targets and constraints of an ensemble are final, the sweeps measure at the last
        # time alone. The result measures the earlier times once, afterwards.
        skips = count > 1 and objective.is_final and options.method != "monotonic"
        systems = [problem.system for problem in self.problems]
        simulation = Simulation(systems, guess, memory, threads, guess.shape[1] if skips else 0)
        limits = common_limits([one.limits for one in systems], weights)
        if options.method == "monotonic":
            simulation.together(limits)
        return Landscape(limits, simulation, objective)

    def _optimise(self, cancelled: Callable[[], bool]) -> Record:
        """Search on this job's times. An error after the guess's evaluation goes in the record."""
        options, landscape, error = self.options, self.landscape(), None
        method, solver = self._solver(landscape.limits)
        progress = Progress(options.progress_bar, None, "iteration")
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)

        def watch(run: Run, is_guess: bool) -> bool:
            """Show and save the progress. Return True if the user's callback stops the run."""
            now, count = run.iteration, len(run.ends)
            note = f"J = {now.J:.9g}  J1 = {now.J1:.7g}" + f"  start {count}" * (count > 1)
            progress.update(now.iteration - self.start.iterations, note)
            if checkpoint:
                checkpoint.offer(lambda path: self._save(self._record(run, method), path))
            if cancelled():
                raise KeyboardInterrupt
            return not is_guess and options.callback is not None and bool(options.callback(now))

        run = Run(landscape, self.start, options, watch)
        try:
            with contextlib.closing(progress), self._workers(landscape), machine.allowed():
                search(run, solver, tries_others=options.method == "auto" or self.has_constraints)
        except (KeyboardInterrupt, Exception) as raised:
            if not run.has_begun:
                raise
            error = raised if isinstance(raised, Exception) else None
            run.ending = endings.INTERRUPTED if error is None else endings.by_error(error)
        record = replace(self._record(run, method), error=error)
        if checkpoint:
            checkpoint.write(partial(self._save, record))
        return record

    def _solver(self, limits: Limits) -> tuple[str, Solver]:
        """Return the name of the method that runs, and its local solver.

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

    @contextlib.contextmanager
    def _workers(self, landscape: Landscape) -> Iterator[None]:
        """Leave the sweeps to the workers of ``options["map"]``, if any, inside this block."""
        arguments = self.options.map, self.options.num_cpus, len(self.problems)
        objective = landscape.objective
        with workers.executor(*arguments) as pool, contextlib.ExitStack() as afterwards:
            if self.options.map != "serial":
                # Workers can differentiate J1 alone unless it has multipliers, which change as the
                # run goes, or angles, which depend on all members.
                separable = None if objective.constraints or objective.angles else objective
                count = workers.worker_count(*arguments)
                afterwards.callback(landscape.simulation.distribute(pool, count, separable))
            yield

    def _next_round(self, last: "Job", record: Record) -> tuple[Record, "Job | None"]:
        """Return the `record` of the `last` round, and the job of the next one if that is due.

        A round is repeated if the user's functions gave wrong values for arrays of times. For an
        `accuracy`, the next goes on from its field with each step cut into parts.
        """
        if not (record.gave_up_arrays or diagnostics.confirm(last.problems, record)):
            diagnostics.give_up_arrays(last.problems)
            return replace(record, gave_up_arrays=True), last
        if self.options.accuracy is None:
            return record, None
        used, most = len(record.history.J) - 1 - last.start.iterations, last.options.max_iter
        record, parts = accuracy.next_cut(self.checked(record), last.options, self.problems, used)
        if not parts:
            return record, None
        problems = self._problems_on(parts * (len(record.times) - 1))
        history = History(*(column[-1:] for column in vars(record.history).values()))
        ends = sorted(record.stats["starts"], key=lambda J: abs(J - record.J1 - record.J2))
        start = continued(problems[0], record)._replace(history=history, other_ends=ends[1:])
        options = replace(self.options, starts=1, max_iter=most and most - used)
        return record, replace(self, problems=problems, start=start, options=options, _cut={})

    def _problems_on(self, steps: int) -> list[DiscreteProblem]:
        """Return the problems with their steps cut into equal parts, so many `steps` in all."""
        if (parts := steps // len(self.problems[0].limits.dt)) == 1:
            return self.problems
        if parts not in self._cut:
            self._cut.clear()
            self._cut[parts] = [with_cut_steps(problem, parts) for problem in self.problems]
        return self._cut[parts]

    def _record(self, run: Run, method: str) -> Record:
        """Return the figures of the run as it stands, as plain data."""
        stats: dict[str, Any] = {"method": method, "starts": [float(J) for J in run.ends]}
        if self.weights is None:
            stats["trajectory"] = "recomputed" if run.landscape.simulation.recomputes else "stored"
        else:
            stats["weights"] = self.weights.tolist()
        return record_of(self.problems, run, stats, self.shares_angles)

    def _save(self, record: Record, path: PathLike) -> None:
        """Write a checkpoint, which has no states."""
        result_file.write(path, record, [Stored() for _ in self.problems], self._kept_options())

    def _kept_options(self) -> dict[str, Any]:
        """Return `Result.options`, with the `max_iter` of each start if the user has set none."""
        kept, given = {k: getattr(self.options, k) for k in _KEPT.split()}, self.options.max_iter
        return {**kept, "max_iter": MAX_ITER[self.has_constraints] if given is None else given}
