"""Arithmetic on the first `size` entries of contiguous complex vectors.

A sum over the time grid that NumPy would take several passes for.

Triangular solves with a narrow band. LAPACK's take one column at a time, which is far slower.
"""

from ..._utils import LANES, Array
from .jit import inlined, kernel
from .simd import add, fma, load, pair, store, swap, total


@inlined
def dot(a: Array, b: Array, size: int) -> complex:
    """Return ``<a|b>``."""
    out = 0j
    whole = size & -(2 * LANES)
    if whole:
        # Four running sums hide the latency of the additions.
        re0 = re1 = im0 = im1 = pair(0.0, 0.0)
        for i in range(0, whole, 2 * LANES):
            x, y = load(a, i), load(b, i)
            re0, im0 = fma(x, y, re0), fma(x, swap(y), im0)
            x, y = load(a, i + LANES), load(b, i + LANES)
            re1, im1 = fma(x, y, re1), fma(x, swap(y), im1)
        re, im = total(add(re0, re1)), total(add(im0, im1))
        out = complex(re.real + re.imag, im.real - im.imag)
    for i in range(size - whole):
        out += a[whole + i].conjugate() * b[whole + i]
    return out


@inlined
def accumulate(out: Array, factor: complex, a: Array, size: int) -> None:
    """Add ``factor * a`` to `out`."""
    whole = size & -LANES
    real, imag = pair(factor.real, factor.real), pair(-factor.imag, factor.imag)
    for i in range(0, whole, LANES):
        x = load(a, i)
        store(out, i, fma(swap(x), imag, fma(x, real, load(out, i))))
    for i in range(size - whole):
        out[whole + i] += factor * a[whole + i]


@inlined
def copy(out: Array, a: Array, size: int) -> None:
    """Overwrite `out` with `a`."""
    whole = size & -LANES
    for i in range(0, whole, LANES):
        store(out, i, load(a, i))
    for i in range(size - whole):
        out[whole + i] = a[whole + i]


_BLOCK = 256  # Summing by blocks keeps the rounding small.


@kernel
def weighted_power(weights: Array, values: Array) -> float:
    """Return the sum of ``weights * abs(values)**2``."""
    total = 0.0
    for start in range(0, len(values), _BLOCK):
        w, z = weights[start : start + _BLOCK], values[start : start + _BLOCK]
        part = 0.0
        for i in range(len(z)):
            part += w[i] * (z[i].real * z[i].real + z[i].imag * z[i].imag)
        total += part
    return total


@kernel
def substitute(band: Array, order: Array, b: Array, is_transposed: bool) -> None:
    """Solve in place for the rows ``b[order]``. ``band[j, k]`` is ``L[j + k, j]``."""
    count, width = band.shape
    for step in range(count):
        j = count - 1 - step if is_transposed else step
        row = b[order[j]]
        for k in range(1, min(width, step + 1)):
            other = b[order[j + k if is_transposed else j - k]]
            entry = band[j if is_transposed else j - k, k]
            for i in range(len(row)):
                row[i] -= entry * other[i]
        factor = 1 / band[j, 0]
        for i in range(len(row)):
            row[i] *= factor
