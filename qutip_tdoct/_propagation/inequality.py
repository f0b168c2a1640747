"""One side of a constraint, and its price in an augmented Lagrangian."""

from typing import NamedTuple

import numpy as np

from .._utils import Array

_TOLERANCE = 1e-4


class Inequality(NamedTuple):
    """``sign * (value - bound) <= 0``."""

    sign: int
    bound: float
    best: float  # The value that meets it with most room. It may be infinite.
    scale: float  # That of the values.

    @property
    def room(self) -> float:
        return self.sign * (self.bound - self.best)

    @property
    def size(self) -> float:
        """The distance beside which a miss is large or small."""
        return min([x for x in (self.room, abs(self.bound)) if 0 < x < np.inf], default=self.scale)

    @property
    def tolerance(self) -> float:
        return _TOLERANCE * self.size

    def miss(self, values: Array) -> float:
        """Return by how much the worst value is outside; less than 0 if all are inside."""
        return float((self.sign * (values - self.bound)).max())

    def excess(self, values: Array, unit: float) -> tuple[Array, Array]:
        """Return a g with ``g <= 0`` where it is met, and dg/dvalue.

        Near its best a fidelity is quadratic in the field, so a plain difference would have almost
        no slope. The root of the distance from the best value keeps its slope.
        """
        if not 0 <= self.room < np.inf:
            return self.sign * (values - self.bound) / unit, np.full(len(values), self.sign / unit)
        root = np.sqrt(np.maximum(self.sign * (values - self.best), 1e-200 * unit) / unit)
        return root - self.radius(unit), self.sign / (2 * unit * root)

    def radius(self, unit: float) -> float:
        """Return how far below 0 the `excess` can go."""
        return (
            np.sqrt((self.room or self.tolerance / 4) / unit) if 0 <= self.room < np.inf else np.inf
        )


class Price(NamedTuple):
    """Rockafellar's term ``mean(max(0, multipliers + rho g)**2) / (2 rho)``."""

    multipliers: Array
    rho: float
    unit: float  # Of the values, in `Inequality.excess`.

    def forces(self, g: Array) -> Array:
        """Return the derivative by each g, times their number. They are the next multipliers."""
        return np.maximum(0, self.multipliers + self.rho * g)

    def cost(self, g: Array) -> float:
        return (forces := self.forces(g)) @ forces / (2 * self.rho * len(g))

    def times(self, factor: float) -> "Price":
        return Price(factor * self.multipliers, factor * self.rho, self.unit)
