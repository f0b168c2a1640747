"""The equation of motion on a grid, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base import Array, padded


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
