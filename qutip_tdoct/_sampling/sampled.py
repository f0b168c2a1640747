"""A ket or an operator on given times."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qutip import Qobj

from .._base import Array, side_by_side
from .._grid.data import GridData
from .._grid.embedding import Embedding
from .._grid.gaussian import SampledGaussian
from .._numerics.span import Span
from .._qobjs import qobjs
from .._qobjs.qutip_private import dims_of


@dataclass(frozen=True)
class Sampled:
    """At time ``n``: ``coefficients[n] . parts + table[n] + gaussians``."""

    parts: list[Qobj]
    coefficients: Array  # (times or 1, parts)
    zero: Qobj  # Has the type and the dims of the whole.
    embedding: Embedding | None = None
    table: Array | None = None  # A ket or a potential for each time.
    gaussians: list[SampledGaussian] = field(default_factory=list)
    # If it takes optimised names: its `Following`. All else is then taken near their guesses.
    following: Any = None

    @property
    def terms(self) -> list[tuple[Qobj, Array]]:
        """Each part with its coefficients."""
        return list(zip(self.parts, self.coefficients.T, strict=True))

    def without_table(self) -> "Sampled":
        """Return the same as parts alone."""
        if self.table is None:
            return self
        span = Span(len(self.table), "a function")
        for n, row in enumerate(self.table):
            span.add(n, row)
        parts = [from_row(row, self.zero, self.embedding) for row in span.basis]
        return replace(self, table=None).plus(parts, span.coefficients)

    def mapped(self, change: Callable[["Sampled"], "Sampled"]) -> "Sampled":
        """Apply a function that pickles, now and for any other values of the names."""
        return replace(change(self), following=self.following and self.following.then(change))

    def plus(self, parts: list[Qobj], coefficients: Array) -> "Sampled":
        joined = side_by_side(self.coefficients, coefficients)
        return replace(self, parts=self.parts + parts, coefficients=joined)

    def dag(self) -> "Sampled":
        table = None if self.table is None else self.table.conj()
        parts, coefficients = [part.dag() for part in self.parts], self.coefficients.conj()
        return Sampled(parts, coefficients, self.zero.dag(), self.embedding, table, self.gaussians)

    def hermitian_parts(self) -> list["Sampled"]:
        """Return the Hermitian A and B of ``A + i B``."""
        parts, columns = [], []
        for part, c in self.terms:
            unit = part / (size := qobjs.largest(part) or 1.0)  # QuTiP drops small entries.
            for half, factor in ((unit + unit.dag(), 0.5), (-1j * (unit - unit.dag()), 0.5j)):
                parts.append(half)
                columns.append(size * factor * c)
        whole = replace(
            self, parts=parts, coefficients=np.reshape(columns, (-1, len(self.coefficients))).T
        )
        return [whole._part(np.real, self.gaussians), whole._part(np.imag, [])]

    def hermitian_part(self, k: int) -> "Sampled":
        return self.hermitian_parts()[k]

    def _part(self, take: Callable[[Array], Array], gaussians: list[SampledGaussian]) -> "Sampled":
        kept = [k for k, (op, c) in enumerate(self.terms) if take(c).any() and qobjs.largest(op)]
        table = None if self.table is None else take(self.table) + 0j
        parts, coefficients = [self.parts[k] for k in kept], take(self.coefficients[:, kept]) + 0j
        return Sampled(parts, coefficients, self.zero, self.embedding, table, gaussians)

    def rows(self, at: Array | slice = slice(None)) -> Array:
        """Return the flattened entries at each time, or `at` some. For small objects only."""
        entries = np.array([part.full().ravel() for part in self.parts])
        coefficients = self.coefficients[at] if len(self.coefficients) > 1 else self.coefficients
        rows = coefficients @ entries.reshape(-1, np.prod(self.zero.shape))
        return rows if self.table is None else rows + self.table[at]


def from_row(row: Array, zero: Qobj, embedding: Embedding | None) -> Qobj:
    return Qobj(row[:, None] if zero.isket else GridData(embedding, 0, row), dims_of(zero))
