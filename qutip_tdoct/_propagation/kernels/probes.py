"""Probes: how a sweep measures the state, and how the targets drive the costate.

A probe is a vector ``b`` or an operator ``A``, with a coefficient ``c`` at each point. It
belongs to one column of the table of measured values, which has a row for each point.

    probe       forward: adds to the measured value    backward: adds to chi
    vector      <c b|psi>                              derivative * c b
    operator    <psi|c A|psi>                          derivative * c A psi

The caller supplies ``derivative``: that of the target functional J1 by the expectation value, or
by the complex conjugate of the overlap. The source of chi is then ``dJ1 / d conj(psi)``. The
kernels know nothing else of J1.

All probes share one table, so that a new mix of targets seldom compiles anything. The class of the
table only tells which code its sweeps can do without, so that they compile sooner.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.compiled.blas import accumulate, dot
from ..._numerics.compiled.fourier import Fourier, to_momentum, to_position
from ..._numerics.compiled.jit import (
    by_reference,
    implements,
    inlined,
    operation,
    rarely,
    row_of,
    subroutine,
    tail,
)
from ..._utils import Array
from .interface import Stepper, extent

# The kinds of probe: a vector, an operator that is diagonal in the state's basis, a sparse matrix,
# an operator that is diagonal in momentum, a Gaussian function of position on a grid, and a sum of
# products of `DIAGONAL`, `MATRIX` and `SPECTRAL` factors.
VECTOR, DIAGONAL, MATRIX, SPECTRAL, GAUSSIAN, PRODUCT = range(6)

KIND, COLUMN, START, SIZE, OFFSET, STRIDE, INDEX, STEP = range(8)  # The columns of `Probes.table`.

_GAUSSIAN_CUTOFF = 40.0  # exp(-40) is below rounding.


@by_reference
class Probes(NamedTuple):
    """All probes of a sweep, packed into flat arrays.

    Each probe has a row of `table`. It acts on `SIZE` entries of psi from `START` on, which for
    a `SPECTRAL` or `GAUSSIAN` probe lie `STEP` apart. It adds to the column `COLUMN` of the
    measured values. At point n its data begin at ``values[OFFSET + n * STRIDE]``, and its
    integer data at ``indices[INDEX]``.
    """

    table: Array  # (probes, 8)
    coefficients: Array  # (points or 1, probes)
    values: Array
    indices: Array
    # Work space as long as the state, then that of `PRODUCT` probes. It is all zero between uses.
    scratch: Array
    fourier: Fourier  # The transform for `SPECTRAL` probes.
    # The first point at which the probes act. Row 0 of the measured values belongs to it.
    first: int


class MatrixProbes(Probes):
    """Probes of the kinds up to `MATRIX`, which need no code for grids."""


class VectorProbes(Probes):
    """Probes that are all vectors, which need no code for operators."""


@operation
def _apply(probes: Probes, k: int, n: int, c: complex, psi: Array, out: Array) -> tuple[int, int]:
    """Add ``c A psi`` to `out`, for the operator of probe `k` at point `n`.

    Return the start and the stop of the range of `out` that may have changed.
    """
    return 0, 0


@implements(_apply, MatrixProbes)
def _apply_in_a_basis(
    probes: Probes, k: int, n: int, c: complex, psi: Array, out: Array
) -> tuple[int, int]:
    row = probes.table[k]
    values = tail(probes.values, row[OFFSET] + n * row[STRIDE])
    _apply_matrix(row, values, tail(probes.indices, row[INDEX]), c, psi, out)
    return 0, row[SIZE]


implements(_apply, Probes)(lambda probes, k, n, c, psi, out: _apply_any(probes, k, n, c, psi, out))


@inlined
def measure(system: Stepper, probes: Probes, n: int, psi: Array, measured: Array) -> None:
    """Add each probe's overlap or expectation value in `psi` to point `n` of `measured`."""
    table, row = probes.table, row_of(probes.coefficients, n)
    for k in range(table.shape[0] if n >= probes.first else 0):
        c = probes.coefficients[row, k]
        part = tail(psi, table[k, START])
        if not rarely(table[k, KIND] != VECTOR):
            vector = tail(probes.values, table[k, OFFSET] + n * table[k, STRIDE])
            value = c.conjugate() * dot(vector, part, extent(system, table[k, SIZE]))
        else:
            value = c * _expectation(probes, k, n, part)
        measured[np.uintp(n - probes.first), np.uintp(table[k, COLUMN])] += value


@inlined
def add_source(
    system: Stepper, probes: Probes, n: int, psi: Array, derivatives: Array, chi: Array
) -> None:
    """Add the source term of point `n` to the costate `chi`.

    `derivatives` holds the derivatives of J1 by the measured values, in the shape of those.
    """
    table, row = probes.table, row_of(probes.coefficients, n)
    for k in range(table.shape[0] if n >= probes.first else 0):
        c = derivatives[np.uintp(n - probes.first), np.uintp(table[k, COLUMN])]
        c *= probes.coefficients[row, k]
        start = table[k, START]
        if not rarely(table[k, KIND] != VECTOR):
            vector = tail(probes.values, table[k, OFFSET] + n * table[k, STRIDE])
            accumulate(tail(chi, start), c, vector, extent(system, table[k, SIZE]))
        elif c != 0:
            _apply(probes, k, n, c, tail(psi, start), tail(chi, start))


@inlined
def _expectation(probes: Probes, k: int, n: int, psi: Array) -> complex:
    """Return ``<psi|A|psi>`` for the operator of probe `k` at point `n`."""
    low, high = _apply(probes, k, n, 1 + 0j, psi, probes.scratch)
    image = tail(probes.scratch, low)
    value = dot(tail(psi, low), image, high - low)
    for i in range(high - low):
        image[i] = 0
    return value


@subroutine
def _apply_any(
    probes: Probes, k: int, n: int, c: complex, psi: Array, out: Array
) -> tuple[int, int]:
    """Implement `_apply` for operators of all kinds."""
    row = probes.table[k]
    values = tail(probes.values, row[OFFSET] + n * row[STRIDE])
    indices = tail(probes.indices, row[INDEX])
    if row[KIND] == GAUSSIAN:
        return _apply_gaussian(values, indices, c, psi, out, row[STEP])
    if rarely(row[KIND] == PRODUCT):
        _apply_product(probes, row[SIZE], values, indices, c, psi, out)
    else:
        _apply_factor(probes.fourier, row, values, indices, c, psi, out)
    return 0, (row[SIZE] - 1) * row[STEP] + 1


@subroutine
def _apply_product(
    probes: Probes, size: int, values: Array, indices: Array, c: complex, psi: Array, out: Array
) -> None:
    """Add ``c A psi`` to `out`, for an operator A that is applied in steps.

    The work space holds vectors of `size` entries: psi, then A psi, then intermediate results.
    `indices` begins with the number of steps and the length of the work space. Then comes a row
    like those of `Probes.table` for each step, which applies one factor to the work space from
    `START` on, and adds the image to it from `COLUMN` on.
    """
    work = tail(probes.scratch, len(probes.scratch) - indices[1])
    for i in range(size):
        work[i] = psi[i]
    for k in range(indices[0]):
        row = tail(indices, 2 + 8 * k)
        source, image = tail(work, row[START]), tail(work, row[COLUMN])
        _apply_factor(
            probes.fourier,
            row,
            tail(values, row[OFFSET]),
            tail(indices, row[INDEX]),
            1 + 0j,
            source,
            image,
        )
    for i in range(size):
        out[i] += c * work[size + i]
    for i in range(len(work)):
        work[i] = 0


@subroutine
def _apply_matrix(
    row: Array, values: Array, indices: Array, c: complex, psi: Array, out: Array
) -> None:
    """Add ``c A psi`` to `out`, for the `DIAGONAL` or `MATRIX` operator of `row`."""
    if row[KIND] == DIAGONAL:
        for i in range(row[SIZE]):
            out[i] += c * values[i] * psi[i]
        return
    columns = tail(indices, row[SIZE] + 1)  # CSR format: the row starts come before the columns.
    for i in range(row[SIZE]):
        value = 0j
        for entry in range(indices[i], indices[i + 1]):
            value += values[np.uintp(entry)] * psi[np.uintp(columns[np.uintp(entry)])]
        out[i] += c * value


@subroutine
def _apply_factor(
    fourier: Fourier, row: Array, values: Array, indices: Array, c: complex, psi: Array, out: Array
) -> None:
    """Add ``c A psi`` to `out`, for the `DIAGONAL`, `MATRIX` or `SPECTRAL` operator of `row`."""
    if row[KIND] != SPECTRAL:
        return _apply_matrix(row, values, indices, c, psi, out)
    for i in range(row[SIZE]):
        fourier.position[i] = psi[i * row[STEP]]
    to_momentum(fourier)
    for i in range(row[SIZE]):
        fourier.momentum[i] *= values[i]
    to_position(fourier)
    for i in range(row[SIZE]):
        out[i * row[STEP]] += c * fourier.scale * fourier.position[i]


@inlined
def _apply_gaussian(
    axes: Array, shape: Array, c: complex, psi: Array, out: Array, step: int
) -> tuple[int, int]:
    """Add ``c exp(-sum(curvature * (r - centre)**2)) psi`` to `out`, on a grid of three axes.

    `axes` holds ``centre + 1j * curvature`` for each axis, in units of grid points. Only the
    points where the Gaussian is above rounding are visited. Return their range, as `_apply`
    does.
    """
    x, y, z = axes[0], axes[1], axes[2]
    nx, ny, nz = shape[0], shape[1], shape[2]
    x0, x1 = _support(x, nx)
    y0, y1 = _support(y, ny)
    z0, z1 = _support(z, nz)
    shrink = math.exp(-2 * z.imag)
    for i in range(x0, x1):
        for j in range(y0, y1):
            across = _exponent(x, i) + _exponent(y, j)
            # The ratios of neighbouring values form a geometric sequence, which saves exponentials.
            # Starting it anew every 32 points keeps rounding from piling up.
            for first in range(z0, z1, 32):
                value = math.exp(-across - _exponent(z, first))
                ratio = math.exp(-z.imag * (2 * (first - z.real) + 1))
                for k in range(first, min(first + 32, z1)):
                    at = np.uintp(((i * ny + j) * nz + k) * step)
                    out[at] += complex(c.real * value, c.imag * value) * psi[at]
                    value *= ratio
                    ratio *= shrink
    if x0 >= x1 or y0 >= y1 or z0 >= z1:
        return 0, 0
    return ((x0 * ny + y0) * nz + z0) * step, (((x1 - 1) * ny + y1 - 1) * nz + z1 - 1) * step + 1


@inlined
def _exponent(axis: complex, point: int) -> float:
    """Return ``curvature * (point - centre)**2`` for one axis of a Gaussian."""
    return axis.imag * (point - axis.real) * (point - axis.real)


@inlined
def _support(axis: complex, points: int) -> tuple[int, int]:
    """Return the start and the stop of the points of an axis where a Gaussian is above rounding."""
    reach = math.sqrt(_GAUSSIAN_CUTOFF / axis.imag)
    low = min(max(axis.real - reach, 0.0), points)
    high = min(max(axis.real + reach, -1.0), points - 1)
    return math.ceil(low), math.floor(high) + 1
