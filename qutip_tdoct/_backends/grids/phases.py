"""Exponentials of diagonals, for the split operators."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base import LANES, Array, aligned, pad
from ..._kernels.jit import inlined, row_of, subroutine
from ..._kernels.simd import blend, fma, load, mul, pair, rint, store, swap
from ..._kernels.vectors import accumulate
from .dynamics import Diagonal

# The Taylor coefficients of cos(x) and of sin(x) / x, by powers of x**2.
_TAYLOR = np.array([[(-1) ** k / math.factorial(2 * k + odd) for odd in (0, 1)] for k in range(15)])


class Factor(NamedTuple):
    """``scale * exp(-i t D)`` for a diagonal ``D``, kept while it is valid."""

    values: Array
    time: Array  # The t that `values` belong to.
    scale: float
    terms: Array
    coefficients: Array  # (intervals or 1, terms)
    table: Array  # (intervals or 0, size): a further term, sampled whole.


def factor(diagonal: Diagonal, scale: float, dt: float) -> Factor:
    terms = pad(diagonal.terms)
    # Beyond this a phase is all rounding, and its series could overflow.
    highest = 1e12 / (dt * np.maximum(abs(diagonal.coefficients).max(axis=0), 1e-200))[:, None]
    terms.real = np.clip(terms.real, -highest, highest)
    return Factor(
        values=aligned(terms.shape[1]),
        time=np.zeros(1),
        scale=scale,
        terms=terms,
        coefficients=np.array(diagonal.coefficients, complex, order="C"),
        table=np.ascontiguousarray(diagonal.table, complex),
    )


@inlined
def cis(angle: Any, terms: int) -> Any:
    """Return ``exp(i angle)``: both series at once, one in each part of a lane."""
    square = mul(angle, angle)
    value = pair(_TAYLOR[terms - 1, 0], _TAYLOR[terms - 1, 1])
    for k in range(terms - 2, -1, -1):
        value = fma(value, square, pair(_TAYLOR[k, 0], _TAYLOR[k, 1]))
    return blend(value, mul(value, angle))


@inlined
def cis_any(angle: Any) -> Any:
    turns = rint(mul(angle, pair(0.5 / math.pi, 0.5 / math.pi)))
    return cis(fma(turns, pair(-2 * math.pi, -2 * math.pi), angle), 15)


@inlined
def update(own: Factor, n: int, t: float) -> None:
    if t != own.time[0] or len(own.coefficients) > 1 or len(own.table) > 0:
        _recompute(own, n, t)


@subroutine
def _recompute(own: Factor, n: int, t: float) -> None:
    values, rate = own.values, complex(0, -t)
    own.time[0] = t
    for i in range(len(values)):
        values[i] = 0
    coefficients = own.coefficients[row_of(own.coefficients, n)]
    for k in range(len(coefficients)):
        accumulate(values, rate * coefficients[k], own.terms[k], len(values))
    if len(own.table) > 0:
        accumulate(values, rate, own.table[n], own.table.shape[1])
    exponentiate(values, own.scale)


@subroutine
def exponentiate(values: Array, scale: float) -> None:
    """Replace each entry by `scale` times its exponential."""
    wide = lossy = False
    for i in range(len(values)):
        wide |= abs(values[i].imag) > 0.4
        lossy |= values[i].real != 0
    if not (wide or lossy):
        for i in range(0, len(values), LANES):
            exponent = load(values, i)
            store(values, i, mul(cis(blend(swap(exponent), exponent), 7), pair(scale, scale)))
        return
    for i in range(0, len(values), LANES):
        exponent = load(values, i)
        logs = (values[i].real, values[i + 1].real, values[i + 2].real, values[i + 3].real)
        store(values, i, mul(cis_any(blend(swap(exponent), exponent)), pair(scale, scale)))
        for lane in range(LANES if lossy else 0):
            if logs[lane] != 0:
                values[i + lane] *= math.exp(logs[lane])
