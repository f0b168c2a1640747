"""What a sweep needs of controls that reach H through the user's functions."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._controls.limits import Limits
from .._numerics.calculus import pointwise_slope
from .._utils import Array
from .._utils.calls import Undefined
from .kernels.choice import Dynamics


class Inputs(NamedTuple):
    """What the kernels see of a field."""

    field: Array  # A row for each control of the dynamics.
    potential: Array | None  # (intervals, size): a further one, on a grid.
    memo: Any  # What the drive wants back for the chain rule.


class Drive(Protocol):
    """The map from the field to the kernels' inputs, on each interval apart. It never changes."""

    @property
    def dynamics(self) -> Dynamics: ...

    @property
    def functions(self) -> list[Any]:
        """The user's functions, each as a `KeptFunction`."""

    @property
    def likeness(self) -> Hashable | None:
        """Equal for drives that differ only in their operators; None if that is not known."""

    def following(self, leader: Any) -> "Drive":
        """Return it with operators that fit the inputs of a drive of the same `likeness`."""

    def inputs(self, field: Array) -> Inputs: ...

    def slopes(self, field: Array, inputs: Inputs, slopes: Array, sensitivity: Array) -> Array:
        """Turn the slopes by the inputs into those by the field.

        The slope by a change dV of the potential is ``Im sum(sensitivity * dV)``.
        """


class SpanExceeded(Exception):
    """The functions have left the span of a drive's operators. A wider one takes its place."""

    def __init__(self, wider: Drive) -> None:
        self.wider = wider


def widened(drive: Drive, field: Array) -> tuple[Drive, Inputs]:
    """Return the drive, widened until it can take the field, and its inputs."""
    while True:
        try:
            return drive, drive.inputs(field)
        except SpanExceeded as exceeded:
            drive = exceeded.wider


def slope_by_row(
    effect: Callable[[Array], Array],
    limits: Limits,
    field: Array,
    j: int,
    value: Array,
    size: Array,
) -> Array:
    """Differentiate a function of row `j`, each entry of which depends on its own time alone.

    It has `value` at the field, where its terms have that `size`.
    """

    def where_defined(row: Array) -> Array:
        try:
            return effect(row)
        except Undefined:  # A shorter step may stay where it is defined.
            return np.full(len(row), np.nan)

    control = limits.controls[j]
    step = max(1e-4 / (control.strength * limits.dt.sum()), 1e-7 * abs(field[j]).max())
    return pointwise_slope(where_defined, field[j], value, step, control.bounds, size, True)
