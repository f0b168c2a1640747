"""Exact steps for any matrix: the Taylor series of the exponential, on a vector.

A bound on the norm fixes the number of substeps and of terms beforehand, so
that the remainder is below rounding. The backward step is the adjoint of the
same polynomial, and the slope is its derivative. The matrices are stored by
`dense` or by `sparse`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, aligned, padded, squeeze_rows
from .._base.norms import norm_bound
from .._kernels import interface
from .._kernels.jit import implements, inlined, operation, row_of, subroutine
from .._kernels.vectors import accumulate, copy, dot
from .dynamics import MatrixDynamics

# Slots of the matrix store: the sum of an interval, its adjoint, then the terms.
SUM, ADJOINT, TERMS = range(3)

_LARGEST_ANGLE = 3.0  # Of a substep. Rounding grows as its exponential.
_MOST_TERMS = 30  # 3**30 / 30! is below rounding.
_MOST_SUBSTEPS = 1e6  # Past this the state becomes NaN, rather than the run hang.


class Series(NamedTuple):
    state: Array
    matrices: Any
    controls: Array  # Their slots.
    dt: Array  # (intervals or 1,)
    coefficients: Array  # (intervals or 1, drift terms)
    weights: Array  # Of the drift terms and the controls in the present interval.
    norms: Array
    shifts: Array  # The multiple of the identity that was taken out of each term.
    powers: Array  # The terms of one series, and two more vectors.
    substates: Array  # psi at the start of substeps.


@operation
def assemble(matrices: Any, weights: Array, slot: int) -> None:
    """Put the weighted sum of the terms in `SUM`, or its adjoint in `ADJOINT`."""
    raise NotImplementedError


@operation
def multiply(matrices: Any, slot: int, factor: complex, x: Array, out: Array) -> None:
    """Set `out` to `factor` times the matrix in `slot` times `x`."""
    raise NotImplementedError


def build(dynamics: MatrixDynamics, dt: Array, store: Callable[..., Any]) -> Series:
    size = padded(dynamics.size)
    terms = [*dynamics.drift, *dynamics.controls]
    # Centring the spectrum shortens the series. Only a real shift is safe.
    diagonals = [term.diagonal().real for term in terms]
    shifts = np.array([(d.min() + d.max()) / 2 for d in diagonals])
    identity = sparse.eye_array(dynamics.size, format="csr")
    terms = [term - shift * identity for term, shift in zip(terms, shifts, strict=True)]
    return Series(
        state=aligned(size),
        matrices=store(terms),
        controls=TERMS + np.arange(len(dynamics.drift), len(terms)),
        dt=squeeze_rows(dt),
        coefficients=np.array(dynamics.coefficients, complex, order="C"),
        weights=np.zeros(len(terms), complex),
        norms=np.array([norm_bound(term) for term in terms]),
        shifts=shifts,
        powers=aligned((_MOST_TERMS + 2, size)),
        substates=aligned((max(16, 2**18 // size), size)),
    )


@subroutine
def _prepare(system: Series, n: int, field: Array) -> tuple[int, int, float, complex]:
    """Set the weights; return substeps, terms, and a substep's length and phase."""
    drift = system.coefficients[row_of(system.coefficients, n)]
    dt = system.dt[row_of(system.dt, n)]
    angle, shift = 0.0, 0j
    for k in range(len(system.weights)):
        weight = drift[k] if k < len(drift) else complex(field[k - len(drift), n])
        system.weights[k] = weight
        angle += dt * system.norms[k] * math.sqrt(weight.real**2 + weight.imag**2)
        shift += weight * system.shifts[k]
    if not angle < _LARGEST_ANGLE * _MOST_SUBSTEPS:
        return 1, 1, np.nan, 1 + 0j
    substeps = int(angle / _LARGEST_ANGLE) + 1
    angle /= substeps
    # The last term is kept for the derivative's sake, which is one order lower.
    order, term = 1, angle
    while term > 1e-16:
        order += 1
        term *= angle / order
    h = dt / substeps
    phase = complex(math.cos(shift.real * h), -math.sin(shift.real * h))
    return substeps, order, h, phase * math.exp(shift.imag * h)


@subroutine
def _substep(system: Series, slot: int, order: int, h: float, x: Array) -> None:
    """Multiply `x` by ``exp(-i h matrix)``, and leave the terms in ``powers``."""
    powers = system.powers
    copy(powers[0], x, len(x))
    for k in range(1, order + 1):
        multiply(system.matrices, slot, complex(0, -h / k), powers[k - 1], powers[k])
        accumulate(x, 1 + 0j, powers[k], len(x))


@inlined
def _rotate(x: Array, phase: complex) -> None:
    for i in range(len(x)):
        x[i] *= phase


@subroutine
def _sandwich(system: Series, slot: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|term|psi>`` for the term before it was shifted."""
    image = system.powers[-1]
    multiply(system.matrices, slot, 1 + 0j, psi, image)
    accumulate(image, complex(system.shifts[slot - TERMS]), psi, len(psi))
    return dot(chi, image, len(chi)).imag


@subroutine
def _add_slopes(system: Series, order: int, h: float, psi: Array, out: Array) -> None:
    """Differentiate one substep, given the terms of the adjoint series.

    In Horner's form ``y[k-1] = psi + A y[k] / k``, the derivative of the
    polynomial is the sum of ``<powers[k-1]| dA |y[k]> / k``. The same sum with
    the shift in ``dA`` is the derivative of the phase.
    """
    y, image = system.powers[-2], system.powers[-1]
    copy(y, psi, len(psi))
    for k in range(order, 0, -1):
        for j in range(len(out)):
            out[j] += _sandwich(system, system.controls[j], system.powers[k - 1], y) / k
        if k > 1:
            multiply(system.matrices, SUM, complex(0, -h / k), y, image)
            copy(y, psi, len(psi))
            accumulate(y, 1 + 0j, image, len(psi))


@implements(interface.step, Series)
def _step(system: Series, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    substeps, order, h, phase = _prepare(system, n, field)
    assemble(system.matrices, system.weights, SUM)
    for _ in range(substeps):
        _substep(system, SUM, order, h, psi)
        _rotate(psi, phase)


@implements(interface.step_back, Series)
def _step_back(
    system: Series, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    substeps, order, h, phase = _prepare(system, n, field)
    assemble(system.matrices, system.weights, SUM)
    assemble(system.matrices, system.weights, ADJOINT)
    states, room = system.substates, len(system.substates)
    for j in range(len(out)):
        out[j] = 0
    for m in range(substeps - 1, -1, -1):
        if m == substeps - 1 or m % room == room - 1:
            # Fill the block of substates that ends at m.
            first = m - m % room
            copy(states[0], psi, len(psi))
            for i in range(1, m + 1):
                at = max(i - first, 0)
                copy(states[at], states[max(at - 1, 0)], len(psi))
                _substep(system, SUM, order, h, states[at])
                _rotate(states[at], phase)
        _rotate(chi, phase.conjugate())
        _substep(system, ADJOINT, order, -h, chi)
        _add_slopes(system, order, h, states[m % room], out)
    for j in range(len(out)):
        out[j] /= substeps


@implements(interface.coupling, Series)
def _coupling(system: Series, j: int, chi: Array, psi: Array) -> float:
    return _sandwich(system, system.controls[j], chi, psi)


@implements(interface.extent, Series)
def _extent(system: Series, size: int) -> int:
    return size
