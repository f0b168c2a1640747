"""Central differences with Richardson's extrapolation, for functions without a derivative.

Fourier integrals by Filon's rule: a polynomial on each interval, integrated exactly.

The error is that of the polynomial, however often the wave turns within an interval.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import spherical_jn

from .._utils import Array
from .._utils.validate import midpoints, steps

_SHRINK, _MOST_ROUNDS = 10.0, 9
_AGREEMENT = 1e-5  # Of two estimates. Their extrapolation is then good to about its square.
_STRAIGHT = 2e-4  # The same for the second difference over the first.


def pointwise_slope(
    function: Callable[[Array], Array],
    x: Array,
    value: Array,
    step: float,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    size: Array | None = None,
    trusted: bool = False,
) -> Array:
    """Differentiate a function whose output at each time depends on `x` at that time alone.

    `value` is the function's at `x`, and `size` that of its terms, if they cancel.
    The step shrinks from `step` until two estimates agree. It never leaves the
    `bounds`. The slope is NaN where none could be found. A `trusted` step
    needs no second estimate if the function is straight over it.
    """
    low, high = bounds
    step = min(step, (high - low) / 4)
    if step == 0:
        return np.zeros_like(value)
    best, error = np.full_like(value, np.nan), np.full(len(x), np.inf)
    earlier, rounding = None, 8e-16 * (abs(value) if size is None else size)
    for _ in range(_MOST_ROUNDS):
        ahead, behind = x + step, x - step
        if low > -np.inf or high < np.inf:  # Near a bound, both nodes lie on the inner side.
            ahead = np.where(x + step > high, x - 2 * step, ahead)
            behind = np.where(x - step < low, x + 2 * step, behind)
        a, b = ahead - x, behind - x
        with np.errstate(all="ignore"):
            up, down = function(ahead) - value, function(behind) - value
            estimate = (up * (b / a) - down * (a / b)) / (b - a)
            if trusted and abs(up + down).max() <= _STRAIGHT * abs(up - down).max():
                return estimate
            trusted = False
            if earlier is not None:
                change, noise = abs(estimate - earlier), rounding / step
                better = change + noise < error
                best[better] = (estimate + (estimate - earlier) / (_SHRINK**2 - 1))[better]
                agreed = change <= _AGREEMENT * abs(estimate) + noise
                error = np.where(agreed, 0, np.fmin(error, change + noise))
                if not error.any():
                    break
        earlier, step = estimate, step / _SHRINK
    return best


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
