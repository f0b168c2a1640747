"""The backend that diagonalises a Hermitian H on each interval.

With ``H = V diag(E) V^†``, the step is ``U = V diag(exp(-i E dt)) V^†``. Its cost does not
depend on ``|H| dt``, so it suits very long steps.

The gradient of control j is ``Im tr(controls[j] M)``, where M is the mean of ``psi(t) chi(t)^†``
over the interval. In the eigenbasis that mean is the value at the start times

    exp(-i x) sin(x) / x,    x = (E[a] - E[b]) dt / 2
"""

from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.blas import ADJOINT, PLAIN, Blas, blas_int, call, gemm, lapack, new_blas
from ...._numerics.compiled.jit import implements, subroutine, tail
from ...._utils import Array, aligned, padded
from .. import interface
from . import step_matrices
from .dynamics import MatrixDynamics, set_weights
from .step_matrices import StepMatrices


class Solver(NamedTuple):
    """The address of LAPACK's Hermitian eigensolver zheevd, and arrays for its arguments."""

    address: int
    letters: Array  # "V" and "L": find the eigenvectors too, and read the lower triangle.
    sizes: Array  # The dimension, the lengths of the three work spaces, and the status.
    work: Array
    real_work: Array
    integer_work: Array


class Eigen(NamedTuple):
    """The `system` of the backend that diagonalises."""

    state: Array
    controls: Array  # (controls,). Only its length is used.
    share: Array  # The start and the stop of the intervals whose gradient this system finds.
    # A row of its cache holds the eigenvectors V, and after them the energies E.
    steps: StepMatrices
    blas: Blas
    solver: Solver
    levels: int
    copies: int
    phases: Array  # (levels,): exp(-i E dt / 2), with the shift of the energies put back.
    states: Array  # (2, size): chi and psi in the eigenbasis.
    work: Array  # (2, levels**2): two full matrices.
    result: Array  # A view of ``work[0]`` as real numbers.


def build(dynamics: MatrixDynamics, dt: Array, room: float) -> Eigen:
    """Return the `system` for these dynamics. It keeps eigenvectors in up to `room` bytes."""
    n = dynamics.levels
    sizes: Array = np.array([n, n * n + 66 * n, 2 * n * n + 5 * n + 1, 5 * n + 3, 0], blas_int())
    spaces = np.zeros(sizes[1], complex), np.zeros(sizes[2]), np.zeros(sizes[3], blas_int())
    work = aligned((2, n * n))
    return Eigen(
        state=aligned(padded(dynamics.size)),
        controls=np.arange(len(dynamics.controls)),
        share=np.array([0, len(dt)]),
        steps=step_matrices.build(
            dynamics, dt, dynamics.centred[0], dynamics.controls, False, 2 * n * n + n, room
        ),
        blas=new_blas(False),
        solver=Solver(lapack("zheevd"), np.array([*b"VL"], np.uint8), sizes, *spaces),
        levels=n,
        copies=dynamics.copies,
        phases=aligned(n),
        states=aligned((2, dynamics.size)),
        work=work,
        result=work[0].view(float),
    )


@subroutine
def _diagonalise(system: Eigen, n: int, field: Array) -> tuple[int, float]:
    """Diagonalise H on interval `n`, unless the cache has that, and set ``system.phases``.

    Return the row of the cache that holds V and E, and dt. A failure makes an energy NaN.
    """
    dt, norm, shift = set_weights(system.steps.terms, n, field)
    row, is_new = step_matrices.claim_row(system.steps, n, dt)
    V, solver = system.steps.kept[row], system.solver
    E, sizes, letters = tail(V, 2 * system.levels**2), solver.sizes, solver.letters
    if is_new:
        step_matrices.assemble(system.steps, 1.0, V)
        if norm < np.inf:
            spaces = solver.work, tail(sizes, 1), solver.real_work, tail(sizes, 2)
            rest = solver.integer_work, tail(sizes, 3), tail(sizes, 4)
            call(solver.address, (letters, tail(letters, 1), sizes, V, sizes, E) + spaces + rest)  # noqa: RUF005
        if sizes[4] != 0 or not norm < np.inf:
            E[0] = np.nan
    common = step_matrices.phase_factor(shift * dt / 2)
    for i in range(system.levels):
        system.phases[i] = common * step_matrices.phase_factor(E[i] * dt / 2)
    return row, dt


@subroutine
def _apply(system: Eigen, V: Array, sign: float, state: Array) -> None:
    """Apply U to `state` in place, or with ``sign = -1`` its adjoint.

    The result is also left in ``system.states[0]``, in the eigenbasis.
    """
    n, x = system.levels, system.states[0]
    gemm(system.blas, (ADJOINT, PLAIN), (n, system.copies, n), V, state, 0.0, x)
    for first in range(0, len(x), n):
        for i in range(n):
            phase = system.phases[i] * system.phases[i]
            x[first + i] *= complex(phase.real, sign * phase.imag)
    gemm(system.blas, (PLAIN, PLAIN), (n, system.copies, n), V, x, 0.0, state)


@implements(interface.step, Eigen)
def _step(system: Eigen, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Propagate all kets of `psi` over interval `n`."""
    _apply(system, system.steps.kept[_diagonalise(system, n, field)[0]], 1.0, psi)


@implements(interface.step_back, Eigen)
def _step_back(
    system: Eigen, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi` back over interval `n`, and find the gradient if `n` is in the share."""
    row, dt = _diagonalise(system, n, field)
    V, size, blas = system.steps.kept[row], system.levels, system.blas
    _apply(system, V, -1.0, chi)
    for j in range(len(out)):
        out[j] = 0
    if not system.share[0] <= n < system.share[1]:
        return
    x, y, M, other = system.states[0], system.states[1], system.work[0], system.work[1]
    gemm(blas, (ADJOINT, PLAIN), (size, system.copies, size), V, psi, 0.0, y)
    gemm(blas, (PLAIN, ADJOINT), (size, size, system.copies), y, x, 0.0, M)
    # Average psi chi^† over the step, in which entry (a, b) oscillates with E[a] - E[b].
    E = tail(V, 2 * size * size)
    for b in range(size):
        for a in range(size):
            half, angle = system.phases[a] * system.phases[b].conjugate(), (E[a] - E[b]) * dt / 2
            z = angle * angle
            sinc = 1 - z * (1 / 6 - z * (1 / 120 - z / 5040)) if z < 1e-3 else -half.imag / angle
            M[b * size + a] *= sinc * half
    gemm(blas, (PLAIN, PLAIN), (size, size, size), V, M, 0.0, other)
    gemm(blas, (PLAIN, ADJOINT), (size, size, size), other, V, 0.0, M)
    for j in range(len(out)):
        out[j] = step_matrices.control_trace(system.steps, j, system.result)


@implements(interface.coupling, Eigen)
def _coupling(system: Eigen, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, as a trace with ``psi chi^†``."""
    shape = system.levels, system.levels, system.copies
    gemm(system.blas, (PLAIN, ADJOINT), shape, psi, chi, 0.0, system.work[0])
    return step_matrices.control_trace(system.steps, j, system.result)
