"""The equation of motion on a grid, as plain arrays.

Exponentials of diagonals, for the split operators.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._numerics.compiled.blas import accumulate
from ...._numerics.compiled.jit import inlined, row_of, subroutine
from ...._numerics.compiled.simd import blend, fma, load, mul, pair, rint, store, swap
from ...._utils import LANES, Array, aligned, pad, padded


class Diagonal(NamedTuple):
    """The diagonal ``coefficients[n] @ terms + table[n]``."""

    terms: Array  # (terms, size)
    coefficients: Array  # (intervals or 1, terms)
    table: Array  # (intervals or 0, size)

    def spread(self) -> float:
        """Return the range of its real part in the first interval."""
        return float(np.ptp((self.coefficients[0] @ self.terms + self.table[:1].sum(axis=0)).real))


class LevelCoupling(NamedTuple):
    """A Hermitian matrix of levels at each point, times a real weight; times i for a loss."""

    matrices: Array  # (copies, levels, levels, points)
    in_momentum: bool
    is_loss: bool
    weights: Array  # (intervals or 1,)
    control: int | None  # Whose field multiplies it too.


class Interaction(NamedTuple):
    """The factor of ``|psi|**2`` in H, summed over levels: ``drift[n] + eps . controls``."""

    drift: Array  # (intervals or 1,)
    controls: Array


@dataclass(frozen=True)
class GridDynamics:
    """``T(k) + V(x) + eps . controls(x)`` and any couplings, for `batch` states in a row."""

    shape: tuple[int, ...]
    batch: int
    kinetic: Diagonal
    potential: Diagonal
    controls: Array  # (controls, size): their parts that are diagonal in position,
    kicks: Array  # and in momentum.
    takes_potential: bool = False  # Whether a drive adds one on each interval.
    levels: int = 1
    after: int = 1  # The size of the tensor factors after the grid.
    couplings: Sequence[LevelCoupling] = ()
    walls: tuple[bool, ...] = ()  # For each axis.
    interaction: Interaction | None = None

    @property
    def size(self) -> int:
        return self.controls.shape[1]

    @property
    def width(self) -> int:
        """The `size` with the padding that the kernels need."""
        return padded(self.size)

    def varying(self) -> list[Array]:
        table = self.potential.table
        if len(table):
            table = table @ np.random.default_rng(0).normal(size=(self.size, 3))
        tables = [self.kinetic.coefficients, self.potential.coefficients, table]
        tables += [self.interaction.drift[:, None]] if self.interaction else []
        return [c for c in tables + [one.weights[:, None] for one in self.couplings] if len(c) > 1]

    @property
    def control_norms(self) -> Array:
        norms = abs(self.controls).max(axis=1) + abs(self.kicks).max(axis=1)
        for coupling in self.couplings:
            if coupling.control is not None:
                norms[coupling.control] += abs(coupling.matrices).sum(axis=1).max()
        return norms


# The Taylor coefficients of cos(x) and of sin(x) / x, by powers of x**2.
_TAYLOR = np.array([[(-1) ** k / math.factorial(2 * k + odd) for odd in (0, 1)] for k in range(15)])


class Factor(NamedTuple):
    """``scale * exp(-i t D)`` for a diagonal ``D``, kept while it is valid."""

    values: Array
    time: Array  # The t that `values` belong to.
    scale: float
    terms: Array
    coefficients: Array  # (intervals or 1, terms)
    table: Array  # (intervals or 0, size): a further term, sampled whole.


def factor(diagonal: Diagonal, scale: float, dt: float) -> Factor:
    terms = pad(diagonal.terms)
    # Beyond this a phase is all rounding, and its series could overflow.
    highest = 1e12 / (dt * np.maximum(abs(diagonal.coefficients).max(axis=0), 1e-200))[:, None]
    terms.real = np.clip(terms.real, -highest, highest)
    return Factor(
        values=aligned(terms.shape[1]),
        time=np.zeros(1),
        scale=scale,
        terms=terms,
        coefficients=np.array(diagonal.coefficients, complex, order="C"),
        table=np.ascontiguousarray(diagonal.table, complex),
    )


@inlined
def cis(angle: Any, terms: int) -> Any:
    """Return ``exp(i angle)``: both series at once, one in each part of a lane."""
    square = mul(angle, angle)
    value = pair(_TAYLOR[terms - 1, 0], _TAYLOR[terms - 1, 1])
    for k in range(terms - 2, -1, -1):
        value = fma(value, square, pair(_TAYLOR[k, 0], _TAYLOR[k, 1]))
    return blend(value, mul(value, angle))


@inlined
def cis_any(angle: Any) -> Any:
    turns = rint(mul(angle, pair(0.5 / math.pi, 0.5 / math.pi)))
    return cis(fma(turns, pair(-2 * math.pi, -2 * math.pi), angle), 15)


@inlined
def update(own: Factor, n: int, t: float) -> None:
    if t != own.time[0] or len(own.coefficients) > 1 or len(own.table) > 0:
        _recompute(own, n, t)


@subroutine
def _recompute(own: Factor, n: int, t: float) -> None:
    values, rate = own.values, complex(0, -t)
    own.time[0] = t
    for i in range(len(values)):
        values[i] = 0
    coefficients = own.coefficients[row_of(own.coefficients, n)]
    for k in range(len(coefficients)):
        accumulate(values, rate * coefficients[k], own.terms[k], len(values))
    if len(own.table) > 0:
        accumulate(values, rate, own.table[n], own.table.shape[1])
    exponentiate(values, own.scale)


@subroutine
def exponentiate(values: Array, scale: float) -> None:
    """Replace each entry by `scale` times its exponential."""
    wide = lossy = False
    for i in range(len(values)):
        wide |= abs(values[i].imag) > 0.4
        lossy |= values[i].real != 0
    if not (wide or lossy):
        for i in range(0, len(values), LANES):
            exponent = load(values, i)
            store(values, i, mul(cis(blend(swap(exponent), exponent), 7), pair(scale, scale)))
        return
    for i in range(0, len(values), LANES):
        exponent = load(values, i)
        logs = (values[i].real, values[i + 1].real, values[i + 2].real, values[i + 3].real)
        store(values, i, mul(cis_any(blend(swap(exponent), exponent)), pair(scale, scale)))
        for lane in range(LANES if lossy else 0):
            if logs[lane] != 0:
                values[i + lane] *= math.exp(logs[lane])
