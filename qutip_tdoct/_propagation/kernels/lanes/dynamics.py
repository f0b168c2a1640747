"""The equations of motion of several members, which differ only in their matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._utils import LANES, Array
from ...._utils.matrices import Matrix
from ..matrices.dynamics import MatrixDynamics

TILE = 4 * LANES  # The kets that are stepped together.


@dataclass(frozen=True)
class LaneDynamics(MatrixDynamics):
    """Each term has the shape (members, levels, levels). `copies` counts the kets of them all."""

    all_hermitian: bool = False

    @property
    def members(self) -> int:
        return len(self.controls[0])

    @property
    def width(self) -> int:
        return -(-self.copies // TILE) * TILE * self.levels

    @cached_property
    def is_hermitian(self) -> bool:
        return self.all_hermitian

    @cached_property
    def is_two_level(self) -> bool:
        return self.levels == 2 and self.is_hermitian

    @cached_property
    def control_norms(self) -> Array:
        return _norms(np.array(self.controls))

    @cached_property
    def entries(self) -> int:
        return int(np.any(self.centred[0], axis=(0, 1)).sum())

    @cached_property
    def centred(self) -> tuple[list[Matrix], Array, Array]:
        """The members share each term's shift, and the largest norm."""
        terms = np.array([*self.drift, *self.controls])
        values = np.linalg.eigvalsh(terms + terms.conj().swapaxes(2, 3)) / 2
        low, high = values.min(axis=(1, 2)), values.max(axis=(1, 2))
        gains = (abs(low + high) > 0.04 * (high - low)) & ~self.is_complex
        shifts = (low + high) / 2 * (gains & (not self.is_liouvillian))
        terms = terms - shifts[:, None, None, None] * np.eye(self.levels)
        return list(terms), shifts, _norms(terms)

    def by_kets(self, values: Array, lanes: int) -> Array:
        """Turn the shape (members, any) into (tiles, any, lanes), with a lane for each ket."""
        out = np.zeros((self.width // self.levels, values.shape[1]), values.dtype)
        out[: self.copies] = values.repeat(self.copies // self.members, axis=0)
        return out.reshape(len(out) // lanes, lanes, -1).swapaxes(1, 2)


def in_lanes(members: Sequence[MatrixDynamics]) -> LaneDynamics:
    """Join dynamics that have the same sizes and coefficients."""
    return LaneDynamics(
        list(np.array([one.drift for one in members]).swapaxes(0, 1)),
        members[0].coefficients,
        list(np.array([one.controls for one in members]).swapaxes(0, 1)),
        len(members) * members[0].copies,
        members[0].is_liouvillian,
        all(one.is_hermitian for one in members),
    )


def _norms(terms: Array) -> Array:
    return np.linalg.svd(terms, compute_uv=False).max(axis=(1, 2))
