"""The error of the time step: the change in J when the same field gets finer steps."""

import numpy as np

from .._backends.dynamics import GridDynamics
from .._core.model import Model
from .._core.propagator import driven
from .record import Record

_LARGE, _NOTABLE = 1e-2, 1e-3  # Relative errors that mislead: always, and beside a smaller miss.


def refined_J1(finer: Model, record: Record) -> float:
    """Return J1 of a model with cut steps, under the field of the whole ones."""
    field = finer.limits.rows(record.controls, record.args)
    dynamics, inputs = finer.under(np.repeat(field, len(finer.times[1:]) // field.shape[1], axis=1))
    readings = driven(finer, dynamics, inputs).read(inputs.field, finer.initial, finer.probes)
    return float(finer.objective.shares(readings).sum())


def estimate(finer: Model | None, record: Record) -> float | None:
    """Return by how much the record's J1 is too high, if the error falls as the step squared."""
    if finer is None:
        return None
    left = (np.diff(finer.times) ** 3).sum() / (np.diff(record.times) ** 3).sum()
    try:
        return (record.J1 - refined_J1(finer, record)) / (1 - left)
    except ValueError:  # A user's function may hold arrays over tlist.
        return None


def misleads(model: Model, record: Record) -> bool:
    missed = model.objective.ceiling - record.J1
    allowed = np.clip(missed, _NOTABLE * record.size, _LARGE * record.size)
    return not abs(record.step_error or 0) <= allowed


def doubt(model: Model, record: Record) -> str:
    error, longest = abs(record.step_error or 0), np.diff(model.times).max()
    factor = np.ceil(np.sqrt(np.fmin(error / (record.size or error), 1) / _NOTABLE) + 1)
    cause = "Something in H, the target or the motion changes too much within one."
    if isinstance(dynamics := model.dynamics, GridDynamics):
        T, V = (longest * part.spread() for part in (dynamics.kinetic, dynamics.potential))
        cause = f"One turns the kinetic phase by up to {T:.3g} rad and the potential's by {V:.3g}."
        cause += " A wall holds only below about pi, so cap a higher one." * bool(np.pi < V)
    return (
        f"The time step is too long: J1 = {record.J1:.4g} has an error of about {error:.2g} from "
        f"steps of {longest:.3g}. {cause} Use at least {factor:.0f} times as many steps."
    )
