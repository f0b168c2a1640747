"""The time grid: states live on its points, fields on its intervals."""

import numpy as np

from .._arrays import Array


def steps(points: Array) -> Array:
    """Return the intervals' lengths, made equal if they differ only by rounding."""
    dt = np.diff(points)
    if np.ptp(dt) <= 8 * np.spacing(abs(points).max()):
        dt[:] = (points[-1] - points[0]) / len(dt)
    return dt


def midpoints(points: Array) -> Array:
    return (points[:-1] + points[1:]) / 2


def trapezoid_weights(points: Array) -> Array:
    """Return the weights of a time average over the points."""
    dt = steps(points)
    return (np.append(dt, 0) + np.append(0, dt)) / (2 * (points[-1] - points[0]))


def halved(points: Array) -> Array:
    out = np.repeat(points, 2)[:-1]
    out[1::2] = midpoints(points)
    return out
