"""Which backend takes which dynamics."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..._numerics.compiled import fourier
from ..._utils import Array
from .grids import condensate, strang, strang_coupled
from .grids.dynamics import GridDynamics
from .interface import Backend
from .lanes import tiles as lane_costs
from .lanes.dynamics import LaneDynamics
from .matrices import costs
from .matrices.dynamics import MatrixDynamics

Dynamics = MatrixDynamics | GridDynamics


def candidates(
    dynamics: Dynamics, dt: Array, field: Array, threads: int = 1, room: float = 0
) -> list[Backend]:
    """Return the backends that can take these dynamics under `field`, the quickest first.

    They may keep matrices in `room` bytes.
    """
    if isinstance(dynamics, LaneDynamics):
        return [lane_costs.backend(dynamics, dt, field)]
    if isinstance(dynamics, MatrixDynamics):
        return costs.ranked(dynamics, dt, field, room)
    module = strang if strang.suits(dynamics) else strang_coupled
    name = f"split operator, {fourier.path()} FFTW"
    build: Callable[[], Any] = partial(module.build, dynamics, dt, threads)
    if dynamics.interaction:
        build = partial(condensate.build, dynamics, dt, build)
    return [Backend("grid", name, build, needs_couplings=module.needs_couplings(dynamics))]
