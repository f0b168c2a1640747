"""Which backend takes which dynamics."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._base.arrays import Array
from .._kernels import fourier
from . import dense, series, sparse, split, staged, two_level
from .dynamics import Dynamics, GridDynamics

# A stored zero costs about a fifth of what an indexed entry does.
_DENSE_UP_TO = 24
_DENSE_FILL = 0.2


class Choice(NamedTuple):
    backend: str
    propagator: str
    build: Callable[[Array], Any]  # Takes the steps' lengths, and makes new work space.


def choose(dynamics: Dynamics, threads: int = 1) -> Choice:
    if isinstance(dynamics, GridDynamics):
        build: Callable[..., Any] = staged.build if staged.suits(dynamics) else split.build
        name = f"split operator, {fourier.path()} FFTW"
        return Choice("grid", name, partial(build, dynamics, threads=threads))
    if two_level.suits(dynamics):
        return Choice("dense", "closed form", partial(two_level.build, dynamics))
    entries = sparse.joint_pattern([*dynamics.drift, *dynamics.controls]).nnz
    full = dynamics.size <= _DENSE_UP_TO or entries >= _DENSE_FILL * dynamics.size**2
    build = partial(series.build, dynamics, store=(dense if full else sparse).store_terms)
    return Choice("dense" if full else "sparse", "Taylor series", build)
