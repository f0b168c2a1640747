"""The argument psi0, and how its states lie in the flat vector that is propagated.

`read_states` checks psi0 and returns its `Layout`, which converts between that vector and Qobj.
`strength` measures how fast an operator turns psi0, which sets the unit of a control.
"""

from typing import Any

import numpy as np
from qutip import Qobj, vector_to_operator

from .._grid.operator import linearised
from .._utils import Array, StateLike, qobjs, validate
from .._utils.qutip_private import Space, dims_of, space_of

_TOLERANCE = 1e-6


class Layout:
    """How the states lie in the propagated vector, in blocks.

    Each block is a ket or a column-stacked matrix:

        psi0                    closed system                       open system
        a ket                   1 ket                               1 matrix
        a list of d kets        d kets                              d**2 matrices |a><b|
        a density matrix        its eigenvectors times sqrt(p)      1 matrix
        a traceless operator    1 matrix                            1 matrix

    Attributes
    ----------
    given, states, listed
        The states of psi0 as Qobj, their number, and whether psi0 was a list of kets.
    space, levels
        Their Hilbert space, and its dimension.
    mixed
        Whether the blocks are matrices.
    purified
        The given kets, or those kets of a density matrix, of shape (kets, levels).
    roots
        Those kets, if they are propagated in place of a density matrix; else None.
    has_kets
        Whether the states are kets, which have amplitudes.
    deviation
        For a traceless operator, the sum of its positive eigenvalues; else 0. It is always `mixed`.
    trace
        The trace of each initial state: 1, or 0 for a traceless operator.
    block, blocks
        The number of entries in one block, and the number of blocks in the vector.
    starts
        The first entry of each block that is a state, or of each of the `roots`. The blocks
        ``|a><b|`` with a != b are left out.
    state_bytes
        The bytes that the Qobj of all states take at one time.
    """

    def __init__(
        self, given: list[Qobj], listed: bool, mixed: bool, purified: Array, deviation: float = 0.0
    ) -> None:
        self.given, self.states, self.listed = given, len(given), listed
        self.mixed, self.purified, self.deviation = mixed, purified, deviation
        self.space: Space = space_of(given[0])
        self.levels: int = self.space.size
        self.roots = None if mixed or given[0].isket else purified
        self.has_kets = not mixed and self.roots is None
        self.trace = 0.0 if deviation else 1.0
        self.block = self.levels**2 if mixed else self.levels
        self.blocks = self.states**2 if mixed else len(purified)
        skip = self.states + 1 if mixed else 1
        self.starts = range(0, self.blocks * self.block, skip * self.block)
        self.state_bytes: int = 16 * self.states * self.levels ** (1 if self.has_kets else 2)

    def initial(self) -> Array:
        """Return psi0 as the flat vector, of shape (blocks * block,)."""
        if not self.mixed:
            return self.purified.flatten()
        if not self.given[0].isket:
            return self.given[0].full().T.ravel()
        return outer_blocks(self.purified, self.purified)

    def populations(self, vectors: Array, bras: Array | None = None) -> Array:
        """Return the populations of the basis states, of shape (times, states, levels).

        `vectors` has a flat vector for each time. With `bras`, of shape (any, levels), the
        populations are those of these states instead.
        """
        blocks = np.stack([vectors[:, start : start + self.block] for start in self.starts], 1)
        if not self.mixed:
            out = abs(blocks if bras is None else blocks @ bras.T) ** 2
            return out if self.roots is None else out.sum(axis=1, keepdims=True)
        if bras is None:
            return blocks[..., :: self.levels + 1].real
        rho = blocks.reshape(*blocks.shape[:2], self.levels, -1)
        return ((rho @ bras.T) * bras.conj().T).sum(axis=2).real

    def state(self, vector: Array) -> Any:
        """Return the state in a flat vector as a Qobj, or the list of states if psi0 was a list."""
        blocks = [vector[start : start + self.block] for start in self.starts]
        if self.roots is not None:
            states = [Qobj(np.transpose(blocks) @ np.conj(blocks), dims_of(self.given[0]))]
        elif self.mixed:
            dims = [self.space, self.space]
            states = [Qobj(b.reshape(self.levels, -1).T, dims) for b in blocks]
        else:
            states = [Qobj(b[:, None], dims_of(self.given[0])) for b in blocks]
        return states if self.listed else states[0]


def outer_blocks(left: Array, right: Array) -> Array:
    """Return all ``|left[a]><right[b]|``, each column-stacked, end to end.

    The kets have the shape (..., kets, levels), and the result (..., kets**2 * levels**2).
    """
    blocks = np.einsum("...ai,...bj->...abji", left, right.conj())
    return blocks.reshape(*blocks.shape[:-4], -1)


def read_states(psi0: StateLike, space: Space, is_open: bool) -> Layout:
    """Check psi0 and return its layout. If the system `is_open`, kets become density matrices."""
    if isinstance(psi0, Qobj) and psi0.isoperket:
        psi0 = vector_to_operator(psi0)
    if isinstance(psi0, Qobj) and psi0.isoper and not psi0.isket:
        return _of_operator(psi0, space, is_open)
    listed = validate.is_listed(psi0)
    if listed and not len(psi0):
        raise ValueError("psi0 must have at least one ket, but is empty.")
    given = {f"psi0[{k}]": ket for k, ket in enumerate(psi0)} if listed else {"psi0": psi0}
    kets = [_ket(ket, name, space) for name, ket in given.items()]
    layout = Layout(kets, listed, is_open, np.array([ket.full()[:, 0] for ket in kets]))
    overlaps = np.triu(abs(layout.purified.conj() @ layout.purified.T), 1)
    if overlaps.max() > _TOLERANCE:
        a, b = np.unravel_index(overlaps.argmax(), overlaps.shape)
        raise ValueError(
            f"The kets of psi0 must be orthogonal, but psi0[{a}] and psi0[{b}] overlap by "
            f"{overlaps.max():.3g}."
        )
    return layout


def _ket(ket: Any, name: str, space: Space) -> Qobj:
    """Return a dense copy of the argument `name`, if it is a normalised ket in `space`."""
    ket = qobjs.qobj(ket, name, "ket", space).to("dense", copy=True)
    if abs(ket.norm() - 1) > _TOLERANCE:
        raise ValueError(
            f"{name} must be normalised, but its norm is {ket.norm():.8g}. Use its .unit()."
        )
    return ket


def _of_operator(rho: Qobj, space: Space, is_open: bool) -> Layout:
    """Return the layout of a psi0 that is a density matrix or a traceless Hermitian operator."""
    rho = qobjs.qobj(rho, "psi0", "oper", space).to("dense", copy=True)
    qobjs.hermitian(rho, "psi0", "Pass a ket, a density matrix or a traceless Hermitian operator.")
    values, vectors = np.linalg.eigh(rho.full())
    half = float(abs(values).sum() / 2)
    if is_deviation := abs(values.sum()) < 1e-9 * half:
        values = values / half  # Its positive part shows how strongly the controls act.
    elif abs(values.sum() - 1) > _TOLERANCE or values[0] < -_TOLERANCE:
        raise ValueError(
            "psi0 must be a normalised density matrix, with trace 1 and no negative eigenvalue, or "
            f"else a traceless operator, but its trace is {values.sum():.8g} and its lowest "
            f"eigenvalue {values[0]:.3g}. For a gate, pass a list of kets."
        )
    kept = values > 4e-16 * np.sqrt(len(values))  # The others are rounding.
    roots = np.sqrt(values[kept])[:, None] * vectors.T[kept]
    return Layout([rho], False, is_open or bool(is_deviation), roots, half * is_deviation)


def strength(op: Qobj, layout: Layout) -> float:
    """Return the angular rate at which `op` turns the initial state, or its norm if it does not.

    That is half the gap of `op` in the plane of psi0 and ``op psi0``. With the central moments m2
    and m3 of `op` in psi0, it is ``sqrt(m2 + (m3 / (2 m2))**2)``.
    """
    norm = qobjs.operator_norm(op := linearised(op, layout.purified))
    if not norm or op.issuper:
        return norm
    kets, states = layout.purified, layout.states
    image = qobjs.apply(op, kets.T).T.reshape(states, -1) / norm
    kets = kets.reshape(states, -1)
    means = (kets.conj() * image).sum(axis=1, keepdims=True)
    away = image - means * kets
    further = qobjs.apply(op, away.reshape(-1, layout.levels).T).T.reshape(states, -1) / norm
    moments = [abs((away.conj() * other).sum(axis=1)) for other in (away, further - means * away)]
    m2, m3 = np.mean(moments, axis=1)
    return norm * min(1, np.sqrt(m2 + (m3 / (2 * m2)) ** 2)) if m2 > 1e-12 else norm
