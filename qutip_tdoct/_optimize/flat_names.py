"""Names by which J1 has no slope at all.

That is so at the zero of ``eps**2``, which no method would ever leave, and for the place of a
sharp edge, which moves by whole time steps.
"""

import numpy as np

from .._utils import Array
from .._utils.validate import Undefined
from .landscape import Landscape, Point


def without_slope(landscape: Landscape, point: Point) -> Array:
    """Mark the named rows by which J1 has no slope at `point`."""
    limits = landscape.limits
    flat = np.array([c.name is not None and c.bounds[0] < c.bounds[1] for c in limits.controls])
    if flat.any():
        change = abs(landscape.gradient_of_J1(point)).sum(axis=1)
        flat &= change <= 1e-12 * landscape.scale * limits.turns(np.ones_like(point.field))
    return flat


def beside(landscape: Landscape, point: Point, rows: Array, angle: float = 0.2) -> Point:
    """Return the point at which the marked rows have moved by the angle, if they can."""
    if not rows.any():
        return point
    limits = landscape.limits
    ramp = np.linspace(0.5, 1.5, len(limits.dt)) * [c.shape for c in limits.controls]
    upwards = [c.bounds[1] > row.max() for c, row in zip(limits.controls, point.field, strict=True)]
    size = np.where(upwards, angle, -angle) * rows / limits.turns(ramp)
    try:
        return landscape.evaluate(
            *limits.project(point.field + size[:, None] * ramp, point.weights)
        )
    except Undefined:  # The functions do not reach so far.
        return point


def stepwise(landscape: Landscape, point: Point, rows: Array) -> list[str]:
    """Return the names of those `rows` that change J1, but without a slope on either side."""
    names = []
    for j in np.flatnonzero(rows & without_slope(landscape, point)) if rows.any() else ():
        other = beside(landscape, point, np.arange(len(rows)) == j, 1.0)
        if abs(other.J1 - point.J1) > 1e-9 * landscape.scale and without_slope(landscape, other)[j]:
            names.append(str(landscape.limits.controls[j].name))
    return list(dict.fromkeys(names))
