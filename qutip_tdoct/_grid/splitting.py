"""H on a grid as the plain arrays that the split-operator propagator takes.

The split operator exponentiates T(k) in momentum space and V(x) in position space. What is diagonal
in the internal levels costs one phase for each point. What couples levels needs the exponential of
a small matrix at each point. So the terms of H are sorted here into diagonals, couplings between
levels, and the Gross-Pitaevskii interaction.
"""

import numpy as np
from qutip import Qobj

from .._numerics.span import RealSpan
from .._propagation.kernels.grids.dynamics import Diagonal, GridDynamics, Interaction, LevelCoupling
from .._utils import Array, side_by_side, squeeze_rows, validate
from .data import KINETIC, POTENTIAL, GridData, as_grid_data
from .mesh import Embedding


def is_split(op: Qobj, embedding: Embedding) -> bool:
    """Tell whether `op` is an operator of the form T(k) + V(x) on the grid of `embedding`."""
    return op.isoper and as_grid_data(op.data, embedding) is not None


def grid_dynamics(
    terms: list[tuple[Qobj, Array]],
    table: Array | None,
    ops: list[Qobj],
    embedding: Embedding,
    batch: int,
    takes_potential: bool,
) -> GridDynamics:
    """Return the arrays of ``H(t) = sum_k c_k(t) H_k + table(t) + sum_j eps_j(t) ops[j]``.

    Parameters
    ----------
    terms
        The operators H_k, each with its coefficients c_k, of shape (intervals or 1,).
    table : array of shape (intervals, levels * points), or None
        A further potential on each time interval.
    ops
        The operators that the control fields eps_j multiply.
    embedding
        The grid, on which every operator must be T(k) + V(x).
    batch
        The number of states that are propagated together. The diagonals are repeated for each.
    takes_potential
        Whether optimised names add yet another potential on each interval, during the run.
    """
    parts = [(_grid_data(part, embedding), c) for part, c in terms]
    interaction = _interaction(parts, fields := [_grid_data(op, embedding) for op in ops])
    parts = [(data.linearised(), c) for data, c in parts]
    drift = [(data, c) for data, c in parts if data.couplings is None]
    controls, couplings = [], []
    for data, weights in _merge_coupled_terms(
        [pair for pair in parts if pair[0].couplings is not None], drift, embedding
    ):
        rest, separated = _separate_couplings(data, embedding, weights, None)
        drift.append((rest, weights))
        couplings += separated
    for j, data in enumerate(fields):
        rest, separated = _separate_couplings(data.linearised(), embedding, np.ones(1), j)
        controls.append(rest)
        couplings += separated

    def diagonal(terms: list[tuple[Array, Array]], table: Array | None) -> Diagonal:
        """Pack pairs (diagonal, coefficients) and a table for the batch, without zero diagonals."""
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
    """Return the factor of ``|psi|**2`` in H, or None if no term and no control has one.

    `parts` are the terms of H with their coefficients, and `ops` the control operators. The factor
    must be real.
    """
    terms = [data.interaction * c[:, None] for data, c in parts if data.interaction]
    if not (terms or any(op.interaction for op in ops)):
        return None
    name, remedy = "The coefficient of grid.interaction", "For a loss, use an imaginary potential."
    drift = squeeze_rows(side_by_side(np.zeros((1, 1)), *terms).sum(axis=1))
    factors = np.array([op.interaction for op in ops], complex)
    return Interaction(validate.real(drift, name, remedy), validate.real(factors, name, remedy))


def _grid_data(op: Qobj, embedding: Embedding) -> GridData:
    """Return the data of an operator that is known to be T(k) + V(x), as `GridData`."""
    data = as_grid_data(op.data, embedding)
    assert data is not None
    return data


def _merge_coupled_terms(
    coupled: list[tuple[GridData, Array]], drift: list[tuple[GridData, Array]], embedding: Embedding
) -> list[tuple[GridData, Array]]:
    """Rewrite the terms that couple levels as a sum of few operators with real coefficients.

    The new operators are Hermitian if the sum is, even where the given ones, such as a raising and
    a lowering operator, are not. Terms go in and out as pairs (operator, coefficients).

    `drift` holds the terms that couple no levels, and is changed in place: if a constant term
    couples levels, the constant terms of `drift` are moved into it, so that their sum is
    exponentiated whole.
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


def _separate_couplings(
    data: GridData, embedding: Embedding, weights: Array, control: int | None
) -> tuple[GridData, list[LevelCoupling]]:
    """Split an operator into a part that is diagonal in the levels, and a list of couplings.

    With ``data = A + i B`` for Hermitian A and B, each of the kinetic and the potential parts of A
    and of B that couples levels becomes a `LevelCoupling`, its own diagonal included. Those of B
    are losses. `weights` are the operator's real coefficients, and `control` is the index of the
    field that multiplies it, if any.
    """
    if data.couplings is None:
        return data, []
    blocks, couplings = data.blocks(embedding), []
    adjoint, small = blocks.conj().swapaxes(1, 2), 1e-14 * abs(data.couplings).max()
    rest, between = np.zeros_like(blocks), ~np.eye(embedding.levels, dtype=bool)
    for factor, part in ((1, (blocks + adjoint) / 2), (1j, (blocks - adjoint) / 2j)):
        for space in (KINETIC, POTENTIAL):
            if abs(part[space][between]).max() > small:
                couplings.append(
                    LevelCoupling(
                        part[space][None], space == KINETIC, factor == 1j, weights, control
                    )
                )
            elif abs(part[space]).max() > small:
                rest[space] += factor * part[space] * ~between[..., None]
    return GridData.from_blocks(embedding, rest), couplings


def _real_if_close(values: Array) -> Array:
    """Return the real part of `values` if the imaginary part is rounding, or else `values`."""
    return values if abs(values.imag).max() > 1e-10 * abs(values).max() else values.real
