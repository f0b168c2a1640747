"""What a field costs, and which fields are allowed.

A *field* has the shape (rows, intervals). The first rows are the controls. Each
number of a parameter is one more row, with a constant as its only basis function.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.compiled.vectors import weighted_power
from .._utils import Args, Array
from . import projection
from .channel import Channel, Disc, Pulse, Weights


@dataclass(frozen=True)
class Limits:
    """The limits of all rows."""

    controls: list[Channel]
    dt: Array
    discs: tuple[Disc, ...] = ()

    @cached_property
    def fields(self) -> int:
        """How many rows are not parameters."""
        return sum(control.index is None for control in self.controls)

    @cached_property
    def cost(self) -> Array:
        """The weights ``alpha dt / shape``, with 0 where the shape is."""
        return np.array(
            [c.alpha * self.dt / np.where(c.shape > 0, c.shape, np.inf) for c in self.controls]
        )

    @cached_property
    def stiffness(self) -> Array | None:
        """The weights of the squared differences between neighbours, if any row has a beta."""
        betas = np.array([control.beta for control in self.controls])
        return betas[:, None] * 2 / (self.dt[1:] + self.dt[:-1]) if betas.any() else None

    @cached_property
    def groups(self) -> list[tuple[list[int], float | None]]:
        """The rows whose limits are no box: each alone, or two with the radius of their disc."""
        channels, paired = self.controls, {j for disc in self.discs for j in disc[:2]}
        alone = [j for j, one in enumerate(channels) if j not in paired and not one.is_box]
        round_only = [c.is_box and c.is_plain and not c.is_bounded for c in channels]
        pairs = [disc for disc in self.discs if not (round_only[disc[0]] and round_only[disc[1]])]
        return [*(([j], None) for j in alone), *(([a, b], radius) for a, b, radius in pairs)]

    def parameters(self, field: Array) -> Args:
        """Return the parameters' values."""
        numbers: dict[str, list[float]] = {}
        for control, row in zip(self.controls[self.fields :], field[self.fields :], strict=True):
            numbers.setdefault(str(control.name), []).append(float(row[0]))
        scalars = {control.name for control in self.controls if control.index == ()}
        return {name: x[0] if name in scalars else np.array(x) for name, x in numbers.items()}

    def rows(self, controls: Array, parameters: Args) -> Array:
        """Return the field that has these controls and parameters."""
        numbers = [
            np.asarray(parameters[str(c.name)])[c.index] for c in self.controls[self.fields :]
        ]
        return np.vstack([controls, np.outer(numbers, np.ones(len(self.dt)))])

    def turns(self, field: Array) -> Array:
        """Return the most that each row turns the state, in radians."""
        return abs(field) @ self.dt * [control.strength for control in self.controls]

    def is_weak(self, field: Array) -> bool:
        """Tell whether the controls are as good as gone."""
        return self.turns(field)[: self.fields].max(initial=0) < 0.05

    def is_saturated(self, field: Array) -> bool:
        """Tell whether some control spends most of the time on its bounds or its disc's rim."""
        pairs = zip(self.controls[: self.fields], field, strict=False)
        held = [np.isin(row, control.bounds) for control, row in pairs]
        held += [np.hypot(field[a], field[b]) > 0.999 * radius for a, b, radius in self.discs]
        return any(one.mean() > 0.5 for one in held)

    def penalty(self, field: Array) -> float:
        """Return J2."""
        power = weighted_power(self.cost.ravel(), field.ravel())
        if self.stiffness is not None:
            power += (self.stiffness * np.diff(field) ** 2).sum()
        return 0.0 - power

    def gradient(self, field: Array, slopes: Array) -> Array:
        """Return dJ/dfield, given the slopes of J1 from a backward sweep."""
        half = self.dt * slopes.T - self.cost * field
        if self.stiffness is not None:
            half += np.diff(self.stiffness * np.diff(field), prepend=0, append=0)
        return 2 * half

    def project(self, field: Array, weights: Weights = ()) -> Pulse:
        """Return the nearest allowed field."""
        known, variables = weights or (None,) * len(field), dict[int, Array]()
        for rows, radius in self.groups:
            channels, own = [self.controls[j] for j in rows], tuple(known[j] for j in rows)
            found = projection.project(channels, radius, self.dt, field[rows], own)
            variables.update(zip(rows, found, strict=True))
        return self.pulse(
            [
                variables[j] if j in variables else control.nearest(field[j], known[j], self.dt)
                for j, control in enumerate(self.controls)
            ]
        )

    def pulse(self, variables: list[Array]) -> Pulse:
        """Return the field of each row's variables, which not even rounding takes outside."""
        self._into_discs(
            variables, [disc for disc in self.discs if self.controls[disc.first].averages_weights]
        )
        pairs = list(zip(self.controls, variables, strict=True))
        rows = [
            own if c.basis is None and c.is_box else np.clip(c.field(own), *c.ranges)
            for c, own in pairs
        ]
        self._into_discs(rows, self.discs)
        return Pulse(
            np.reshape(rows, (-1, len(self.dt))),
            tuple(None if c.basis is None else own for c, own in pairs),
        )

    def _into_discs(self, rows: list[Array], discs: Iterable[Disc]) -> None:
        for a, b, radius in discs:
            size = np.hypot(rows[a], rows[b])
            factor = np.where(size > radius, (1 - 1e-15) * radius / np.maximum(size, radius), 1)
            rows[a], rows[b] = factor * rows[a], factor * rows[b]


def default_labels(count: int) -> list[str]:
    return ["field"] if count == 1 else [f"control {j}" for j in range(count)]
