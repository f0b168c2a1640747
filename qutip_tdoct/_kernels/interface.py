"""What the sweeps ask of a backend.

A backend is a NamedTuple of arrays, here called `system`, for the equation
``i dpsi/dt = (G(t) + sum_j eps_j controls[j]) psi``. It implements the four
operations below. It has a ``state`` vector, which is what they are given to
step, and ``controls``, with an entry for each control.
"""

from typing import Any

from .._base.arrays import Array
from .jit import operation


@operation
def step(system: Any, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Apply ``U(field[:, n])`` to `psi`. The sweep reads `upcoming` next."""
    raise NotImplementedError


@operation
def step_back(
    system: Any, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Apply the adjoint of ``U(field[:, n])`` to `chi`.

    Set ``out[j]`` to ``Re <chi|dU/deps_j|psi> / dt``, with `chi` as it came in
    and `psi` at the start of the interval. ``later[j]`` is the `coupling` at
    its end.
    """
    raise NotImplementedError


@operation
def coupling(system: Any, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``. Controls are Hermitian, so a swap flips it."""
    raise NotImplementedError


@operation
def extent(system: Any, size: int) -> int:
    """Return `size`, as a constant if the backend knows it, so that loops unroll."""
    raise NotImplementedError
