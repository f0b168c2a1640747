"""The weights of the matrices on an interval, for every backend in a basis."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array, squeeze_rows
from ..._kernels.jit import row_of, subroutine
from .dynamics import MatrixDynamics


class TermWeights(NamedTuple):
    """The drift terms and then the controls, each less a multiple of the identity."""

    dt: Array  # (intervals or 1,)
    coefficients: Array  # (intervals or 1, drift terms)
    norms: Array
    shifts: Array
    weights: Array  # Those of the present interval.


def build(dynamics: MatrixDynamics, dt: Array) -> TermWeights:
    _, shifts, norms = dynamics.centred
    coefficients = np.array(dynamics.coefficients, complex, order="C")
    return TermWeights(squeeze_rows(dt), coefficients, norms, shifts, np.zeros(len(norms), complex))


@subroutine
def weigh(terms: TermWeights, n: int, field: Array) -> tuple[float, float, float]:
    """Set the weights. Return the step, a bound on the norm of their sum, and its shift."""
    row, drift = row_of(terms.coefficients, n), terms.coefficients.shape[1]
    norm = shift = 0.0
    for k in range(len(terms.weights)):
        weight = terms.coefficients[row, k] if k < drift else complex(field[k - drift, n])
        terms.weights[k] = weight
        norm += terms.norms[k] * math.sqrt(weight.real**2 + weight.imag**2)
        shift += weight.real * terms.shifts[k]
    return terms.dt[row_of(terms.dt, n)], norm, shift
