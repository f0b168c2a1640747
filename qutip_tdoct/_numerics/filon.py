"""Fourier integrals by Filon's rule: a polynomial on each interval, integrated exactly.

The error is that of the polynomial, however often the wave turns within an interval.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import spherical_jn

from .._base import Array
from .._base.times import midpoints, steps

_ERROR, _MOST_NODES = 1e-9, 48


def nodes_for(angle: float) -> Array:
    """Return Chebyshev's points in [0, 1] that resolve a phase which turns by twice `angle`."""
    count, error = 2, angle**2 / 4
    while error > _ERROR and count < _MOST_NODES:
        count += 1
        error *= angle / (2 * count)
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def fourier_weights(times: Array, nodes: Array, omega: Array) -> Array:
    """Return those of the integrals with ``cos(omega t)``, and below them with the sine.

    There is a column for each node of each interval.
    """
    lengths, which = np.unique(steps(times), return_inverse=True)
    degrees, angles = np.arange(len(nodes)), np.outer(omega, lengths / 2)[..., None]
    moments = lengths[:, None] * 1j**degrees * spherical_jn(degrees, angles)  # Of Legendre's P.
    local = moments @ np.linalg.inv(legvander(2 * nodes - 1, degrees[-1]))
    whole = local[:, which] * np.exp(1j * np.outer(omega, midpoints(times) - times[0]))[..., None]
    return np.concatenate([whole.real, whole.imag]).reshape(2 * len(omega), -1)
