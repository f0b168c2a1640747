"""Linear algebra in compiled code.

The operations on vectors are written out here, so that they can be inlined into a time step.
They act on the first `size` entries of contiguous complex arrays.

Matrix products and diagonalisations call SciPy's BLAS and LAPACK by address. Their matrices are
flat arrays in Fortran's order, column by column, and a complex entry may be given as two real
numbers.

`weighted_power` and `substitute` are called from Python, where NumPy and LAPACK would be slow.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

from ..._utils import LANES, Array
from .jit import by_reference, inlined, kernel, subroutine, tail
from .simd import load, pair, splat, store, swap, total


@inlined
def dot(a: Array, b: Array, size: int) -> complex:
    """Return the inner product ``<a|b>``."""
    out = 0j
    whole = size & -(2 * LANES)
    if whole:
        # Four running sums hide the latency of the additions.
        re0 = re1 = im0 = im1 = splat(0.0)
        for i in range(0, whole, 2 * LANES):
            x, y = load(a, i), load(b, i)
            re0, im0 = x * y + re0, x * swap(y) + im0
            x, y = load(a, i + LANES), load(b, i + LANES)
            re1, im1 = x * y + re1, x * swap(y) + im1
        re, im = total(re0 + re1), total(im0 + im1)
        out = complex(re.real + re.imag, im.real - im.imag)
    for i in range(size - whole):
        out += a[whole + i].conjugate() * b[whole + i]
    return out


@inlined
def accumulate(out: Array, factor: complex, a: Array, size: int) -> None:
    """Add ``factor * a`` to `out`."""
    whole = size & -LANES
    real, imag = splat(factor.real), pair(-factor.imag, factor.imag)
    for i in range(0, whole, LANES):
        x = load(a, i)
        store(out, i, swap(x) * imag + (x * real + load(out, i)))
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


_BLOCK = 256  # `weighted_power` sums in blocks of this length, which keeps the rounding small.


@kernel
def weighted_power(weights: Array, values: Array) -> float:
    """Return ``sum(weights * abs(values)**2)`` in one pass, where NumPy would take several."""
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
    """Solve ``L x = b[order]``, or the same with L.T, in place for a banded triangular L.

    ``band[j, k]`` is ``L[j + k, j]``, and `b` has the shape (rows, right-hand sides). LAPACK's
    routine takes one right-hand side at a time, which is far slower for a narrow band.
    """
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


PLAIN, ADJOINT = ord("N"), ord("C")  # How `gemm` takes a matrix: as it is, or as its adjoint.

_lock = threading.Lock()


@by_reference
class Blas(NamedTuple):
    """The address of BLAS's matrix product, and arrays for its scalar arguments.

    Fortran takes every argument by address, and compiled code cannot allocate.
    """

    gemm: int
    letters: Array  # `PLAIN` or `ADJOINT`, for each of the two matrices.
    sizes: Array  # The three sizes of the product, and the leading dimensions of A and B.
    scalars: Array  # alpha and beta, each as a real and an imaginary part.


def blas_int() -> type:
    """Return the integer type that the BLAS of this build of SciPy takes."""
    build = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    return np.int64 if build.get("cython blas ilp64") else np.int32


def new_blas(is_real: bool) -> Blas:
    """Return what `gemm` needs to multiply real matrices, or complex ones."""
    gemm = get_cython_function_address("scipy.linalg.cython_blas", "dgemm" if is_real else "zgemm")
    return Blas(gemm, np.zeros(2, np.uint8), np.zeros(6, blas_int()), np.zeros(4))


@intrinsic
def call(_: Any, function: Any, arrays: Any) -> Any:
    """Call the routine at the address `function`, with a pointer to each of a tuple of arrays."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        pairs = zip(arrays, cgutils.unpack_tuple(builder, args[1]), strict=True)
        data = [context.make_array(kind)(context, builder, value).data for kind, value in pairs]
        kind = ir.FunctionType(ir.VoidType(), [pointer] * len(data)).as_pointer()
        builder.call(builder.inttoptr(args[0], kind), [builder.bitcast(d, pointer) for d in data])
        return context.get_dummy_value()

    return types.void(types.intp, arrays), generate


@subroutine
def gemm(
    blas: Blas,
    forms: tuple[int, int],
    shape: tuple[int, int, int],
    A: Array,
    B: Array,
    beta: float,
    out: Array,
) -> None:
    """Set `out` to the matrix product ``A B + beta out``.

    `forms` says for A and for B whether to take it `PLAIN` or as its `ADJOINT`. `shape` holds
    the rows and the columns of `out`, and the length of the sum.
    """
    letters, sizes, scalars = blas.letters, blas.sizes, blas.scalars
    letters[0], letters[1] = forms
    sizes[0], sizes[1], sizes[2] = shape
    sizes[3] = shape[0] if forms[0] == PLAIN else shape[2]
    sizes[4] = shape[2] if forms[1] == PLAIN else shape[1]
    scalars[0], scalars[2] = 1.0, beta
    n, k, a, b = tail(sizes, 1), tail(sizes, 2), tail(sizes, 3), tail(sizes, 4)
    call(
        blas.gemm,
        (letters, tail(letters, 1), sizes, n, k, scalars, A, a, B, b, tail(scalars, 2), out, sizes),
    )


@by_reference
class Eigensolver(NamedTuple):
    """The addresses of LAPACK's zhetrd and zungtr, and arrays for their arguments."""

    addresses: tuple[int, ...]
    letter: Array  # "U": they read the upper triangle.
    sizes: Array  # The dimension, the length of `work`, and the status.
    beside: Array  # The entries beside the diagonal of the tridiagonal matrix.
    reflectors: Array
    work: Array


def new_eigensolver(n: int) -> Eigensolver:
    """Return what `eigh` needs for matrices of shape (n, n)."""
    names = "zhetrd", "zungtr"
    return Eigensolver(
        tuple(get_cython_function_address("scipy.linalg.cython_lapack", name) for name in names),
        np.array([ord("U")], np.uint8),
        np.array([n, 32 * n, 0], blas_int()),
        np.zeros(n),
        np.zeros(n, complex),
        np.zeros(32 * n, complex),
    )


@subroutine
def eigh(solver: Eigensolver, V: Array, E: Array, scale: float) -> None:
    """Replace a Hermitian matrix V of norm 1 or less by its eigenvectors, in no order.

    Its eigenvalues, times `scale`, go to E. LAPACK makes the matrix tridiagonal. The implicit QR
    iteration with Wilkinson's shift then rotates neighbouring columns, until no entry is left
    beside the diagonal. In vector registers that takes a third of the time of LAPACK's solvers.
    """
    sizes, e, n = solver.sizes, solver.beside, int(solver.sizes[0])
    matrix = solver.letter, sizes, V, sizes
    rest = solver.reflectors, solver.work, tail(sizes, 1), tail(sizes, 2)
    call(solver.addresses[0], matrix + (E, e) + rest)  # noqa: RUF005
    call(solver.addresses[1], matrix + rest)
    high = n - 1
    for _ in range(40 * n):  # It takes about 3 n rounds.
        low = high
        while low > 0 and abs(e[low - 1]) > 2e-17:
            low -= 1
        if low == high:
            high -= 1
            if high < 1:
                break
            continue
        half, last = (E[high - 1] - E[high]) / 2, e[high - 1] * e[high - 1]
        x = E[low] - E[high] + last / (half + math.copysign(math.sqrt(half * half + last), half))
        bulge = e[low]
        for k in range(max(low, 0), high):
            length = math.sqrt(x * x + bulge * bulge)
            c, s = (x / length, bulge / length) if length > 1e-150 else (1.0, 0.0)
            if k > low:
                e[k - 1] = length if length > 1e-150 else x
            w = s * (E[k + 1] - E[k]) + 2 * c * e[k]
            E[k], E[k + 1], x = E[k] + s * w, E[k + 1] - s * w, c * w - e[k]
            e[k], bulge, e[k + 1] = x, s * e[k + 1], c * e[k + 1]
            _rotate(tail(V, 2 * n * k), tail(V, 2 * n * (k + 1)), c, s, 2 * n)
    for k in range(n):
        E[k] *= scale


@inlined
def _rotate(a: Array, b: Array, c: float, s: float, size: int) -> None:
    """Replace the real vectors a and b by ``c a + s b`` and ``c b - s a``."""
    whole = size & -(2 * LANES)
    for i in range(0, whole, 2 * LANES):
        x, y = load(a, i), load(b, i)
        store(a, i, splat(c) * x + splat(s) * y)
        store(b, i, splat(c) * y - splat(s) * x)
    for i in range(max(whole, 0), size):
        a[i], b[i] = c * a[i] + s * b[i], c * b[i] - s * a[i]


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS from starting threads, which gain nothing here and would crowd out workers.

    BLAS's thread count belongs to the process, and only the thread that has changed it can
    change it back. So the first thread to enter does both, and the others leave it alone
    meanwhile.
    """
    if not _lock.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1):
            yield
    finally:
        _lock.release()


@functools.cache
def _controller() -> ThreadpoolController:
    """Return the handle on the thread pools of the loaded BLAS libraries."""
    return ThreadpoolController().select(user_api="blas")
