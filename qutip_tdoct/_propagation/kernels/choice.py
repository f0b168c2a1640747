"""The choice of a backend for given dynamics, by its estimated cost.

    dynamics                              backend
    on a grid                             `strang` or `strang_coupled`, and `condensate` around it
    an ensemble in lanes                  `qubits`, or `series` with a matrix for each ket
    one or two kets of a lossless qubit   `two_level`
    any other matrices                    the cheapest of `series` and `step_matrices`

A cost is the time in nanoseconds for the value and the gradient of one step, estimated from the
count of operations. The constants are those of a 2 GHz core with AVX-512, and mainly their ratios
count. Those differ between processors, so a long run times the nearest rivals; see `Sweeper`.
`benchmarks/costs.py` compares the choice with the clock.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.compiled import fourier
from ..._utils import LANES, Array, padded
from ..._utils.matrices import Matrix, count_nonzero
from .grids import condensate, strang, strang_coupled
from .grids.dynamics import GridDynamics
from .interface import INTERVALS, KETS, Backend, Stepper
from .lanes import qubits
from .lanes.dynamics import TILE, LaneDynamics, tile_store
from .matrices import series, step_matrices, two_level
from .matrices.dynamics import MatrixDynamics
from .matrices.stores import WIDE, dense_store, sparse_store

Dynamics = MatrixDynamics | GridDynamics

# Matrices are stored in full up to this many levels, or from this fraction of nonzero entries on: a
# stored zero costs about a fifth of what an indexed entry does.
_DENSE_UP_TO = 24
_DENSE_FILL = 0.2
_STEP_MATRICES_UP_TO = 4096  # The most levels for which a step's full matrix is considered.


def candidates(
    dynamics: Dynamics, dt: Array, field: Array, threads: int = 1, room: float = 0
) -> list[Backend]:
    """Return the backends that can propagate these dynamics under `field`, the quickest first.

    `dt` has the shape (intervals,), and `field` (controls, intervals). The transforms on a grid
    may use `threads`. A backend may keep step matrices in `room` bytes.
    """
    if isinstance(dynamics, GridDynamics):
        return [_grid_backend(dynamics, dt, threads)]
    if isinstance(dynamics, LaneDynamics):
        return [_lanes_backend(dynamics, dt, field)]
    if dynamics.is_two_level:
        return [Backend("dense", "closed form", partial(two_level.build, dynamics, dt))]
    angle = _finite_mean_angle(dynamics, dt, field)
    found = _series_backends(dynamics, dt, angle)
    if dynamics.levels <= _STEP_MATRICES_UP_TO:
        found.append(_matrix_backend(dynamics, dt, angle, room))
    return sorted(found, key=lambda backend: backend.cost)


def _grid_backend(dynamics: GridDynamics, dt: Array, threads: int) -> Backend:
    """Return the split-operator backend, with the Gross-Pitaevskii interaction if there is one."""
    is_simple = strang.suits(dynamics)
    module = strang if is_simple else strang_coupled
    name = f"split operator, {fourier.path()} FFTW"
    build: Callable[[], Any] = partial(module.build, dynamics, dt, threads)
    if dynamics.interaction:
        build = partial(condensate.build, dynamics, dt, build)
    needs_couplings = is_simple or strang_coupled.needs_couplings(dynamics)
    return Backend("grid", name, build, needs_couplings=needs_couplings)


def _lanes_backend(dynamics: LaneDynamics, dt: Array, field: Array) -> Backend:
    """Return the backend that propagates the members of an ensemble side by side."""
    suffix = ", members in lanes"
    if dynamics.is_two_level:
        build = partial(qubits.build, dynamics, dt)
        return Backend("dense", "closed form" + suffix, build, 20.0 * dynamics.copies, KETS)
    angle = _finite_mean_angle(dynamics, dt, field)
    substeps = 1 + angle // series.largest_angle(dynamics.is_hermitian, TILE * dynamics.levels)
    products = 5 * substeps * series.estimated_terms(dynamics.is_hermitian, angle / substeps)
    cost = -(-dynamics.copies // TILE) * products * (5 * dynamics.entries + 20 * dynamics.levels)
    name = "Chebyshev series" if dynamics.is_hermitian else "Taylor series"
    store = partial(tile_store, dynamics)
    return Backend(
        "dense", name + suffix, partial(series.build, dynamics, dt, store, TILE), cost, KETS
    )


def _finite_mean_angle(dynamics: MatrixDynamics, dt: Array, field: Array) -> float:
    """Return the bound on ``|H| dt`` of an average step, kept finite even if the field is not."""
    return float(np.nan_to_num(min(dynamics.mean_angle(dt, field), 1e15)))


class _StoreOption(NamedTuple):
    """A way to store the matrices of the `series` backend, and its nanoseconds for one tile."""

    make: Callable[[list[Matrix]], series.Matrices]
    lanes: int  # The number of kets in a tile.
    product: float  # The time to apply H once.
    gradient: float  # The time for the matrix elements of all controls.
    assembly: float  # The time to add up H from its terms.


def _series_backends(dynamics: MatrixDynamics, dt: Array, angle: float) -> list[Backend]:
    """Return the `series` backend with each store that suits the number of kets.

    `angle` bounds ``|H| dt`` of an average step.
    """
    n, entries, control_entries = (
        dynamics.levels,
        dynamics.entries,
        [*map(count_nonzero, dynamics.controls)],
    )
    count, term_entries = (
        len(control_entries),
        sum(map(count_nonzero, dynamics.drift)) + sum(control_entries),
    )
    full = n <= _DENSE_UP_TO or entries >= _DENSE_FILL * n * n
    product = 0.36 * _cache_slowdown(16 * n * n * (1 + count)) * padded(n) ** 2 + 2 * n
    assembly = 2 * product * len(dynamics.centred[0])
    wide = _cache_slowdown(2 * 16 * WIDE * n)  # A product reads one tile of kets and writes one.
    options = [
        _StoreOption(dense_store, 1, product, count * (product + n), assembly)
        if full
        else _StoreOption(
            partial(sparse_store, lanes=1),
            1,
            1.1 * entries + 2 * n,
            1.6 * sum(control_entries),
            2.5 * term_entries,
        ),
        _StoreOption(
            partial(sparse_store, lanes=LANES),
            LANES,
            1.6 * entries + 7 * n,
            2 * sum(control_entries),
            2.5 * term_entries,
        ),
        _StoreOption(
            partial(sparse_store, lanes=WIDE),
            WIDE,
            (4 * entries + 20 * n) * wide,
            5 * sum(control_entries) * wide,
            2.5 * term_entries,
        ),
    ]
    name, found = "Chebyshev series" if dynamics.is_hermitian else "Taylor series", []
    for store in (one for one in options if one.lanes // 4 < dynamics.copies):
        substeps = 1 + angle // series.largest_angle(dynamics.is_hermitian, store.lanes * n)
        terms = series.estimated_terms(dynamics.is_hermitian, angle / substeps)
        per_term = (4 - 1 / substeps) * (store.product + 15) + store.gradient + 12 * count
        cost = math.ceil(dynamics.copies / store.lanes) * substeps * terms * per_term
        build = partial(series.build, dynamics, dt, store.make, store.lanes)
        is_full = store.make is dense_store
        label = name + f", {store.lanes} kets at once" * (store.lanes > 1)
        label += " by entries" * (full and not is_full)
        cost += 2 * store.assembly + 30 * terms
        found.append(Backend("dense" if full else "sparse", label, build, cost, KETS))
    return found


def _matrix_backend(dynamics: MatrixDynamics, dt: Array, angle: float, room: float) -> Backend:
    """Return the backend that computes a full matrix for each step.

    A Hermitian H is diagonalised, and any other is exponentiated by scaling and squaring. `angle`
    bounds ``|H| dt`` of an average step.
    """
    n, term_entries = dynamics.levels, sum(map(count_nonzero, dynamics.drift + dynamics.controls))
    product = 0.22 * n**3 + 3 * n * n + 200
    states = dynamics.copies * (0.25 * n * n + 4 * n) + 0.5 * n * n + 200
    recomputed = max(0, 1 - room / (16 * n * n * len(dt)))  # The share of matrices not kept.
    if dynamics.is_hermitian:
        cost = (1 + recomputed) * (2.0 * n**3 + 130 * n * n + 3000) + 2 * product + 6 * states
        build: Callable[[], Stepper] = partial(step_matrices.build_eigen, dynamics, dt, room)
        return Backend("dense", "diagonalisation", build, cost + 4 * term_entries, INTERVALS)
    product *= 1.0 if dynamics.real_basis is None else 0.3
    products = (4 + recomputed) * (2 + sum(step_matrices.taylor_plan(angle)))
    cost = 1.4 * products * (product + 100) + 4 * states + 6 * term_entries
    build = partial(step_matrices.build_exponential, dynamics, dt, room)
    return Backend("dense", "scaling and squaring", build, cost, INTERVALS)


def _cache_slowdown(size: float) -> float:
    """Return how much slower arrays of `size` bytes are than those in the nearest cache."""
    return 1.0 if size < 3e4 else 1.25 if size < 1e6 else 3.5
