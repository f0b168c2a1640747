"""What a method sees of a problem."""

from dataclasses import dataclass
from typing import Protocol

from .._base.arrays import Array
from .limits import Limits


@dataclass(frozen=True, eq=False)
class Point:
    """A field, and what one forward sweep found for it."""

    field: Array
    J1: float
    J2: float
    readings: Array
    final: Array  # The last state.

    @property
    def J(self) -> float:
        return self.J1 + self.J2


class Landscape(Protocol):
    """J as a function of the field."""

    limits: Limits
    scale: float  # About the largest that J1 can be.
    ceiling: float  # J1 cannot exceed it.
    sweeps: int  # Passes over the time grid so far.

    def evaluate(self, field: Array) -> Point: ...

    def gradient(self, point: Point) -> Array: ...
