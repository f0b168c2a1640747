"""J1 as the sum of its terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base import Array
from .._core.model import Probe, in_columns
from .kind import Kind


@dataclass(frozen=True)
class Term:
    """A kind of target on given times, with what `Target` adds to it."""

    kind: Kind
    name: str  # The argument that it came from.
    label: str
    weight: float
    final: bool
    window: Array | None

    def weighted(self, values: Array) -> Array:
        values = values if self.weight == 1 else self.weight * values
        return values if self.window is None else values * self.window


@dataclass(frozen=True)
class TargetSum:
    """``J1 = weights . (sum of running terms)**exponent + final terms at T``."""

    terms: list[Term]
    weights: Array
    exponent: int

    @cached_property
    def _slices(self) -> list[slice]:
        return in_columns([term.kind.probes for term in self.terms])[1]

    @property
    def columns(self) -> int:
        return self._slices[-1].stop

    @property
    def probes(self) -> list[Probe]:
        return in_columns([term.kind.probes for term in self.terms])[0]

    @property
    def scale(self) -> float:
        return self._combined([term.kind.scale for term in self.terms]) or 1.0

    @property
    def ceiling(self) -> float:
        running, final = np.zeros(len(self.weights)), 0.0
        for term in self.terms:
            best = term.weight and max(term.weight * end for end in term.kind.span)
            if best == np.inf:
                return best
            if term.final:
                final += best
            else:
                running += best * (1 if term.window is None else term.window)
        return float(self.weights @ running**self.exponent + final)

    @property
    def followed_ket(self) -> Term | None:
        """The first running term that asks for a ket."""
        wanted = (term for term in self.terms if term.weight > 0 and not term.final)
        return next((t for t in wanted if t.kind.sought and t.kind.sought.zero.isket), None)

    def split(self, readings: Array) -> list[tuple[Term, Array]]:
        """Return each term with its own columns."""
        return [
            (t, readings[:, columns]) for t, columns in zip(self.terms, self._slices, strict=True)
        ]

    def size(self, readings: Array) -> float:
        """Return the size that J1 has in a run, beside which an error is large or small."""
        return self._combined([t.kind.size(own) * self._open(t) for t, own in self.split(readings)])

    def shares(self, readings: Array) -> Array:
        parts = self._active(readings, 1)
        return np.array([kind.value(own, weights) for kind, own, weights in parts])

    def factors(self, readings: Array) -> Array:
        parts = [k.derivative(own, w) for k, own, w in self._active(readings, self.exponent)]
        if parts[0].shape == readings.shape:
            return np.ascontiguousarray(parts[0], complex)
        out = np.zeros_like(readings)
        for part, columns in zip(parts, self._slices, strict=True):
            out[-len(part) :, columns] = part
        return out

    def shortfalls(self, readings: Array) -> Array:
        """Those of the first running term that is sought and has a best value."""
        for term, own in self.split(readings):
            (low, high), weights = term.kind.span, term.weighted(self.weights)
            if term.weight > 0 and not term.final and 0 < high - low < np.inf:
                gaps = (high - term.kind.show(own)["curve"]) / (high - low)
                return np.where(weights > 0, gaps, np.nan)
        return np.full(len(readings), np.nan)

    def narrowed(self, parts: Array) -> "TargetSum":
        weights = np.zeros_like(self.weights)
        weights[parts] = self.weights[parts]
        terms = [replace(term, weight=0.0) if term.final else term for term in self.terms]
        return TargetSum(terms, weights / weights.sum(), self.exponent)

    def _active(self, readings: Array, factor: int) -> list[tuple[Kind, Array, Array]]:
        """Return each kind with the rows that count for it, and their weights."""
        weights, pairs = self.weights, self.split(readings)
        if self.exponent > 1:
            total = sum(t.weighted(t.kind.show(own)["curve"]) for t, own in pairs if not t.final)
            weights = factor * weights * total ** (self.exponent - 1)
        return [
            (t.kind, own[-1:], t.weighted(np.ones(1)))
            if t.final
            else (t.kind, own, t.weighted(weights))
            for t, own in pairs
        ]

    def _open(self, term: Term) -> float:
        """Return the share of the run in which a term counts, and at least a hundred steps.

        A window's edges are uncertain by a step, which must not pass for a large error.
        """
        if term.window is None:
            return 1.0
        least = min(1.0, 100 * self.weights.max()) * term.window.max()
        return max(float(self.weights @ term.window), least) ** (1 / self.exponent)

    def _combined(self, sizes: list[float]) -> float:
        sums = {False: 0.0, True: 0.0}
        for term, size in zip(self.terms, sizes, strict=True):
            sums[term.final] += abs(term.weight) * size
        return sums[False] ** self.exponent + sums[True]
