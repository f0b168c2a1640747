"""The backend for any matrix: a series of ``exp(-i H dt)``, applied to the kets.

    v[0] = psi,    v[k+1] = a H v[k] + b v[k-1],    U psi = sum_k c[k] v[k]

For a Hermitian H this is Chebyshev's series: ``a = 2 / |H|`` and ``b = -1``, except that
``v[1] = H psi / |H|``. Otherwise it is Taylor's, with ``a = 1 / |H|`` and ``b = 0``. Here
``|H|`` is a bound on the norm, and ``|H| dt`` is called the *angle* of a step. The angle fixes
the number of terms beforehand, so that the remainder is below rounding. A step with a large
angle is cut into equal substeps.

The backward step is the adjoint of the same polynomial, and the gradient is the polynomial's
exact derivative.

The kets are propagated one *tile* at a time. A tile holds `lanes` kets interleaved, with level i
of ket k at ``i * lanes + k``. The matrices are held by a *store*, which implements the
operations declared here: one of those in `stores`, or `lanes.dynamics.Tiles` for an ensemble.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...._numerics.compiled.blas import accumulate, copy, dot
from ...._numerics.compiled.jit import (
    by_reference,
    implements,
    inlined,
    operation,
    row_of,
    subroutine,
)
from ...._utils import Array, aligned, padded
from ...._utils.matrices import Matrix
from .. import interface
from .dynamics import MatrixDynamics, TermWeights, set_weights, term_weights

# The slots of a store: H on the present interval, its adjoint, and term k at ``TERMS + k``.
SUM, ADJOINT, TERMS = range(3)

_TAYLOR_ANGLE = 3.0  # The largest angle of a Taylor substep. Rounding grows as its exponential.
_MOST_SUBSTEPS = 1e6  # Past this the state becomes NaN, so that the run does not hang.
# The relative size below which a term is dropped from the step, and from the gradient.
_ROUNDING, _GRADIENT_ROUNDING = 2e-16, 1e-13


class Matrices(Protocol):
    """A store: a NamedTuple that implements `assemble`, `multiply` and `matrix_element`."""


@by_reference
class Series(NamedTuple):
    """The `system` of the series backend."""

    state: Array
    controls: Array  # (controls,): the slot of each control in the store.
    share: Array  # The start and the stop of the kets that this system propagates, for threads.
    matrices: Matrices
    terms: TermWeights
    levels: int
    lanes: int  # The number of kets in a tile.
    is_hermitian: bool
    largest_angle: float  # The largest angle of a substep.
    c: Array  # The coefficients of the series on the present interval.
    v: Array  # (most terms, tile): the vectors of the recurrence from psi.
    w: Array  # (most terms, tile): the vectors of the adjoint recurrence from chi.
    tiles: Array  # (2, tile): the tile that is being propagated, and work space.
    substates: Array  # (stored substeps, tile): psi at the start of substeps, for the gradient.


@operation
def assemble(matrices: Matrices, weights: Array, slot: int) -> None:
    """Put the weighted sum of the terms in the slot `SUM`, or its adjoint in `ADJOINT`."""
    raise NotImplementedError


@operation
def select_tile(matrices: Matrices, weights: Array, first: int, sums: int) -> None:
    """Switch to the matrices of the tile that begins at ket `first`, and assemble its sums.

    `sums` is 0 for none, 1 for `SUM`, and 2 for `ADJOINT` too. This does nothing unless the kets
    have matrices of their own, as in an ensemble.
    """


@operation
def multiply(
    matrices: Matrices, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set the tile `out` to ``a M x + b y``, where M is the matrix in `slot`."""
    raise NotImplementedError


@operation
def matrix_element(matrices: Matrices, slot: int, w: Array, v: Array, work: Array) -> float:
    """Return ``Re <w|M|v>`` for the term M in `slot`, summed over the kets of a tile.

    `work` is a tile that may be overwritten.
    """
    raise NotImplementedError


def largest_angle(is_hermitian: bool, tile: int) -> float:
    """Return the largest angle ``|H| dt`` of a substep, for tiles of `tile` entries.

    Longer Chebyshev substeps save products, but all their terms have to be stored.
    """
    return float(np.clip(2**19 / tile, 8, 500)) if is_hermitian else _TAYLOR_ANGLE


def estimated_terms(is_hermitian: bool, angle: float) -> float:
    """Estimate the number of terms in the series of a substep with this `angle`."""
    if is_hermitian:
        return angle + 11.5 * angle**0.33 + 3
    return 3 + 15 * angle**0.3 + 1.5 * angle


def build(
    dynamics: MatrixDynamics, dt: Array, store: Callable[[list[Matrix]], Matrices], lanes: int
) -> Series:
    """Return the `system` for these dynamics, with tiles of `lanes` kets.

    `store` takes the centred terms, and returns their store for tiles of that size.
    """
    matrices, tile = dynamics.centred[0], padded(lanes * dynamics.levels)
    angle = largest_angle(dynamics.is_hermitian, tile)
    rows = int(estimated_terms(dynamics.is_hermitian, angle)) + 8
    return Series(
        state=aligned(dynamics.width),
        controls=TERMS + np.arange(len(dynamics.drift), len(matrices)),
        share=np.array([0, dynamics.copies]),
        matrices=store(matrices),
        terms=term_weights(dynamics, dt),
        levels=dynamics.levels,
        lanes=lanes,
        is_hermitian=dynamics.is_hermitian,
        largest_angle=angle,
        c=aligned(2 * rows),
        v=aligned((rows, tile)),
        w=aligned((rows, tile)),
        tiles=aligned((2, tile)),
        substates=aligned(
            (np.clip(2**18 // tile, 16, 64 if dynamics.is_hermitian else 2**16), tile)
        ),
    )


@inlined
def _magnitude(z: complex) -> float:
    """Return ``|Re z| + |Im z|``, a cheap bound on the modulus."""
    return abs(z.real) + abs(z.imag)


@subroutine
def _prepare(system: Series, n: int, field: Array) -> tuple[int, int, float]:
    """Assemble H for interval `n`, and set the coefficients ``system.c`` of its series.

    Return the number of substeps, the order of the last term, and ``1 / |H|``.
    """
    dt, norm, shift = set_weights(system.terms, n, field)
    assemble(system.matrices, system.terms.weights, SUM)
    c, norm = system.c, max(norm, 1e-9 / dt)
    if not norm * dt < system.largest_angle * _MOST_SUBSTEPS:
        c[0] = np.nan
        return 1, 1, 0.0
    substeps = int(norm * dt / system.largest_angle) + 1
    h = dt / substeps
    x, phase = norm * h, complex(math.cos(shift * h), -math.sin(shift * h))
    # One more term is kept for the derivative's sake, which is one order lower.
    order, term, least = 0, 1.0, _ROUNDING * min(x, 1.0)
    while term > least and order < len(c) - 2:
        order += 1
        term *= x / (2 * order if system.is_hermitian else order)
    if not system.is_hermitian:
        c[0] = phase
        for k in range(1, order + 1):
            c[k] = c[k - 1] * complex(0, -x / k)
        return substeps, order, 1 / norm
    # Chebyshev's coefficients are 2 (-i)^k J_k(x), without the 2 for k = 0. We get the
    # Bessel functions by Miller's backward recurrence, scaled by their known sum.
    above, value, total = 0.0, 1e-200, 0.0
    for k in range(order, 0, -1):
        c[k] = 2 * value
        total += 2 * value * (1 - k % 2)
        above, value = value, 2 * k / x * value - above
    c[0] = value
    phase *= 1 / (total + value)
    for k in range(order + 1):
        c[k] = c[k].real * phase
        phase = complex(phase.imag, -phase.real)
    while order > 1 and _magnitude(c[order]) < least:
        order -= 1
    return substeps, min(order, len(system.v) - 1), 1 / norm


@subroutine
def _load_tile(system: Series, state: Array, first: int, factor: complex, tile: Array) -> None:
    """Fill a tile with `factor` times the kets from `first` on, and spare lanes with zeros."""
    levels, lanes = system.levels, system.lanes
    for lane in range(lanes):
        ket, used = min(first + lane, system.share[1] - 1), first + lane < system.share[1]
        for i in range(levels):
            tile[np.uintp(i * lanes + lane)] = (
                factor * state[np.uintp(ket * levels + i)] if used else 0j
            )


@subroutine
def _store_tile(system: Series, tile: Array, first: int, state: Array) -> None:
    """Write the kets of a tile back into `state`, from ket `first` on."""
    levels, lanes = system.levels, system.lanes
    for lane in range(min(lanes, system.share[1] - first)):
        for i in range(levels):
            state[np.uintp((first + lane) * levels + i)] = tile[np.uintp(i * lanes + lane)]


@subroutine
def _recurrence(system: Series, order: int, a: float, x: Array) -> None:
    """Set ``v[0]`` to ``v[order]`` by the recurrence from the tile `x`, with ``a = 1 / |H|``."""
    v, b = system.v, 0.0
    copy(v[0], x, len(x))
    for k in range(order):
        multiply(system.matrices, SUM, a * (1 - b), v[k], b, v[max(k - 1, 0)], v[k + 1])
        b = -1.0 * system.is_hermitian


@subroutine
def _substep(system: Series, order: int, a: float, x: Array) -> None:
    """Propagate the tile `x` in place over one substep."""
    _recurrence(system, order, a, x)
    for i in range(len(x)):
        x[i] = 0
    for k in range(order, -1, -1):
        accumulate(x, system.c[k], system.v[k], len(x))


@subroutine
def _substep_back(system: Series, order: int, a: float, psi: Array, chi: Array, out: Array) -> None:
    """Propagate the tile `chi` back over one substep, and add to the gradient in `out`.

    `psi` is the tile at the start of the substep. The adjoint polynomial is evaluated by
    Clenshaw's recurrence, with the vectors w. The derivative by control j is then the sum over k
    of ``Re <w[k+1]|control|v[k]>``, each times the factor a of that step of the recurrence.
    """
    w, c, b = system.w, system.c, -1.0 * system.is_hermitian
    slot = SUM if system.is_hermitian else ADJOINT
    needed = order  # The last terms are too small to count in the gradient.
    while needed > 1 and _magnitude(c[needed]) < _GRADIENT_ROUNDING * _magnitude(c[1]):
        needed -= 1
    _recurrence(system, needed - 1, a, psi)
    for i in range(len(chi)):
        w[order, i] = c[order].conjugate() * chi[i]
    for k in range(order - 1, -1, -1):
        factor, top = a * (1 - b) if k else a, k == order - 1
        multiply(system.matrices, slot, factor, w[k + 1], 0.0 if top else b, w[k + 2 - top], w[k])
        accumulate(w[k], c[k].conjugate(), chi, len(chi))
        for j in range(len(out) if k < needed else 0):
            element = matrix_element(
                system.matrices, system.controls[j], w[k + 1], system.v[k], system.tiles[1]
            )
            out[j] += factor * element
    copy(chi, w[0], len(chi))


@inlined
def _shift(system: Series, j: int) -> float:
    """Return the multiple of the identity that centring took from control `j`."""
    return system.terms.shifts[system.controls[j] - TERMS]


@implements(interface.step, Series)
def _step(system: Series, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Propagate this system's share of the kets over interval `n`, tile by tile."""
    (substeps, order, a), tile = _prepare(system, n, field), system.tiles[0]
    for first in range(system.share[0], system.share[1], system.lanes):
        select_tile(system.matrices, system.terms.weights, first, 1)
        _load_tile(system, psi, first, 1 + 0j, tile)
        for _ in range(substeps):
            _substep(system, order, a, tile)
        _store_tile(system, tile, first, psi)


@implements(interface.step_back, Series)
def _step_back(
    system: Series, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi` back over interval `n`, and sum the gradient over tiles and substeps.

    The gradient needs psi at the start of each substep. Those states are recomputed from the
    start of the interval, in blocks of as many as fit in ``system.substates``.
    """
    (substeps, order, a), tile = _prepare(system, n, field), system.tiles[0]
    if not system.is_hermitian:
        assemble(system.matrices, system.terms.weights, ADJOINT)
    states, room, imag_overlap = system.substates, len(system.substates), 0.0
    for j in range(len(out)):
        out[j] = 0
    for first in range(system.share[0], system.share[1], system.lanes):
        select_tile(system.matrices, system.terms.weights, first, 2 - system.is_hermitian)
        _load_tile(system, chi, first, 1 + 0j, tile)
        for m in range(substeps - 1, -1, -1):
            if m == substeps - 1 or m % room == room - 1:
                # Fill the block of substates that ends at m.
                _load_tile(system, psi, first, 1 + 0j, states[0])
                for i in range(1, m + 1):
                    at = max(i - m + m % room, 0)
                    copy(states[at], states[max(at - 1, 0)], len(tile))
                    _substep(system, order, a, states[at])
            _substep_back(system, order, a, states[m % room], tile, out)
        imag_overlap += dot(tile, states[0], len(tile)).imag
        _store_tile(system, tile, first, chi)
    for j in range(len(out)):
        out[j] = (
            out[j] / system.terms.dt[row_of(system.terms.dt, n)] + _shift(system, j) * imag_overlap
        )


@subroutine
def _coupling_over_tiles(system: Series, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, in a subroutine so that the sweeps do not inline it."""
    w, v, total = system.w[0], system.v[0], 0.0
    for first in range(system.share[0], system.share[1], system.lanes):
        select_tile(system.matrices, system.terms.weights, first, 0)
        _load_tile(system, chi, first, 1j, w)
        _load_tile(system, psi, first, 1 + 0j, v)
        total += matrix_element(system.matrices, system.controls[j], w, v, system.tiles[1])
        total += _shift(system, j) * dot(w, v, len(w)).real
    return total


@implements(interface.coupling, Series)
def _coupling(system: Series, j: int, chi: Array, psi: Array) -> float:
    return _coupling_over_tiles(system, j, chi, psi)
