"""Coordinates in which every allowed field is a point of a box.

They are free of units and of the time step: a unit of length turns the state
by about a radian. Shape, band and fluence are built into the map, so that an
optimiser that can keep to a box reaches the constrained optimum.
"""

import numpy as np

from .._base.arrays import Array
from .limits import Limits


class Coordinates:
    """The map from a flat vector to a field, with `origin` at zero."""

    def __init__(self, limits: Limits, origin: Array, scale: float) -> None:
        self._limits, self._origin = limits, origin
        controls, duration = limits.controls, limits.dt.sum()
        # Most directions curve by the penalty alone, so it sets the controls'
        # relative units, unless it is negligible.
        turn = np.array([c.strength for c in controls]) * np.sqrt(duration)
        metric = np.sqrt(np.array([c.alpha for c in controls]) / scale + 1e-6 * turn**2)
        metric /= (metric / turn).min()
        envelopes = [np.sqrt(c.shape) if c.band is None else c.shape for c in controls]
        self._unit = np.array(envelopes) / (metric[:, None] * np.sqrt(limits.dt))
        self._bounds = np.array([c.bounds for c in controls]).T[:, :, None]
        unit = np.where(self._unit > 0, self._unit, 1.0)
        self.low, self.high = (((b - origin) / unit).ravel() for b in self._bounds)
        self.bounded = bool(np.isfinite(self._bounds).any())

    def field(self, x: Array) -> Array:
        field = self._unnormalised(x)
        for row, control in zip(field, self._limits.controls, strict=True):
            if control.fluence is not None:
                row *= np.sqrt(control.fluence / self._fluence(row))
        if self.bounded:  # Rounding must not leave the bounds, nor just miss them.
            field = np.where((x <= self.low).reshape(field.shape), self._bounds[0], field)
            field = np.where((x >= self.high).reshape(field.shape), self._bounds[1], field)
            field = np.clip(field, *self._bounds)
        return field

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """Turn dJ/dfield into dJ/dx."""
        out = gradient * self._unit
        for j, control in enumerate(self._limits.controls):
            if control.fluence is not None:
                v = self._unnormalised(x)[j]
                radial = (gradient[j] * v).sum() / self._fluence(v)
                out[j] -= radial * self._limits.dt * v * self._unit[j]
                out[j] *= np.sqrt(control.fluence / self._fluence(v))
            if control.band is not None:
                out[j] = control.filter(out[j])
        return out.ravel()

    def _unnormalised(self, x: Array) -> Array:
        rows = zip(x.reshape(self._origin.shape), self._limits.controls, strict=True)
        filtered = [row if c.band is None else c.filter(row) for row, c in rows]
        return self._origin + self._unit * filtered

    def _fluence(self, signal: Array) -> float:
        return (signal * signal * self._limits.dt).sum()
