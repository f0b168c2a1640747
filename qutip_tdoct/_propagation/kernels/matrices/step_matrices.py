"""What `exponential` and `eigen` share: the backends that compute a full matrix for each step.

Both add up H from its sparse terms, and both find the gradient of each control as a trace with
one full matrix. The matrices of a forward sweep are kept for the backward sweep, as many as fit
in the memory allowed.

A full matrix is a flat array of real numbers, column by column. A complex entry is two numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import subroutine
from ...._utils import Array, aligned
from ...._utils.matrices import Matrix, triplets
from .dynamics import MatrixDynamics, TermWeights, term_weights


class Entries(NamedTuple):
    """The nonzero numbers of several sparse matrices, with their indices in a full matrix."""

    ends: Array  # (matrices + 1,): matrix k has the numbers from ``ends[k]`` to ``ends[k + 1]``.
    places: Array
    values: Array


class StepMatrices(NamedTuple):
    """The terms of H, and the cache of the matrices that were computed for the intervals."""

    terms: TermWeights
    weights: Array  # (2 * terms,): a view of ``terms.weights`` as real and imaginary parts.
    parts: Entries  # The matrix that each of the `weights` multiplies.
    # The adjoint of ``-i control`` for each control; see `control_trace`.
    control_entries: Entries
    # (rows, numbers): a row for each of the first intervals. The last row serves all later ones.
    kept: Array
    keys: Array  # (rows, 2 * terms + 1): the weights and the dt for which each row was computed.


def build(
    dynamics: MatrixDynamics,
    dt: Array,
    matrices: list[Matrix],
    controls: list[Matrix],
    is_real: bool,
    numbers: int,
    room: float,
) -> StepMatrices:
    """Return the `StepMatrices` of these dynamics, with an empty cache.

    `matrices` are what `assemble` adds up, one for each centred term, and `controls` are the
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
def claim_row(steps: StepMatrices, n: int, dt: float) -> tuple[int, bool]:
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
def assemble(steps: StepMatrices, factor: float, out: Array) -> None:
    """Set the full matrix `out` to `factor` times the weighted sum of the terms."""
    parts = steps.parts
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(steps.weights)):
        weight = factor * steps.weights[k]
        for entry in range(parts.ends[k], parts.ends[k + 1]):
            out[parts.places[entry]] += weight * parts.values[entry]


@subroutine
def control_trace(steps: StepMatrices, j: int, matrix: Array) -> float:
    """Return ``Im tr(controls[j] matrix)``, for a full `matrix`.

    For the matrix ``psi chi^†`` that is ``Im <chi|controls[j]|psi>``.
    """
    control_entries, total = steps.control_entries, 0.0
    for entry in range(control_entries.ends[j], control_entries.ends[j + 1]):
        total += control_entries.values[entry] * matrix[control_entries.places[entry]]
    return total


@subroutine
def phase_factor(angle: float) -> complex:
    """Return ``exp(-i angle)``."""
    return complex(math.cos(angle), -math.sin(angle))
