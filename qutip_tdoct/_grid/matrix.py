"""A QuTiP data layer for what is made of grid operators but is not T(k) + V(x).

It is an ordinary matrix that remembers its grids, so that their masks still act.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qutip.core import data as layer

from .._base.arrays import Array
from .place import Place


class GridMatrix(layer.Data):
    def __init__(self, inner: layer.Data, places: frozenset[Place]) -> None:
        super().__init__(inner.shape)
        self.inner, self.places = inner, places

    def __reduce__(self) -> tuple[Any, ...]:
        return GridMatrix, (self.inner, self.places)

    def map(self, function: Callable[..., layer.Data], *args: Any) -> GridMatrix:
        return GridMatrix(function(self.inner, *args), self.places)

    def to_array(self) -> Array:
        return self.inner.to_array()

    def copy(self) -> GridMatrix:
        return GridMatrix(self.inner.copy(), self.places)

    def adjoint(self) -> GridMatrix:
        return self.map(layer.adjoint)

    def transpose(self) -> GridMatrix:
        return self.map(layer.transpose)

    def conj(self) -> GridMatrix:
        return self.map(layer.conj)

    def trace(self) -> complex:
        return layer.trace(self.inner)
