"""A model whose truncated oscillators have further levels, by extrapolating its matrices.

For a polynomial in a and a^†, the entry ``<n + k|M|n>`` is ``sqrt((n + k)! / n!)`` times a
polynomial in n. That is taken as quadratic on the diagonal, as for a Kerr term, and as constant
beside it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.matrices import Matrix, from_triplets, triplets
from .kernels.matrices.dynamics import MatrixDynamics
from .model import Model
from .probe import in_blocks

_EXTRAPOLATION = {1: [1], 2: [2, -1], 3: [3, -3, 1]}  # The next value, from the last few backwards.


def with_further_levels(
    model: Model, dynamics: MatrixDynamics, dims: list[int], factors: list[int]
) -> Model:
    """Add a level to each of the `factors` of `dims`. The probes read only the old ones."""
    matrices, wider = [*dynamics.drift, *dynamics.controls], list(dims)
    for factor in factors:
        matrices = [_extended(matrix, wider, factor) for matrix in matrices]
        wider[factor] += 1
    # The old levels come first, in their old order.
    old: Any = np.ravel_multi_index(np.indices(dims).reshape(len(dims), -1), wider)
    order = np.concatenate([old, np.setdiff1d(np.arange(math.prod(wider)), old)])
    matrices, count = [matrix[order][:, order] for matrix in matrices], len(dynamics.drift)
    probes = [
        replace(one, start=one.start // len(old) * len(order) + one.start % len(old))
        for probe in model.probes
        for one in (in_blocks(probe, len(old)) if probe.size > len(old) else [probe])
    ]
    initial = np.pad(model.initial.reshape(-1, len(old)), ((0, 0), (0, len(order) - len(old))))
    dynamics = MatrixDynamics(
        matrices[:count], dynamics.coefficients, matrices[count:], dynamics.copies
    )
    return replace(model, dynamics=dynamics, initial=initial.ravel(), probes=probes, drive=None)


def _extended(matrix: Matrix, dims: list[int], factor: int) -> Matrix:
    (*sides, values), levels = triplets(matrix), dims[factor]
    wider = [*dims[:factor], levels + 1, *dims[factor + 1 :]]
    rows, columns = (np.array(np.unravel_index(side, dims)) for side in sides)
    rise, lower = abs(rows[factor] - columns[factor]), np.minimum(rows[factor], columns[factor])
    gap = levels - np.maximum(rows[factor], columns[factor])  # To the new entry of its band.
    weights = np.pad(_EXTRAPOLATION[min(levels, 3)], (1, levels))[gap]
    weights = np.where(rise, (gap == 1) * np.sqrt((lower + 1 + rise) / (lower + 1)), weights)
    shift = gap * (np.arange(len(dims)) == factor)[:, None]
    places: Any = (
        np.ravel_multi_index(np.hstack([side, side + shift]), wider) for side in (rows, columns)
    )
    row, column = places
    return from_triplets(row, column, np.append(values, weights * values), math.prod(wider))
