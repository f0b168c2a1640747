"""A quantum system as plain arrays: all that a sweep over the time grid needs."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._controls.limits import Limits
from .._utils import Array
from .kernels.choice import Dynamics
from .probes import FIELD, NAMED, Probe, column_count, probes_under


class Inputs(NamedTuple):
    """What the kernels see of a field: the coefficients of the operators in H."""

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
    reads_operators: bool  # Whether any probe of the problem, e_ops included, is no vector.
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
        """Return the probes that the kernels measure under `field`."""
        return probes_under(self.probes, self.limits, field) if self.measures_field else self.probes

    def under(self, field: Array) -> tuple[Dynamics, Inputs]:
        """Return what the kernels are to be given for `field`."""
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
