"""A control problem as plain arrays: all that a method or a worker needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from .._backends.choice import Dynamics
from .._base import Array, slices
from .._kernels.probes import MATRIX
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


def matrix_probe(matrix: Matrix, coefficients: Array) -> Probe:
    size, (rows, columns, values) = matrix.shape[0], triplets(matrix)
    indices = np.concatenate([rows.searchsorted(np.arange(size + 1)), columns])
    return Probe(MATRIX, size, values, coefficients, indices)


def in_blocks(probe: Probe, block: int) -> list[Probe]:
    """Cut a vector that spans several blocks into one for each, and leave out those that are 0."""
    pieces = {a: probe.values[..., a : a + block] for a in range(0, probe.size, block)}
    kept = [a for a, piece in pieces.items() if piece.any()] or [0]
    return [replace(probe, size=block, start=probe.start + a, values=pieces[a]) for a in kept]


def in_columns(groups: Sequence[list[Probe]]) -> tuple[list[Probe], list[slice]]:
    """Give each group of probes columns of its own. Return all probes, and each group's columns."""
    columns = slices(1 + max(probe.column for probe in group) for group in groups)
    pairs = zip(groups, columns, strict=True)
    return [replace(p, column=p.column + own.start) for ps, own in pairs for p in ps], columns


class Constrained(Protocol):
    """Some functions of the readings, each of which must meet the same inequalities."""

    label: str
    inequalities: list[Inequality]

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


@dataclass(frozen=True)
class Model:
    times: Array
    dynamics: Dynamics
    initial: Array
    probes: list[Probe]
    objective: Objective
    limits: Limits
    reads_operators: bool  # Whether any probe of the problem, e_ops included, is no vector.
    drive: Drive | None = (
        None  # If the field is not what the kernels see. It has the dynamics then.
    )

    def under(self, field: Array) -> tuple[Dynamics, Inputs]:
        """Return what the kernels are to be given for `field`."""
        if self.drive is None:
            return self.dynamics, Inputs(
                field if len(field) else np.zeros((1, field.shape[1])), None, None
            )
        drive, inputs = widened(self.drive, field)
        return drive.dynamics, inputs
