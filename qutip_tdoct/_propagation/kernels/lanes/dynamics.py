"""The equations of motion of an ensemble whose members differ only in their matrices.

`in_lanes` joins the members' `MatrixDynamics` into one `LaneDynamics`, whose state holds the
kets of all members end to end. All members see the same field and the same coefficients.

`Tiles` is the store through which the `series` backend propagates that state. It has the
sparsity pattern of `stores.Wide`, but each matrix entry is four packs, with a number for each of
the sixteen kets of a tile.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._numerics.compiled.jit import by_reference, implements, inlined, tail
from ...._numerics.compiled.simd import Pack, blend, load, pair, splat, store, swap, times, total
from ...._utils import LANES, Array, aligned, pad
from ...._utils.matrices import Matrix
from ..matrices import stores
from ..matrices.dynamics import MatrixDynamics
from ..matrices.series import ADJOINT, TERMS, assemble, matrix_element, multiply, select_tile

TILE = 4 * LANES  # The number of kets that are propagated together.


@dataclass(frozen=True)
class LaneDynamics(MatrixDynamics):
    """`MatrixDynamics` in which each term has the shape (members, levels, levels).

    `copies` counts the kets of all members together.
    """

    all_hermitian: bool = False  # Whether the H of every member is Hermitian.

    @property
    def members(self) -> int:
        """The number of members of the ensemble."""
        return len(self.controls[0])

    @property
    def width(self) -> int:
        """The length of a state's buffer, which is padded to whole tiles."""
        return -(-self.copies // TILE) * TILE * self.levels

    @cached_property
    def is_hermitian(self) -> bool:
        return self.all_hermitian

    @cached_property
    def is_two_level(self) -> bool:
        """Whether the closed form of `qubits` applies, which takes any number of kets."""
        return self.levels == 2 and self.is_hermitian

    @cached_property
    def control_norms(self) -> Array:
        """The largest norm of each control over the members, of shape (controls,)."""
        return _norms(np.array(self.controls))

    @cached_property
    def entries(self) -> int:
        """The number of matrix entries at which any centred term of any member is not zero."""
        return int(np.any(self.centred[0], axis=(0, 1)).sum())

    @cached_property
    def centred(self) -> tuple[list[Matrix], Array, Array]:
        """The centred terms, their shifts and their norms, as in `MatrixDynamics.centred`.

        All members share each term's shift, and its norm is the largest over the members.
        """
        terms = np.array([*self.drift, *self.controls])
        values = np.linalg.eigvalsh(terms + terms.conj().swapaxes(2, 3)) / 2
        low, high = values.min(axis=(1, 2)), values.max(axis=(1, 2))
        gains = (abs(low + high) > 0.04 * (high - low)) & ~self.is_complex
        shifts = (low + high) / 2 * (gains & (not self.is_liouvillian))
        terms = terms - shifts[:, None, None, None] * np.eye(self.levels)
        return list(terms), shifts, _norms(terms)

    def by_kets(self, values: Array, lanes: int) -> Array:
        """Give each ket its member's row of `values`, and group the kets in tiles of `lanes`.

        The shape (members, any) becomes (tiles, any, lanes). Spare lanes hold zeros.
        """
        out = np.zeros((self.width // self.levels, values.shape[1]), values.dtype)
        out[: self.copies] = values.repeat(self.copies // self.members, axis=0)
        return out.reshape(len(out) // lanes, lanes, -1).swapaxes(1, 2)


def in_lanes(members: Sequence[MatrixDynamics]) -> LaneDynamics:
    """Join the dynamics of members that have the same sizes and the same coefficients."""
    return LaneDynamics(
        list(np.array([one.drift for one in members]).swapaxes(0, 1)),
        members[0].coefficients,
        list(np.array([one.controls for one in members]).swapaxes(0, 1)),
        len(members) * members[0].copies,
        members[0].is_liouvillian,
        all(one.is_hermitian for one in members),
    )


def _norms(terms: Array) -> Array:
    """Return each term's largest norm over the members, from (terms, members, levels, levels)."""
    return np.linalg.svd(terms, compute_uv=False).max(axis=(1, 2))


@by_reference
class Tiles(NamedTuple):
    """A store for the `series` backend in which each ket has matrices of its own."""

    pattern: stores.Block  # Where the entries stand. Its own values are not used.
    values: Array  # (tiles, entries of the terms * TILE)
    sums: Array  # (2, entries of the sum * TILE): H of the present tile, and its adjoint.
    chosen: Array  # (1,): the index of the present tile.


def tile_store(dynamics: LaneDynamics, terms: list[Matrix]) -> Tiles:
    """Return `terms`, each of shape (members, levels, levels), as a `Tiles` store."""
    masks = [term.any(axis=0) for term in terms]
    pattern = stores.sparse_store(masks, TILE)
    listed = np.hstack([term[:, mask] for term, mask in zip(terms, masks, strict=True)])
    values = dynamics.by_kets(listed, TILE)
    sums = aligned((2, pattern.sums.shape[1] * TILE))
    return Tiles(pattern, pad(values.reshape(len(values), -1)), sums, np.zeros(1, np.intp))


# Each tile has a sum of its own, so `select_tile` does the assembling.
implements(assemble, Tiles)(lambda matrices, weights, slot: None)


@implements(select_tile, Tiles)
def _select_tile(matrices: Tiles, weights: Array, first: int, sums: int) -> None:
    """Switch to the tile that begins at ket `first`, and assemble the first `sums` slots."""
    matrices.chosen[0] = first // TILE
    values, ends = matrices.values[first // TILE], matrices.pattern.ends
    for slot in range(sums):
        out, places = matrices.sums[slot], matrices.pattern.places[slot]
        signs = pair(1.0, -1.0 if slot == ADJOINT else 1.0)
        for i in range(0, len(out), LANES):
            store(out, i, splat(0.0))
        for k in range(len(weights)):
            weight = pair(weights[k].real, weights[k].imag)
            for entry in range(np.intp(ends[k]), np.intp(ends[k + 1])):
                m, own = tail(values, TILE * entry), tail(out, TILE * np.intp(places[entry]))
                for i in range(0, TILE, LANES):
                    store(own, i, load(own, i) + signs * times(load(m, i), weight))


@inlined
def _add_times(sums: tuple[Pack, Pack], m: Array, u: Array, at: int) -> tuple[Pack, Pack]:
    """Add the product of the packs of `m` and `u` at `at` to a pair of running sums.

    The first sum takes ``(Re m Re u, Im m Im u)``, and the second ``(Re m Im u, Im m Re u)``.
    """
    return sums[0] + load(m, at) * load(u, at), sums[1] + load(m, at) * swap(load(u, at))


@inlined
def _store_row(out: Array, at: int, a: float, sums: tuple[Pack, Pack], b: float, y: Array) -> None:
    """Set the pack of `out` at `at` to ``a s + b y``, where s is the complex value of `sums`."""
    value = blend(sums[0], sums[1]) + swap(blend(sums[1], sums[0])) * pair(-1.0, 1.0)
    store(out, at, splat(a) * value + splat(b) * load(y, at))


@implements(multiply, Tiles)
def _multiply(
    matrices: Tiles, slot: int, a: float, x: Array, b: float, y: Array, out: Array
) -> None:
    """Set `out` to ``a M x + b y``, with each ket's own matrix M."""
    starts, columns = matrices.pattern.starts[slot], matrices.pattern.columns[slot]
    for row in range(len(starts) - 1):
        s0 = s1 = s2 = s3 = splat(0.0), splat(0.0)
        for entry in range(starts[row], starts[row + 1]):
            m = tail(matrices.sums[slot], TILE * np.intp(entry))
            u = tail(x, np.intp(columns[entry]))
            s0, s1 = _add_times(s0, m, u, 0), _add_times(s1, m, u, LANES)
            s2, s3 = _add_times(s2, m, u, 2 * LANES), _add_times(s3, m, u, 3 * LANES)
        _store_row(out, TILE * row, a, s0, b, y)
        _store_row(out, TILE * row + LANES, a, s1, b, y)
        _store_row(out, TILE * row + 2 * LANES, a, s2, b, y)
        _store_row(out, TILE * row + 3 * LANES, a, s3, b, y)


@implements(matrix_element, Tiles)
def _matrix_element(matrices: Tiles, slot: int, w: Array, v: Array, work: Array) -> float:
    """Return ``Re <w|M|v>`` summed over the present tile, with each ket's own term M."""
    pattern, values = matrices.pattern, matrices.values[matrices.chosen[0]]
    s0 = s1 = splat(0.0)
    for entry in range(pattern.ends[slot - TERMS], pattern.ends[slot - TERMS + 1]):
        left = tail(w, np.intp(pattern.places[2, entry]))
        right = tail(v, np.intp(pattern.places[3, entry]))
        m = tail(values, TILE * np.intp(entry))
        for i in range(0, TILE, LANES):
            s0, s1 = s1, s0 + load(left, i) * times(load(m, i), load(right, i))
    value = total(s0 + s1)
    return value.real + value.imag
