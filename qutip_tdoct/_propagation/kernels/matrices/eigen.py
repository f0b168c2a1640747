"""Each step in the eigenbasis of a Hermitian H. Its cost does not depend on the angle."""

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
    """LAPACK's zheevd, with its arguments."""

    address: int
    letters: Array
    sizes: Array  # The order, the lengths of the three work spaces, and the status.
    work: Array
    real_work: Array
    integer_work: Array


class Eigen(NamedTuple):
    state: Array
    controls: Array  # An entry for each.
    share: Array  # The first interval whose slopes this system finds, and the end.
    steps: StepMatrices  # It keeps the eigenvectors, and after them the energies.
    blas: Blas
    solver: Solver
    levels: int
    copies: int
    phases: Array  # Of half a step.
    states: Array  # chi and psi in the eigenbasis.
    work: Array  # Two matrices.
    result: Array  # The first of them, as real numbers.


def build(dynamics: MatrixDynamics, dt: Array, room: float) -> Eigen:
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
    """Set the phases. Return the row that holds the eigenvectors, and the step."""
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
    """Apply the step, or with `sign` -1 its adjoint. The result stays in ``states[0]`` too."""
    n, x = system.levels, system.states[0]
    gemm(system.blas, (ADJOINT, PLAIN), (n, system.copies, n), V, state, 0.0, x)
    for first in range(0, len(x), n):
        for i in range(n):
            phase = system.phases[i] * system.phases[i]
            x[first + i] *= complex(phase.real, sign * phase.imag)
    gemm(system.blas, (PLAIN, PLAIN), (n, system.copies, n), V, x, 0.0, state)


@implements(interface.step, Eigen)
def _step(system: Eigen, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    _apply(system, system.steps.kept[_diagonalise(system, n, field)[0]], 1.0, psi)


@implements(interface.step_back, Eigen)
def _step_back(
    system: Eigen, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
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
    # Average psi chi^† over the step, in which each entry turns with its gap.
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
    shape = system.levels, system.levels, system.copies
    gemm(system.blas, (PLAIN, ADJOINT), shape, psi, chi, 0.0, system.work[0])
    return step_matrices.control_trace(system.steps, j, system.result)
