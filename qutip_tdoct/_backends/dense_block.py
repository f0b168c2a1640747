"""Full matrices for the `series` backend that act on four kets at once."""

from typing import NamedTuple

from scipy.sparse import csr_array

from .._base.arrays import LANES, Array
from .._kernels.jit import implements, tail
from .._kernels.simd import load, pair
from . import dense
from .block import add_times, put
from .series import assemble, multiply, sandwich, sandwich_by_product


class DenseBlock(NamedTuple):
    """The strips of `dense`. The rows of one strip share each load of the kets."""

    slots: Array
    adjoints: Array


def store_terms(terms: list[csr_array]) -> DenseBlock:
    return DenseBlock(*dense.store_terms(terms))


@implements(multiply, DenseBlock)
def _multiply(
    matrices: DenseBlock, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    matrix, size = matrices.slots[slot], len(x) // LANES
    for i in range(0, size, LANES):
        strip = tail(matrix, i * size)
        s0 = s1 = s2 = s3 = pair(0.0, 0.0), pair(0.0, 0.0)
        for j in range(0, LANES * size, LANES):
            u, m = load(x, j), tail(strip, j)
            s0, s1 = add_times(s0, m[0], u), add_times(s1, m[1], u)
            s2, s3 = add_times(s2, m[2], u), add_times(s3, m[3], u)
        put(out, LANES * i, a, s0, b, y)
        put(out, LANES * (i + 1), a, s1, b, y)
        put(out, LANES * (i + 2), a, s2, b, y)
        put(out, LANES * (i + 3), a, s3, b, y)


implements(assemble, DenseBlock)(dense.assemble_strips)
implements(sandwich, DenseBlock)(sandwich_by_product)
