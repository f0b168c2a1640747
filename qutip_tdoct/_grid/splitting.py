"""H on a grid as the plain arrays that the split-operator propagator takes.

The split operator exponentiates T(k) in momentum space and V(x) in position space. What is diagonal
in the internal levels costs one phase for each point. What couples levels needs the exponential of
a small matrix at each point. So the terms of H are sorted here into diagonals, couplings between
levels, and the Gross-Pitaevskii interaction.
"""

from typing import Any

import numpy as np
from qutip import Qobj

from .._numerics.span import RealSpan
from .._propagation.kernels.grids.dynamics import Diagonal, GridDynamics, Interaction, LevelCoupling
from .._utils import Array, side_by_side, squeeze_rows, validate
from .data import KINETIC, GridData, as_grid_data
from .mesh import Embedding

Term = tuple[GridData, Array]  # An operator, with coefficients of shape (intervals or 1,).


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
    parts: Any = [(as_grid_data(op.data, embedding), c) for op, c in terms]
    fields: Any = [as_grid_data(op.data, embedding) for op in ops]
    couplings: list[LevelCoupling] = []
    drift = [
        (_without_couplings(data, weights, None, couplings), weights)
        for data, weights in _merged(parts, embedding)
    ]
    controls = [_without_couplings(data, np.ones(1), j, couplings) for j, data in enumerate(fields)]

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
        interaction=_interaction(parts, fields),
    )


def _interaction(parts: list[Term], ops: list[GridData]) -> Interaction | None:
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


def _merged(terms: list[Term], embedding: Embedding) -> list[Term]:
    """Return the same sum, in which few terms couple levels, and those have real coefficients.

    If a constant term couples levels, all constant terms become one, which is exponentiated whole.
    The varying terms that couple levels become Hermitian if their sum is, even where the given
    ones, such as a raising and a lowering operator, are not.
    """
    constant = [(data, c) for data, c in terms if np.ptp(c) == 0]
    if any(data.couplings is not None for data, _ in constant):
        blocks = np.sum([c[0] * data.blocks(embedding) for data, c in constant], axis=0)
        constant = [(GridData.from_blocks(embedding, blocks), np.ones(1))]
    out = constant + [(data, c) for data, c in terms if np.ptp(c) != 0 and data.couplings is None]
    if coupled := [(data, c) for data, c in terms if np.ptp(c) != 0 and data.couplings is not None]:
        units = np.array([data.blocks(embedding) / data.largest() for data, _ in coupled])
        rows = np.column_stack([c * data.largest() + 0j for data, c in coupled]).view(float)
        span = RealSpan().including(np.arange(rows.shape[1]), rows)
        for weights, c in zip(span.basis.view(complex), rows.T[span.pivots], strict=True):
            out.append((GridData.from_blocks(embedding, np.tensordot(weights, units, 1)), c))
    return out


def _without_couplings(
    data: GridData, weights: Array, control: int | None, couplings: list[LevelCoupling]
) -> GridData:
    """Return the part of an operator that couples no levels, and append the rest to `couplings`.

    With ``data = A + i B`` for Hermitian A and B, each of the kinetic and the potential parts of A
    and of B that couples levels becomes a `LevelCoupling`, its own diagonal included. Those of B
    are losses. `weights` are the operator's real coefficients, and `control` is the index of the
    field that multiplies it, if any.
    """
    if data.couplings is None or (grid := data.embedding) is None:
        return data
    blocks, small = data.blocks(grid), 1e-14 * abs(data.couplings).max()
    adjoint = blocks.conj().swapaxes(1, 2)
    rest, between = np.zeros_like(blocks), ~np.eye(grid.levels, dtype=bool)
    for factor, parts in ((1, (blocks + adjoint) / 2), (1j, (blocks - adjoint) / 2j)):
        for space, part in enumerate(parts):
            if abs(part[between]).max() > small:
                one = LevelCoupling(part[None], space == KINETIC, factor == 1j, weights, control)
                couplings.append(one)
            elif abs(part).max() > small:
                rest[space] += factor * part * ~between[..., None]
    return GridData.from_blocks(grid, rest)


def _real_if_close(values: Array) -> Array:
    """Return the real part of `values` if the imaginary part is rounding, or else `values`."""
    return values if abs(values.imag).max() > 1e-10 * abs(values).max() else values.real
