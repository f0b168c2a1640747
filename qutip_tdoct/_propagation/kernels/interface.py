"""What the sweeps ask of a backend.

A backend is a NamedTuple of arrays, here called `system`, for the equation
``i dpsi/dt = (G(t) + sum_j eps_j controls[j]) psi``. It implements the
operations below, of which `arrive` and `extent` are optional.

A backend as Python sees it: its names, its cost, and how to build it.
"""

from collections.abc import Callable, Sized
from typing import NamedTuple, Protocol

from ..._numerics.compiled.jit import operation
from ..._utils import Array


class Stepper(Protocol):
    """A backend's NamedTuple. Its other fields are its own business."""

    @property
    def state(self) -> Array:
        """The vector that the operations are given to step."""

    @property
    def controls(self) -> Sized:
        """An entry for each control."""


@operation
def step(system: Stepper, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Apply ``U(field[:, n])`` to `psi`. The sweep reads `upcoming` next."""
    raise NotImplementedError


@operation
def step_back(
    system: Stepper, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Apply the adjoint of ``U(field[:, n])`` to `chi`.

    Set ``out[j]`` to ``Re <chi|dU/deps_j|psi> / dt``, with `chi` as it came in
    and `psi` at the start of the interval. ``later[j]`` is the `coupling` at
    its end, if the backend has asked for that.
    """
    raise NotImplementedError


@operation
def arrive(system: Stepper, psi: Array) -> None:
    """Take note that a backward sweep is at `psi`, where its next step begins."""


@operation
def coupling(system: Stepper, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``. Controls are Hermitian, so a swap flips it."""
    raise NotImplementedError


@operation
def extent(system: Stepper, size: int) -> int:
    """Return `size`, as a constant if the backend knows it, so that loops unroll."""
    return size


# How several threads can part a sweep: by kets, or by the intervals whose matrices they work out.
KETS, INTERVALS = "kets", "intervals"


class Backend(NamedTuple):
    family: str  # "dense", "sparse" or "grid".
    propagator: str
    build: Callable[[], Stepper]  # Makes new work space.
    cost: float = 0.0
    parts: str | None = None
    needs_couplings: bool = False  # Whether its slopes come from those at the points.
