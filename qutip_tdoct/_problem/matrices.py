"""From the sampled Hamiltonian and collapse operators to an equation of motion in matrices.

With a density matrix the generator is ``i L``, which acts on the columns of rho, stacked.
"""

from itertools import product

import numpy as np
from qutip import Qobj

from .._propagation.kernels.matrices.dynamics import MatrixDynamics
from .._sampling.sampled import Sampled
from .._sampling.states import Layout
from .._utils import Array, machine, side_by_side
from .._utils.matrices import Matrix, count_nonzero, identity, kron
from .._utils.qobjs import as_matrix


def matrix_dynamics(
    H: Sampled, c_ops: list[Sampled], ops: list[Qobj], layout: Layout
) -> MatrixDynamics:
    terms = _terms(H)
    controls = [as_matrix(op.data) for op in ops]
    if layout.mixed:
        entries = sum(map(count_nonzero, [*(m for m, _ in terms), *controls]))
        jumps = sum(
            sum(count_nonzero(m) for m, _ in _terms(c)) ** 2 for c in c_ops if c.zero.isoper
        )
        machine.require(
            100 * (jumps + (0 if H.zero.issuper else 2 * entries * layout.levels)),
            f"The Liouvillian of {layout.levels} levels",
            "Use fewer levels, or sparser operators.",
        )
        terms = _liouvillian(H, c_ops)
        pairs = zip(ops, controls, strict=True)
        controls = [1j * c if op.issuper else _left(c) - _right(c.conj().T) for op, c in pairs]
    # One sum of the constant terms has a tighter norm, and is quicker.
    constant = sum((c[0] * m for m, c in terms if (c == c[0]).all()), start=0 * controls[0])
    terms = [(constant, np.ones(1)), *((m, c) for m, c in terms if (c != c[0]).any())]
    coefficients = side_by_side(*(c[:, None] for _, c in terms))
    return MatrixDynamics(
        [m for m, _ in terms], coefficients, controls, layout.blocks, layout.mixed
    )


def _terms(sampled: Sampled) -> list[tuple[Matrix, Array]]:
    return [(as_matrix(part.data), coefficients) for part, coefficients in sampled.terms]


def _liouvillian(H: Sampled, c_ops: list[Sampled]) -> list[tuple[Matrix, Array]]:
    """Return the terms of ``i L``, which takes the place of the Hamiltonian."""
    terms = []
    if not H.zero.issuper:
        for m, c in _terms(H):
            if c.imag.any():
                terms += [(_left(m), c), (-_right(m.conj().T), c.conj())]
            else:
                terms.append((_left(m) - _right(m.conj().T), c))
    for sampled in (H, *c_ops):
        if sampled.zero.issuper:
            terms += [(1j * m, c) for m, c in _terms(sampled)]
        elif sampled is not H:
            for (a, f), (b, g) in product(_terms(sampled), repeat=2):
                loss = b.conj().T @ a
                dissipator = kron(b.conj(), a) - (_left(loss) + _right(loss)) / 2
                terms.append((1j * dissipator, f * g.conj()))
    return terms


def _left(matrix: Matrix) -> Matrix:
    return kron(identity(matrix.shape[0]), matrix)


def _right(matrix: Matrix) -> Matrix:
    return kron(matrix.T, identity(matrix.shape[0]))
