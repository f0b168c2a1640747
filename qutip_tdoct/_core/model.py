"""A control problem as plain arrays: all that a method or a worker needs."""

from dataclasses import dataclass, field

import numpy as np

from .._backends.dynamics import Dynamics
from .._base.arrays import Array
from .limits import Limits
from .objective import Objective


@dataclass(frozen=True)
class Probe:
    """One vector or operator that is measured; see `_kernels.probes`."""

    kind: int
    size: int
    values: Array  # One row for all points, or a row for each.
    coefficients: Array  # One for all points, or one for each.
    indices: Array = field(default_factory=lambda: np.zeros(0, int))
    column: int = 0
    start: int = 0


@dataclass(frozen=True)
class Model:
    times: Array
    dynamics: Dynamics
    initial: Array
    probes: list[Probe]
    objective: Objective
    limits: Limits
