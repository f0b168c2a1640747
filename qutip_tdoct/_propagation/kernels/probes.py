"""Targets in compiled form: what a sweep reads from a state and feeds back.

A probe is a vector ``b`` or an operator ``A`` with a coefficient ``c[n]``. It
adds ``<c b|psi>`` or ``<psi|c A|psi>`` to one column of the readings, and
``factor * c b`` or ``factor * c A psi`` to the multiplier. What J makes of the
readings, and hence the factors, is no business of the kernels.

All probes share one table, so that a new mix of targets compiles nothing. Only
the code for operators is left out, where all probes are vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.compiled.blas import accumulate, dot
from ..._numerics.compiled.fourier import Fourier, to_momentum, to_position
from ..._numerics.compiled.jit import (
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

# Kinds of probe.
VECTOR, DIAGONAL, SPECTRAL, MATRIX, GAUSSIAN = range(5)

# Entries of a row of `Probes.table`.
KIND, COLUMN, START, SIZE, OFFSET, STRIDE, INDEX, STEP = range(8)

_GAUSSIAN_CUTOFF = 40.0  # exp(-40) is below rounding.


class Probes(NamedTuple):
    """A probe acts on ``psi[START : START + SIZE]``, or on every `STEP`-th entry from there.

    At point ``n`` its data begin at ``values[OFFSET + n * STRIDE]``, and those
    that are integers at ``indices[INDEX]``.
    """

    table: Array
    coefficients: Array  # (points or 1, probes)
    values: Array
    indices: Array
    scratch: Array  # All zero between uses.
    fourier: Fourier
    first: int  # The point from which on they act, and to which the first row of readings belongs.


class VectorProbes(Probes):
    """Probes that are all vectors."""


@operation
def _measure_operator(probes: Probes, k: int, n: int, psi: Array) -> complex:
    raise NotImplementedError


@operation
def _add_operator_source(
    probes: Probes, k: int, n: int, c: complex, psi: Array, out: Array
) -> None:
    raise NotImplementedError


implements(_measure_operator, Probes)(lambda probes, k, n, psi: _expectation(probes, k, n, psi))
implements(_measure_operator, VectorProbes)(lambda probes, k, n, psi: 0j)
implements(_add_operator_source, Probes)(
    lambda probes, k, n, c, psi, out: _apply(probes, k, n, c, psi, out)
)
implements(_add_operator_source, VectorProbes)(lambda probes, k, n, c, psi, out: None)


@inlined
def measure(system: Stepper, probes: Probes, n: int, psi: Array, measured: Array) -> None:
    """Add what each probe reads from `psi` to the readings of point `n`."""
    table, row = probes.table, row_of(probes.coefficients, n)
    for k in range(table.shape[0] if n >= probes.first else 0):
        c = probes.coefficients[row, k]
        part = tail(psi, table[k, START])
        if not rarely(table[k, KIND] != VECTOR):
            vector = tail(probes.values, table[k, OFFSET] + n * table[k, STRIDE])
            value = c.conjugate() * dot(vector, part, extent(system, table[k, SIZE]))
        else:
            value = c * _measure_operator(probes, k, n, part)
        measured[np.uintp(n - probes.first), np.uintp(table[k, COLUMN])] += value


@inlined
def add_source(
    system: Stepper, probes: Probes, n: int, psi: Array, derivatives: Array, chi: Array
) -> None:
    """Add the inhomogeneity of point `n` to the multiplier `chi`."""
    table, row = probes.table, row_of(probes.coefficients, n)
    for k in range(table.shape[0] if n >= probes.first else 0):
        c = derivatives[np.uintp(n - probes.first), np.uintp(table[k, COLUMN])]
        c *= probes.coefficients[row, k]
        start = table[k, START]
        if not rarely(table[k, KIND] != VECTOR):
            vector = tail(probes.values, table[k, OFFSET] + n * table[k, STRIDE])
            accumulate(tail(chi, start), c, vector, extent(system, table[k, SIZE]))
        elif c != 0:
            _add_operator_source(probes, k, n, c, tail(psi, start), tail(chi, start))


@subroutine
def _expectation(probes: Probes, k: int, n: int, psi: Array) -> complex:
    low, high = _apply(probes, k, n, 1 + 0j, psi, probes.scratch)
    image = probes.scratch[low:high]
    value = dot(psi[low:], image, high - low)
    for i in range(len(image)):
        image[i] = 0
    return value


@subroutine
def _apply(probes: Probes, k: int, n: int, c: complex, psi: Array, out: Array) -> tuple[int, int]:
    """Add ``c A psi`` to `out`, and return the range that was touched."""
    row = probes.table[k]
    values = probes.values[row[OFFSET] + n * row[STRIDE] :]
    indices = probes.indices[row[INDEX] :]
    size = row[SIZE]
    if row[KIND] == GAUSSIAN:
        return _apply_gaussian(values, indices, c, psi, out, row[STEP])
    if row[KIND] == DIAGONAL:
        for i in range(size):
            out[i] += c * values[i] * psi[i]
    elif row[KIND] == MATRIX:  # Compressed rows: the row starts, then the columns.
        columns = indices[size + 1 :]
        for i in range(size):
            value = 0j
            for entry in range(indices[i], indices[i + 1]):
                value += values[np.uintp(entry)] * psi[np.uintp(columns[np.uintp(entry)])]
            out[i] += c * value
    else:
        fourier = probes.fourier
        for i in range(size):
            fourier.position[i] = psi[i * row[STEP]]
        to_momentum(fourier)
        for i in range(size):
            fourier.momentum[i] *= values[i]
        to_position(fourier)
        for i in range(size):
            out[i * row[STEP]] += c * fourier.scale * fourier.position[i]
    return 0, (size - 1) * row[STEP] + 1


@inlined
def _apply_gaussian(
    axes: Array, shape: Array, c: complex, psi: Array, out: Array, step: int
) -> tuple[int, int]:
    """Three `axes` hold ``centre + 1j * curvature``, in units of grid points."""
    x, y, z = axes[0], axes[1], axes[2]
    nx, ny, nz = shape[0], shape[1], shape[2]
    x0, x1 = _support(x, nx)
    y0, y1 = _support(y, ny)
    z0, z1 = _support(z, nz)
    shrink = math.exp(-2 * z.imag)
    for i in range(x0, x1):
        for j in range(y0, y1):
            across = x.imag * (i - x.real) ** 2 + y.imag * (j - y.real) ** 2
            # Neighbours' ratios form a geometric sequence. Starting it anew
            # for each short run keeps rounding from piling up.
            for first in range(z0, z1, 32):
                value = math.exp(-across - z.imag * (first - z.real) ** 2)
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
def _support(axis: complex, points: int) -> tuple[int, int]:
    reach = math.sqrt(_GAUSSIAN_CUTOFF / axis.imag)
    low = min(max(axis.real - reach, 0.0), points)
    high = min(max(axis.real + reach, -1.0), points - 1)
    return math.ceil(low), math.floor(high) + 1
