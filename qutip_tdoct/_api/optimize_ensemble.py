"""One field for several problems."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, OptionsLike, PathLike, memory, validate
from .._core.limits import Limits
from .._core.model import Model
from .._core.stack import EnsembleMean, stack
from .._core.sweeper import Sweeper
from .._methods.run import Snapshot
from .._parallel import engines
from .._parallel.members import Ensemble
from .._results.record import ConstraintResult, Record, record_of
from .job import Job
from .options import read_options
from .problem import Problem, prepared_of
from .result import Result
from .start import start_of


def optimize_ensemble(
    problems: Iterable[Problem],
    *,
    weights: ArrayLike | None = None,
    continue_from: Result | PathLike | None = None,
    options: OptionsLike | None = None,
) -> Result:
    """Find one field that maximises the weighted mean of J over several problems.

    Parameters
    ----------
    problems : list of Problem
        They share `tlist`, the number of controls and the controls' limits. The
        guess is that of the first.
    weights : array_like, optional
        One for each problem; they are scaled to add up to 1. Equal by default.
    continue_from, options : optional
        As for `optimize_td_target`; ``map`` and ``num_cpus`` choose the workers.
        With ``"monotonic"`` the members are stepped together, in this process.

    Returns
    -------
    Result
        J and J1 are the means. ``result.members[k]`` is the `Result` of problem
        ``k`` under the common field, with its own J1.

    Examples
    --------
    >>> problems = [
    ...     tdoct.Problem(
    ...         qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 10, 101), None,
    ...         coupling * qutip.sigmax(), final_target=qutip.basis(2, 1), alpha=1e-4,
    ...     )
    ...     for coupling in (0.9, 1.0, 1.1)
    ... ]
    >>> result = tdoct.optimize_ensemble(problems)
    >>> [member.J1 > 0.999 for member in result.members]
    [True, True, True]
    """
    settings = read_options(options, many=True)
    members = prepared_of(problems)
    if not members:
        raise ValueError("problems must have at least one Problem, but is empty.")
    if settings.method == "monotonic" and settings.map != "serial":
        raise ValueError(
            "method 'monotonic' steps an ensemble's members together in one process, so it "
            f"cannot take options['map'] = {settings.map!r}. Use method 'auto' or 'lbfgs'."
        )
    shares = _read_weights(weights, len(members))
    discretes = [problem.discrete for problem in members]
    limits = _common_limits([discrete.model for discrete in discretes], shares)
    job = _EnsembleJob(discretes, start_of(members[0], continue_from), settings, shares, limits)
    return job.solve(members)


@dataclass(frozen=True)
class _EnsembleJob(Job):
    weights: Array
    limits: Limits

    def optimise(self, cancelled: Callable[[], bool]) -> Record:
        options, models = self.options, [problem.model for problem in self.problems]
        stats = {"weights": self.weights.tolist()}
        if options.method == "monotonic":
            stacked = stack(models, self.weights, self.limits)
            return self.run_on(Sweeper(stacked, options.max_memory), stats)
        workers = engines.worker_count(options.map, options.num_cpus, len(models))
        # Any worker may come to hold every member.
        sharers = engines.sharers(options.map, options.num_cpus, len(models))
        whole = memory.budget(options.max_memory, sharers) / (sharers if options.max_memory else 1)
        each = whole / len(models)
        record = None
        with (
            contextlib.suppress(_LeaveAtOnce),
            engines.executor(options.map, options.num_cpus, len(models)) as pool,
        ):
            landscape = Ensemble(models, self.weights, self.limits, each, pool, workers)
            try:
                record = self.run_on(landscape, stats)
            finally:
                landscape.release()
            if record.ending.interrupted:
                raise _LeaveAtOnce
        assert record is not None
        return record

    def describe(self, snapshot: Snapshot, stats: dict[str, Any]) -> Record:
        whole, models = snapshot.point, [problem.model for problem in self.problems]
        readings = EnsembleMean([m.objective for m in models], self.weights).split(whole.readings)
        finals = np.split(whole.final, np.cumsum([m.dynamics.size for m in models])[:-1])
        members = []
        for problem, own, final, used in zip(
            self.problems, readings, finals, cycle(whole.backends)
        ):
            J1 = float(problem.model.objective.shares(own).sum())
            J2 = problem.model.limits.penalty(whole.field)
            point = replace(whole, J1=J1, J2=J2, readings=own, final=final, backends=(used,))
            members.append(record_of(problem, point, snapshot, self.start.guess.field, stats))
        terms = [
            replace(t, label=f"member {k}, {t.label}", weight=w * t.weight, value=w * t.value)
            for k, (w, member) in enumerate(zip(stats["weights"], members, strict=True))
            for t in member.terms
        ]
        worst: dict[tuple[int, str], ConstraintResult] = {}  # For each constraint, of all members.
        for k, one in (pair for member in members for pair in enumerate(member.constraints)):
            worst[k, one.label] = max(
                worst.get((k, one.label), one), one, key=lambda c: (not c.met, c.miss)
            )
        best = [member.ceiling for member in members]
        ceiling = None if None in best else float(self.weights @ np.array(best))
        return replace(
            members[0],
            ceiling=ceiling,
            J1=whole.J1,
            J2=whole.J2,
            terms=terms,
            constraints=list(worst.values()),
            members=members,
        )


class _LeaveAtOnce(Exception):
    """Leaves an executor without waiting for the sweeps that it still runs."""


def _read_weights(weights: ArrayLike | None, count: int) -> Array:
    values = np.ones(count) if weights is None else validate.array(weights, "weights")
    if values.shape != (count,):
        raise ValueError(
            f"weights must have one entry for each of the {count} problems, but has shape "
            f"{values.shape}."
        )
    values = validate.real(values, "weights")
    if values.min() < 0 or not values.any():
        raise ValueError(f"weights must be 0 or more, and not all 0, but are {values}.")
    return values / values.sum()


def _common_limits(models: list[Model], weights: Array) -> Limits:
    """Check that one field suits all problems. Their penalties are averaged."""
    first = models[0]
    for k, model in enumerate(models):
        if difference := _difference(first, model):
            raise ValueError(
                "The problems of an ensemble share one field, so they must have the same "
                f"tlist, controls and limits, but problems[0] and problems[{k}] differ in "
                f"{difference}."
            )
    controls = []
    for own in zip(*(model.limits.controls for model in models), strict=True):
        alpha, beta = weights @ [(control.alpha, control.beta) for control in own]
        strength = max(control.strength for control in own)
        controls.append(replace(own[0], alpha=float(alpha), beta=float(beta), strength=strength))
    return replace(first.limits, controls=controls)


def _difference(a: Model, b: Model) -> str:
    if len(a.times) != len(b.times) or abs(a.times - b.times).max() > 1e-12 * np.ptp(a.times):
        return "tlist: " + " and ".join(
            f"{len(t)} times from {t[0]:g} to {t[-1]:g}" for t in (a.times, b.times)
        )
    ours, theirs = a.limits.controls, b.limits.controls
    if len(ours) != len(theirs):
        return f"the number of controls: {len(ours)} and {len(theirs)}"
    for j, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        for name in (
            "name",
            "index",
            "bounds",
            "shape",
            "band",
            "fluence",
            "basis",
            "corridor",
            "slew",
            "area",
            "ends",
        ):
            x, y = getattr(one, name), getattr(other, name)
            if not (x == y if name == "basis" else np.array_equal(x, y)):
                return f"the {'bounds' if name == 'corridor' else name} of controls[{j}]"
    return "" if a.limits.discs == b.limits.discs else "max_amplitude"
