"""An ensemble's mean objective, and its members as one block-diagonal problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from .._backends.choice import Dynamics
from .._backends.grids.dynamics import Diagonal, GridDynamics, LevelCoupling
from .._backends.matrices.dynamics import MatrixDynamics
from .._base import Array, side_by_side, slices
from .._kernels.probes import SPECTRAL
from .._numerics.matrices import Matrix, compact
from .limits import Limits
from .model import Constrained, Model, Objective

_TOGETHER = "method 'monotonic' steps an ensemble's members together, so"
_INSTEAD = "Use method 'auto' or 'lbfgs'."


@dataclass(frozen=True)
class EnsembleMean:
    """The weighted mean of objectives whose readings lie side by side."""

    objectives: list[Objective]
    weights: Array

    @property
    def columns(self) -> int:
        return sum(objective.columns for objective in self.objectives)

    @property
    def scale(self) -> float:
        return float(self.weights @ [objective.scale for objective in self.objectives])

    @property
    def ceiling(self) -> float:
        return float(self.weights @ [objective.ceiling for objective in self.objectives])

    @cached_property
    def constrained(self) -> list[tuple[Constrained, slice]]:
        places = slices(objective.columns for objective in self.objectives)
        return [
            (one, slice(place.start + own.start, place.start + own.stop))
            for objective, place in zip(self.objectives, places, strict=True)
            for one, own in objective.constrained
        ]

    def split(self, readings: Array) -> list[Array]:
        ends = np.cumsum([objective.columns for objective in self.objectives])
        return np.hsplit(readings, ends[:-1])

    def values(self, readings: Array) -> Array:
        """Return each member's own J1."""
        parts = zip(self.objectives, self.split(readings), strict=True)
        return np.array([objective.shares(own).sum() for objective, own in parts])

    def shortfalls(self, readings: Array) -> Array:
        values = np.where(self.weights > 0, self.values(readings), np.nan)
        ceilings, scales = np.array([(one.ceiling, one.scale) for one in self.objectives]).T
        return (np.where(np.isfinite(ceilings), ceilings, np.nanmax(values)) - values) / scales

    def narrowed(self, parts: Array) -> "EnsembleMean":
        weights = self.weights[parts]
        return EnsembleMean([self.objectives[k] for k in parts], weights / weights.sum())

    def shares(self, readings: Array) -> Array:
        parts = zip(self.weights, self.objectives, self.split(readings), strict=True)
        return np.concatenate([w * objective.shares(own) for w, objective, own in parts])

    def factors(self, readings: Array) -> Array:
        parts = zip(self.weights, self.objectives, self.split(readings), strict=True)
        return np.hstack([w * objective.factors(own) for w, objective, own in parts])


def stack(models: list[Model], weights: Array, limits: Limits) -> Model:
    starts = accumulate((model.dynamics.size for model in models), initial=0)
    columns = accumulate((model.objective.columns for model in models), initial=0)
    probes = [
        replace(probe, start=probe.start + start, column=probe.column + column)
        for model, start, column in zip(models, starts, columns, strict=False)
        for probe in model.probes
    ]
    mean = EnsembleMean([model.objective for model in models], weights)
    if len({tuple(probe.indices) for probe in probes if probe.kind == SPECTRAL}) > 1:
        raise ValueError(f"{_TOGETHER} their targets must be on grids of one shape. {_INSTEAD}")
    dynamics = _dynamics([model.dynamics for model in models])
    reads_operators = any(model.reads_operators for model in models)
    initial = np.concatenate([model.initial for model in models])
    return Model(models[0].times, dynamics, initial, probes, mean, limits, reads_operators)


def _dynamics(parts: list[Any]) -> Dynamics:
    shapes = {(p.shape, p.levels, p.after) if isinstance(p, GridDynamics) else None for p in parts}
    if len(shapes) > 1:
        raise ValueError(
            f"{_TOGETHER} they must all be in a basis or on grids of one shape, but the grid "
            f"shapes are {shapes}. {_INSTEAD}"
        )
    if isinstance(parts[0], GridDynamics):
        return GridDynamics(
            parts[0].shape,
            sum(part.batch for part in parts),
            _diagonal([part.kinetic for part in parts]),
            _diagonal([part.potential for part in parts]),
            np.hstack([part.controls for part in parts]),
            np.hstack([part.kicks for part in parts]),
            levels=parts[0].levels,
            after=parts[0].after,
            couplings=_couplings(parts),
        )
    parts = [_one_copy(part) for part in parts]
    drift = [
        _blocks([term if i == k else 0 * other.controls[0] for i, other in enumerate(parts)])
        for k, part in enumerate(parts)
        for term in part.drift[1:]
    ]
    # The first term of each is the constant one.
    return MatrixDynamics(
        [_blocks([part.drift[0] for part in parts]), *drift],
        side_by_side(np.ones((1, 1)), *(part.coefficients[:, 1:] for part in parts)),
        [_blocks(own) for own in zip(*(part.controls for part in parts), strict=True)],
    )


def _couplings(parts: list[GridDynamics]) -> list[LevelCoupling]:
    """Each member's couplings, which are 0 on the others."""
    ends, out = np.cumsum([part.batch for part in parts]), []
    for part, end in zip(parts, ends, strict=True):
        widths = [(end - part.batch, ends[-1] - end), *[(0, 0)] * 3]
        out += [one._replace(matrices=np.pad(one.matrices, widths)) for one in part.couplings]
    return out


def _one_copy(part: MatrixDynamics) -> MatrixDynamics:
    drift, controls = (
        [_blocks([m] * part.copies) for m in ms] for ms in (part.drift, part.controls)
    )
    return MatrixDynamics(drift, part.coefficients, controls)


def _blocks(matrices: Sequence[Matrix]) -> Matrix:
    return compact(sparse.block_diag(list(map(sparse.csr_array, matrices))))


def _diagonal(parts: list[Diagonal]) -> Diagonal:
    rows = max(len(part.table) for part in parts)
    tables = [p.table if len(p.table) else np.zeros((rows, p.table.shape[1])) for p in parts]
    return Diagonal(
        sparse.block_diag([sparse.coo_array(part.terms) for part in parts]).toarray(),
        side_by_side(*(part.coefficients for part in parts)),
        np.hstack(tables),
    )
