"""From grid operators to the factors of the split operator."""

from collections.abc import Iterable

import numpy as np
from qutip import Qobj

from .._backends.dynamics import Diagonal, GridDynamics, Mixer
from .._base import checks
from .._base.arrays import Array, side_by_side, squeeze_rows
from .._grid.data import KINETIC, LARGEST_MATRIX, POTENTIAL, GridData, as_grid_data
from .._grid.place import Place
from .._sampling.real_span import RealSpan
from .._sampling.varying import Sampled


def is_split(op: Qobj, place: Place) -> bool:
    """Tell whether the operator is T(k) + V(x)."""
    return op.isoper and as_grid_data(op.data, place) is not None


def warn_of_matrices(cause: str, places: Iterable[Place], size: int) -> None:
    """Say that a problem on a grid cannot use the split operator, or refuse it if it is large."""
    points = max(place.points for place in places)
    remedy = "Keep to T(k) + V(x) on one grid, with small matrices of internal levels and no c_ops."
    if points > LARGEST_MATRIX:
        raise ValueError(
            f"On a grid of more than {LARGEST_MATRIX} points the problem cannot run as matrices, "
            f"but it would have to on its {points}, because {cause}. {remedy}"
        )
    factor = np.ceil(points / np.log2(points))
    checks.warn(
        f"This problem runs as matrices and not on the split operator, because {cause}. A step on "
        f"its {size} entries then takes at least {factor:.0f} times as long. {remedy}",
        UserWarning,
    )


def grid_dynamics(
    H: Sampled, ops: list[Qobj], place: Place, batch: int, takes_potential: bool
) -> GridDynamics:
    parts = [(_data(part, place), c) for part, c in H.terms]
    drift = [(data, c) for data, c in parts if data.couplings is None]
    controls, mixers = [], []
    for data, weights in _merged(
        [pair for pair in parts if pair[0].couplings is not None], drift, place
    ):
        rest, own = _apart(data, place, weights, None)
        drift.append((rest, weights))
        mixers += own
    for j, op in enumerate(ops):
        rest, own = _apart(_data(op, place), place, np.ones(1), j)
        controls.append(rest)
        mixers += own

    def diagonal(terms: list[tuple[Array, Array]], table: Array | None) -> Diagonal:
        terms, size = [term for term in terms if term[0].any()], place.levels * place.points
        table = np.zeros((0, size), complex) if table is None else table
        return Diagonal(
            np.tile(np.reshape([row for row, _ in terms], (-1, size)), batch),
            squeeze_rows(side_by_side(np.zeros((1, 0)), *(c[:, None] for _, c in terms))),
            table if batch == 1 else np.tile(table, batch),
        )

    return GridDynamics(
        shape=place.grid.shape,
        batch=batch,
        kinetic=diagonal([(data.kinetic, c) for data, c in drift], None),
        potential=diagonal([(data.potential, c) for data, c in drift], H.table),
        controls=np.tile([_real_if_close(control.potential) for control in controls], batch),
        kicks=np.tile([_real_if_close(control.kinetic) for control in controls], batch),
        takes_potential=takes_potential,
        levels=place.levels,
        after=place.after,
        mixers=[one._replace(matrices=one.matrices.repeat(batch, axis=0)) for one in mixers],
    )


def _data(op: Qobj, place: Place) -> GridData:
    data = as_grid_data(op.data, place)
    assert data is not None
    return data


def _merged(
    coupled: list[tuple[GridData, Array]], drift: list[tuple[GridData, Array]], place: Place
) -> list[tuple[GridData, Array]]:
    """Return the same sum as few operators with real weights, which are Hermitian if it is.

    If a constant term couples levels, it takes the other constant ones out of
    `drift`, so that their sum is exponentiated whole.
    """
    constant = [pair for pair in coupled if np.ptp(pair[1]) == 0]
    varying, out = [pair for pair in coupled if np.ptp(pair[1]) != 0], []
    if constant:
        constant += [pair for pair in drift if np.ptp(pair[1]) == 0]
        drift[:] = [pair for pair in drift if np.ptp(pair[1]) != 0]
        out.append(
            (np.sum([c[0] * data.blocks(place) for data, c in constant], axis=0), np.ones(1))
        )
    if varying:
        units = np.array([data.blocks(place) / data.largest() for data, _ in varying])
        rows = np.column_stack([c * data.largest() + 0j for data, c in varying]).view(float)
        keys = np.arange(rows.shape[1])
        span = RealSpan().including(keys, rows)
        out += zip(
            np.tensordot(span.basis.view(complex), units, 1), rows.T[span.pivots], strict=True
        )
    return [(GridData.from_blocks(place, blocks), weights) for blocks, weights in out]


def _apart(
    data: GridData, place: Place, weights: Array, control: int | None
) -> tuple[GridData, list[Mixer]]:
    """Return what is diagonal in the levels, and the Hermitian and lossy parts that are not."""
    if data.couplings is None:
        return data, []
    blocks, mixers = data.blocks(place), []
    adjoint, small = blocks.conj().swapaxes(1, 2), 1e-14 * abs(data.couplings).max()
    rest, between = np.zeros_like(blocks), ~np.eye(place.levels, dtype=bool)
    for factor, part in ((1, (blocks + adjoint) / 2), (1j, (blocks - adjoint) / 2j)):
        for side in (KINETIC, POTENTIAL):
            if abs(part[side][between]).max() > small:
                mixers.append(
                    Mixer(part[side][None], side == KINETIC, factor == 1j, weights, control)
                )
            elif abs(part[side]).max() > small:
                rest[side] += factor * part[side] * ~between[..., None]
    return GridData.from_blocks(place, rest), mixers


def _real_if_close(values: Array) -> Array:
    return values if abs(values.imag).max() > 1e-10 * abs(values).max() else values.real
