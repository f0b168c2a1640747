"""The two backends that compute a full matrix for each step.

`Eigen` diagonalises H, and `Exponential` computes ``exp(-i H dt)`` by scaling and squaring. Both
add up H from its sparse terms, and both find the gradient of each control as a trace with one
full matrix. `StepMatrices` holds what they share. It keeps the matrices of a forward sweep for
the backward sweep, as many as fit in the memory allowed.

A full matrix is a flat array, column by column. In a real array, a complex entry is two numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.blas import (
    ADJOINT,
    PLAIN,
    Blas,
    Eigensolver,
    eigh,
    gemm,
    new_blas,
    new_eigensolver,
)
from ...._numerics.compiled.jit import by_reference, implements, subroutine, tail
from ...._utils import Array, aligned, padded
from ...._utils.matrices import Matrix, triplets
from .. import interface
from .dynamics import MatrixDynamics, TermWeights, set_weights, term_weights


@by_reference
class Entries(NamedTuple):
    """The nonzero numbers of several sparse matrices, with their indices in a full matrix."""

    ends: Array  # (matrices + 1,): matrix k has the numbers from ``ends[k]`` to ``ends[k + 1]``.
    places: Array
    values: Array


@by_reference
class StepMatrices(NamedTuple):
    """The terms of H, and the cache of the matrices that were computed for the intervals."""

    terms: TermWeights
    weights: Array  # (2 * terms,): a view of ``terms.weights`` as real and imaginary parts.
    parts: Entries  # The matrix that each of the `weights` multiplies.
    # The adjoint of ``-i control`` for each control; see `_control_trace`.
    control_entries: Entries
    # (rows, numbers): a row for each of the first intervals. The last row serves all later ones.
    kept: Array
    keys: Array  # (rows, 2 * terms + 1): the weights and the dt for which each row was computed.


def _step_matrices(
    dynamics: MatrixDynamics,
    dt: Array,
    matrices: list[Matrix],
    controls: list[Matrix],
    is_real: bool,
    numbers: int,
    room: float,
) -> StepMatrices:
    """Return the `StepMatrices` of these dynamics, with an empty cache.

    `matrices` are what `_assemble` adds up, one for each centred term, and `controls` are the
    control operators in the same basis. If `is_real`, only real parts are stored. The cache has
    rows of `numbers` real numbers: as many as fit in `room` bytes, and at least one.
    """
    own = term_weights(dynamics, dt)
    varies = dynamics.is_complex
    parts = [part for m, used in zip(matrices, varies, strict=True) for part in (m, 1j * used * m)]
    rows = 1 + int(np.clip(room // (8 * numbers) - 1, 0, len(dt)))
    return StepMatrices(
        own,
        own.weights.view(float),
        _entries(parts, is_real),
        _entries([(-1j * control).conj().T for control in controls], is_real),
        aligned((rows, numbers), float),
        np.full((rows, len(parts) + 1), np.nan),
    )


def _entries(matrices: list[Matrix], is_real: bool) -> Entries:
    """Return the matrices as `Entries` of a real full matrix, or of a complex one."""
    places, values = [], []
    for matrix in matrices:
        rows, columns, data = triplets(matrix)
        at, data = columns * matrix.shape[0] + rows, data + 0j
        at = at if is_real else (2 * at[:, None] + (0, 1)).ravel()
        data = data.real if is_real else data.view(float)
        order = np.argsort(at)[np.flatnonzero(data[np.argsort(at)])]
        places.append(at[order])
        values.append(data[order])
    ends = np.cumsum([0, *map(len, values)]).astype(np.uint64)
    return Entries(ends, np.concatenate(places).astype(np.uint32), np.concatenate(values))


@subroutine
def _claim_row(steps: StepMatrices, n: int, dt: float) -> tuple[int, bool]:
    """Return the row of ``steps.kept`` for interval `n`, and whether the caller must fill it.

    A row is still valid if it was computed for this `dt` and the present weights.
    """
    row = min(n, len(steps.kept) - 1)
    key, is_new = steps.keys[row], steps.keys[row, -1] != dt
    for k in range(len(steps.weights)):
        is_new |= key[k] != steps.weights[k]
    if is_new:
        key[-1] = dt
        for k in range(len(steps.weights)):
            key[k] = steps.weights[k]
    return row, is_new


@subroutine
def _assemble(steps: StepMatrices, factor: float, out: Array) -> None:
    """Set the full matrix `out` to `factor` times the weighted sum of the terms."""
    parts = steps.parts
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(steps.weights)):
        weight = factor * steps.weights[k]
        for entry in range(parts.ends[k], parts.ends[k + 1]):
            out[parts.places[entry]] += weight * parts.values[entry]


@subroutine
def _control_trace(steps: StepMatrices, j: int, matrix: Array) -> float:
    """Return ``Im tr(controls[j] matrix)``, for a full `matrix`.

    For the matrix ``psi chi^†`` that is ``Im <chi|controls[j]|psi>``.
    """
    control_entries, total = steps.control_entries, 0.0
    for entry in range(control_entries.ends[j], control_entries.ends[j + 1]):
        total += control_entries.values[entry] * matrix[control_entries.places[entry]]
    return total


@subroutine
def _phase_factor(angle: float) -> complex:
    """Return ``exp(-i angle)``."""
    return complex(math.cos(angle), -math.sin(angle))


@by_reference
class Eigen(NamedTuple):
    """The `system` of the backend that diagonalises a Hermitian H on each interval.

    With ``H = V diag(E) V^†``, the step is ``U = V diag(exp(-i E dt)) V^†``. Its cost does not
    depend on ``|H| dt``, so it suits very long steps.

    The gradient of control j is ``Im tr(controls[j] M)``, where M is the mean of
    ``psi(t) chi(t)^†`` over the interval. In the eigenbasis, its entry (a, b) is that at the
    start times ``exp(-i x) sin(x) / x``, with ``x = (E[a] - E[b]) dt / 2``.
    """

    state: Array
    controls: Array  # (controls,). Only its length is used.
    share: Array  # The start and the stop of the intervals whose gradient this system finds.
    # A row of its cache holds the eigenvectors V, and after them the energies E.
    steps: StepMatrices
    blas: Blas
    solver: Eigensolver
    levels: int
    copies: int
    phases: Array  # (levels,): exp(-i E dt / 2), with the shift of the energies put back.
    states: Array  # (2, size): chi and psi in the eigenbasis.
    work: Array  # (2, levels**2): two full matrices.
    result: Array  # A view of ``work[0]`` as real numbers.


def build_eigen(dynamics: MatrixDynamics, dt: Array, room: float) -> Eigen:
    """Return an `Eigen` for these dynamics, which keeps eigenvectors in up to `room` bytes."""
    n = dynamics.levels
    work = aligned((2, n * n))
    return Eigen(
        state=aligned(padded(dynamics.size)),
        controls=np.arange(len(dynamics.controls)),
        share=np.array([0, len(dt)]),
        steps=_step_matrices(
            dynamics, dt, dynamics.centred[0], dynamics.controls, False, 2 * n * n + n, room
        ),
        blas=new_blas(False),
        solver=new_eigensolver(n),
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

    Return the row of the cache that holds V and E, and dt. If H is not finite, nor is the result.
    """
    dt, norm, shift = set_weights(system.steps.terms, n, field)
    row, is_new = _claim_row(system.steps, n, dt)
    V = system.steps.kept[row]
    E = tail(V, 2 * system.levels * system.levels)
    if is_new:
        _assemble(system.steps, 1 / (norm + 1e-300), V)
        eigh(system.solver, V, E, norm + 1e-300)
    common = _phase_factor(shift * dt / 2)
    for i in range(system.levels):
        system.phases[i] = common * _phase_factor(E[i] * dt / 2)
    return row, dt


@subroutine
def _apply_eigen(system: Eigen, V: Array, sign: float, state: Array) -> None:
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
def _step_eigen(system: Eigen, n: int, field: Array, psi: Array, upcoming: Array) -> None:
    """Propagate all kets of `psi` over interval `n`."""
    _apply_eigen(system, system.steps.kept[_diagonalise(system, n, field)[0]], 1.0, psi)


@implements(interface.step_back, Eigen)
def _step_back_eigen(
    system: Eigen, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi` back over interval `n`, and find the gradient if `n` is in the share."""
    row, dt = _diagonalise(system, n, field)
    V, size, blas = system.steps.kept[row], system.levels, system.blas
    _apply_eigen(system, V, -1.0, chi)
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
        out[j] = _control_trace(system.steps, j, system.result)


@implements(interface.coupling, Eigen)
def _coupling_eigen(system: Eigen, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, as a trace with ``psi chi^†``."""
    shape = system.levels, system.levels, system.copies
    gemm(system.blas, (PLAIN, ADJOINT), shape, psi, chi, 0.0, system.work[0])
    return _control_trace(system.steps, j, system.result)


# The Taylor coefficients of exp(x) - 1.
_INVERSE_FACTORIALS = np.array([0.0, *(1 / math.factorial(k) for k in range(1, 21))])
# Entry k is the largest norm at which the polynomial of degree 4 k is exact to rounding.
_LARGEST_NORM = np.array([0.0, 2e-4, 0.045, 0.32, 0.85, 1.55])
_LARGEST_ANGLE = 1e15  # Past this ``|H| dt`` the state becomes NaN.
# Rows of the work space: the first four powers of the scaled A, and two rows that take turns to
# hold X. The derivative of each lies `_DERIVATIVE` rows further on.
_POWERS, _SUM, _SPARE, _DERIVATIVE = 0, 4, 5, 6


@by_reference
class Exponential(NamedTuple):
    """The `system` of the backend that computes each step's exponential by scaling and squaring.

    It suits stiff decay, and many states under a non-Hermitian H. With ``A = -i H dt``, it computes
    ``X = exp(A) - 1`` as Taylor's polynomial of ``A / 2**s``, in Paterson and Stockmeyer's form,
    followed by s squarings ``X <- 2 X + X X``. Leaving out the 1 keeps slow motion accurate beside
    fast motion.

    The gradients of all controls follow from one directional (Fréchet) derivative D of the same
    operations, in the direction ``psi chi^†``: that of control j is ``Im tr(controls[j] D)``.

    A Liouvillian maps ``Re rho + Im rho`` by a real matrix, whose products cost a quarter as
    much. It is therefore taken in that basis, `MatrixDynamics.real_basis`, if it has one.
    """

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


def taylor_plan(angle: float) -> tuple[int, int]:
    """Return a quarter of the polynomial's degree, and the squarings, for ``|A| <= angle``."""
    squarings = 0
    while angle > _LARGEST_NORM[5]:
        angle, squarings = angle / 2, squarings + 1
    quarter = 1
    while angle > _LARGEST_NORM[quarter]:
        quarter += 1
    return quarter, squarings


_plan = subroutine(
    taylor_plan
)  # The same function for compiled code. `choice` calls `taylor_plan` from Python.


def build_exponential(dynamics: MatrixDynamics, dt: Array, room: float) -> Exponential:
    """Return an `Exponential` for these dynamics, which keeps matrices in up to `room` bytes."""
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
        steps=_step_matrices(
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
def _apply_exponential(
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
    row, is_new = _claim_row(system.steps, n, dt)
    X, before, after = system.steps.kept[row], system.states[0], system.states[1]
    if is_new:
        quarter, squarings = _plan(norm * dt)
        _assemble(system.steps, dt * math.ldexp(1.0, -squarings), system.work[_POWERS])
        _copy(X, system.work[_expand(system, quarter, squarings, 1)])
    _load_states(system, state, _phase_factor(shift * dt if form == PLAIN else -shift * dt), before)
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
def _step_exponential(
    system: Exponential, n: int, field: Array, psi: Array, upcoming: Array
) -> None:
    """Propagate all copies in `psi` over interval `n`."""
    _apply_exponential(system, n, field, PLAIN, psi)


@implements(interface.step_back, Exponential)
def _step_back_exponential(
    system: Exponential, n: int, field: Array, chi: Array, psi: Array, later: Array, out: Array
) -> None:
    """Propagate `chi` back over interval `n`, and find the gradient if `n` is in the share."""
    dt, norm = _apply_exponential(system, n, field, ADJOINT, chi)
    for j in range(len(out)):
        out[j] = 0 * dt  # NaN if the step has failed.
    if system.share[0] <= n < system.share[1]:
        quarter, squarings = _plan(norm * dt)
        _assemble(system.steps, dt * math.ldexp(1.0, -squarings), system.work[_POWERS])
        _outer(system, psi, system.work[_POWERS + _DERIVATIVE])
        derivative = system.work[_expand(system, quarter, squarings, 2) + _DERIVATIVE]
        for j in range(len(out)):
            out[j] = math.ldexp(1.0, -squarings) * _control_trace(system.steps, j, derivative)


@implements(interface.coupling, Exponential)
def _coupling_exponential(system: Exponential, j: int, chi: Array, psi: Array) -> float:
    """Return ``Im <chi|controls[j]|psi>``, as a trace with ``psi chi^†``."""
    _load_states(system, chi, 1 + 0j, system.states[0])
    _outer(system, psi, system.work[0])
    return _control_trace(system.steps, j, system.work[0])
