"""The equation of motion as plain arrays: what a backend is built from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from .._base.norms import norm_bound


@dataclass(frozen=True)
class MatrixDynamics:
    """``i dpsi/dt = (coefficients[n] . drift + eps[n] . controls) psi``."""

    drift: list[csr_array]  # The first is constant.
    coefficients: Array  # (intervals or 1, drift terms)
    controls: list[csr_array]

    @property
    def size(self) -> int:
        return self.controls[0].shape[0]

    def varying(self) -> list[Array]:
        """Return the tables of coefficients that have a row for each interval."""
        return [self.coefficients] if len(self.coefficients) > 1 else []

    @cached_property
    def control_norms(self) -> Array:
        return np.array([norm_bound(control) for control in self.controls])


class Diagonal(NamedTuple):
    """The diagonal ``coefficients[n] @ terms + table[n]``."""

    terms: Array  # (terms, size)
    coefficients: Array  # (intervals or 1, terms)
    table: Array  # (intervals or 0, size)

    def spread(self) -> float:
        """Return the range of its real part in the first interval."""
        return float(np.ptp((self.coefficients[0] @ self.terms + self.table[:1].sum(axis=0)).real))


@dataclass(frozen=True)
class GridDynamics:
    """``T(k) + V(x) + eps . controls(x)`` on `batch` grids laid end to end."""

    shape: tuple[int, ...]
    batch: int
    kinetic: Diagonal
    potential: Diagonal
    controls: Array  # (controls, size): their parts that are diagonal in position,
    kicks: Array  # and in momentum.
    takes_potential: bool = False  # Whether a drive adds one on each interval.

    @property
    def size(self) -> int:
        return self.controls.shape[1]

    def varying(self) -> list[Array]:
        table = self.potential.table
        if len(table):
            table = table @ np.random.default_rng(0).normal(size=(self.size, 3))
        return [
            c for c in (self.kinetic.coefficients, self.potential.coefficients, table) if len(c) > 1
        ]

    @property
    def control_norms(self) -> Array:
        return abs(self.controls).max(axis=1) + abs(self.kicks).max(axis=1)


Dynamics = MatrixDynamics | GridDynamics
