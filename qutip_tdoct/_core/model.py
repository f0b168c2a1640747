"""A control problem as plain arrays: all that a method or a worker needs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._backends.choice import Dynamics
from .._base import Array, slices
from .._base.times import steps
from .._kernels.probes import FIELD, MATRIX
from .._numerics.matrices import Matrix, triplets
from .drive import Drive, Inputs, widened
from .inequality import Inequality
from .limits import Limits


@dataclass(frozen=True)
class Probe:
    """One vector or operator that is measured; see `_kernels.probes`."""

    kind: int
    size: int
    values: Array  # One row for all points, or a row for each.
    coefficients: Array  # One for all points, or one for each.
    indices: Array = field(default_factory=lambda: np.zeros(0, int))
    column: int = 0
    start: int = 0
    step: int = 1  # Between the entries of the state on which a grid's probe acts.

    def moved(self, start: int, column: int) -> "Probe":
        """Return it so much further on, in the state and in the readings."""
        data = self.kind, self.size, self.values, self.coefficients, self.indices
        return Probe(*data, self.column + column, self.start + start, self.step)


def matrix_probe(matrix: Matrix, coefficients: Array) -> Probe:
    size, (rows, columns, values) = matrix.shape[0], triplets(matrix)
    indices = np.concatenate([rows.searchsorted(np.arange(size + 1)), columns])
    return Probe(MATRIX, size, values, coefficients, indices)


def field_probes(rows: int) -> list[Probe]:
    """Return probes whose reading at a point is the field on the interval that starts there."""
    return [Probe(FIELD, 0, np.zeros(0), np.ones(1), np.array([j]), column=j) for j in range(rows)]


def in_blocks(probe: Probe, block: int) -> list[Probe]:
    """Cut a vector that spans several blocks into one for each, and leave out those that are 0."""
    pieces = {a: probe.values[..., a : a + block] for a in range(0, probe.size, block)}
    kept = [a for a, piece in pieces.items() if piece.any()] or [0]
    return [replace(probe, size=block, start=probe.start + a, values=pieces[a]) for a in kept]


def in_columns(groups: Sequence[list[Probe]]) -> tuple[list[Probe], list[slice]]:
    """Give each group of probes columns of its own. Return all probes, and each group's columns."""
    columns = slices(1 + max(probe.column for probe in group) for group in groups)
    pairs = zip(groups, columns, strict=True)
    return [p.moved(0, own.start) for ps, own in pairs for p in ps], columns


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


class Pointwise(Protocol):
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
        return 1 + max((probe.column for probe in self.probes), default=-1)

    def read_field(self, field: Array, readings: Array) -> Array:
        """Complete the readings of a sweep by those of the field itself."""
        for column, row in self._field_columns:
            readings[:-1, column] = field[row]
        return readings

    def with_field_slopes(self, slopes: Array, factors: Array) -> Array:
        """Add what J1 gains from the field itself to the slopes of a backward sweep."""
        for column, row in self._field_columns:
            slopes[:, row] += factors[:-1, column].real / steps(self.times)
        return slopes

    @cached_property
    def _field_columns(self) -> list[tuple[int, int]]:
        return [(one.column, one.indices[0]) for one in self.probes if one.kind == FIELD]

    def under(self, field: Array) -> tuple[Dynamics, Inputs]:
        """Return what the kernels are to be given for `field`."""
        if self.drive is None:
            return self.dynamics, Inputs(
                field if len(field) else np.zeros((1, field.shape[1])), None, None
            )
        drive, inputs = widened(self.drive, field)
        return drive.dynamics, inputs
