"""A control problem as plain arrays: all that a method or a worker needs."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._controls.limits import Limits
from .._utils import Array
from .drive import Drive, Inputs, widened
from .following import expanded
from .inequality import Inequality
from .kernels.choice import Dynamics
from .probe import FIELD, FOLLOWING, Probe, column_count


class Constrained(Protocol):
    """Some functions of the readings, each of which must meet the same inequalities."""

    label: str

    @property
    def inequalities(self) -> list[Inequality]: ...

    def values(self, readings: Array) -> Array: ...

    def factors(self, readings: Array, slopes: Array) -> Array:
        """Turn a derivative by the `values` into that by the readings."""


class Objective(Protocol):
    """J1 as a function of what the probes read, which has the shape (points, columns)."""

    @property
    def columns(self) -> int: ...

    @property
    def scale(self) -> float:
        """About the largest that J1 can be, so that tolerances can be relative."""

    @property
    def ceiling(self) -> float:
        """J1 cannot exceed it."""

    @property
    def constrained(self) -> list[tuple[Constrained, slice]]:
        """Each constraint, with its columns of the readings."""

    @property
    def has_targets(self) -> bool:
        """Whether J1 has any term."""

    @property
    def is_final(self) -> bool:
        """Whether it needs only the last row of the readings."""

    @property
    def form(self) -> Hashable | None:
        """Equal for objectives that are the same function of their readings; None if unknown.

        One that has a form is `Pointwise`.
        """

    def shares(self, readings: Array) -> Array:
        """Return each term's part of J1."""

    def factors(self, readings: Array) -> Array:
        """Return dJ1 by each reading, which weights that probe's source of the costate."""

    def shortfalls(self, readings: Array) -> Array:
        """Return what each part lacks of its best, over its scale; NaN for one that does not count.

        The parts are the members of an ensemble, or else the times.
        """

    def narrowed(self, parts: Array) -> "Objective":
        """Return the mean over some parts."""


class Pointwise(Objective, Protocol):
    """An objective that takes the readings of many members, as (points, members, columns)."""

    def member_values(self, readings: Array) -> Array:
        """Return J1 of each member."""

    def member_factors(self, readings: Array, weights: Array) -> Array:
        """Return the `factors` of the weighted sum of those."""


@dataclass(frozen=True)
class Model:
    times: Array
    dynamics: Dynamics
    initial: Array
    probes: list[Probe]
    objective: Objective
    limits: Limits
    reads_operators: bool  # Whether any probe of the problem, e_ops included, is no vector.
    # If the field is not what the kernels see. It has the dynamics then.
    drive: Drive | None = None
    first_read: int = 0  # The point of the first row of the readings.

    @cached_property
    def columns(self) -> int:
        return column_count(self.probes)

    @cached_property
    def follows_field(self) -> bool:
        """Whether J1 depends on the field other than through the states."""
        return any(probe.kind in (FIELD, FOLLOWING) for probe in self.probes)

    def probes_under(self, field: Array) -> list[Probe]:
        return expanded(self.probes, self.limits, field) if self.follows_field else self.probes

    def under(self, field: Array) -> tuple[Dynamics, Inputs]:
        """Return what the kernels are to be given for `field`."""
        if self.drive is None:
            return self.dynamics, Inputs(
                field if len(field) else np.zeros((1, field.shape[1])), None, None
            )
        drive, inputs = widened(self.drive, field)
        return drive.dynamics, inputs
