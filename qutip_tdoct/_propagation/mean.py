"""An ensemble's objective: the weighted mean of its members'."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from .._utils import Array, picked, slices
from .model import Constrained, Objective, Pointwise


@dataclass(frozen=True)
class EnsembleMean:
    """The members' readings lie side by side. Those of one form are evaluated at once."""

    objectives: list[Objective]
    weights: Array
    form = None

    @cached_property
    def places(self) -> list[slice]:
        """Each member's columns."""
        return slices(objective.columns for objective in self.objectives)

    @property
    def columns(self) -> int:
        return self.places[-1].stop

    @property
    def scale(self) -> float:
        return float(self.weights @ self._sizes[1])

    @property
    def ceiling(self) -> float:
        counted = self.weights > 0
        return float(self.weights[counted] @ self._sizes[0, counted])

    @property
    def has_targets(self) -> bool:
        return any(objective.has_targets for objective in self.objectives)

    @property
    def is_final(self) -> bool:
        return all(objective.is_final for objective in self.objectives)

    @cached_property
    def constrained(self) -> list[tuple[Constrained, slice]]:
        return [
            (one, slice(place.start + own.start, place.start + own.stop))
            for objective, place in zip(self.objectives, self.places, strict=True)
            for one, own in objective.constrained
        ]

    def split(self, readings: Array) -> list[Array]:
        return [readings[:, place] for place in self.places]

    def values(self, readings: Array) -> Array:
        """Return each member's own J1."""
        out = np.empty(len(self.objectives))
        for objective, members, columns in self._groups:
            own = readings[:, columns]
            if len(members) == 1:
                out[members] = objective.shares(own).sum()
            else:
                out[members] = objective.member_values(own.reshape(len(own), len(members), -1))
        return out

    def shortfalls(self, readings: Array) -> Array:
        values = np.where(self.weights > 0, self.values(readings), np.nan)
        ceilings, scales = self._sizes
        return (np.where(np.isfinite(ceilings), ceilings, np.nanmax(values)) - values) / scales

    def narrowed(self, parts: Array) -> "EnsembleMean":
        weights = self.weights[parts]
        return EnsembleMean([self.objectives[k] for k in parts], weights / weights.sum())

    def shares(self, readings: Array) -> Array:
        """Return each member's part of J1."""
        return self.weights * self.values(readings)

    def factors(self, readings: Array) -> Array:
        out = np.empty_like(readings)
        for objective, members, columns in self._groups:
            own, weights = readings[:, columns], self.weights[members]
            if len(members) == 1:
                out[:, columns] = weights * objective.factors(own)
            else:
                found = objective.member_factors(own.reshape(len(own), len(members), -1), weights)
                out[:, columns] = found.reshape(own.shape)
        return out

    @cached_property
    def _sizes(self) -> Array:
        return np.array([(one.ceiling, one.scale) for one in self.objectives]).T

    @cached_property
    def _groups(self) -> list[tuple[Pointwise, Array, Array | slice]]:
        """One objective of each form, with the members that have it and their columns."""
        found: dict[Hashable, list[int]] = {}
        for k, objective in enumerate(self.objectives):
            found.setdefault(objective.form or k, []).append(k)
        return [
            (cast(Pointwise, self.objectives[own[0]]), np.array(own), picked(self.places, own))
            for own in found.values()
        ]
