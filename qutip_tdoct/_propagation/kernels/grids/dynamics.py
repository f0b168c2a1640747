"""The equation of motion on a spatial grid, and the exponentials of its diagonal parts.

    H = T(k) + V(x) + sum_j eps_j (controls[j](x) + kicks[j](k)) + couplings + g |psi|**2

T and V may be complex and depend on time. The couplings connect internal levels, and the last
term is the interaction of a condensate.

`GridDynamics` describes this equation in plain arrays. `Factor` is ``exp(-i t D)`` for a
diagonal D such as T or V, which the split-operator backends multiply into the state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._numerics.compiled.blas import accumulate
from ...._numerics.compiled.jit import by_reference, inlined, row_of, subroutine
from ...._numerics.compiled.simd import blend, load, pair, rint, splat, store, swap
from ...._utils import LANES, Array, aligned, pad, padded


class Diagonal(NamedTuple):
    """An operator that is diagonal in position or in momentum.

    On interval n its diagonal is ``coefficients[n] @ terms + table[n]``.
    """

    terms: Array  # (terms, size)
    coefficients: Array  # (intervals or 1, terms)
    table: Array  # (intervals or 0, size): a further term, which is sampled whole on each interval.

    def spread(self) -> float:
        """Return the range, max - min, of the diagonal's real part on the first interval."""
        return float(np.ptp((self.coefficients[0] @ self.terms + self.table[:1].sum(axis=0)).real))


class LevelCoupling(NamedTuple):
    """A term of H that couples internal levels: a Hermitian matrix at each grid point.

    The matrices are multiplied by a real weight, and also by i if the term is a loss.
    """

    matrices: Array  # (copies, levels, levels, points)
    in_momentum: bool  # Whether the points are those of momentum rather than of position.
    is_loss: bool
    weights: Array  # (intervals or 1,)
    control: int | None  # The control whose field multiplies the term too, if any.


class Interaction(NamedTuple):
    """The strength ``g = drift[n] + eps . controls`` of the term ``g |psi|**2`` in H.

    ``|psi|**2`` is summed over the internal levels.
    """

    drift: Array  # (intervals or 1,)
    controls: Array  # (controls,)


@dataclass(frozen=True)
class GridDynamics:
    """The terms of H on a grid, for `batch` wave functions that lie end to end in the state."""

    shape: tuple[int, ...]  # The number of points on each axis.
    batch: int
    kinetic: Diagonal
    potential: Diagonal
    controls: Array  # (controls, size): the part of each control that is diagonal in position.
    kicks: Array  # (controls, size): the part of each control that is diagonal in momentum.
    # Whether the caller sets a further potential for each interval, which depends on the field.
    takes_potential: bool = False
    levels: int = 1  # The number of internal levels.
    after: int = 1  # The dimension of the tensor factors after the grid: the stride of its points.
    couplings: Sequence[LevelCoupling] = ()
    walls: tuple[bool, ...] = ()  # For each axis, whether it has hard walls or is periodic.
    interaction: Interaction | None = None

    @property
    def size(self) -> int:
        """The number of entries in the state: batch times levels times points."""
        return self.controls.shape[1]

    @property
    def width(self) -> int:
        """The length of a state's buffer: `size`, with the padding that the kernels need."""
        return padded(self.size)

    def varying(self) -> list[Array]:
        """Return the tables of coefficients that have a row for each interval.

        A potential that is sampled whole is represented by three random projections.
        """
        table = self.potential.table
        if len(table):
            table = table @ np.random.default_rng(0).normal(size=(self.size, 3))
        tables = [self.kinetic.coefficients, self.potential.coefficients, table]
        tables += [self.interaction.drift[:, None]] if self.interaction else []
        return [c for c in tables + [one.weights[:, None] for one in self.couplings] if len(c) > 1]

    @property
    def control_norms(self) -> Array:
        """A bound on the norm of each control, of shape (controls,)."""
        norms = abs(self.controls).max(axis=1) + abs(self.kicks).max(axis=1)
        for coupling in self.couplings:
            if coupling.control is not None:
                norms[coupling.control] += abs(coupling.matrices).sum(axis=1).max()
        return norms


# The Taylor coefficients of cos(x) and of sin(x) / x, by powers of x**2.
_TAYLOR = np.array([[(-1) ** k / math.factorial(2 * k + odd) for odd in (0, 1)] for k in range(15)])


@by_reference
class Factor(NamedTuple):
    """The factor ``scale * exp(-i t D)`` of a split step, for a `Diagonal` D.

    `update` recomputes it only if D depends on time or t has changed.
    """

    values: Array  # (padded size,): the factor on the present interval.
    time: Array  # (1,): the t to which `values` belong.
    scale: float
    terms: Array  # (terms, padded size)
    coefficients: Array  # (intervals or 1, terms)
    table: Array  # (intervals or 0, size): a further term, sampled whole.


def factor(diagonal: Diagonal, scale: float, dt: float) -> Factor:
    """Return the `Factor` of a diagonal, for steps up to `dt`. `update` fills in its values."""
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
    """Return ``exp(i angle)`` for a pack that has each angle in both parts of its lane.

    The series of cos and sin run at once, one in each part, with this number of `terms`. To
    reach rounding, 4 terms are enough for angles below 0.03, and 7 for angles below 0.4.
    """
    square = angle * angle
    value = pair(_TAYLOR[terms - 1, 0], _TAYLOR[terms - 1, 1])
    for k in range(terms - 2, -1, -1):
        value = value * square + pair(_TAYLOR[k, 0], _TAYLOR[k, 1])
    return blend(value, value * angle)


@inlined
def cis_any(angle: Any) -> Any:
    """Return `cis` for angles of any size, by reducing them to [-pi, pi] first."""
    turns = rint(angle * splat(0.5 / math.pi))
    return cis(turns * splat(-2 * math.pi) + angle, 15)


@inlined
def update(own: Factor, n: int, t: float) -> None:
    """Make ``own.values`` the factor for the time `t` on interval `n`, if they are not yet."""
    if t != own.time[0] or len(own.coefficients) > 1 or len(own.table) > 0:
        _recompute(own, n, t)


@subroutine
def _recompute(own: Factor, n: int, t: float) -> None:
    """Set ``own.values`` to ``scale * exp(-i t D)``, with the diagonal D of interval `n`."""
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
    """Replace each entry z of a padded complex vector by ``scale * exp(z)``."""
    wide = lossy = False
    for i in range(len(values)):
        wide |= abs(values[i].imag) > 0.4
        lossy |= values[i].real != 0
    if not (wide or lossy):
        for i in range(0, len(values), LANES):
            exponent = load(values, i)
            store(values, i, cis(blend(swap(exponent), exponent), 7) * splat(scale))
        return
    for i in range(0, len(values), LANES):
        exponent = load(values, i)
        logs = (values[i].real, values[i + 1].real, values[i + 2].real, values[i + 3].real)
        store(values, i, cis_any(blend(swap(exponent), exponent)) * splat(scale))
        for lane in range(LANES if lossy else 0):
            if logs[lane] != 0:
                values[i + lane] *= math.exp(logs[lane])
