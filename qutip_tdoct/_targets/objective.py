"""The objective: J1 as a function of the values that a simulation has measured.

    J1 = sum_k weights[k] J1_k(measured values of member k) - the constraints' terms

Each J1_k is a `TargetSum`. The constraints' terms are those of an augmented Lagrangian, and are
there only if `multipliers` are given. Each member meets its own constraints, whatever its weight.

The measured values have the shape (times, columns), with the members' columns side by side. For an
ensemble with final targets alone, they have the last time only.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils import Array, picked, slices
from .constraint import Inequality, Multipliers, Requirement
from .shared_angles import SharedAngles
from .target_sum import TargetSum


@dataclass(frozen=True, eq=False)
class Objective:
    """J1 and its derivatives, for the members of an ensemble or for a single problem."""

    members: list[TargetSum]
    weights: Array  # Of the members. They add up to 1.
    angles: SharedAngles | None = None  # If the members' gates take one set of angles.
    multipliers: Sequence[Multipliers] = ()  # For each of the `inequalities`, or for none.
    _blocks: dict[Hashable, "Objective"] = field(default_factory=dict, init=False)  # A cache.

    @cached_property
    def columns(self) -> list[slice]:
        """Each member's columns of the measured values."""
        return slices(member.columns for member in self.members)

    @cached_property
    def constraints(self) -> list[tuple[int, Requirement, slice]]:
        """Each constraint as (its member's index, the constraint, its columns among all)."""
        return [
            (k, one, slice(place.start + own.start, place.start + own.stop))
            for k, (member, place) in enumerate(zip(self.members, self.columns, strict=True))
            for one, own in member.constrained
        ]

    @cached_property
    def scale(self) -> float:
        """About the largest that J1 can be, so that tolerances can be relative."""
        return float(self.weights @ self._sizes[1])

    @cached_property
    def upper_bound(self) -> float:
        """A value that J1 cannot exceed. It may be infinite."""
        counted = self.weights > 0
        return float(self.weights[counted] @ self._sizes[0, counted])

    @property
    def has_targets(self) -> bool:
        """Whether J1 has any term. A problem may have constraints alone."""
        return any(member.terms for member in self.members)

    @property
    def needs_multipliers(self) -> bool:
        """Whether it has constraints, and is not yet their augmented Lagrangian."""
        return bool(self.constraints) and not self.multipliers

    @property
    def is_final(self) -> bool:
        """Whether it needs the measured values of the last time alone."""
        return all(member.is_final for member in self.members)

    def value(self, measured: Array) -> float:
        """Return J1, less the constraints' terms if there are `multipliers`."""
        J1 = self.weights @ self.member_values(measured)
        return float(J1 - sum(self._constraint_terms(measured)))

    def derivatives(self, measured: Array) -> Array:
        """Return the derivative of J1 by each measured value: the sources of the costates.

        The result has the shape of `measured`, (times, columns). For an overlap z it is
        dJ1/d conj(z), and for an expectation value dJ1/dz; see `TargetFunctional.derivative`.

        The columns of member k's targets hold ``weights[k] dJ1_k/dz``. Those of a constraint hold
        ``-mean(max(0, lambda + rho g) dg/dz)`` for each of its inequalities ``g <= 0``, with no
        factor ``weights[k]``; or 0 if there are no `multipliers`. The costate is linear in its
        sources, so one backward sweep then gives the gradient of the whole augmented Lagrangian.
        """
        parts = [
            member.derivatives(measured[:, columns], self.weights[members])
            for member, members, columns in self._groups
        ]
        out = parts[0]
        if len(parts) > 1:
            out = np.empty_like(measured)
            for part, (_, _, columns) in zip(parts, self._groups, strict=True):
                out[:, columns] = part
        # Each constraint has columns of its own. Its sides take the multipliers in their order.
        multipliers = iter(self.multipliers)
        for _, constraint, columns in self.constraints if self.multipliers else ():
            values = constraint.values(measured[:, columns])
            by_values: Any = -sum(
                next(multipliers).gradient(side, values) for side in constraint.sides
            )
            if np.any(by_values):
                out[:, columns] = constraint.derivatives(measured[:, columns], by_values)
        return out

    def member_values(self, measured: Array) -> Array:
        """Return each member's own J1, without the constraints' terms."""
        out = np.empty(len(self.members))
        for member, members, columns in self._groups:
            out[members] = member.values(measured[:, columns], len(members))
        return out

    def inequalities(self, measured: Array) -> list[tuple[Inequality, Array]]:
        """Return each side of each constraint, with the values that must meet it."""
        return [
            (side, values)
            for _, constraint, columns in self.constraints
            for values in [constraint.values(measured[:, columns])]
            for side in constraint.sides
        ]

    def gaps(self, measured: Array) -> Array:
        """Return each *part*'s gap to its upper bound, over its scale; NaN if it does not count.

        The parts are the members of an ensemble, or else the times of a single problem.
        """
        if len(self.members) == 1:
            return self.members[0].gaps(measured)
        terms = self._constraint_terms(measured)
        penalties = np.bincount(self._owners[: len(terms)], terms, len(self.members))
        values = self.member_values(measured) - penalties / np.maximum(self.weights, 1e-30)
        values[self.weights == 0] = np.nan
        bounds, scales = self._sizes
        return (np.where(np.isfinite(bounds), bounds, np.nanmax(values)) - values) / scales

    def of_parts(self, parts: Array) -> "Objective":
        """Return the objective in which some parts alone count: some members, or some times."""
        if len(self.members) == 1:
            return replace(self, members=[self.members[0].at_times(parts)])
        return self._of_members(parts, 1 / self.weights[parts].sum())

    def block_derivatives(self, members: tuple[int, ...], measured: Array) -> Array:
        """Return the columns of `derivatives` that belong to the `members` with these indices.

        `measured` has only their columns, which is all that a worker process has. They keep the
        weights that they have in the whole ensemble.
        """
        if members not in self._blocks:
            self._blocks[members] = self._of_members(np.array(members), 1.0)
        return self._blocks[members].derivatives(measured)

    def _of_members(self, members: Array, factor: float) -> "Objective":
        """Return the objective of the members with these indices alone, times `factor`."""
        chosen, pairs = members.tolist(), [*zip(self._owners, self.multipliers, strict=False)]
        return Objective(
            [self.members[k] for k in chosen],
            factor * self.weights[members],
            self.angles and self.angles.of_members(members),
            [one.times(factor) for k in chosen for owner, one in pairs if owner == k],
        )

    def _constraint_terms(self, measured: Array) -> list[float]:
        """Return the augmented Lagrangian's term for each inequality."""
        found = self.inequalities(measured) if self.multipliers else []
        return [one.term(*pair) for one, pair in zip(self.multipliers, found, strict=True)]

    @cached_property
    def _owners(self) -> Array:
        """The member that has each inequality."""
        return np.array([k for k, one, _ in self.constraints for _ in one.sides], int)

    @cached_property
    def _sizes(self) -> Array:
        """The upper bound and the scale of each member's J1, of shape (2, members)."""
        return np.array([(member.upper_bound, member.scale) for member in self.members]).T

    @cached_property
    def _groups(self) -> list[tuple[TargetSum, Array, Array | slice]]:
        """Each distinct J1_k, with the members that have it and their columns.

        Members whose J1 is the same function of their measured values are evaluated at once.
        """
        found: dict[Hashable, list[int]] = {}
        for k, member in enumerate(self.members):
            found.setdefault(member.signature or k, []).append(k)
        return [
            (self.members[own[0]], np.array(own), picked(self.columns, own))
            for own in found.values()
        ]
