"""Which backend takes which dynamics."""

from functools import reduce
from operator import add
from typing import Any

from .._arrays import Array
from .._core.model import Dynamics, GridDynamics
from .._kernels import fourier
from . import dense, series, sparse, split, two_level

# A stored zero costs about a fifth of what an indexed entry does.
_DENSE_UP_TO = 24
_DENSE_FILL = 0.2


def choose(dynamics: Dynamics) -> tuple[str, str]:
    """Name the backend and its propagator."""
    if isinstance(dynamics, GridDynamics):
        return "grid", f"split operator, {fourier.path()} FFTW"
    if two_level.suits(dynamics):
        return "dense", "closed form"
    entries = reduce(add, map(abs, [*dynamics.drift, *dynamics.controls])).nnz
    full = dynamics.size <= _DENSE_UP_TO or entries >= _DENSE_FILL * dynamics.size**2
    return "dense" if full else "sparse", "Taylor series"


def build(dynamics: Dynamics, dt: Array, threads: int) -> Any:
    """Return the chosen backend, with work space of its own."""
    if isinstance(dynamics, GridDynamics):
        return split.build(dynamics, dt, threads)
    backend, propagator = choose(dynamics)
    if propagator == "closed form":
        return two_level.build(dynamics, dt)
    storage = dense if backend == "dense" else sparse
    return series.build(dynamics, dt, storage.store_terms)
