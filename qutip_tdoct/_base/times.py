"""The time grid: states live on its points, fields on its intervals."""

import numpy as np

from .arrays import Array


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


def cut(points: Array, fractions: Array) -> Array:
    """Return the points, with more at the fractions of each interval: a row of them for each."""
    inner = points[:-1, None] + np.pad(fractions, ((0, 0), (1, 0))) * np.diff(points)[:, None]
    return np.append(inner, points[-1])


def uniform_step(points: Array, name: str) -> float:
    dt = steps(points)
    if np.ptp(dt) > 1e-6 * dt.mean():
        raise ValueError(
            f"{name} needs a uniform tlist, but the steps range from {dt.min():g} to {dt.max():g}."
        )
    return dt.mean()


def band_bins(bands: list[tuple[float, float]], tlist: Array, samples: int, name: str) -> Array:
    """Mark the bins in `bands`, for a real Fourier transform of so many `samples`."""
    dt = uniform_step(tlist, f"The band of {name}")
    omega = 2 * np.pi * np.fft.rfftfreq(samples, dt)
    allowed = np.zeros(len(omega), bool)
    for low, high in bands:
        inside = (omega >= low * (1 - 1e-12)) & (omega <= high * (1 + 1e-12))
        if not inside.any():
            raise ValueError(
                f"The band ({low:g}, {high:g}) of {name} holds none of the frequencies of "
                f"tlist, which lie {2 * np.pi / (samples * dt):.3g} apart and end at "
                f"{omega[-1]:.3g}. Widen the band, or change tlist."
            )
        allowed |= inside
    return allowed
