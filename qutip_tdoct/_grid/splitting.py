"""From grid operators to the factors of the split operator."""

import numpy as np
from qutip import Qobj

from .._numerics.span import RealSpan
from .._propagation.kernels.grids.dynamics import Diagonal, GridDynamics, Interaction, LevelCoupling
from .._utils import Array, side_by_side, squeeze_rows, validate
from .data import KINETIC, POTENTIAL, GridData, as_grid_data
from .mesh import Embedding


def is_split(op: Qobj, embedding: Embedding) -> bool:
    """Tell whether the operator is T(k) + V(x)."""
    return op.isoper and as_grid_data(op.data, embedding) is not None


def grid_dynamics(
    terms: list[tuple[Qobj, Array]],
    table: Array | None,
    ops: list[Qobj],
    embedding: Embedding,
    batch: int,
    takes_potential: bool,
) -> GridDynamics:
    """H is the `terms` with their coefficients, plus a `table` of potentials. `ops` take fields."""
    parts = [(_data(part, embedding), c) for part, c in terms]
    interaction = _interaction(parts, fields := [_data(op, embedding) for op in ops])
    parts = [(data.linear(), c) for data, c in parts]
    drift = [(data, c) for data, c in parts if data.couplings is None]
    controls, couplings = [], []
    for data, weights in _merged(
        [pair for pair in parts if pair[0].couplings is not None], drift, embedding
    ):
        rest, own = _apart(data, embedding, weights, None)
        drift.append((rest, weights))
        couplings += own
    for j, data in enumerate(fields):
        rest, own = _apart(data.linear(), embedding, np.ones(1), j)
        controls.append(rest)
        couplings += own

    def diagonal(terms: list[tuple[Array, Array]], table: Array | None) -> Diagonal:
        terms, size = [term for term in terms if term[0].any()], embedding.levels * embedding.points
        table = np.zeros((0, size), complex) if table is None else table
        return Diagonal(
            np.tile(np.reshape([row for row, _ in terms], (-1, size)), batch),
            squeeze_rows(side_by_side(np.zeros((1, 0)), *(c[:, None] for _, c in terms))),
            table if batch == 1 else np.tile(table, batch),
        )

    return GridDynamics(
        shape=embedding.mesh.shape,
        batch=batch,
        kinetic=diagonal([(data.kinetic, c) for data, c in drift], None),
        potential=diagonal([(data.potential, c) for data, c in drift], table),
        controls=np.tile([_real_if_close(control.potential) for control in controls], batch),
        kicks=np.tile([_real_if_close(control.kinetic) for control in controls], batch),
        takes_potential=takes_potential,
        levels=embedding.levels,
        after=embedding.after,
        couplings=[one._replace(matrices=one.matrices.repeat(batch, axis=0)) for one in couplings],
        walls=embedding.mesh.walls,
        interaction=interaction,
    )


def _interaction(parts: list[tuple[GridData, Array]], ops: list[GridData]) -> Interaction | None:
    terms = [data.interaction * c[:, None] for data, c in parts if data.interaction]
    if not (terms or any(op.interaction for op in ops)):
        return None
    name, remedy = "The coefficient of grid.interaction", "For a loss, use an imaginary potential."
    drift = squeeze_rows(side_by_side(np.zeros((1, 1)), *terms).sum(axis=1))
    factors = np.array([op.interaction for op in ops], complex)
    return Interaction(validate.real(drift, name, remedy), validate.real(factors, name, remedy))


def _data(op: Qobj, embedding: Embedding) -> GridData:
    data = as_grid_data(op.data, embedding)
    assert data is not None
    return data


def _merged(
    coupled: list[tuple[GridData, Array]], drift: list[tuple[GridData, Array]], embedding: Embedding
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
            (np.sum([c[0] * data.blocks(embedding) for data, c in constant], axis=0), np.ones(1))
        )
    if varying:
        units = np.array([data.blocks(embedding) / data.largest() for data, _ in varying])
        rows = np.column_stack([c * data.largest() + 0j for data, c in varying]).view(float)
        keys = np.arange(rows.shape[1])
        span = RealSpan().including(keys, rows)
        out += zip(
            np.tensordot(span.basis.view(complex), units, 1), rows.T[span.pivots], strict=True
        )
    return [(GridData.from_blocks(embedding, blocks), weights) for blocks, weights in out]


def _apart(
    data: GridData, embedding: Embedding, weights: Array, control: int | None
) -> tuple[GridData, list[LevelCoupling]]:
    """Return what is diagonal in the levels, and the Hermitian and lossy parts that are not."""
    if data.couplings is None:
        return data, []
    blocks, couplings = data.blocks(embedding), []
    adjoint, small = blocks.conj().swapaxes(1, 2), 1e-14 * abs(data.couplings).max()
    rest, between = np.zeros_like(blocks), ~np.eye(embedding.levels, dtype=bool)
    for factor, part in ((1, (blocks + adjoint) / 2), (1j, (blocks - adjoint) / 2j)):
        for side in (KINETIC, POTENTIAL):
            if abs(part[side][between]).max() > small:
                couplings.append(
                    LevelCoupling(part[side][None], side == KINETIC, factor == 1j, weights, control)
                )
            elif abs(part[side]).max() > small:
                rest[side] += factor * part[side] * ~between[..., None]
    return GridData.from_blocks(embedding, rest), couplings


def _real_if_close(values: Array) -> Array:
    return values if abs(values.imag).max() > 1e-10 * abs(values).max() else values.real
