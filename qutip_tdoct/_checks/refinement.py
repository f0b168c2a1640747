"""Would a finer model agree? The errors of the time step and of oscillators' cut-off.

Each check takes a `Refined` problem, sweeps it once under the same field, and compares J1, the
constraints and the final state with those of the run.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qutip.core.data import Data

from .._grid.data import GridData
from .._problem.discretise import discretise
from .._problem.refine import (
    Refined,
    each_on_finer_steps,
    finer_steps,
    on_finer_steps,
    with_further_levels,
)
from .._propagation.kernels.grids.dynamics import GridDynamics
from .._propagation.propagator import measure
from .._propagation.stack import measure_each, signature
from .._results.record import Record
from .._results.trajectory import Trajectory
from .._utils import Array
from .._utils.matrices import Matrix, triplets
from .._utils.qobjs import as_matrix
from .._utils.qutip_private import is_product
from .._utils.validate import Undefined, cut
from . import CONSTRAINT_ERROR, CUTOFF_ERROR, STEP_ERROR, Finding, Outcome

_LARGE, _NOTABLE = 1e-2, 1e-6  # Relative errors that mislead: always, and beside a smaller miss.
_STATE = 0.03  # The same for a state, whose overlap is then off by 0.1 %.
_MISSING = 2e-3  # The occupation of the first missing level from which a warning is due,
_CHANGED = 1e-3  # unless one more level is known to move the final state by less than this.
_MOST_GROWTH = 16  # Of the state's size, by the further levels.
_POINTS_AT_ONCE = 2**15  # Of tlist, times the members whose finer models are held at once.


class Comparison(NamedTuple):
    """How a run differs from a finer model, extrapolated to an exact one."""

    error: float  # By how much J1 is too high. Without a run, it is `moved`.
    moved: float  # The distance of the final states, whatever their global phases.
    misses: list[tuple[str, float, float]]  # Label, miss and scale of constraints now missed.

    @property
    def large_misses(self) -> list[tuple[str, float, float]]:
        """Those of the `misses` that need a warning."""
        return [(label, miss, size) for label, miss, size in self.misses if miss > _LARGE * size]


def compare(
    outcome: Outcome, refined: Refined, measured: Array | None = None, final: Array | None = None
) -> Comparison:
    """Sweep the finer model, unless its `measured` values, and any `final` state, are known."""
    record, targets, moved = outcome.record, refined.targets, np.nan
    if measured is None:
        measured, final = measure(refined.system, refined.field)
    if final is not None:
        ours = refined.embed(outcome.trajectory.frames[-1])
        distance = np.linalg.norm(ours * np.exp(1j * np.angle(np.vdot(ours, final))) - final)
        moved = float(distance / np.linalg.norm(refined.system.initial) / refined.removed)
    if record is None:
        return Comparison(moved, moved, [])
    misses = [
        (own.label, miss, side.size)
        for (one, columns), own in zip(targets.constrained, record.constraints, strict=True)
        for side in (one.sides if own.met else ())
        if (miss := side.miss(one.values(measured[:, columns]))) > side.tolerance
    ]
    error = (record.J1 - float(targets.shares(measured).sum())) / refined.removed
    if record.upper_bound is not None and targets.is_final and error > 0:
        # Near its upper bound, it is the root of J1's gap that follows the state's error.
        gap = record.upper_bound - record.J1
        coarse, fine = np.sqrt(np.maximum([gap, gap + error * refined.removed], 0))
        error = max(error, (coarse + (fine - coarse) / refined.removed) ** 2 - coarse**2)
    return Comparison(float(error), moved, misses)


def is_misleading(error: float, record: Record | None) -> bool:
    """Tell whether an error of J1 is large, or at least larger than what J1 still lacks.

    Without a record it is the error of the final state.
    """
    return not abs(error) <= (harmless(record) if record else _STATE)


def order_of_error(record: Record, error: float) -> int:
    """Return the power of the step with which an error of J1 falls.

    That of the state is of second order. At its upper bound, J1 has the square of that.
    """
    return 4 if record.upper_bound is not None and record.upper_bound - record.J1 < error else 2


def harmless(record: Record) -> float:
    """Return the largest error of J1 that needs no warning."""
    gap = np.inf if record.upper_bound is None else record.upper_bound - record.J1
    return float(np.clip(gap, _NOTABLE * record.size, _LARGE * record.size))


# The time step.


def time_step(outcome: Outcome) -> Iterator[Finding]:
    """Estimate the error of the time step, from the same field on finer steps."""
    if outcome.refines and outcome.trajectory.problem.has_exact_steps:
        yield Finding("", STEP_ERROR, 0.0)
    elif outcome.refines and (found := outcome.on_finer_steps or of_steps(outcome)):
        yield Finding("", CONSTRAINT_ERROR, max((miss for _, miss, _ in found.misses), default=0.0))
        for label, miss, size in found.large_misses:
            warning = (
                f"The constraint {label!r} holds only on the points and steps of tlist: on finer "
                f"ones it is missed by {miss:.2g}. Use at least {_factor(miss / size / _LARGE)} "
                "times as many steps."
            )
            yield Finding(warning, f"constraint {label}", miss)
        warns = is_misleading(found.error, outcome.record)
        yield Finding(
            _too_long(outcome, abs(found.error)) if warns else "", STEP_ERROR, found.error
        )


def of_steps(outcome: Outcome) -> Comparison | None:
    """Compare with finer steps; None if a user's function has values only on tlist."""
    problem, field = outcome.trajectory.problem, outcome.trajectory.field
    with contextlib.suppress(Undefined):
        if finer := finer_steps(problem):
            return compare(outcome, on_finer_steps(problem, finer, field, outcome.waveforms))
    return None


def change_on_halving(outcome: Outcome) -> float:
    """Return the change of J1 when each step is cut in its middle."""
    problem, field = outcome.trajectory.problem, outcome.trajectory.field
    halved = discretise(problem.statement, cut(problem.system.times, np.array([[0.5]])))
    refined = on_finer_steps(problem, halved, field, outcome.waveforms)._replace(removed=1)
    return -compare(outcome, refined).error


def with_shared_sweeps(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Return an ensemble's outcomes, after small members have shared sweeps on finer steps.

    Each of those then has its `Comparison` as `on_finer_steps`. The others find it for themselves.
    """
    out, problems = list(outcomes), [one.trajectory.problem for one in outcomes]
    chosen = [
        k
        for k, problem in enumerate(problems if out[1:] and out[0].refines else [])
        if not problem.has_exact_steps and signature(problem.system)
    ]
    size = max(16, _POINTS_AT_ONCE // len(problems[0].system.times))
    for batch in (chosen[k : k + size] for k in range(0, len(chosen), size)):
        field, waveforms = out[0].trajectory.field, out[0].waveforms
        models = each_on_finer_steps([problems[k] for k in batch], field, waveforms)
        sweeps: dict[tuple[int, bool], dict[int, Refined]] = {}
        for k, model in zip(batch, models, strict=True):
            if model:
                sweeps.setdefault((model.field.shape[1], model.targets.is_final), {})[k] = model
        for (intervals, is_final), own in sweeps.items():
            systems = [model.system for model in own.values()]
            with contextlib.suppress(Undefined):
                found = measure_each(systems, own[min(own)].field, first=intervals * is_final)
                for k, measured in zip(own, found, strict=True):
                    out[k] = out[k]._replace(on_finer_steps=compare(out[k], own[k], measured))
    return out


def _too_long(outcome: Outcome, error: float) -> str:
    """Return the warning for this `error` of the steps, with its cause and its remedies."""
    record, system = outcome.record, outcome.trajectory.problem.system
    longest = np.diff(system.times).max()
    cause = "Something in H, the target or the motion changes too much within one."
    if isinstance(dynamics := system.dynamics, GridDynamics):
        T, V = (longest * part.spread() for part in (dynamics.kinetic, dynamics.potential))
        cause = f"One turns the kinetic phase by up to {T:.3g} rad and the potential's by {V:.3g}."
        cause += " A wall holds only below about pi, so cap a higher one." * bool(np.pi < V)
    what, excess, advice = "the final state", 3 * error / _STATE, ""
    if record:
        what, advice = f"J1 = {record.J1:.4g}", ' Or set options["accuracy"].'
        allowed = min(harmless(record), 1e-3 * record.size) or error
        excess = (error / allowed) ** (2 / order_of_error(record, error))
    if any(one.curve is not None for one in outcome.waveforms):
        advice += (
            " That is for the smooth pulse which the basis describes. If your generator holds each "
            f"value for a step, say so with sample_time={longest:.12g}, or give the basis as an "
            "array."
        )
    return (
        f"The time step is too long: {what} has an error of about {error:.2g} from steps of "
        f"{longest:.3g}. {cause} Use at least {_factor(excess)} times as many steps.{advice}"
    )


def _factor(excess: float) -> int:
    """Return by how much to shorten the steps, so that a second-order error falls by `excess`."""
    return int(np.ceil(np.sqrt(np.fmin(excess, 1e3)) + 1))


# The cut-off of oscillators.


def cutoff(outcome: Outcome) -> Iterator[Finding]:
    """Find an oscillator whose top level is occupied, and estimate the error from one more."""
    trajectory, record = outcome.trajectory, outcome.record
    if not (found := _oscillators(trajectory)):
        return
    layout, moved, error = trajectory.problem.layout, np.inf, 0.0
    dims = layout.space.as_list()
    occupied = [factor for last, _, factor in found if last > 1e-20]
    growth = np.cumprod([1 + 1 / dims[factor] for factor in occupied]) ** (1 + layout.mixed)
    factors = occupied[: np.count_nonzero(growth <= _MOST_GROWTH)]
    if outcome.refines and (
        wider := with_further_levels(trajectory.problem, factors, trajectory.field)
    ):
        error, moved, _ = comparison = compare(outcome, wider)
        yield Finding("", CUTOFF_ERROR, error)
        for label, miss, _ in comparison.large_misses:
            warning = (
                f"The constraint {label!r} relies on the cut-off of an oscillator: with one more "
                f"level it is missed by {miss:.2g}. Repeat the run with more levels."
            )
            yield Finding(warning, f"cut-off and constraint {label}", miss)
    is_large = record is not None and is_misleading(error, record)
    for rank, (last, before, factor) in enumerate(found):
        # The next level would follow the trend of the last two.
        is_full = last * min(1, last / max(before, 1e-300)) > _MISSING and not moved < _CHANGED
        if is_full or (is_large and rank == 0):
            which = f"factor {factor} of the dims {dims}" if dims[1:] else "the system"
            warning = (
                f"The top level of a truncated oscillator is occupied: {which} has {dims[factor]} "
                f"levels, and the last holds up to {100 * last:.3g} %. The levels above would "
                f"change the result{f', J1 by about {abs(error):.2g}' * is_large}, so repeat the "
                "run with more, or penalise the top one."
            )
            yield Finding(warning, f"top level of factor {factor}", last)


def _oscillators(trajectory: Trajectory) -> list[tuple[float, float, int]]:
    """Return the peaks in each one's last two levels, and its factor. The fullest is first.

    A tensor factor counts as an oscillator if some operator raises it with matrix elements that
    grow as those of a power of the creation operator. A spin's do not.
    """
    problem, layout = trajectory.problem, trajectory.problem.layout
    few = layout.levels < 3 or any(one.levels < 3 for one in problem.statement.embeddings)
    if few or not is_product(layout.space):
        return []
    terms = [term for one in (trajectory.held[0], *trajectory.held[1]) for term in one.terms]
    acting = [op for op, values in terms + trajectory.controls if op.isoper and values.any()]
    entries = [triplets(_local(op.data)) for op in acting]
    dims, found = layout.space.as_list(), []
    for factor, levels in enumerate(dims):
        stride = math.prod(dims[factor + 1 :])
        if rungs := [rung for own in entries for rung in _last_rungs(*own, levels, stride)]:
            below, top = (np.unique(np.concatenate(states)) for states in zip(*rungs, strict=True))
            found.append((_peak(trajectory, top), _peak(trajectory, below), factor))
    return sorted(found, reverse=True)


def _local(data: Data) -> Matrix:
    """Return the matrix; of a grid operator, only the part that is local."""
    if isinstance(data, GridData):
        couplings = (
            None if data.couplings is None else data.couplings * np.reshape([0, 1], (2, 1, 1, 1))
        )
        data = GridData(data.embedding, 0, data.potential, couplings)
    return as_matrix(data)


def _last_rungs(
    rows: Array, columns: Array, values: Array, levels: int, stride: int
) -> list[tuple[Array, Array]]:
    """Return the basis states that a matrix would raise out of the space, after those below."""
    source, rungs = columns // stride % levels, []
    rise = rows // stride % levels - source
    for k in (1, 2):
        if levels < k + 2 or not (chosen := rise == k).any():
            continue
        sums = np.bincount(source[chosen], abs(values[chosen]) ** 2, levels - k)
        weights = sums / [math.perm(n + k, k) for n in range(levels - k)]
        # A few levels could follow the law by chance; many may be a little anharmonic.
        if np.ptp(weights) < (1e-9 if levels < 5 else 0.25) * weights.max():
            last = chosen & (source >= levels - 2 * k)
            rungs.append((columns[last], columns[last] + k * stride))
            break
    return rungs


def _peak(trajectory: Trajectory, states: Array) -> float:
    """Return the most that any state of the run ever has in these basis states."""
    layout = trajectory.problem.layout
    populations = abs(layout.populations(trajectory.frames)) / (layout.deviation or 1)
    return populations[..., states].sum(axis=2).max()
