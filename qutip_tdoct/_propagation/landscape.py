"""What a method sees of a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._controls.channel import Pulse, Weights
from .._controls.limits import Limits
from .._utils import Array
from . import samples
from .inequality import Price
from .model import Objective
from .samples import Samples


@dataclass(frozen=True, eq=False)
class Point:
    """A field, and what one forward sweep found for it."""

    field: Array
    J1: float
    J2: float
    readings: Array
    final: Array  # The last state.
    backends: Any  # For each problem, the backend and its propagator.
    samples: tuple[Samples, ...]  # For each sweep.
    weights: Weights = ()  # Those of the bases, which give the field.
    memo: Any = None  # What the landscape wants back for the gradient.

    @property
    def pulse(self) -> Pulse:
        return Pulse(self.field, self.weights)

    @property
    def J(self) -> float:
        return self.J1 + self.J2

    def distance(self, other: "Point") -> float:
        """Return about the largest angle between the states under the two fields."""
        return max(map(samples.distance, self.samples, other.samples))


class Landscape(Protocol):
    """J as a function of the field."""

    limits: Limits
    objective: Objective
    scale: float  # About the largest that J1 can be.
    ceiling: float  # J1 cannot exceed it.

    @property
    def sweeps(self) -> int:
        """The passes over the time grid so far."""

    def evaluate(self, field: Array) -> Point: ...

    def gradient(self, point: Point) -> Array: ...

    def unmoved(self, field: Array) -> Array:
        """Return the readings if the state stayed psi0. The field only chooses the backend."""

    def order(self, field: Array) -> Array:
        """Return the `Objective`'s parts in an order in which neighbours are alike."""

    def narrowed(self, parts: Array) -> "Landscape":
        """Return the problem in which these parts alone count. It shares the sweeps."""

    def priced(self, prices: Sequence[Price], scale: float) -> "Landscape":
        """Return the problem whose J1 is the `Lagrangian`. It shares the sweeps too."""


def visit(landscape: Landscape, pulse: Pulse) -> Point:
    """Evaluate a field, and keep its weights with it."""
    return replace(landscape.evaluate(pulse.field), weights=pulse.weights)


def valued(landscape: Landscape, point: Point) -> Point:
    """Return a point with the J1 of this landscape."""
    with np.errstate(all="ignore"):  # The methods reject what is not finite.
        return replace(point, J1=float(landscape.objective.shares(point.readings).sum()))


def slope_of_J1(landscape: Landscape, point: Point) -> Array:
    """Return the gradient without that of the penalties."""
    return landscape.gradient(point) - landscape.limits.gradient(point.field, 0 * point.field.T)
