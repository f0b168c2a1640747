"""The backend for members in lanes, and its cost in the units of `matrices.costs`."""

from functools import partial

import numpy as np

from ..._base import Array
from ..backend import KETS, Backend
from ..matrices import series
from . import qubits, tiles
from .dynamics import TILE, LaneDynamics


def backend(dynamics: LaneDynamics, dt: Array, field: Array) -> Backend:
    suffix = ", members in lanes"
    if dynamics.is_two_level:
        build = partial(qubits.build, dynamics, dt)
        return Backend("dense", "closed form" + suffix, build, 20.0 * dynamics.copies, KETS)
    angle = float(np.nan_to_num(min(dynamics.mean_angle(dt, field), 1e15)))
    substeps = 1 + angle // series.largest_angle(dynamics.is_hermitian, TILE * dynamics.levels)
    products = 5 * substeps * series.products(dynamics.is_hermitian, angle / substeps)
    cost = -(-dynamics.copies // TILE) * products * (5 * dynamics.entries + 20 * dynamics.levels)
    name = "Chebyshev series" if dynamics.is_hermitian else "Taylor series"
    store = partial(tiles.store_terms, dynamics)
    return Backend(
        "dense", name + suffix, partial(series.build, dynamics, dt, store, TILE), cost, KETS
    )
