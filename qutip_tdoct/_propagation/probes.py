"""What is read at each point of the time grid, into one column of the readings.

Probes that depend on the field, and the slopes that J1 gains through them.

On a point of the time grid a field is the mean of both sides. The slope by that value is a finite
difference of what the probes read from the same states.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from .._controls.limits import Limits
from .._utils import Array, slices
from .._utils.matrices import Matrix, triplets
from .kernels.probes import MATRIX, VECTOR

# The kinds that never reach the kernels.
GIVEN = -1  # Its readings are its coefficients, whatever the state.
FIELD = -2  # A row of the field, on the interval that starts at the point.
NAMED = -3  # It stands for probes that depend on optimised names.

_NONE, _ONE = np.zeros(0, int), np.ones(1)


class Source(Protocol):
    """What makes the probes of the kind `NAMED`."""

    @property
    def names(self) -> frozenset[str]: ...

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


def given_probe(measured: Array, column: int = 0) -> Probe:
    return Probe(GIVEN, 0, _NONE, measured, column=column)


def field_probes(rows: int) -> list[Probe]:
    return [Probe(FIELD, 0, _NONE, _ONE, np.array([j]), column=j) for j in range(rows)]


def following_probe(source: Source, width: int) -> Probe:
    return Probe(NAMED, 0, _NONE, _ONE, source=source, width=width)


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


def at_points(field: Array) -> Array:
    sides = np.hstack([field[:, :1], field, field[:, -1:]])
    return (sides[:, :-1] + sides[:, 1:]) / 2


def probes_under(probes: list[Probe], limits: Limits, field: Array) -> list[Probe]:
    """Return the probes that these are under `field`."""
    out, points = [], at_points(field)
    for probe in probes:
        if probe.kind == FIELD:
            out.append(given_probe(np.append(field[probe.indices[0]], 0), probe.column))
        else:
            out += _made(probe, limits, points)
    return out


def add_given(probes: list[Probe], measured: Array) -> Array:
    """Complete what a sweep has read."""
    for probe in probes:
        if probe.kind == GIVEN:
            measured[:, probe.column] += probe.coefficients[-len(measured) :]
    return measured


def direct_gradient(
    system: Any,
    field: Array,
    measured: Array,
    derivatives: Array,
    measure: Callable[[list[Probe]], Array],
) -> Array:
    """Return dJ1/dfield with the states held fixed, for the probes that see the field itself.

    `measure` returns what other probes measure in the same states.
    """
    out, points, limits = np.zeros_like(field), at_points(field), system.limits
    skipped = system.first_measured, 0
    for probe in system.probes:
        if probe.kind == FIELD:
            out[probe.indices[0]] += 2 * derivatives[:-1, probe.column].real
    for j, control in enumerate(limits.controls):
        if not (own := [p for p in system.probes if p.source and control.name in p.source.names]):
            continue
        weights = np.zeros_like(derivatives)
        for one in (one for probe in own for one in _made(probe, limits, points)):
            # For an operator the derivative is dJ/dz, and for any other probe dJ/d conj(z).
            factor = 1 + (one.kind in (VECTOR, GIVEN))
            weights[:, one.column] = factor * derivatives[:, one.column].conj()

        def effect(changed: Array, own: list[Probe] = own, weights: Array = weights) -> Array:
            made = [one for probe in own for one in _made(probe, limits, changed)]
            return np.pad((weights * measure(made)).real.sum(axis=1), skipped)

        terms = np.pad(weights * measured, (skipped, (0, 0)))
        by_points = limits.derivative_by_row(j, points, effect, terms, "a target", system.times)
        by_points[1:-1] /= 2
        out[j] += by_points[:-1] + by_points[1:]
    return out


def _made(probe: Probe, limits: Limits, points: Array) -> list[Probe]:
    if probe.source is None:
        return [probe]
    return [one.moved(probe.start, probe.column) for one in probe.source(limits, points)]
