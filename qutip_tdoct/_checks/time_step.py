"""The error of the time step: the change in J when the same field gets finer steps."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._propagation.kernels.grids.dynamics import GridDynamics
from .._propagation.lagrangian import inequalities
from .._propagation.model import Model, Objective
from .._propagation.propagator import propagator_for, readings_under
from .._propagation.readings import each_ones_readings
from .._results.record import Record
from .._results.trajectory import Trajectory
from .._utils import Array
from .finding import Finding, Outcome

_LARGE, _NOTABLE = 1e-2, 1e-3  # Relative errors that mislead: always, and beside a smaller miss.
_STATE = 0.03  # The same for a state, whose overlap is then off by 0.1 %.


TOPIC = "step_error"  # The attribute of the record that gets its size.


def check(outcome: Outcome) -> Iterator[Finding]:
    trajectory, record, finer, readings = outcome
    model = trajectory.discrete.model
    if finer is None:
        return
    if trajectory.discrete.has_exact_steps:
        yield Finding("", TOPIC, 0.0)
    elif record is None:
        if (error := _of_states(finer(), trajectory)) is not None:
            warning = _too_long(model, "the final state", error, 3 * error / _STATE)
            yield Finding("" if error <= _STATE else warning, TOPIC, error)
    elif (wider := finer()) and (readings := _readings(wider, record, readings)) is not None:
        error = _extrapolated(wider, record, readings)
        for label, miss, size in further_misses(wider.objective, readings, record):
            warning = (
                f"The constraint {label!r} holds only on the points and steps of tlist: on finer "
                f"ones it is missed by {miss:.2g}. Use at least {_factor(miss / size / _LARGE)} "
                "times as many steps."
            )
            yield Finding(warning, f"constraint {label}", miss)
        warning = ""
        if misleads(error, record):
            excess = abs(error / (record.size or error)) / _NOTABLE
            warning = _too_long(model, f"J1 = {record.J1:.4g}", abs(error), excess)
        yield Finding(warning, TOPIC, error)


def with_finer_readings(outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
    """Yield an ensemble's outcomes, for which members that are alike have shared a sweep."""
    models: list[Any] = [one.finer and one.trajectory.discrete.finer for one in outcomes]
    done, record = 0, outcomes[0].record
    if record and len(models) > 1 and all(models) and len({len(m.times) for m in models}) == 1:
        field = _cut_field(models[0], record)
        first = field.shape[1] * all(model.objective.is_final for model in models)
        with contextlib.suppress(ValueError):  # Each check will then find it for itself.
            for readings in each_ones_readings(models, field, first=first):
                yield outcomes[done]._replace(finer_readings=readings)
                done += 1
    yield from outcomes[done:]


def misleads(error: float, record: Record) -> bool:
    """Tell whether an error of J1 is large, or at least larger than what J1 still lacks."""
    missed = np.inf if record.ceiling is None else record.ceiling - record.J1
    return not abs(error) <= np.clip(missed, _NOTABLE * record.size, _LARGE * record.size)


def further_misses(
    objective: Objective, readings: Array, record: Record
) -> Iterator[tuple[str, float, float]]:
    """Yield the label, the miss and its scale for each constraint that only the record meets."""
    for (constraint, columns), own in zip(objective.constrained, record.constraints, strict=True):
        for one in constraint.inequalities if own.met else ():
            if (miss := one.miss(constraint.values(readings[:, columns]))) > _LARGE * one.size:
                yield own.label, miss, one.size


def refined_J1(finer: Model, record: Record) -> float:
    """Return J1 of a model with cut steps, under the field of the whole ones."""
    return float(finer.objective.shares(readings_under(finer, _cut_field(finer, record))).sum())


def estimate(finer: Model | None, record: Record) -> float | None:
    """Return by how much the record's J1 is too high, if the error falls as the step squared."""
    readings = None if finer is None else _readings(finer, record)
    return None if finer is None or readings is None else _extrapolated(finer, record, readings)


def _cut_field(finer: Model, record: Record) -> Array:
    field = finer.limits.rows(record.controls, record.args)
    return np.repeat(field, len(finer.times[1:]) // field.shape[1], axis=1)


def _readings(finer: Model, record: Record, known: Array | None = None) -> Array | None:
    try:
        readings = readings_under(finer, _cut_field(finer, record)) if known is None else known
        finer.objective.shares(readings)
        inequalities(finer.objective, readings)
    except ValueError:  # A user's function may hold arrays over tlist.
        return None
    return readings


def _extrapolated(finer: Model, record: Record, readings: Array) -> float:
    change = record.J1 - float(finer.objective.shares(readings).sum())
    return change / _removed(finer, record.times)


def _of_states(finer: Model | None, trajectory: Trajectory) -> float | None:
    """Return the distance of the final state from that on finer steps, extrapolated likewise."""
    if finer is None:
        return None
    dynamics, inputs = finer.under(np.zeros((0, len(finer.times) - 1)))
    engine = propagator_for(finer, dynamics, inputs)
    engine.read(inputs.field, finer.initial, [])
    gap = distance(trajectory.frames[-1], engine.state[: dynamics.size])
    size = np.linalg.norm(finer.initial)
    return float(gap / size / _removed(finer, trajectory.discrete.model.times))


def distance(a: Array, b: Array) -> float:
    """Return that of two states, whatever their global phases."""
    return float(np.linalg.norm(a * np.exp(1j * np.angle(np.vdot(a, b))) - b))


def _removed(finer: Model, times: Array) -> float:
    """Return the share of a second-order error that the finer steps take away."""
    return 1 - (np.diff(finer.times) ** 3).sum() / (np.diff(times) ** 3).sum()


def _too_long(model: Model, what: str, error: float, excess: float) -> str:
    longest, factor = np.diff(model.times).max(), _factor(excess)
    cause = "Something in H, the target or the motion changes too much within one."
    if isinstance(dynamics := model.dynamics, GridDynamics):
        T, V = (longest * part.spread() for part in (dynamics.kinetic, dynamics.potential))
        cause = f"One turns the kinetic phase by up to {T:.3g} rad and the potential's by {V:.3g}."
        cause += " A wall holds only below about pi, so cap a higher one." * bool(np.pi < V)
    return (
        f"The time step is too long: {what} has an error of about {error:.2g} from "
        f"steps of {longest:.3g}. {cause} Use at least {factor} times as many steps."
    )


def _factor(excess: float) -> int:
    """Return by how much to shorten the steps, so that a second-order error falls by `excess`."""
    return int(np.ceil(np.sqrt(np.fmin(excess, 1e3)) + 1))
