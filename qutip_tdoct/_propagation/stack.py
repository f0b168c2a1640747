"""An ensemble's members as one problem: in lanes if they are alike, and else block-diagonal."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from .._controls.limits import Limits
from .._utils import Array, side_by_side
from .._utils.matrices import Matrix, compact
from .alike import joined
from .kernels.choice import Dynamics
from .kernels.grids.dynamics import Diagonal, GridDynamics, LevelCoupling
from .kernels.matrices.dynamics import MatrixDynamics
from .kernels.probes import SPECTRAL
from .mean import EnsembleMean
from .model import Model

_TOGETHER = "method 'monotonic' steps an ensemble's members together, so"
_INSTEAD = "Use method 'auto' or 'lbfgs'."


def stack(models: list[Model], weights: Array, limits: Limits, are_alike: bool) -> Model:
    """The members' states follow each other, as do their readings."""
    starts = accumulate((model.dynamics.size for model in models), initial=0)
    columns = accumulate((model.columns for model in models), initial=0)
    probes = [
        probe.moved(start, column)
        for model, start, column in zip(models, starts, columns, strict=False)
        for probe in model.probes
    ]
    if len({tuple(probe.indices) for probe in probes if probe.kind == SPECTRAL}) > 1:
        raise ValueError(f"{_TOGETHER} their targets must be on grids of one shape. {_INSTEAD}")
    drive = None
    if len(models) == 1:
        dynamics, drive = models[0].dynamics, models[0].drive
    elif are_alike:
        dynamics, drive = joined(models)
    else:
        dynamics = _dynamics([model.dynamics for model in models])
    mean = EnsembleMean([model.objective for model in models], weights)
    reads_operators = any(model.reads_operators for model in models)
    initial = np.concatenate([model.initial for model in models])
    return Model(models[0].times, dynamics, initial, probes, mean, limits, reads_operators, drive)


def _dynamics(parts: list[Any]) -> Dynamics:
    shapes = {
        (p.shape, p.walls, p.levels, p.after) if isinstance(p, GridDynamics) else None
        for p in parts
    }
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
            walls=parts[0].walls,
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
