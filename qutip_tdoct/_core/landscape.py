"""What a method sees of a problem."""

from dataclasses import dataclass, replace
from typing import Protocol

from .._base.arrays import Array
from .limits import Limits, Pulse, Weights


@dataclass(frozen=True, eq=False)
class Point:
    """A field, and what one forward sweep found for it."""

    field: Array
    J1: float
    J2: float
    readings: Array
    final: Array  # The last state.
    backends: tuple[tuple[str, str], ...]  # For each problem, the backend and its propagator.
    weights: Weights = ()  # Those of the bases, which give the field.

    @property
    def pulse(self) -> Pulse:
        return Pulse(self.field, self.weights)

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


def visit(landscape: Landscape, pulse: Pulse) -> Point:
    """Evaluate a field, and keep its weights with it."""
    return replace(landscape.evaluate(pulse.field), weights=pulse.weights)
