"""What a sweep needs of controls that reach H through the user's functions."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from .._backends.choice import Dynamics
from .._base import Array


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


class Undefined(ValueError):
    """A user's function gave NaN or inf. A line search may step back from that."""


def widened(drive: Drive, field: Array) -> tuple[Drive, Inputs]:
    """Return the drive, widened until it can take the field, and its inputs."""
    while True:
        try:
            return drive, drive.inputs(field)
        except SpanExceeded as exceeded:
            drive = exceeded.wider
