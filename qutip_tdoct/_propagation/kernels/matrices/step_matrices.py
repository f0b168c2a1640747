"""What the backends share that work out a whole matrix for each interval.

The matrices of a forward sweep are kept for the backward one, as many as fit.
All arrays here hold real numbers; a complex entry is two of them.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import subroutine
from ...._utils import Array, aligned
from ...._utils.matrices import Matrix, triplets
from .dynamics import MatrixDynamics, TermWeights, term_weights


class Entries(NamedTuple):
    """Several sparse matrices, as places in a full one."""

    ends: Array
    places: Array
    values: Array


class StepMatrices(NamedTuple):
    terms: TermWeights
    weights: Array  # Those of the terms, as real numbers.
    parts: Entries  # What each of them multiplies.
    control_entries: (
        Entries  # For each control, the matrix whose product with a result is its slope.
    )
    kept: Array  # (intervals that fit + 1, numbers). The last row serves all others.
    keys: Array  # The weights and the step to which each row belongs.


def build(
    dynamics: MatrixDynamics,
    dt: Array,
    matrices: list[Matrix],
    controls: list[Matrix],
    is_real: bool,
    numbers: int,
    room: float,
) -> StepMatrices:
    """`matrices` stand for the centred terms. A row of `numbers` is kept within `room` bytes."""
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
    """Return the row for interval `n` under the present weights, and whether it must be filled."""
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
    """Set `out` to `factor` times the weighted sum."""
    parts = steps.parts
    for i in range(len(out)):
        out[i] = 0
    for k in range(len(steps.weights)):
        weight = factor * steps.weights[k]
        for entry in range(parts.ends[k], parts.ends[k + 1]):
            out[parts.places[entry]] += weight * parts.values[entry]


@subroutine
def control_trace(steps: StepMatrices, j: int, matrix: Array) -> float:
    """Return the sum of the products of the numbers in reader `j` and in `matrix`."""
    control_entries, total = steps.control_entries, 0.0
    for entry in range(control_entries.ends[j], control_entries.ends[j + 1]):
        total += control_entries.values[entry] * matrix[control_entries.places[entry]]
    return total


@subroutine
def phase_factor(angle: float) -> complex:
    return complex(math.cos(angle), -math.sin(angle))
