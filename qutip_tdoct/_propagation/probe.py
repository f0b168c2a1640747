"""What is read at each point of the time grid, into one column of the readings."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from .._controls.limits import Limits
from .._utils import Array, slices
from .._utils.matrices import Matrix, triplets
from .kernels.probes import MATRIX

# The kinds that never reach the kernels.
GIVEN = -1  # Its readings are its coefficients, whatever the state.
FIELD = -2  # A row of the field, on the interval that starts at the point.
FOLLOWING = -3  # It stands for probes that depend on optimised names.

_NONE, _ONE = np.zeros(0, int), np.ones(1)


class Source(Protocol):
    """What makes the probes of the kind `FOLLOWING`."""

    @property
    def names(self) -> frozenset[str]: ...

    @property
    def functions(self) -> Sequence[Any]:
        """The user's, each as a `KeptFunction`."""

    def __call__(self, limits: Limits, at_points: Array) -> list["Probe"]:
        """Return them, given each row of the field at each point."""


@dataclass(frozen=True)
class Probe:
    """One vector or operator that is measured; see `kernels.probes`."""

    kind: int
    size: int
    values: Array  # One row for all points, or a row for each.
    coefficients: Array  # One for all points, or one for each.
    indices: Array = field(default_factory=lambda: _NONE)
    column: int = 0
    start: int = 0
    step: int = 1  # Between the entries of the state on which a grid's probe acts.
    source: Source | None = None
    width: int = 1  # The columns that it fills.

    @property
    def rows(self) -> int:
        return len(self.values) if self.values.ndim == 2 else 1

    def moved(self, start: int, column: int) -> "Probe":
        """Return it so much further on, in the state and in the readings."""
        data = self.kind, self.size, self.values, self.coefficients, self.indices
        place = self.column + column, self.start + start, self.step
        return Probe(*data, *place, self.source, self.width)


def matrix_probe(matrix: Matrix, coefficients: Array) -> Probe:
    size, (rows, columns, values) = matrix.shape[0], triplets(matrix)
    indices = np.concatenate([rows.searchsorted(np.arange(size + 1)), columns])
    return Probe(MATRIX, size, values, coefficients, indices)


def given_probe(readings: Array, column: int = 0) -> Probe:
    return Probe(GIVEN, 0, _NONE, readings, column=column)


def field_probes(rows: int) -> list[Probe]:
    return [Probe(FIELD, 0, _NONE, _ONE, np.array([j]), column=j) for j in range(rows)]


def following_probe(source: Source, width: int) -> Probe:
    return Probe(FOLLOWING, 0, _NONE, _ONE, source=source, width=width)


def column_count(probes: list[Probe]) -> int:
    return max((probe.column + probe.width for probe in probes), default=0)


def in_blocks(probe: Probe, block: int) -> list[Probe]:
    """Cut a vector that spans several blocks into one for each, and leave out those that are 0."""
    pieces = {a: probe.values[..., a : a + block] for a in range(0, probe.size, block)}
    kept = [a for a, piece in pieces.items() if piece.any()] or [0]
    return [replace(probe, size=block, start=probe.start + a, values=pieces[a]) for a in kept]


def in_columns(groups: Sequence[list[Probe]]) -> tuple[list[Probe], list[slice]]:
    """Give each group of probes columns of its own. Return all probes, and each group's columns."""
    columns = slices(map(column_count, groups))
    pairs = zip(groups, columns, strict=True)
    return [probe.moved(0, own.start) for group, own in pairs for probe in group], columns
