"""A QuTiP data layer for what is made of grid operators but is not T(k) + V(x).

It is an ordinary matrix that remembers its grids, so that their masks still act.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qutip.core import data as layer
from scipy.sparse import csr_array

from .._base import Array
from .._qobjs.qobjs import OwnLayer, as_sparse
from .embedding import Embedding

#: The arguments with defaults in the potentials that an operator is made from, and their values.
Defaults = tuple[tuple[str, Any], ...]


class GridMatrix(OwnLayer):
    def __init__(
        self, inner: layer.Data, embeddings: frozenset[Embedding], defaults: Defaults = ()
    ) -> None:
        super().__init__(inner.shape)
        self.inner, self.embeddings, self.defaults = inner, embeddings, defaults

    def map(self, function: Callable[..., layer.Data], *args: Any) -> GridMatrix:
        return GridMatrix(function(self.inner, *args), self.embeddings, self.defaults)

    def to_sparse(self) -> csr_array:
        return as_sparse(self.inner)

    def to_array(self) -> Array:
        return self.inner.to_array()

    def copy(self) -> GridMatrix:
        return GridMatrix(self.inner.copy(), self.embeddings, self.defaults)

    def adjoint(self) -> GridMatrix:
        return self.map(layer.adjoint)

    def transpose(self) -> GridMatrix:
        return self.map(layer.transpose)

    def conj(self) -> GridMatrix:
        return self.map(layer.conj)

    def trace(self) -> complex:
        return layer.trace(self.inner)


def defaults_of(*data: object) -> Defaults:
    pairs = (pair for one in data for pair in getattr(one, "defaults", ()))
    return tuple({(name, id(value)): (name, value) for name, value in pairs}.values())
