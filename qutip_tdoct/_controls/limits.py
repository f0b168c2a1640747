"""All controls together: the penalty J2 of a field, and the nearest field within the limits.

A *field* has the shape (rows, intervals). The first rows are the controls. Each number of a
parameter is one more row, which is constant in time. The field is the output of the waveform
generators. A control with a `response` reaches the system through a *line*, which convolves it with
that response, and `Limits.played` gives the result. The penalty is

    J2 = -sum(cost * field**2) - sum(stiffness * diff(field)**2) - sum(bending * bends**2),

where the first two sums are ``alpha integral(field**2 / shape)`` and
``beta integral((d field / dt)**2)``, and the bends are the field's second differences.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._numerics.calculus import pointwise_slope
from .._numerics.compiled.blas import weighted_power
from .._utils import Args, Array
from .._utils.functions import Values, finite
from .._utils.validate import Undefined, steps
from .control_row import ControlRow, Disc, coupled_rows
from .convex_set import nearest_variables
from .playback import convolve

# For each row of a field the weights of its basis, or None if it has no basis or they are unknown.
# The empty tuple means None for all.
Weights = tuple[Array | None, ...]


class Pulse(NamedTuple):
    """A field of shape (rows, intervals), and the weights of the bases that give it."""

    field: Array
    weights: Weights


@dataclass(frozen=True)
class Limits:
    """The penalties and the limits of all rows of the field."""

    controls: list[ControlRow]  # The fields, and then the parameters' numbers.
    dt: Array  # (intervals,): their lengths.
    discs: tuple[Disc, ...] = ()
    # (rows, intervals - 2): the weights of a further penalty on the squared second differences.
    bending: Array | None = None

    @cached_property
    def fields(self) -> int:
        """The number of rows that are not parameters."""
        return sum(control.index is None for control in self.controls)

    @cached_property
    def shapes(self) -> Array:
        """The envelope of each row, of shape (rows, intervals)."""
        return np.array([control.held(control.shape) for control in self.controls])

    @property
    def is_staircase(self) -> bool:
        """Whether the system sees each field constant on each interval."""
        return not any(control.line or control.smooth_shape for control in self.controls)

    @cached_property
    def cost(self) -> Array:
        """The weights ``alpha dt / shape``, (rows, intervals), with 0 where the shape is."""
        alphas = np.array([[control.alpha] for control in self.controls])
        return alphas * self.dt / np.where(self.shapes > 0, self.shapes, np.inf)

    @cached_property
    def stiffness(self) -> Array | None:
        """Beta over the distance between midpoints, (rows, intervals - 1); None with no beta."""
        betas = np.array([control.beta for control in self.controls])
        if not betas.any():
            return None
        lengths = np.array([control.held(control.sums(self.dt)) for control in self.controls])
        return betas[:, None] * 2 / (lengths[:, 1:] + lengths[:, :-1])

    @cached_property
    def qp_groups(self) -> list[list[int]]:
        """The rows whose limits need a `ConvexSet`: each alone, or the two of a disc together."""
        groups = coupled_rows(len(self.controls), self.discs)
        return [group for group in groups if not all(self.controls[j].is_box for j in group)]

    def parameters(self, field: Array) -> Args:
        """Return the value of each parameter by its name, from the last rows of a field."""
        numbers: dict[str, list[float]] = {}
        for control, row in zip(self.controls[self.fields :], field[self.fields :], strict=True):
            numbers.setdefault(str(control.name), []).append(float(row[0]))
        scalars = {control.name for control in self.controls if control.index == ()}
        return {name: x[0] if name in scalars else np.array(x) for name, x in numbers.items()}

    def rows(self, controls: Array, parameters: Args) -> Array:
        """Return the field with these `controls`, of shape (fields, intervals), and parameters."""
        numbers = [
            np.asarray(parameters[str(c.name)])[c.index] for c in self.controls[self.fields :]
        ]
        return np.vstack([controls, np.outer(numbers, np.ones(len(self.dt)))])

    def played(self, field: Array) -> Array:
        """Return the field that the system sees: behind each line, its mean over each interval."""
        out = self.through_lines(field, 1)
        for j, control in self._behind_lines:
            out[j] = np.clip(out[j], *control.played_bounds)  # Against rounding.
        return out

    def through_lines(self, field: Array, direction: int) -> Array:
        """Convolve each row with the response of its line; for `direction` -1, the transpose."""
        out = field.copy() if self._behind_lines else field
        for j, control in self._behind_lines:
            out[j] = convolve(field[j], control.kernel[::direction])
        return out

    @cached_property
    def _behind_lines(self) -> list[tuple[int, Any]]:
        """The index and the `ControlRow` of each row that passes through a line."""
        return [(j, control) for j, control in enumerate(self.controls) if control.line]

    def finer(self, times: Array) -> "Limits":
        """Return the limits on `times`, which have each interval cut into equal parts."""
        parts = (len(times) - 1) // len(self.dt)
        return Limits([c.finer(times, parts) for c in self.controls], steps(times), self.discs)

    def variables(self, pulse: Pulse) -> list[Array]:
        """Return for each row its weights, or without a basis its samples."""
        rows = zip(self.controls, pulse.field, pulse.weights or repeat(None), strict=False)
        return [
            control.samples(row) if weights is None else weights for control, row, weights in rows
        ]

    def turns(self, field: Array) -> Array:
        """Return ``strength * integral(abs(field))``: the most radians that each row turns."""
        return abs(field) @ self.dt * [control.strength for control in self.controls]

    def is_weak(self, field: Array) -> bool:
        """Tell whether no control turns the state by as much as 0.05 radians."""
        return self.turns(field)[: self.fields].max(initial=0) < 0.05

    def is_saturated(self, field: Array) -> bool:
        """Tell whether some control spends most of the time on its bounds or its disc's rim."""
        pairs = zip(self.controls[: self.fields], field, strict=False)
        held = [np.isin(row, control.bounds) for control, row in pairs]
        held += [np.hypot(field[a], field[b]) > 0.999 * radius for a, b, radius in self.discs]
        return any(one.mean() > 0.5 for one in held)

    def penalty(self, field: Array) -> float:
        """Return J2, which is 0 or less. The module's docstring has the equation."""
        power = weighted_power(self.cost.ravel(), field.ravel())
        if self.stiffness is not None:
            power += (self.stiffness * np.diff(field) ** 2).sum()
        if self.bending is not None:
            power += (self.bending * (field @ self._bends) ** 2).sum()
        return 0.0 - power

    def penalty_gradient(self, field: Array) -> Array:
        """Return dJ2/dfield, of the field's shape."""
        out = -2 * (self.cost * field)
        if self.stiffness is not None:
            out += 2 * np.diff(self.stiffness * np.diff(field), prepend=0, append=0)
        if self.bending is not None:
            out -= 2 * (self.bending * (field @ self._bends)) @ self._bends.T
        return out

    @cached_property
    def _bends(self) -> sparse.sparray:
        """The matrix (intervals, intervals - 2) that takes a row to its second differences.

        Each is the distance of a value from the straight line between its two neighbours.
        """
        dt = self.dt
        left = (dt[1:-1] + dt[2:]) / (dt[:-2] + 2 * dt[1:-1] + dt[2:])
        bands = [-left, np.ones_like(left), left - 1]
        return sparse.diags_array(bands, offsets=[0, -1, -2], shape=(len(dt), len(left)))

    def derivative_by_row(
        self,
        j: int,
        field: Array,
        function: Callable[[Array], Array],
        terms: Array,
        what: str,
        times: Array,
    ) -> Array:
        """Return the derivative of ``function(field)`` by row `j`, as a finite difference.

        This is how J depends on every optimised name. The function gives one number for each of
        the `times`, which depends on the field at that time alone. At `field` itself it is the real
        part of the sum of `terms`, of shape (times, terms). Errors say that it belongs to `what`.
        """
        control, changed, failures = self.controls[j], field.copy(), []

        def where_defined(row: Array) -> Array:
            changed[j] = row
            try:
                return function(changed)
            except Undefined as error:  # A shorter step may stay where it is defined.
                failures.append(error)
                return np.full(len(row), np.nan)

        step = max(1e-4 / (control.strength * self.dt.sum()), 1e-7 * abs(field[j]).max())
        value, size = terms.real.sum(axis=1), abs(terms).sum(axis=1)
        found = pointwise_slope(
            where_defined, field[j], value, step, control.played_bounds, size, True
        )
        if failures and np.isnan(found).all():
            raise failures[-1]
        values = Values({control.label: field[j]}, {})
        return finite(found, f"The derivative of {what} by {control.label!r}", times, values)

    def project(self, field: Array, weights: Weights = ()) -> Pulse:
        """Return the allowed pulse nearest to `field`. Any `weights` that give it are kept."""
        known, found = weights or (None,) * len(field), dict[int, Array]()
        for rows in self.qp_groups:
            nearest = partial(nearest_variables, [self.controls[j] for j in rows], self.dt)
            # Rounding may hide it. Then the weakest field will do, as when the limits were read.
            own = nearest(field[rows], [known[j] for j in rows]) or nearest(0 * field[rows])
            found.update(zip(rows, own or (), strict=True))
        return self.pulse(
            [
                found[j] if j in found else c.nearest(c.samples(field[j]), known[j], self.dt)
                for j, c in enumerate(self.controls)
            ]
        )

    def pulse(self, variables: list[Array]) -> Pulse:
        """Return the pulse that has these variables in each row, scaled into any discs.

        The variables must meet the other limits to rounding. The field is clipped to its ranges,
        so that bounds and ends hold exactly.
        """
        _into_discs(variables, (d for d in self.discs if self.controls[d.first].averages_variables))
        pairs = list(zip(self.controls, variables, strict=True))
        rows = [
            c.held(own if c.basis is None and c.is_box else np.clip(c.field(own), *c.ranges))
            for c, own in pairs
        ]
        _into_discs(rows, self.discs)
        return Pulse(
            np.reshape(rows, (-1, len(self.dt))),
            tuple(None if c.basis is None else own for c, own in pairs),
        )


def _into_discs(rows: list[Array], discs: Iterable[Disc]) -> None:
    """Replace the two `rows` of each disc by rows whose points outside it are scaled to its rim."""
    for a, b, radius in discs:
        size = np.hypot(rows[a], rows[b])
        factor = np.where(size > radius, (1 - 1e-15) * radius / np.maximum(size, radius), 1)
        rows[a], rows[b] = factor * rows[a], factor * rows[b]


def common_limits(members: list[Limits], weights: Array) -> Limits:
    """Return the limits of an ensemble, whose members differ at most in penalties and strengths.

    Each row has the mean alpha and beta under the members' `weights`, and the largest strength.
    """
    if len(members) == 1:
        return members[0]
    controls = []
    for own in zip(*(limits.controls for limits in members), strict=True):
        alpha, beta = weights @ [(control.alpha, control.beta) for control in own]
        strength = max(control.strength for control in own)
        controls.append(replace(own[0], alpha=float(alpha), beta=float(beta), strength=strength))
    return replace(members[0], controls=controls)


def default_labels(count: int) -> list[str]:
    """Return the labels of `count` fields that have neither a label nor a name."""
    return ["field"] if count == 1 else [f"control {j}" for j in range(count)]
