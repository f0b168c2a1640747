"""Full matrices for the `series` backend."""

from typing import NamedTuple

from ...._numerics.compiled.jit import implements
from ...._numerics.compiled.simd import add, fma, load, mul, pair, store, swap
from ...._numerics.compiled.vectors import accumulate
from ...._utils import LANES, Array, aligned, padded
from ...._utils.matrices import Matrix, full
from .series import ADJOINT, TERMS, assemble, multiply, sandwich, sandwich_by_product


class Dense(NamedTuple):
    """Each matrix lies in strips of `LANES` rows, in the order it is read."""

    slots: Array
    adjoints: Array


def store_terms(terms: list[Matrix]) -> Dense:
    size = padded(terms[0].shape[0])
    out = Dense(aligned((TERMS + len(terms), size**2)), aligned((len(terms), size**2)))
    for k, term in enumerate(terms):
        out.slots[TERMS + k] = _strips(term, size)
        out.adjoints[k] = _strips(term.conj().T, size)
    return out


def _strips(matrix: Matrix, size: int) -> Array:
    out = aligned((size, size))
    out[: matrix.shape[0], : matrix.shape[0]] = full(matrix)
    return out.reshape(-1, LANES, size).transpose(0, 2, 1).ravel()


@implements(assemble, Dense)
def _assemble(matrices: Dense, weights: Array, slot: int) -> None:
    out = matrices.slots[slot]
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(weights)):
        if slot == ADJOINT:
            accumulate(out, weights[k].conjugate(), matrices.adjoints[k], len(out))
        else:
            accumulate(out, weights[k], matrices.slots[TERMS + k], len(out))


@implements(multiply, Dense)
def _multiply(
    matrices: Dense, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    matrix, size = matrices.slots[slot], len(x)
    for i in range(0, size, LANES):
        re0 = re1 = im0 = im1 = pair(0.0, 0.0)
        for j in range(0, size, 2):
            m, u = load(matrix, i * size + j * LANES), x[j]
            re0 = fma(m, pair(u.real, u.real), re0)
            im0 = fma(m, pair(u.imag, u.imag), im0)
            m, u = load(matrix, i * size + (j + 1) * LANES), x[j + 1]
            re1 = fma(m, pair(u.real, u.real), re1)
            im1 = fma(m, pair(u.imag, u.imag), im1)
        value = fma(add(re0, re1), pair(a, a), mul(load(y, i), pair(b, b)))
        store(out, i, fma(swap(add(im0, im1)), pair(-a, a), value))


implements(sandwich, Dense)(sandwich_by_product)
