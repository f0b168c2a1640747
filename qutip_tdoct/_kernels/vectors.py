"""Arithmetic on the first `size` entries of contiguous complex vectors."""

from .._base import LANES, Array
from .jit import inlined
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
