"""Derivatives of users' functions, which come with none."""

from collections.abc import Callable

import numpy as np

from .arrays import Array

_SHRINK, _MOST_ROUNDS = 10.0, 9
_AGREEMENT = 1e-5  # Of two estimates. Their extrapolation is then good to about its square.


def pointwise_slope(
    function: Callable[[Array], Array],
    x: Array,
    value: Array,
    step: float,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> Array:
    """Differentiate a function whose output at each time depends on `x` at that time alone.

    `x` has an entry for each time, which is the first axis of `value`, the
    function's own. The step shrinks from `step` until two estimates agree. It
    never leaves the `bounds`. The slope is NaN where none could be found.
    """
    (low, high), column = bounds, (-1, *(1,) * (value.ndim - 1))
    step = min(step, (high - low) / 4)
    if step == 0:
        return np.zeros_like(value)
    best, doubt = np.full_like(value, np.nan), np.full(len(x), np.inf)
    earlier, rounding = None, 8e-16 * _largest(value)
    for _ in range(_MOST_ROUNDS):
        ahead, behind = x + step, x - step
        if low > -np.inf or high < np.inf:  # Near a bound, both nodes lie on the inner side.
            ahead = np.where(x + step > high, x - 2 * step, ahead)
            behind = np.where(x - step < low, x + 2 * step, behind)
        a, b = (ahead - x).reshape(column), (behind - x).reshape(column)
        with np.errstate(all="ignore"):
            up, down = function(ahead) - value, function(behind) - value
            slope = (up * (b / a) - down * (a / b)) / (b - a)
            if earlier is not None:
                change, noise = _largest(slope - earlier), rounding / step
                better = change + noise < doubt
                best[better] = (slope + (slope - earlier) / (_SHRINK**2 - 1))[better]
                agreed = change <= _AGREEMENT * _largest(slope) + noise
                doubt = np.where(agreed, 0, np.fmin(doubt, change + noise))
                if not doubt.any():
                    break
        earlier, step = slope, step / _SHRINK
    return best


def _largest(values: Array) -> Array:
    return abs(values) if values.ndim == 1 else abs(values).max(axis=1)
