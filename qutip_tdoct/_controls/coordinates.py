"""The optimiser's unknowns x: the map from them to the field, its transpose, and their limits.

For each row of the field, with one `unit` for each variable,

    variables = origin + unit * x,    field = variables, or shape * (variables @ basis).

So x = 0 is the pulse at which the optimiser starts. The units are such that a step of length 1
turns the state by about a radian, whatever the problem's units and its time step. A band filters
x before this map, and a fixed fluence rescales the variables after it. So every x meets the shape,
the band, the basis and the fluence, and only bounds and discs are left for the optimiser to keep.

The gradient of a bounded control reaches the optimiser in these steps:

1. `Landscape.gradient` gives dJ/dfield, of shape (rows, intervals), with that of the penalties.
   In an ensemble it is the sum over the members, and under constraints J is the augmented
   Lagrangian.
2. `Coordinates.pull_back` applies the transpose of the map: ``dJ/dx = unit * dJ/dvariables``,
   where dJ/dvariables is dJ/dfield itself, or ``basis @ (shape * dJ/dfield)``. Bounds play no part.
   If a value is held over several intervals, dJ/dfield is first summed over those.
3. The bounds of the variables are the `Box` ``(bounds - origin) / unit`` for x. `Box.active_set`
   finds the unknowns that lie on a bound and whose gradient points out of the box, and
   `ActiveSet.along` sets their entries of the gradient to 0.
4. `Ascent` makes a quasi-Newton step of that projected gradient, `Box.clip` brings the new x back
   into the box, and `Coordinates.pulse` turns it into the next field.

A *disc* is the limit ``hypot(I, Q) <= max_amplitude`` on a pair of quadratures, at one time.

A `Box` has constant bounds and discs on the variables themselves. All else needs a quadratic
program: slew, area, ends, bounds that vary in time, and bounds or a disc beside each other, a band,
a fluence, or a basis that does not average. `ConvexCoordinates` then has the same units, and steps
3 and 4 are one quadratic program over a `ConvexSet`, which takes the whole of dJ/dx.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._utils import Array, slices
from .control_row import differences
from .convex_set import ConvexSet
from .limits import Limits, Pulse

# The inverse of the part of the Hessian that is known beforehand, or None for the identity.
Preconditioner = Callable[[Array], Array] | None


class ActiveSet(NamedTuple):
    """The bounds and the rims of discs that a point is on, and that its gradient points out of."""

    free: Array  # (unknowns,): False for those that a bound holds.
    pairs: Array  # (2, active discs): the two unknowns of each.
    normals: Array  # (2, active discs): the outward unit normals.
    curvatures: Array  # Lagrange multiplier over radius: a rim's part of the Lagrangian's Hessian.

    def along(self, vector: Array) -> Array:
        """Project a vector of shape (unknowns,) onto the tangent space of these constraints."""
        out = vector * self.free
        if self.curvatures.size:
            out[self.pairs] -= self.normals * (self.normals * out[self.pairs]).sum(axis=0)
        return out


class Box:
    """The feasible set ``low <= x <= high``, with a disc on some pairs of unbounded unknowns."""

    def __init__(self, low: Array, high: Array, pairs: Array, centres: Array, radii: Array) -> None:
        """The discs are ``hypot(*(x[pairs] - centres)) <= radii``, for `pairs` (2, discs)."""
        self.low, self.high, self.size = low, high, len(low)
        self._pairs, self._centres, self._radii = pairs, centres, radii
        self.has_bounds = bool(np.isfinite(low).any() or np.isfinite(high).any())
        self.has_edge = self.has_bounds or bool(radii.size)

    def clip(self, x: Array) -> Array:
        """Return the allowed point nearest to x."""
        if self.has_edge:
            x = np.minimum(np.maximum(x, self.low), self.high)
        if self._radii.size:
            offsets = x[self._pairs] - self._centres
            distances = np.maximum(np.hypot(*offsets), self._radii)
            x[self._pairs] -= offsets * (1 - self._radii / distances)
        return x

    def active_set(self, x: Array, gradient: Array) -> ActiveSet:
        """Return the constraints that keep x from following the `gradient` dJ/dx."""
        held = ((x <= self.low) & (gradient <= 0)) | ((x >= self.high) & (gradient >= 0))
        normals = (x[self._pairs] - self._centres) / self._radii
        push = (normals * gradient[self._pairs]).sum(axis=0)
        on = (np.hypot(*normals) > 1 - 1e-12) & (push >= 0)
        return ActiveSet(~held, self._pairs[:, on], normals[:, on], (push / self._radii)[on])

    def gradient_change(self, x: Array, gradient: Array, step: Array, earlier: Array) -> Array:
        """Return the y of a BFGS pair: the fall of the Lagrangian's gradient on the `step` to x.

        `earlier` and `gradient` are dJ/dx before and after the step. Unknowns that stayed on a
        bound are left out, as they say nothing about the curvature along the others.

        This Lagrangian is J with the multipliers of the active discs, whose rims are curved. With
        bounds alone, y is ``earlier - gradient`` in the unknowns that have moved. The multipliers
        of the user's constraints are others, and are part of J already.
        """
        fall = (earlier - gradient) * (step != 0)
        if self._radii.size:
            active = self.active_set(x, gradient)._replace(free=np.ones(len(x), bool))
            fall[active.pairs] += active.curvatures * step[active.pairs]
            fall = active.along(fall)
        return fall


class Coordinates:
    """The map from the unknowns x to the field, for limits whose `feasible` set is a `Box`."""

    def __init__(self, limits: Limits, origin: Pulse, scale: float) -> None:
        """`origin` is the allowed pulse at x = 0, and `scale` about the size that J can have."""
        self._limits, controls = limits, limits.controls
        metric, stiffness = _metric(limits, scale)
        units = [c.units(c.sums(limits.dt)) / m for c, m in zip(controls, metric, strict=True)]
        sizes = [len(own) for own in units]
        self._rows = list(zip(controls, blocks := slices(sizes), strict=True))
        self._origin, self._unit = np.concatenate(limits.variables(origin)), np.concatenate(units)

        self._bounds = np.repeat([control.bounds for control in controls], sizes, axis=0).T
        unit = np.where(self._unit > 0, self._unit, 1.0)  # It is 0 where the shape is.
        pairs, radii = np.zeros((2, 0), int), np.zeros(0)
        for a, b, radius in limits.discs:
            pairs = np.hstack([pairs, [np.r_[blocks[a]], np.r_[blocks[b]]]])
            radii = np.append(radii, radius / unit[blocks[a]])
        low, high = (self._bounds - self._origin) / unit
        self.feasible = Box(low, high, pairs, (-self._origin / unit)[pairs], radii)

        self._roughness = None  # The Hessian by x of the penalties with a beta, as in `_metric`.
        if stiffness is not None:
            fields = [
                differences(len(limits.dt))
                @ control.held(control.field_matrix(own * (control.band is None)))
                for control, own in zip(controls, units, strict=True)
            ]
            D = sparse.csr_array(sparse.block_diag(fields))
            self._roughness = D.T @ sparse.diags_array(stiffness.ravel()) @ D

    def pulse(self, x: Array) -> Pulse:
        """Return the field and the weights at an x inside the box."""
        variables = self._origin + self._unit * self._filtered(x)
        for control, block in self._rows:
            if control.fluence is not None:
                variables[block] = control.with_fluence(variables[block], self._limits.dt)
        if self.feasible.has_bounds:  # Rounding must not leave the bounds, nor just miss them.
            variables = np.where(x <= self.feasible.low, self._bounds[0], variables)
            variables = np.where(x >= self.feasible.high, self._bounds[1], variables)
            variables = np.clip(variables, *self._bounds)
        return self._limits.pulse([variables[block] for _, block in self._rows])

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """Turn dJ/dfield at x, of shape (rows, intervals), into dJ/dx, by the chain rule."""
        out, dt = np.empty(len(x)), self._limits.dt
        for row, (control, block) in zip(gradient, self._rows, strict=True):
            if control.fluence is not None:  # The field is v sqrt(fluence / integral(v**2)).
                variables = self._origin + self._unit * self._filtered(x)
                v = control.held(control.field(variables[block]))
                power = (v * v * dt).sum()
                row = (row - (row * v).sum() / power * dt * v) * np.sqrt(control.fluence / power)
            np.multiply(control.pull_back(control.sums(row)), self._unit[block], out=out[block])
        return self._filtered(out)

    def preconditioner(self, free: Array) -> Preconditioner:
        """Return the inverse Hessian of the penalties on the `free` unknowns, if there is a beta.

        Its eigenvalues range over the square of the number of steps, too widely for BFGS to learn.
        """
        if self._roughness is None:
            return None
        kept = sparse.diags_array(free.astype(float))
        return splu((sparse.eye_array(len(free)) + kept @ self._roughness @ kept).tocsc()).solve

    def _filtered(self, x: Array) -> Array:
        """Return x without each row's frequencies outside its band. That is its own transpose."""
        if all(control.band is None for control, _ in self._rows):
            return x
        return np.concatenate([x[b] if c.band is None else c.filter(x[b]) for c, b in self._rows])


class ConvexCoordinates:
    """The map from the unknowns x to the field, for limits whose `feasible` set is a `ConvexSet`.

    The map is affine, so here a fixed fluence belongs to the set. `weights` and `curvature` are
    the Hessian of the penalties, as `ConvexSet.curvature` gives it.
    """

    def __init__(self, limits: Limits, origin: Pulse, scale: float) -> None:
        """The arguments are those of `Coordinates`."""
        self._limits, (metric, stiffness) = limits, _metric(limits, scale)
        self.feasible = ConvexSet(
            limits.controls, limits.discs, limits.dt, limits.variables(origin), metric
        )
        self.weights, self.curvature = self.feasible.curvature(stiffness)

    def pulse(self, x: Array) -> Pulse:
        """Return the field and the weights at an allowed x."""
        return self._limits.pulse(self.feasible.variables(x))

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """Turn dJ/dfield, of shape (rows, intervals), into dJ/dx."""
        return self.feasible.pull_back(gradient)

    def preconditioner(self, free: Array) -> Preconditioner:
        """Return None, since the quadratic program has the Hessian of the penalties itself."""
        return None


def _metric(limits: Limits, scale: float) -> tuple[Array, Array | None]:
    """Return the m of each row in ``|x|**2 = m**2 integral(field**2 / shape)``, and a stiffness.

    Along most directions of a field J1 is flat, and J curves by the penalty alone. So the fields'
    m are chosen to make that curvature, ``alpha / m**2``, the same for all, with an alpha that is
    raised if it is negligible. Their common factor lets a unit of x turn the state by at most about
    a radian. A parameter's unit turns it by a radian.

    The stiffness is `Limits.stiffness` over that curvature. So the Hessian of J2 by x is
    proportional to ``1 + D.T diag(stiffness) D``, where D takes x to the field's differences.
    """
    controls, fields = limits.controls, slice(limits.fields)
    turn = np.array([control.strength for control in controls]) * np.sqrt(limits.dt.sum())
    alphas = np.array([control.alpha for control in controls]) / scale + 1e-6 * turn**2
    for a, b, _ in limits.discs:  # A disc must stay round.
        alphas[[a, b]] = alphas[[a, b]].mean()
    metric = turn.copy()
    metric[fields] = np.sqrt(alphas[fields]) / (np.sqrt(alphas) / turn)[fields].min(initial=np.inf)
    curvature = (scale * alphas / metric**2)[:, None]
    return metric, None if limits.stiffness is None else limits.stiffness / curvature
