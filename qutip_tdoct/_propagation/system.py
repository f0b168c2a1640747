"""A quantum system as plain arrays: the equation of motion, and what is measured on the way.

A `System` is all that a sweep needs. Its `dynamics` are the operators of H, and its `probes` say
which overlaps and expectation values are measured at each point of the time grid. Those *measured
values* form a complex table of shape (times, columns), of which J1 is a function.

Optimised names reach a sweep in two ways, and each has its chain rule:

- In H and the c_ops, a `Drive` maps the field to the kernels' inputs. `Drive.pull_back` is the
  transpose.
- In targets and e_ops, probes are made anew for each field, by `probes_under`. `direct_gradient`
  is what J1 gains through them.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._controls.limits import Limits
from .._utils import Array, slices
from .._utils.functions import Values
from .._utils.matrices import Matrix, triplets
from .kernels.choice import Dynamics
from .kernels.probes import MATRIX, PRODUCT, VECTOR

# The kinds that never reach the kernels.
GIVEN = -1  # Its measured values are its coefficients, whatever the state.
FIELD = -2  # A row of the field, on the interval that starts at the point.
NAMED = -3  # It stands for probes that depend on optimised names.

_NONE, _ONE = np.zeros(0, int), np.ones(1)


class Source(NamedTuple):
    """How to make the probes that one of the kind `NAMED` stands for."""

    names: frozenset[str]  # The optimised names on which they depend.
    make: Callable[[Values], list["Probe"]]  # It gets the names' values at each point of the grid.


@dataclass(frozen=True)
class Probe:
    """One vector or operator that is measured at each point; see `kernels.probes` for the kinds.

    It acts on `size` entries of the state from `start` on. The result, weighted by the
    `coefficients`, is added to one `column` of the measured values.
    """

    kind: int
    size: int
    values: Array  # One row for all points, or a row for each.
    coefficients: Array  # One for all points, or one for each.
    indices: Array = field(default_factory=lambda: _NONE)
    column: int = 0
    start: int = 0
    step: int = 1  # Between the entries of the state on which a grid's probe acts.
    source: Source | None = None  # For the kind `NAMED`.
    width: int = 1  # The columns that it fills.
    # If it transforms to momentum: the grid's shape, and which of its axes have walls.
    transform: tuple[tuple[int, ...], tuple[bool, ...]] | None = None

    @property
    def rows(self) -> int:
        """The number of rows in `values`: 1 if they are the same at all times."""
        return len(self.values) if self.values.ndim == 2 else 1

    def moved(self, start: int, column: int) -> "Probe":
        """Return the probe moved on by `start` entries of the state, and by `column` columns."""
        data = self.kind, self.size, self.values, self.coefficients, self.indices
        place = self.column + column, self.start + start, self.step
        return Probe(*data, *place, self.source, self.width, self.transform)


def matrix_probe(matrix: Matrix, coefficients: Array) -> Probe:
    """Return the probe of ``coefficients[n] * <psi|matrix|psi>``, with the matrix in CSR form."""
    size, (rows, columns, values) = matrix.shape[0], triplets(matrix)
    indices = np.concatenate([rows.searchsorted(np.arange(size + 1)), columns])
    return Probe(MATRIX, size, values, coefficients, indices)


def product_probe(steps: list[Probe], size: int, coefficients: Array) -> Probe:
    """Return the probe of ``coefficients[n] * <psi|A|psi>``, for an A that is applied in `steps`.

    The steps act on a work space of vectors with `size` entries, of which the first is psi and the
    second becomes A psi. Each applies its operator to the entries from its `start` on, and adds the
    image to those from its `column` on.
    """
    offsets = np.cumsum([0, *(one.values.size for one in steps)])
    starts = np.cumsum([2 + 8 * len(steps), *(len(one.indices) for one in steps)])
    table = [
        (one.kind, one.column, one.start, one.size, offset, 0, start, one.step)
        for one, offset, start in zip(steps, offsets, starts, strict=False)
    ]
    work = size * (1 + max(one.column // size for one in steps))
    indices = np.concatenate([(len(steps), work), *table, *(one.indices for one in steps)])
    values = np.concatenate([one.values for one in steps])
    transform = next((one.transform for one in steps if one.transform), None)
    return Probe(PRODUCT, size, values, coefficients, indices, transform=transform)


def given_probe(measured: Array, column: int = 0) -> Probe:
    """Return a probe whose measured values are given, with the shape (times or 1,)."""
    return Probe(GIVEN, 0, _NONE, measured, column=column)


def field_probes(rows: int) -> list[Probe]:
    """Return a probe for each row of the field, whose measured values are that row."""
    return [Probe(FIELD, 0, _NONE, _ONE, np.array([j]), column=j) for j in range(rows)]


def named_probe(
    names: frozenset[str], make: Callable[[Values], list[Probe]], width: int = 1
) -> Probe:
    """Return a probe that stands for ``make(values of the names)``, which fill `width` columns."""
    return Probe(NAMED, 0, _NONE, _ONE, source=Source(names, make), width=width)


def column_count(probes: list[Probe]) -> int:
    """Return the number of columns that the probes fill in the measured values."""
    return max((probe.column + probe.width for probe in probes), default=0)


def in_blocks(probe: Probe, block: int) -> list[Probe]:
    """Cut a vector's probe into one for each `block` entries, and leave out those that are 0."""
    pieces = {a: probe.values[..., a : a + block] for a in range(0, probe.size, block)}
    kept = [a for a, piece in pieces.items() if piece.any()] or [0]
    return [replace(probe, size=block, start=probe.start + a, values=pieces[a]) for a in kept]


def in_columns(groups: Sequence[list[Probe]]) -> tuple[list[Probe], list[slice]]:
    """Give each group of probes columns of its own. Return all probes, and each group's columns."""
    columns = slices(map(column_count, groups))
    pairs = zip(groups, columns, strict=True)
    return [probe.moved(0, own.start) for group, own in pairs for probe in group], columns


def at_points(field: Array) -> Array:
    """Return the field at the points of the time grid, of shape (rows, intervals + 1).

    At each point it is the mean of the intervals on both sides.
    """
    sides = np.hstack([field[:, :1], field, field[:, -1:]])
    return (sides[:, :-1] + sides[:, 1:]) / 2


def values_of(limits: Limits, field: Array) -> Values:
    """Return the values that a field of shape (rows, times) gives the optimised names."""
    pairs = zip(limits.controls[: limits.fields], field, strict=False)
    constants = limits.parameters(field) if len(field) > limits.fields else {}
    return Values({control.name: row for control, row in pairs if control.name}, constants)


def probes_under(probes: list[Probe], limits: Limits, field: Array) -> list[Probe]:
    """Return `probes` with those of the kinds `FIELD` and `NAMED` worked out for this `field`."""
    return [
        given_probe(np.append(field[one.indices[0]], 0), one.column) if one.kind == FIELD else one
        for one in _made(probes, values_of(limits, at_points(field)))
    ]


def add_given(probes: list[Probe], measured: Array) -> Array:
    """Add the values of the probes of the kind `GIVEN` to `measured`, in place, and return that."""
    for probe in probes:
        if probe.kind == GIVEN:
            measured[:, probe.column] += probe.coefficients[-len(measured) :]
    return measured


def _made(probes: list[Probe], values: Values) -> list[Probe]:
    """Return the probes, with each one of the kind `NAMED` replaced by those that it stands for."""
    out = []
    for probe in probes:
        own = probe.source and probe.source.make(values)
        out += [probe] if own is None else [one.moved(probe.start, probe.column) for one in own]
    return out


class Inputs(NamedTuple):
    """What the kernels are given for one field: the coefficients of the operators in H."""

    field: Array  # (operators, intervals)
    potential: Array | None = None  # (intervals, size): a further potential, on a grid.
    memo: Any = None  # What the drive wants back for the chain rule.


class Drive(Protocol):
    """The map from a field with optimised names to the kernels' `Inputs`, and its transpose.

    It acts on each interval apart, and never changes.
    """

    @property
    def dynamics(self) -> Dynamics:
        """The equation of motion, whose operators the inputs multiply."""

    @property
    def signature(self) -> Hashable | None:
        """Equal for drives that differ only in their operators; None if that is not known."""

    def on_times(self, times: Array) -> Self:
        """Return the drive on another time grid, if nothing but its own terms depends on time."""

    def shared_with(self, drives: Sequence[Self]) -> Self:
        """Return one drive for members of the same `signature`, with their dynamics in lanes."""

    def inputs(self, field: Array) -> Inputs:
        """Apply the map. Raise `SpanExceeded` if the operators cannot express the result."""

    def pull_back(
        self, field: Array, inputs: Inputs, gradient: Array, by_potential: Array
    ) -> Array:
        """Turn the gradient by ``inputs.field`` into that by the field, of shape (rows, intervals).

        A change dV of the potential changes J by ``Im sum(by_potential * dV)``.
        """


class SpanExceeded(Exception):
    """The functions have left the span of a drive's operators. A wider one takes its place."""

    def __init__(self, wider: Drive) -> None:
        self.wider = wider


@dataclass(frozen=True)
class System:
    """The equation of motion on a time grid, the initial state, and what is measured."""

    times: Array
    dynamics: Dynamics
    initial: Array  # All states of psi0, in one flat vector.
    probes: list[Probe]
    limits: Limits  # They tell which row of the field has which name.
    highest_kind: int  # Among the problem's probes, e_ops included. Its sweeps compile for that.
    drive: Drive | None = None  # None if each row of the field multiplies an operator.
    first_measured: int = 0  # The point of `times` from which on the probes measure.

    @cached_property
    def columns(self) -> int:
        """The number of values that are measured at each time."""
        return column_count(self.probes)

    @cached_property
    def measures_field(self) -> bool:
        """Whether the measured values depend on the field other than through the states."""
        return any(probe.kind in (FIELD, NAMED) for probe in self.probes)

    def probes_under(self, field: Array) -> list[Probe]:
        """Return the probes that the kernels measure under a field of shape (rows, intervals)."""
        return probes_under(self.probes, self.limits, field) if self.measures_field else self.probes

    def under(self, field: Array) -> tuple[Dynamics, Inputs]:
        """Return the equation of motion and its inputs for a field of shape (rows, intervals)."""
        drive, inputs = widened(self.drive, field)
        return (drive or self).dynamics, inputs


def widened(drive: Drive | None, field: Array) -> tuple[Drive | None, Inputs]:
    """Return the drive, widened until its operators can express the field, and its inputs."""
    if drive is None:  # The kernels have at least one field.
        return None, Inputs(field if len(field) else np.zeros((1, field.shape[1])))
    while True:
        try:
            return drive, drive.inputs(field)
        except SpanExceeded as exceeded:
            drive = exceeded.wider


def direct_gradient(
    system: System,
    field: Array,
    measured: Array,
    derivatives: Array,
    measure: Callable[[list[Probe]], Array],
) -> Array:
    """Return dJ1/dfield at fixed states, which comes from the probes that take the field.

    It has the shape (rows, intervals). `derivatives` are those of J1 by the `measured` values.
    `measure` returns what other probes measure in the same states, from which the derivative by a
    name is a finite difference.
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
        for one in _made(own, values_of(limits, points)):
            # For an operator the derivative is dJ/dz, and for any other probe dJ/d conj(z).
            factor = 1 + (one.kind in (VECTOR, GIVEN))
            weights[:, one.column] = factor * derivatives[:, one.column].conj()

        def effect(changed: Array, own: list[Probe] = own, weights: Array = weights) -> Array:
            """Return the linearised J1 at each point, if the field at the points is `changed`."""
            made = _made(own, values_of(limits, changed))
            return np.pad((weights * measure(made)).real.sum(axis=1), skipped)

        terms = np.pad(weights * measured, (skipped, (0, 0)))
        by_points = limits.derivative_by_row(j, points, effect, terms, "a target", system.times)
        by_points[1:-1] /= 2
        out[j] += by_points[:-1] + by_points[1:]
    return out
