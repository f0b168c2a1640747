"""Which backend takes which dynamics.

In a basis each backend estimates the nanoseconds of a step's value and gradient,
from its count of operations. The constants are those of a 2 GHz core with
AVX-512; only their ratios count. `benchmarks/costs.py` compares them with the clock.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import LANES, Array, padded
from .._kernels import fourier
from .._kernels.interface import System
from . import (
    block,
    dense,
    dense_block,
    eigen,
    exponential,
    series,
    sparse,
    split,
    staged,
    two_level,
)
from .dynamics import Dynamics, GridDynamics, MatrixDynamics

# A stored zero costs about a fifth of what an indexed entry does.
_DENSE_UP_TO = 24
_DENSE_FILL = 0.2
_WHOLE_UP_TO = 4096

# How several threads can part a sweep: by kets, or by the intervals whose matrices they work out.
KETS, INTERVALS = "kets", "intervals"


class Choice(NamedTuple):
    backend: str
    propagator: str
    build: Callable[[], System]  # Makes new work space.
    cost: float = 0.0
    parts: str | None = None
    needs_couplings: bool = False  # Whether its slopes come from those at the points.


class _Store(NamedTuple):
    """A way to store the matrices of a series, and its times for one tile."""

    make: Callable[[list[csr_array]], series.Matrices]
    lanes: int
    product: float
    slopes: float
    assembly: float


def candidates(
    dynamics: Dynamics, dt: Array, field: Array, threads: int = 1, room: float = 0
) -> list[Choice]:
    """Return the backends that can take these dynamics under `field`, the quickest first.

    They may keep matrices in `room` bytes.
    """
    if isinstance(dynamics, GridDynamics):
        name, module = (
            f"split operator, {fourier.path()} FFTW",
            staged if staged.suits(dynamics) else split,
        )
        build = partial(module.build, dynamics, dt, threads)
        return [Choice("grid", name, build, needs_couplings=module.needs_couplings(dynamics))]
    if dynamics.is_two_level:
        return [Choice("dense", "closed form", partial(two_level.build, dynamics, dt))]
    angle = float(np.nan_to_num(min(dynamics.mean_angle(dt, field), 1e15)))
    found = _series(dynamics, dt, angle)
    if dynamics.levels <= _WHOLE_UP_TO:
        found += _whole(dynamics, dt, angle, room)
    return sorted(found, key=lambda choice: choice.cost)


def _series(dynamics: MatrixDynamics, dt: Array, angle: float) -> list[Choice]:
    n, entries, own = dynamics.levels, dynamics.entries, [c.nnz for c in dynamics.controls]
    count, listed = len(own), sum(term.nnz for term in dynamics.drift) + sum(own)
    full = n <= _DENSE_UP_TO or entries >= _DENSE_FILL * n * n
    one = 0.36 * _slowdown(16 * n * n * (1 + count)) * padded(n) ** 2 + 2 * n
    four, whole = max(one, 1.1 * padded(n) ** 2 + 3 * n), 2 * one * len(dynamics.centred[0])
    wide = partial(block.store_terms, lanes=block.WIDE)
    stores = [
        _Store(dense.store_terms, 1, one, count * (one + n), whole)
        if full
        else _Store(
            sparse.store_terms,
            1,
            1.1 * entries + 2 * n,
            1.1 * sum(own) + 3 * n * count,
            1.5 * listed,
        ),
        _Store(block.store_terms, LANES, 1.6 * entries + 7 * n, 2 * sum(own), 2.5 * listed),
        _Store(wide, block.WIDE, 4 * entries + 20 * n, 5 * sum(own), 2.5 * listed),
    ]
    if full:
        stores.append(_Store(dense_block.store_terms, LANES, four, count * (four + 2 * n), whole))
    name, found = "Chebyshev series" if dynamics.is_hermitian else "Taylor series", []
    for store in (one for one in stores if one.lanes // 4 < dynamics.copies):
        substeps = 1 + angle // series.largest_angle(dynamics.is_hermitian, store.lanes * n)
        terms = series.products(dynamics.is_hermitian, angle / substeps)
        each = (4 - 1 / substeps) * (store.product + 15) + store.slopes + 12 * count
        cost = math.ceil(dynamics.copies / store.lanes) * substeps * terms * each
        build = partial(series.build, dynamics, dt, store.make, store.lanes)
        is_full = store.make in (dense.store_terms, dense_block.store_terms)
        label = name + f", {store.lanes} kets at once" * (store.lanes > 1)
        label += " by entries" * (full and not is_full)
        cost += 2 * store.assembly + 30 * terms
        found.append(Choice("dense" if full else "sparse", label, build, cost, KETS))
    return found


def _whole(dynamics: MatrixDynamics, dt: Array, angle: float, room: float) -> list[Choice]:
    n, share = dynamics.levels, 1.0 if dynamics.real_basis is None else 0.3
    listed = 2.0 * sum(term.nnz for term in [*dynamics.drift, *dynamics.controls])
    product = 0.22 * n**3 + 3 * n * n + 200
    states = dynamics.copies * (0.25 * n * n + 4 * n) + 0.5 * n * n + 200
    again = 1 - min(1, room / (16 * n * n * len(dt)))  # The share of matrices that is not kept.
    products = 2 + sum(exponential.plan(angle))
    cost = (4 + again) * products * (share * product + 100) + 4 * states + 3 * listed
    build: Callable[[], System] = partial(exponential.build, dynamics, dt, room)
    found = [Choice("dense", "scaling and squaring", build, cost, INTERVALS)]
    if dynamics.is_hermitian:
        cost = (
            (1 + again) * (2.2 * n**3 + 280 * n * n + 5000) + 2 * product + 6 * states + 2 * listed
        )
        build = partial(eigen.build, dynamics, dt, room)
        found.append(Choice("dense", "diagonalisation", build, cost, INTERVALS))
    return found


def _slowdown(size: float) -> float:
    """Return by how much matrices of so many bytes are slower than in the nearest cache."""
    return 1.0 if size < 3e4 else 1.8 if size < 1e6 else 5.0
