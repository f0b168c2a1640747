"""J1 as the sum of its terms."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._propagation.system import Probe, in_columns
from .._utils import Array
from .constraint import Requirement
from .functional import TargetFunctional, Term, share_between


@dataclass(frozen=True)
class TargetSum:
    """``J1 = weights . (sum of running terms)**exponent + final terms at T``."""

    terms: list[Term]
    weights: Array
    exponent: int
    constraints: Sequence[Requirement] = ()  # Their readings come after those of the terms.

    @cached_property
    def _in_columns(self) -> tuple[list[Probe], list[slice]]:
        groups = [term.functional.probes for term in self.terms]
        return in_columns(groups + [one.probes for one in self.constraints])

    @cached_property
    def _slices(self) -> list[slice]:
        return self._in_columns[1][: len(self.terms)]

    @cached_property
    def constrained(self) -> list[tuple[Any, slice]]:
        return list(zip(self.constraints, self._in_columns[1][len(self.terms) :], strict=True))

    @property
    def columns(self) -> int:
        return self._in_columns[1][-1].stop

    @property
    def probes(self) -> list[Probe]:
        return self._in_columns[0]

    @property
    def scale(self) -> float:
        return self._combined([term.functional.scale for term in self.terms]) or 1.0

    @cached_property
    def upper_bound(self) -> float:
        best = [t.weight and max(t.weight * end for end in t.functional.span) for t in self.terms]
        if np.inf in best:
            return np.inf
        final = sum(one for one, term in zip(best, self.terms, strict=True) if term.final)
        return float(
            final + sum((w * _total(on, best) ** self.exponent).sum() for w, on in self._stretches)
        )

    @property
    def all_terms(self) -> list[Term]:
        return self.terms + [term for one in self.constraints for term in one.terms]

    @property
    def is_final(self) -> bool:
        return all(term.final for term in self.all_terms)

    @cached_property
    def signature(self) -> Hashable | None:
        if self.exponent > 1 or not all(term.functional.signature for term in self.terms):
            return None
        return self.columns, *(
            (t.functional.signature, t.weight, t.final, t.when and t.when.weights.tobytes())
            for t in self.terms
        )

    def with_functionals(
        self, change: Callable[[TargetFunctional], TargetFunctional]
    ) -> "TargetSum":
        """Return it with other kinds, which have the same probes."""
        terms = [replace(term, functional=change(term.functional)) for term in self.terms]
        return replace(
            self, terms=terms, constraints=[c.with_functionals(change) for c in self.constraints]
        )

    @property
    def followed_ket(self) -> Term | None:
        """The first running term that asks for a ket."""
        wanted = (term for term in self.terms if term.weight > 0 and not term.final)
        return next(
            (t for t in wanted if t.functional.sought and t.functional.sought.zero.isket), None
        )

    def all_split(self, measured: Array) -> list[tuple[Term, Array]]:
        """As `split`, with the terms of the constraints too."""
        further = [pair for one, own in self.constrained for pair in one.split(measured[:, own])]
        return self.split(measured) + further

    def split(self, measured: Array) -> list[tuple[Term, Array]]:
        """Return each term with its own columns."""
        return [
            (t, measured[..., columns]) for t, columns in zip(self.terms, self._slices, strict=True)
        ]

    def size(self, measured: Array) -> float:
        """Return the size that J1 has in a run, beside which an error is large or small."""
        return self._combined(
            [t.functional.size(own) * self._share(t) for t, own in self.split(measured)]
        )

    def shares(self, measured: Array) -> Array:
        """Return each term's part of J1."""
        parts = self._active(measured, 1)
        return np.array([functional.value(own, weights) for functional, own, weights in parts])

    def values(self, measured: Array, members: int) -> Array | float:
        """Return J1 of one member, or of several of this `signature`, which lie side by side."""
        if members == 1:
            return self.shares(measured).sum()
        out = np.zeros(members)
        for functional, own, weights in self._active(
            measured.reshape(len(measured), members, -1), 1
        ):
            curves = functional.integrand(own.reshape(-1, own.shape[2]))
            out += weights @ curves.reshape(len(own), -1)
        return out

    def derivatives(self, measured: Array, members: Array) -> Array:
        """Return the derivative of ``members @ values`` by each measured value."""
        table = measured.reshape(len(measured), len(members), -1)
        active = self._active(table if members.size > 1 else measured, self.exponent)
        parts = [
            functional.derivative(own.reshape(-1, own.shape[-1]), np.outer(times, members).ravel())
            for functional, own, times in active
        ]
        if parts and parts[0].size == measured.size:
            return np.ascontiguousarray(parts[0], complex).reshape(measured.shape)
        out = np.zeros(table.shape, complex)
        for part, (_, own, _), columns in zip(parts, active, self._slices, strict=True):
            out[-len(own) :, :, columns] = part.reshape(len(own), len(members), -1)
        return out.reshape(measured.shape)

    def gaps(self, measured: Array) -> Array:
        """Those of the first running term that is sought and has a best value."""
        for term, own in self.split(measured):
            (low, high), weights = term.functional.span, term.weighted(self.weights)
            if term.weight > 0 and not term.final and 0 < high - low < np.inf:
                gaps = (high - term.functional.integrand(own)) / (high - low)
                return np.where(weights > 0, gaps, np.nan)
        return np.full(len(measured), np.nan)

    def at_times(self, parts: Array) -> "TargetSum":
        """Return the mean of the running terms over some points of the time grid."""
        weights = np.zeros_like(self.weights)
        weights[parts] = self.weights[parts]
        terms = [replace(term, weight=0.0) if term.final else term for term in self.terms]
        return replace(self, terms=terms, weights=weights / weights.sum())

    def _active(self, measured: Array, factor: int) -> list[tuple[TargetFunctional, Array, Array]]:
        """Return each kind with the rows that count for it, and their weights."""
        pairs = self.split(measured)
        if self.exponent == 1:
            weights: list[Any] = [term.weighted(self.weights) for term in self.terms]
        else:
            curves = [0 if t.final else t.weight * t.functional.integrand(own) for t, own in pairs]
            powers = [
                (w * _total(on, curves) ** (self.exponent - 1), on) for w, on in self._stretches
            ]
            weights = [
                factor * t.weight * sum(w * on[k] for w, on in powers)
                for k, t in enumerate(self.terms)
            ]
        return [
            (t.functional, own[-1:], t.weighted(np.ones(1))) if t.final else (t.functional, own, w)
            for (t, own), w in zip(pairs, weights, strict=True)
        ]

    @cached_property
    def _stretches(self) -> list[tuple[Array, list[Any]]]:
        """Cut the run at the windows' edges. Each stretch has its weights, and each term's profile.

        The power of the sum is taken within a stretch, so that an edge still counts exactly.
        """
        windows = [term.when for term in self.terms if term.when]
        edges = sorted({-np.inf, np.inf, *(edge for one in windows for edge in one.edges)})
        return [
            (
                self.weights * (share_between(windows[0].times, a, b) if windows else 1),
                [
                    not t.final
                    if t.when is None
                    else t.when.profile * (t.when.edges[0] <= a < t.when.edges[1])
                    for t in self.terms
                ],
            )
            for a, b in pairwise(edges)
        ]

    def _share(self, term: Term) -> float:
        """Return the share of the run in which a term counts."""
        return (
            1.0 if term.window is None else float(self.weights @ term.window) ** (1 / self.exponent)
        )

    def _combined(self, sizes: list[float]) -> float:
        sums = {False: 0.0, True: 0.0}
        for term, size in zip(self.terms, sizes, strict=True):
            sums[term.final] += abs(term.weight) * size
        return sums[False] ** self.exponent + sums[True]


def _total(profiles: list[Any], values: list[Any]) -> Any:
    return sum(profile * value for profile, value in zip(profiles, values, strict=True))
