"""Coordinates in which the allowed fields are a box, and a disc for each pair of quadratures.

They are free of units and of the time step: a unit of length turns the state
by about a radian. Shape, band, basis and fluence are built into the map, so that
an optimiser that can keep to that set reaches the constrained optimum.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._utils import Array, slices
from .channel import ControlRow, Pulse
from .convex_set import ConvexSet
from .feasible_set import FeasibleSet
from .limit_rows import LinearLimits
from .limits import Limits


class Coordinates:
    """The map from a flat vector to a field, with `origin` at zero."""

    def __init__(self, limits: Limits, origin: Pulse, scale: float) -> None:
        self._limits, controls = limits, limits.controls
        starts = origin.variables
        sizes = [len(start) for start in starts]
        self._blocks = slices(sizes)
        metric, self._flat = _metric(limits, scale)
        units = [_unit(c, limits.dt, size) for c, size in zip(controls, metric, strict=True)]
        self._origin, self._unit = np.concatenate(starts), np.concatenate(units)
        self._bounds = np.repeat([control.bounds for control in controls], sizes, axis=0).T
        unit, every = np.where(self._unit > 0, self._unit, 1.0), np.arange(len(self._unit))
        discs = [(every[self._blocks[a]], every[self._blocks[b]], r) for a, b, r in limits.discs]
        low, high = (self._bounds - self._origin) / unit
        self.feasible = FeasibleSet(
            low, high, [(a, b, radius / unit[a]) for a, b, radius in discs], -self._origin / unit
        )
        self._stiffness = self._slope_curvature()

    def pulse(self, x: Array) -> Pulse:
        variables = self._unnormalised(x)
        for block, control in zip(self._blocks, self._limits.controls, strict=True):
            if control.fluence is not None:
                row = control.field(variables[block])
                variables[block] *= np.sqrt(control.fluence / self._fluence(row))
        if self.feasible.has_bounds:  # Rounding must not leave the bounds, nor just miss them.
            variables = np.where(x <= self.feasible.low, self._bounds[0], variables)
            variables = np.where(x >= self.feasible.high, self._bounds[1], variables)
            variables = np.clip(variables, *self._bounds)
        return self._limits.pulse([variables[block] for block in self._blocks])

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """Turn dJ/dfield into dJ/dx."""
        out = np.empty(len(x))
        for row, block, control in zip(gradient, self._blocks, self._limits.controls, strict=True):
            if control.fluence is not None:
                v = control.field(self._unnormalised(x)[block])
                row = row - (row * v).sum() / self._fluence(v) * self._limits.dt * v
                row *= np.sqrt(control.fluence / self._fluence(v))
            np.multiply(control.pull_back(row), self._unit[block], out=out[block])
            if control.band is not None:
                out[block] = control.filter(out[block])
        return out

    def smoother(self, free: Array) -> Callable[[Array], Array] | None:
        """Return the inverse curvature of the penalties on the `free` entries, if there is a beta.

        It ranges over the square of the number of steps, too widely to be learnt.
        """
        if self._stiffness is None:
            return None
        kept = sparse.diags_array(free.astype(float))
        return splu((sparse.eye_array(len(free)) + kept @ self._stiffness @ kept).tocsc()).solve

    def _slope_curvature(self) -> sparse.sparray | None:
        if (stiffness := self._limits.stiffness) is None:
            return None
        count, blocks = len(self._limits.dt), []
        difference = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
        for j, control in enumerate(self._limits.controls):
            rows = sparse.diags_array(self._unit[self._blocks[j]] * (control.band is None))
            if control.basis is not None:
                rows = rows @ control.basis.rows @ sparse.diags_array(control.shape)
            slopes = rows @ difference.T
            blocks.append(slopes @ sparse.diags_array(stiffness[j] / self._flat[j]) @ slopes.T)
        return sparse.csr_array(sparse.block_diag(blocks))

    def _unnormalised(self, x: Array) -> Array:
        controls = self._limits.controls
        if any(control.band is not None for control in controls):
            rows = zip((x[block] for block in self._blocks), controls, strict=True)
            x = np.concatenate([row if c.band is None else c.filter(row) for row, c in rows])
        return self._origin + self._unit * x

    def _fluence(self, signal: Array) -> float:
        return (signal * signal * self._limits.dt).sum()


class ConvexCoordinates:
    """The same map with the same units, for limits that are no box. It is linear."""

    def __init__(self, limits: Limits, origin: Pulse, scale: float) -> None:
        self._limits, (metric, flat) = limits, _metric(limits, scale)
        own = zip(limits.controls, origin.variables, metric, strict=True)
        rows = [LinearLimits(channel, limits.dt, start, size) for channel, start, size in own]
        self.feasible = ConvexSet(rows, limits.discs, limits.dt)
        stiffness = None if limits.stiffness is None else limits.stiffness / flat[:, None]
        self.weights, self.curvature = self.feasible.curvature(stiffness)

    def pulse(self, x: Array) -> Pulse:
        pairs = zip(self.feasible.channels, self.feasible.blocks, strict=True)
        return self._limits.pulse([rows.variables(x[block]) for rows, block in pairs])

    def pull_back(self, x: Array, gradient: Array) -> Array:
        return self.feasible.pull_back(list(gradient))


def _metric(limits: Limits, scale: float) -> tuple[Array, Array]:
    """Return the m of each row in ``|x|**2 = m**2 integral(eps**2)``, and ``alpha / m**2``.

    The latter is half the curvature of J in x, along directions that do not change J1.
    """
    controls, fields = limits.controls, slice(limits.fields)
    turn = np.array([c.strength for c in controls]) * np.sqrt(limits.dt.sum())
    # Most directions of a field curve by the penalty alone, so it sets the
    # controls' relative units, unless it is negligible.
    flat = np.array([c.alpha for c in controls]) / scale + 1e-6 * turn**2
    for a, b, _ in limits.discs:  # They must stay round.
        flat[[a, b]] = flat[[a, b]].mean()
    metric = turn.copy()
    metric[fields] = np.sqrt(flat[fields]) / (np.sqrt(flat) / turn)[fields].min(initial=np.inf)
    return metric, scale * flat / metric**2


def _unit(control: ControlRow, dt: Array, metric: float) -> Array:
    """Return the change of each variable for a unit of length."""
    if control.basis is None:
        envelope = np.sqrt(control.shape) if control.band is None else control.shape
        return envelope / (metric * np.sqrt(dt))
    norms = np.sqrt(control.basis.rows**2 @ (control.shape * dt))
    return 1 / (metric * np.maximum(norms, 1e-2 * norms.max()))
