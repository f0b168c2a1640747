"""J1 less the prices of the constraints: the augmented Lagrangian, as an `Objective`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._utils import Array
from .inequality import Inequality, Price
from .model import Constrained, Objective


@dataclass(frozen=True)
class Lagrangian:
    objective: Objective
    prices: Sequence[Price]  # One for each inequality of each constraint.
    scale: float
    has_targets, form = True, None

    @property
    def is_final(self) -> bool:
        return self.objective.is_final

    @property
    def columns(self) -> int:
        return self.objective.columns

    @property
    def ceiling(self) -> float:
        return self.objective.ceiling

    @property
    def constrained(self) -> list[tuple[Constrained, slice]]:
        return []

    def shares(self, readings: Array) -> Array:
        pairs = zip(inequalities(self.objective, readings), self.prices, strict=True)
        cost = sum(price.cost(one.excess(values, price.unit)[0]) for (one, values), price in pairs)
        return np.append(self.objective.shares(readings), -cost)

    def factors(self, readings: Array) -> Array:
        out, prices = self.objective.factors(readings), iter(self.prices)
        for constraint, columns in self.objective.constrained:
            values = constraint.values(readings[:, columns])
            slopes = np.zeros(len(values))
            for one, price in zip(constraint.inequalities, prices, strict=False):
                g, by_value = one.excess(values, price.unit)
                slopes -= price.forces(g) * by_value / len(g)
            if slopes.any():
                out[:, columns] = constraint.factors(readings[:, columns], slopes)
        return out

    def shortfalls(self, readings: Array) -> Array:
        return self.objective.shortfalls(readings)

    def narrowed(self, parts: Array) -> "Lagrangian":
        return replace(self, objective=self.objective.narrowed(parts))


def inequalities(objective: Objective, readings: Array) -> list[tuple[Inequality, Array]]:
    """Return each inequality of each constraint, with the values that must meet it."""
    return [
        (one, values)
        for constraint, columns in objective.constrained
        for values in [constraint.values(readings[:, columns])]
        for one in constraint.inequalities
    ]
