"""The control landscape: J = J1 + J2 as a function of the field, and its gradient.

It joins three parts that know nothing of each other:

    field --lines, Simulation.forward--> measured values --Objective.value--> J1
    dJ1/dfield <--lines, Simulation.backward-- Objective.derivatives <-- measured values

and the `Limits`, which give the penalty J2. An optimiser that wants another J, such as an
augmented Lagrangian, replaces one part, and so goes on with the same work space.

The *measured values* are the overlaps and expectation values that the targets and constraints
need, of shape (times, columns). A *line* is the linear response between a waveform generator and
the system, from a control's `response`. Without one, the system sees the field itself.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._controls.limits import Limits, Pulse, Weights
from .._propagation.simulation import Simulation
from .._propagation.stack import from_the_middle
from .._propagation.sweeper import Measurement, distance
from .._targets.constraint import Multipliers
from .._targets.objective import Objective
from .._utils import Array
from .._utils.validate import Undefined


@dataclass(frozen=True, eq=False)
class Point:
    """A field, and what one forward sweep found for it."""

    field: Array  # (rows, intervals), before any lines. ``measurement.field`` is that behind them.
    measurement: Measurement
    weights: Weights  # The field's expansion coefficients in each row's basis, if it has one.
    measured: Array  # The measured values as the objective takes them, after any shared angles.
    rotations: Any  # The factors by which `SharedAngles.rotate` has turned `measured`.
    J1: float = np.nan  # On the landscape of an augmented Lagrangian, with its constraints' terms.
    J2: float = np.nan
    # What a solver needs to go on from here, such as Lagrange multipliers.
    memo: dict[str, Array] = dataclasses.field(default_factory=dict)

    @property
    def pulse(self) -> Pulse:
        return Pulse(self.field, self.weights)

    @property
    def J(self) -> float:
        return self.J1 + self.J2

    def distance(self, other: "Point") -> float:
        """Return about the largest angle between the states under the two fields."""
        return max(map(distance, self.measurement.samples, other.measurement.samples))


@dataclass(frozen=True)
class Landscape:
    """J as a function of the field, for all members of an ensemble or for a single problem."""

    limits: Limits
    simulation: Simulation
    objective: Objective
    given_scale: float | None = None  # Replaces that of the objective.

    @property
    def scale(self) -> float:
        """About the size that J can have, so that tolerances can be relative."""
        return self.given_scale or self.objective.scale

    @property
    def upper_bound(self) -> float:
        return self.objective.upper_bound

    @property
    def sweeps(self) -> int:
        return self.simulation.sweeps

    def evaluate(self, field: Array, weights: Weights = ()) -> Point:
        """Return J for a field of shape (rows, intervals), by one forward sweep."""
        measurement = self.simulation.forward(self.limits.played(field), self.objective)
        return self.point_of(field, measurement, weights)

    def point_of(self, field: Array, measurement: Measurement, weights: Weights = ()) -> Point:
        """Return J for a forward sweep that is done already."""
        angles = self.objective.angles
        measured, turns = angles.rotate(measurement.values) if angles else (measurement.values, [])
        with np.errstate(all="ignore"):  # The optimisers reject what is not finite.
            J1, J2 = self.objective.value(measured), self.limits.penalty(field)
        return Point(field, measurement, weights, measured, turns, J1, J2)

    def revalued(self, point: Point) -> Point:
        """Return `point` with J1 and J2 as this landscape defines them, without a new sweep.

        The point comes from a landscape with the same simulation. This converts between the true J
        and the augmented Lagrangian, or between the Lagrangians of two sets of multipliers.
        """
        with np.errstate(all="ignore"):
            J1, J2 = self.objective.value(point.measured), self.limits.penalty(point.field)
        return replace(point, J1=J1, J2=J2, measurement=point.measurement._replace(gradient=None))

    def gradient(self, point: Point) -> Array:
        """Return dJ/dfield, of the field's shape, with that of any augmented Lagrangian's terms.

        It takes one backward sweep, after a forward one if the states are no longer stored.
        `_controls/coordinates.py` follows it from here to the optimiser's step.
        """
        return self.gradient_of_J1(point) + self.limits.penalty_gradient(point.field)

    def gradient_of_J1(self, point: Point) -> Array:
        """Return dJ1/dfield, of shape (rows, intervals), by the adjoint method.

        J1 is the weighted mean over the members, less any augmented Lagrangian's terms. The sweep
        gives the gradient by the field that the system sees, and the transpose of the lines'
        response takes it back to the field that is optimised.
        """
        # Worker processes may have sent the gradient along with the forward sweep.
        if (gradient := point.measurement.gradient) is None:
            derivatives = self.objective.derivatives(point.measured)
            if angles := self.objective.angles:
                derivatives = angles.pull_back(point.measured, point.rotations, derivatives)
            gradient = self.simulation.backward(point.measurement.field, derivatives)
        return self.limits.through_lines(gradient, -1)

    def is_flat(self, point: Point, gradient: Array) -> bool:
        """Tell whether a gradient of J is only rounding."""
        change = (abs(gradient).sum(axis=1) / self.limits.turns(np.ones_like(gradient))).sum()
        if not np.isfinite(change):
            raise Undefined("The gradient at the guess must be finite, but it overflows.")
        # The scale is only a bound, so J1 is the better measure, unless it is rounding too.
        size = abs(point.J1) if abs(point.J1) > 1e-24 * self.scale else self.scale
        return change <= 1e-13 * size

    def violation(self, point: Point) -> float:
        """Return the worst miss of a constraint over its tolerance. Up to 1, all are met."""
        found = self.objective.inequalities(point.measured)
        return float(max((side.miss(values) / side.tolerance for side, values in found), default=0))

    def at_rest(self, field: Array) -> Array:
        """Return the measured values if every state stayed psi0."""
        angles, measured = self.objective.angles, self.simulation.at_rest(self.limits.played(field))
        return angles.rotate(measured)[0] if angles else measured

    def with_multipliers(self, multipliers: Sequence[Multipliers], scale: float) -> "Landscape":
        """Return the landscape of the augmented Lagrangian, whose J is about `scale` in size."""
        objective = replace(self.objective, multipliers=multipliers)
        return replace(self, objective=objective, given_scale=scale)

    def parts(self, field: Array) -> Array:
        """Return the parts of `Objective.gaps`, in an order in which neighbours are alike."""
        if len(self.objective.members) == 1:
            return np.arange(field.shape[1] + 1)
        counted = np.flatnonzero(self.objective.weights)
        systems = self.simulation.systems
        return counted[from_the_middle([systems[k] for k in counted], self.limits, field)]

    def of_parts(self, parts: Array) -> "Landscape":
        """Return the landscape in which some members, or some times, alone count."""
        simulation = self.simulation
        if len(self.objective.members) > 1:
            simulation = simulation.of_members(parts)
        return replace(self, simulation=simulation, objective=self.objective.of_parts(parts))
