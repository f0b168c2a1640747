"""Numerical derivatives and Fourier integrals of functions of time.

`pointwise_slope` differentiates a function that has no known derivative, by central differences
with Richardson's extrapolation.

`nodes_for` and `fourier_weights` integrate ``f(t) exp(i omega t)`` by Filon's rule: f is
replaced by a polynomial on each interval, and the product is integrated exactly. The error is
that of the polynomial, however often the wave oscillates within an interval.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import spherical_jn

from .._utils import Array
from .._utils.validate import midpoints, steps

# The factor by which the step shrinks in each round of differences, and the most rounds.
_SHRINK, _MOST_ROUNDS = 10.0, 9
# Two estimates agree if they differ by this relative amount. Their extrapolation is then good to
# about its square.
_AGREEMENT = 1e-5
# A function counts as straight if its second difference over its first is below this.
_STRAIGHT = 2e-4


def pointwise_slope(
    function: Callable[[Array], Array],
    x: Array,
    value: Array,
    step: float,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    size: Array | None = None,
    trusted: bool = False,
) -> Array:
    """Return ``d function(x)[n] / d x[n]`` at each time n, of shape (times,).

    The output of `function` at each time must depend on `x` at that time alone, so that one call
    shifts all times at once. The step shrinks until two successive estimates agree. The
    derivative is NaN where no estimate could be found.

    Parameters
    ----------
    function
        Maps an array of shape (times,) to another.
    x, value
        Where to differentiate, and ``function(x)``.
    step
        The first and largest step.
    bounds
        The range of x outside of which `function` is never called.
    size
        The magnitude of the terms that add up to `value`, if they cancel. It sets the
        rounding error, and is ``abs(value)`` by default.
    trusted
        Whether to accept the first estimate if the function is straight over `step`.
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


# The interpolation error that Filon's rule aims at, and the most nodes in an interval.
_ERROR, _MOST_NODES = 1e-9, 48


def nodes_for(angle: float) -> Array:
    """Return the interpolation nodes of one interval, as Chebyshev points in [0, 1].

    There are enough of them to resolve a phase that changes by ``2 * angle`` over the interval,
    but no more than `_MOST_NODES`. Both ends are among them.
    """
    count, error = 2, angle**2 / 4
    while error > _ERROR and count < _MOST_NODES:
        count += 1
        error *= angle / (2 * count)
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def fourier_weights(times: Array, nodes: Array, omega: Array) -> Array:
    """Return the matrix that takes samples of f(t) to its cosine and sine integrals.

    The samples lie at the `nodes` of each interval of `times`. The shape is (intervals * nodes,
    2 * frequencies). The even columns give the integrals of ``f(t) cos(omega (t - times[0]))``,
    and the odd ones those with the sine.
    """
    lengths, which = np.unique(steps(times), return_inverse=True)
    degrees, angles = np.arange(len(nodes))[:, None], np.outer(lengths / 2, omega)[:, None]
    # The Fourier integrals of the Legendre polynomials over an interval.
    moments = lengths[:, None, None] * 1j**degrees * spherical_jn(degrees, angles)
    whole = (np.linalg.inv(legvander(2 * nodes - 1, len(nodes) - 1)).T @ moments)[which]
    whole *= np.exp(1j * np.outer(midpoints(times) - times[0], omega))[:, None]
    return whole.reshape(-1, len(omega)).view(float)
