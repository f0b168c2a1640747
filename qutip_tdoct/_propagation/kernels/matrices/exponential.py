"""The backend that computes the matrix exponential of each step, by scaling and squaring.

It suits many kets, and stiff decay. With ``A = -i H dt``, it computes ``X = exp(A) - 1`` as
Taylor's polynomial of ``A / 2**s``, in Paterson and Stockmeyer's form, followed by s squarings
``X <- 2 X + X X``. Leaving out the 1 keeps slow motion accurate beside fast motion.

The gradients of all controls follow from one directional (Fréchet) derivative D of the same
operations, in the direction ``psi chi^†``: that of control j is ``Im tr(controls[j] D)``.

A Liouvillian maps ``Re rho + Im rho`` by a real matrix, whose products cost a quarter as much.
It is therefore taken in that basis, `MatrixDynamics.real_basis`, if it has one.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.blas import ADJOINT, PLAIN, Blas, gemm, new_blas
from ...._numerics.compiled.jit import implements, subroutine
from ...._utils import Array, aligned, padded
from .. import interface
from . import step_matrices
from .dynamics import MatrixDynamics, set_weights
from .step_matrices import StepMatrices

# The Taylor coefficients of exp(x) - 1.
_INVERSE_FACTORIALS = np.array([0.0, *(1 / math.factorial(k) for k in range(1, 21))])
# Entry k is the largest norm at which the polynomial of degree 4 k is exact to rounding.
_LARGEST_NORM = np.array([0.0, 2e-4, 0.045, 0.32, 0.85, 1.55])
_LARGEST_ANGLE = 1e15  # Past this ``|H| dt`` the state becomes NaN.
# Rows of the work space: the first four powers of the scaled A, and two rows that take turns to
# hold X. The derivative of each lies `_DERIVATIVE` rows further on.
_POWERS, _SUM, _SPARE, _DERIVATIVE = 0, 4, 5, 6


class Exponential(NamedTuple):
    """The `system` of the backend that scales and squares. Its matrices are real arrays."""

    state: Array
    controls: Array  # (controls,). Only its length is used.
    share: Array  # The start and the stop of the intervals whose gradient this system finds.
    steps: StepMatrices  # A row of its cache holds X.
    blas: Blas
    levels: int
    # The columns of the states as a matrix: one for each copy, or two in the real basis.
    columns: int
    # In the real basis, the index of each entry of rho in its transpose. Otherwise it is empty.
    transpose: Array
    work: Array  # (12, numbers in a matrix)
    states: Array  # (3, 2 * size): the states before a step, after it, and psi for the gradient.


def plan(angle: float) -> tuple[int, int]:
    """Return a quarter of the polynomial's degree, and the squarings, for ``|A| <= angle``."""
    squarings = 0
    while angle > _LARGEST_NORM[5]:
        angle, squarings = angle / 2, squarings + 1
    quarter = 1
    while angle > _LARGEST_NORM[quarter]:
        quarter += 1
    return quarter, squarings


_plan = subroutine(plan)  # The same function for compiled code. `choice` calls `plan` from Python.


def build(dynamics: MatrixDynamics, dt: Array, room: float) -> Exponential:
    """Return the `system` for these dynamics. It keeps step matrices in up to `room` bytes."""
    n, basis = dynamics.levels, dynamics.real_basis
    matrices, controls = dynamics.centred[0], dynamics.controls
    if basis is not None:
        matrices, controls = (
            [basis @ m @ basis.conj().T for m in ms] for ms in (matrices, controls)
        )
    is_real = basis is not None
    numbers = n * n * (2 - is_real)
    return Exponential(
        state=aligned(padded(dynamics.size)),
        controls=np.arange(len(controls)),
        share=np.array([0, len(dt)]),
        steps=step_matrices.build(
            dynamics, dt, [-1j * m for m in matrices], controls, is_real, numbers, room
        ),
        blas=new_blas(is_real),
        levels=n,
        columns=dynamics.copies * (1 + is_real),
        transpose=np.arange(n).reshape(math.isqrt(n), -1).T.ravel() if is_real else np.arange(0),
        work=aligned((2 * _DERIVATIVE, numbers), float),
        states=aligned((3, 2 * dynamics.size), float),
    )


@subroutine
def _load_states(system: Exponential, state: Array, factor: complex, out: Array) -> None:
    """Write ``factor * state`` to `out`, as the matrix of columns on which X acts.

    In the real basis each copy becomes two columns: its real part and its imaginary part.
    """
    n, transpose = system.levels, system.transpose
    for first in range(0, len(out) // 2, n):
        for i in range(n):
            z = factor * state[first + i]
            if len(transpose):
                z = (0.5 - 0.5j) * z + (0.5 + 0.5j) * factor * state[first + transpose[i]]
                out[2 * first + i], out[2 * first + n + i] = z.real, z.imag
            else:
                out[2 * (first + i)], out[2 * (first + i) + 1] = z.real, z.imag


@subroutine
def _store_states(system: Exponential, x: Array, state: Array) -> None:
    """Write the matrix of columns `x` back to `state`. This is the inverse of `_load_states`."""
    n, transpose = system.levels, system.transpose
    for first in range(0, len(x) // 2, n):
        for i in range(n):
            if len(transpose):
                own, other = 2 * first + i, 2 * first + transpose[i]
                z = (0.5 + 0.5j) * complex(x[own], x[own + n])
                state[first + i] = z + (0.5 - 0.5j) * complex(x[other], x[other + n])
            else:
                state[first + i] = complex(x[2 * (first + i)], x[2 * (first + i) + 1])


@subroutine
def _copy(out: Array, x: Array) -> None:
    """Overwrite the real array `out` with `x`."""
    for i in range(len(out)):
        out[i] = x[i]


@subroutine
def _product(system: Exponential, a: int, b: int, beta: float, out: int, wanted: int) -> None:
    """Set ``work[out]`` to ``work[a] work[b] + beta work[out]``, or find that row's derivative.

    `wanted` is 1 for the value, 2 for the derivative by the product rule, and 3 for both.
    """
    work, blas, forms, n = system.work, system.blas, (PLAIN, PLAIN), system.levels
    if wanted & 1:
        gemm(blas, forms, (n, n, n), work[a], work[b], beta, work[out])
    if wanted & 2:
        gemm(blas, forms, (n, n, n), work[a + _DERIVATIVE], work[b], beta, work[out + _DERIVATIVE])
        gemm(blas, forms, (n, n, n), work[a], work[b + _DERIVATIVE], 1.0, work[out + _DERIVATIVE])


@subroutine
def _combine(system: Exponential, first: int, k: int, fourth: bool, out: int) -> None:
    """Set ``work[out]`` to the sum of ``A**m / (k + m)!`` for m up to 3, or to 4 if `fourth`.

    The powers of the scaled A begin at row `first`. If those rows are their derivatives, the
    result is the derivative of the sum. For ``k = 0`` the term 1 is left out.
    """
    work, f, n = system.work, _INVERSE_FACTORIALS, system.levels
    x1, x2, x3, x4, y = work[first], work[first + 1], work[first + 2], work[first + 3], work[out]
    f1, f2, f3, f4 = f[k + 1], f[k + 2], f[k + 3], f[k + 4] * fourth
    for i in range(len(y)):
        y[i] = f1 * x1[i] + f2 * x2[i] + f3 * x3[i] + f4 * x4[i]
    if first == _POWERS:
        for i in range(n):
            y[i * (n + 1) * (len(y) // (n * n))] += f[k]


@subroutine
def _expand(system: Exponential, quarter: int, squarings: int, wanted: int) -> int:
    """Compute X from the scaled A in ``work[_POWERS]``, and return the row in which X ends up.

    The polynomial has the degree ``4 * quarter``, and is evaluated by Horner's rule in ``A**4``.
    `wanted` is 1 for X, and 2 for its derivative, which lies `_DERIVATIVE` rows further on.
    """
    every = wanted | 1  # Only the very last value is not needed for the derivative.
    _product(system, _POWERS, _POWERS, 0.0, _POWERS + 1, every)
    _product(system, _POWERS + 1, _POWERS, 0.0, _POWERS + 2, every)
    _product(system, _POWERS + 1, _POWERS + 1, 0.0, _POWERS + 3, every)
    x, y = _SUM, _SPARE
    for left in range(quarter + squarings - 1, -1, -1):
        is_first, now = left == quarter + squarings - 1, every if left else wanted
        for part in range(0, _DERIVATIVE * (1 + wanted // 2), _DERIVATIVE):
            if left >= squarings:
                _combine(system, _POWERS + part, 4 * (left - squarings), is_first, y + part)
            else:
                _copy(system.work[y + part], system.work[x + part])
        if left < squarings:
            _product(system, x, x, 2.0, y, now)
        elif not is_first:
            _product(system, x, _POWERS + 3, 1.0, y, now)
        x, y = y, x
    return x


@subroutine
def _apply(
    system: Exponential, n: int, field: Array, form: int, state: Array
) -> tuple[float, float]:
    """Apply the step of interval `n` to `state`, or its adjoint if `form` is `ADJOINT`.

    Return dt and the bound on the norm of H. The state before the step stays in
    ``system.states[0]``, times the phase from the shift of the energies.
    """
    dt, norm, shift = set_weights(system.steps.terms, n, field)
    if not norm * dt < _LARGEST_ANGLE:
        state[0] = np.nan
        return np.nan, 0.0
    row, is_new = step_matrices.claim_row(system.steps, n, dt)
    X, before, after = system.steps.kept[row], system.states[0], system.states[1]
    if is_new:
        quarter, squarings = _plan(norm * dt)
        step_matrices.assemble(system.steps, dt * 0.5**squarings, system.work[_POWERS])
        _copy(X, system.work[_expand(system, quarter, squarings, 1)])
    _load_states(
        system,
        state,
        step_matrices.phase_factor(shift * dt if form == PLAIN else -shift * dt),
        before,
    )
    _copy(after, before)
    shape = system.levels, system.columns, system.levels
    gemm(system.blas, (form, PLAIN), shape, X, before, 1.0, after)
    _store_states(system, after, state)
    return dt, norm


@subroutine
def _outer(system: Exponential, psi: Array, out: Array) -> None:
    """Set `out` to the matrix ``psi chi^†``, with the chi in ``system.states[0]``."""
    _load_states(system, psi, 1 + 0j, system.states[2])
    shape = system.levels, system.levels, system.columns
    gemm(system.blas, (PLAIN, ADJOINT), shape, system.states[2], system.states[0], 0.0, out)


@implements(interface.step, Exponential)
def _step(system: Exponential, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Propagate all copies in `psi` over interval `n`."""
    _apply(system, n, field, PLAIN, psi)


@implements(interface.step_back, Exponential)
def _step_back(
    system: Exponential, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi` back over interval `n`, and find the gradient if `n` is in the share."""
    dt, norm = _apply(system, n, field, ADJOINT, chi)
    for j in range(len(out)):
        out[j] = 0 * dt  # NaN if the step has failed.
    if system.share[0] <= n < system.share[1]:
        quarter, squarings = _plan(norm * dt)
        step_matrices.assemble(system.steps, dt * 0.5**squarings, system.work[_POWERS])
        _outer(system, psi, system.work[_POWERS + _DERIVATIVE])
        derivative = system.work[_expand(system, quarter, squarings, 2) + _DERIVATIVE]
        for j in range(len(out)):
            out[j] = 0.5**squarings * step_matrices.control_trace(system.steps, j, derivative)


@implements(interface.coupling, Exponential)
def _coupling(system: Exponential, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, as a trace with ``psi chi^†``."""
    _load_states(system, chi, 1 + 0j, system.states[0])
    _outer(system, psi, system.work[0])
    return step_matrices.control_trace(system.steps, j, system.work[0])
