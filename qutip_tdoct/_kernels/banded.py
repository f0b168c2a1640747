"""Triangular solves with a narrow band. LAPACK's take one column at a time, which is far slower."""

from .._base import Array
from .jit import kernel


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
