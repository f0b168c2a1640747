"""A channel's limits as ranges for linear functions of its coordinates x."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse import csr_array

from .._utils import Array, machine
from .channel import ControlRow


class Rows(NamedTuple):
    """The functions ``offset + matrix @ x``, and their ranges."""

    matrix: csr_array
    offset: Array
    low: Any = -np.inf
    high: Any = np.inf


class LinearLimits:
    """Its `kinds` are x itself, the variables, the field, and the field's differences."""

    def __init__(self, channel: ControlRow, dt: Array, start: Array, metric: float) -> None:
        """At x = 0 the variables are `start`. A unit of x is a fluence of about ``metric**-2``."""
        self.channel, self._dt, (low, high) = channel, dt, channel.ranges
        if channel.basis is None and channel.band is None:
            moves = (channel.shape > 0) & (low != high)
            start = np.where(moves | (channel.shape == 0), start, low)
            variables = field = _diagonal(moves * np.sqrt(channel.shape / dt) / metric)
        else:
            functions = _functions(channel)
            norms = np.sqrt((channel.shape * dt) @ functions**2)
            variables = _diagonal(1 / (metric * np.maximum(norms, 1e-2 * norms.max())))
            field = csr_array(_diagonal(channel.shape) @ functions @ variables)
        self.size, values = field.shape[1], channel.field(start)
        self.kinds = {"x": Rows(_diagonal(np.ones(self.size)), np.zeros(self.size))}
        self.kinds["field"] = Rows(field, values, low, high)
        if channel.basis is not None:
            holds = channel.averages_weights and channel.corridor is None
            self.kinds["weights"] = Rows(variables, start, *(channel.bounds if holds else ()))
        if channel.slew is not None or channel.beta:
            most = (np.inf if channel.slew is None else channel.slew) * (dt[1:] + dt[:-1]) / 2
            self.kinds["differences"] = Rows(field[1:] - field[:-1], np.diff(values), -most, most)

    def values(self, kind: str, x: Array) -> Array:
        return self.kinds[kind].offset + self.kinds[kind].matrix @ x

    def variables(self, x: Array) -> Array:
        return self.values("weights" if "weights" in self.kinds else "field", x)

    def equalities(self) -> tuple[Array, Array] | None:
        """Return ``(E, e)`` with orthonormal rows for ``E x = e``, or None if no x solves it."""
        channel, field = self.channel, self.kinds["field"]
        size = max(abs(field.offset).max(), *(abs(end or 0) for end in channel.ends or [0]))
        parts = [(np.zeros((0, self.size)), np.zeros(0))]
        for matrix, offset, low, high in self.kinds.values():
            low, high = np.broadcast_arrays(low, high, offset)[:2]
            moves = abs(matrix).sum(axis=1) > 0
            outside = np.maximum(low - offset, offset - high) > 1e-13 * size
            if (low > high).any() or (outside & ~moves).any():
                return None
            fixed = np.flatnonzero((low == high) & moves)
            parts.append((matrix[fixed].toarray(), (low - offset)[fixed]))
        if channel.area is not None:
            share, mean = self._dt / self._dt.sum(), channel.area / self._dt.sum()
            parts.append(((share @ field.matrix)[None], np.array([mean - share @ field.offset])))
        if channel.band is not None and channel.basis is not None:
            spectra = fft.rfft(np.asarray(channel.basis), norm="forward")[:, ~channel.band].T
            spectra, weights = np.vstack([spectra.real, spectra.imag]), self.kinds["weights"]
            parts.append((spectra @ weights.matrix, -spectra @ weights.offset))
        E, e = (np.concatenate(own) for own in zip(*parts, strict=True))
        left, singular, right = np.linalg.svd(E, full_matrices=False)
        kept = singular > 1e-13 * abs(field.matrix.data).max(initial=0)
        inside = left[:, kept].T @ e
        if abs(e - left[:, kept] @ inside).max(initial=0) > 1e-12 * max(
            size, abs(e).max(initial=0)
        ):
            return None
        is_empty = (
            channel.band is not None and channel.basis is not None and kept.sum() == self.size
        )
        return None if is_empty else (right[kept], inside / singular[kept])


def _diagonal(values: Array) -> csr_array:
    out = sparse.diags_array(values, format="csr")
    out.eliminate_zeros()
    return out


def _functions(channel: ControlRow) -> csr_array:
    """Return a column for each function of the basis, or for each cosine and sine of the band."""
    basis, count = channel.basis, len(channel.shape)
    if basis is not None and basis.response is None:
        return csr_array(basis.rows.T)
    bins = np.flatnonzero(channel.band if channel.band is not None else [])
    machine.require(
        100 * count * (2 * len(bins) if basis is None else len(basis)),
        f"The {'band' if basis is None else 'basis'} of {channel.label}, with its other limits,",
        "Use a narrower one, or bases.splines.",
    )
    if basis is None:
        phases = 2 * np.pi * (np.outer(np.arange(count), bins) % count) / count
        return csr_array(np.hstack([np.cos(phases), np.sin(phases[:, 2 * bins % count > 0])]))
    matrix = np.asarray(basis).T
    return csr_array(matrix * (abs(matrix) > 1e-15 * abs(matrix).max()))
