"""The interface between the sweeps and the backends that take the time steps.

In compiled code a backend is a NamedTuple of arrays, called `system`, for the equation

    i dpsi/dt = (G(t) + sum_j eps_j controls[j]) psi

where G is the drift: a Hamiltonian, or i times a Liouvillian. ``U(eps)`` is the propagator over
one interval. The backend implements the operations below, of which `arrive` and `extent` are
optional.

In Python a backend is described by a `Backend`: its names, its cost, and how to build it.
"""

from collections.abc import Callable, Sized
from typing import NamedTuple, Protocol

from ..._numerics.compiled.jit import operation
from ..._utils import Array


class Stepper(Protocol):
    """The two fields that every backend's NamedTuple has. The sweeps use no others."""

    @property
    def state(self) -> Array:
        """The buffer of the vector that is being propagated: psi or chi, with padding."""

    @property
    def controls(self) -> Sized:
        """A sequence with an entry for each control. The sweeps use only its length."""


@operation
def step(system: Stepper, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Propagate `psi` in place over interval `n`: ``psi <- U(field[:, n]) psi``.

    `upcoming` is the stored state that the sweep reads next, which a backend may prefetch.
    """
    raise NotImplementedError


@operation
def step_back(
    system: Stepper, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi` in place back over interval `n`, and find that interval's gradient.

        out[j] <- Re <chi|dU/deps_j|psi> / dt
        chi    <- U(field[:, n])^† chi

    On entry `chi` is the costate at the end of the interval, and `psi` the state at its start.
    ``later[j]`` is the `coupling` of control j at the end of the interval. It is sure to be
    there only for a backend with `Backend.needs_couplings`.
    """
    raise NotImplementedError


@operation
def arrive(system: Stepper, psi: Array) -> None:
    """Tell the backend that a backward sweep has reached the point with the state `psi`.

    That point is the end of the interval of the next `step_back`. Only a nonlinear equation
    needs to know the state there.
    """


@operation
def coupling(system: Stepper, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, the gradient in the limit of short steps.

    Controls are Hermitian, so exchanging `chi` and `psi` changes the sign.
    """
    raise NotImplementedError


@operation
def extent(system: Stepper, size: int) -> int:
    """Return the length `size`, as a constant if the backend knows it, so that loops unroll."""
    return size


# How threads can divide a sweep: each takes some of the kets, or each computes the step matrices of
# some of the intervals.
KETS, INTERVALS = "kets", "intervals"


class Backend(NamedTuple):
    """One way to propagate given dynamics, as `choice.candidates` offers it."""

    family: str  # "dense", "sparse" or "grid".
    propagator: str  # The name of the method, such as "Chebyshev series".
    build: Callable[[], Stepper]  # Returns a new `system`, with work space of its own.
    # The estimated nanoseconds of a step's value and gradient; 0 if not estimated.
    cost: float = 0.0
    parts: str | None = None  # `KETS` or `INTERVALS`, or None if threads cannot divide a sweep.
    needs_couplings: bool = False  # Whether `step_back` needs the `coupling` at each point.
