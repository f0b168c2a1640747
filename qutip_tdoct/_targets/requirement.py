"""A `Constraint` on given times."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._propagation.inequality import Inequality
from .._propagation.probe import in_columns
from .._utils import Array
from .._utils.validate import trapezoid_weights
from .kind import Kind
from .term import Term


class Requirement:
    """Its values are the sum of its terms' integrands, at the `points` at which that counts."""

    def __init__(
        self, label: str, terms: list[Term], times: Array, low: float, high: float
    ) -> None:
        self.label, self.terms, self.low, self.high = label, terms, low, high
        self.probes, self._columns = in_columns([term.kind.probes for term in terms])
        self.final, whole = terms[0].final, [term.kind.is_of_whole_run for term in terms]
        if any(whole) and not all(whole):
            raise ValueError(
                f"The constraint {label!r} must hold either at each time or for the whole run, but "
                "adds up targets of both kinds. Give each its own Constraint."
            )
        self.is_of_whole_run, self._average = whole[0], trapezoid_weights(times)
        profiles = np.array(
            [np.ones(len(times)) if t.when is None else t.when.at_points for t in terms]
        )
        last_only = self.final or self.is_of_whole_run
        self.points = (
            np.array([len(times) - 1]) if last_only else np.flatnonzero(profiles.any(axis=0))
        )
        if not len(self.points):
            raise ValueError(
                f"The window of constraint {label!r} must hold a point of tlist, but holds none."
            )
        self._weights = profiles[:, self.points] * [[term.weight] for term in terms]

    @cached_property
    def inequalities(self) -> list[Inequality]:
        terms, low, high = self.terms, self.low, self.high
        with np.errstate(invalid="ignore"):  # A weight of 0 times an open end.
            ends = self._weights[:, None] * np.array([t.kind.span for t in terms])[:, :, None]
        floor, ceiling = np.sort(np.where(np.isnan(ends), 0, ends), axis=1).sum(axis=0)
        scale = sum(abs(term.weight) * term.kind.scale for term in terms) or 1.0
        return [
            Inequality(sign, bound, best, scale)
            for sign, bound, best in ((-1, low, ceiling.max()), (1, high, floor.min()))
            if np.isfinite(bound)
        ]

    def with_kinds(self, change: Callable[[Kind], Kind]) -> "Requirement":
        out = copy.copy(self)
        out.terms = [replace(term, kind=change(term.kind)) for term in self.terms]
        return out

    def split(self, readings: Array) -> list[tuple[Term, Array]]:
        return [(t, readings[:, own]) for t, own in zip(self.terms, self._columns, strict=True)]

    def values(self, readings: Array) -> Array:
        if self.is_of_whole_run:
            parts = [
                np.array([t.kind.value(own, self._average)]) for t, own in self.split(readings)
            ]
        elif self.final:
            parts = [t.kind.integrand(own[-1:]) for t, own in self.split(readings)]
        else:
            parts = [t.kind.integrand(own)[self.points] for t, own in self.split(readings)]
        if len(parts) == 1:
            return self._weights[0] * parts[0]
        return np.where(self._weights != 0, self._weights * parts, 0).sum(axis=0)

    def worst(self, values: Array) -> tuple[int, float]:
        """Return the point and the value that are farthest outside, or nearest to a bound."""
        n = np.maximum(self.low - values, values - self.high).argmax()
        return int(self.points[n]), float(values[n])

    def factors(self, readings: Array, slopes: Array) -> Array:
        """Turn a derivative by the `values` into that by the readings."""
        out, rows = np.zeros_like(readings), slice(-1 if self.final else 0, None)
        for term, columns, own in zip(
            self.terms, self._columns, self._weights * slopes, strict=True
        ):
            weights = np.bincount(self.points, own, len(readings))
            weights = own * self._average if self.is_of_whole_run else weights[rows]
            out[rows, columns] = term.kind.derivative(readings[rows, columns], weights)
        return out
