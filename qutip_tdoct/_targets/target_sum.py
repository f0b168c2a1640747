"""J1 of one problem as the sum of its terms, with its derivative by the measured values.

With the trapezoid weights w_n, and each term's weight a_k, window W_k and integrand f_k,

    J1 = sum_n w_n (sum_running a_k W_k(t_n) f_k(t_n))**exponent + sum_final a_k f_k(T)

A term that belongs to the whole run, such as an emission, adds a_k times its own value.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._propagation.system import in_columns
from .._utils import Array
from .constraint import Requirement
from .functional import TargetFunctional, Term, share_between


@dataclass(eq=False)
class TargetSum:
    """The terms of J1 and the constraints of one problem, on given times.

    In its methods `measured` has the shape (times, columns). The terms' columns come first, and
    then those of the constraints. If all terms are final, the last row is enough.

    Attributes
    ----------
    terms
        The terms of `target`, and then those of `final_target`.
    weights
        The trapezoid weights of the time average, of shape (times,). They add up to 1.
    exponent
        The power to which the sum of the running terms is raised.
    constraints, constrained
        The constraints, which are no part of J1; and each paired with its columns.
    probes, columns
        What a sweep must measure for all of these, and the number of columns that this fills.
    all_terms
        The `terms`, and then those of the constraints.
    is_final
        Whether all of those count at the last time alone.
    """

    terms: list[Term]
    weights: Array
    exponent: int
    constraints: Sequence[Requirement] = ()

    def __post_init__(self) -> None:
        groups = [term.functional.probes for term in self.terms]
        self.probes, places = in_columns(groups + [one.probes for one in self.constraints])
        self.columns, self._slices = places[-1].stop if places else 0, places[: len(self.terms)]
        self.constrained = list(zip(self.constraints, places[len(self.terms) :], strict=True))
        self.all_terms = self.terms + [term for one in self.constraints for term in one.terms]
        self.is_final = all(term.final for term in self.all_terms)

    @property
    def scale(self) -> float:
        """The order of magnitude of J1 under any field. It is positive."""
        return self._combined([term.functional.scale for term in self.terms]) or 1.0

    @cached_property
    def upper_bound(self) -> float:
        """J1 if each term were at the better end of its span at all times. It may be infinite."""
        best = [t.weight and max(t.weight * end for end in t.functional.span) for t in self.terms]
        if np.inf in best:
            return np.inf
        final = sum(one for one, term in zip(best, self.terms, strict=True) if term.final)
        return float(
            final
            + sum(
                (w * _windowed_sum(profiles, best) ** self.exponent).sum()
                for w, profiles in self._segments
            )
        )

    @cached_property
    def signature(self) -> Hashable | None:
        """A key that is equal only if J1 is the same function of the measured values, or None."""
        if self.exponent > 1 or not all(term.functional.signature for term in self.terms):
            return None
        return self.columns, *(
            (t.functional.signature, t.weight, t.final, t.window and t.window.weights.tobytes())
            for t in self.terms
        )

    def with_functionals(
        self, change: Callable[[TargetFunctional], TargetFunctional]
    ) -> "TargetSum":
        """Return a copy with ``change(functional)``, of the same probes, in all its terms."""
        terms = [replace(term, functional=change(term.functional)) for term in self.terms]
        return replace(
            self, terms=terms, constraints=[c.with_functionals(change) for c in self.constraints]
        )

    @property
    def followed_ket(self) -> Term | None:
        """The first running term with a positive weight that is a ket's population, if any."""
        wanted = (term for term in self.terms if term.weight > 0 and not term.final)
        return next(
            (t for t in wanted if (op := t.functional.ket_or_operator) and op.zero.isket), None
        )

    def located_terms(self) -> list[tuple[int, Term, Array]]:
        """Return each of `all_terms` as (its owner's index, the term, the indices of its columns).

        The owners are numbered as in a result: first the `terms` themselves, then the constraints.
        """
        indices = np.arange(self.columns)
        groups = [[pair] for pair in self.split(indices)]
        groups += [one.split(indices[own]) for one, own in self.constrained]
        return [(k, term, own) for k, group in enumerate(groups) for term, own in group]

    def split(self, measured: Array) -> list[tuple[Term, Array]]:
        """Return each of the `terms` with its own columns of `measured`."""
        return [
            (t, measured[..., columns]) for t, columns in zip(self.terms, self._slices, strict=True)
        ]

    def size(self, measured: Array) -> float:
        """Return the magnitude of J1 in this run, by which the checks judge an error.

        A term with a window counts by the fraction of the run that the window covers.
        """
        counted = [self.weights @ t.window.weights if t.window else 1.0 for t in self.terms]
        pairs = zip(self.split(measured), counted, strict=True)
        return self._combined(
            [
                t.functional.size(own) * float(share) ** (1 / self.exponent)
                for (t, own), share in pairs
            ]
        )

    def shares(self, measured: Array) -> Array:
        """Return each term's part of J1, of shape (terms,). The parts add up to J1.

        With an exponent p and the running sum S, a term's part is the mean of ``a W f S**(p - 1)``.
        """
        parts = self._counted(measured, 1)
        return np.array([functional.value(own, weights) for functional, own, weights in parts])

    def values(self, measured: Array, members: int) -> Array | float:
        """Return J1 of each of several `members` with this `signature`, of shape (members,).

        Their columns lie side by side in `measured`. For one member it is a number.
        """
        if members == 1:
            return self.shares(measured).sum()
        out = np.zeros(members)
        for functional, own, weights in self._counted(
            measured.reshape(len(measured), members, -1), 1
        ):
            curves = functional.integrand(own.reshape(-1, own.shape[2]))
            out += weights @ curves.reshape(len(own), -1)
        return out

    def derivatives(self, measured: Array, member_weights: Array) -> Array:
        """Return the derivative of ``member_weights @ values`` by each measured value.

        `member_weights` holds the weights of the members whose columns lie side by side in
        `measured`. The result has the shape of `measured`, and is 0 in the constraints' columns.
        """
        table = measured.reshape(len(measured), len(member_weights), -1)
        active = self._counted(table if member_weights.size > 1 else measured, self.exponent)
        parts = [
            functional.derivative(
                own.reshape(-1, own.shape[-1]), np.outer(times, member_weights).ravel()
            )
            for functional, own, times in active
        ]
        if parts and parts[0].size == measured.size:
            return np.ascontiguousarray(parts[0], complex).reshape(measured.shape)
        out = np.zeros(table.shape, complex)
        for part, (_, own, _), columns in zip(parts, active, self._slices, strict=True):
            out[-len(own) :, :, columns] = part.reshape(len(own), len(member_weights), -1)
        return out.reshape(measured.shape)

    def gaps(self, measured: Array) -> Array:
        """Return how far an integrand is below its best value, over its span; of shape (times,).

        It is that of the first running term with a positive weight and a finite span. The gap is
        NaN where that term does not count, and everywhere if there is no such term.
        """
        for term, own in self.split(measured):
            (low, high), weights = term.functional.span, term.weighted(self.weights)
            if term.weight > 0 and not term.final and 0 < high - low < np.inf:
                gaps = (high - term.functional.integrand(own)) / (high - low)
                return np.where(weights > 0, gaps, np.nan)
        return np.full(len(measured), np.nan)

    def at_times(self, parts: Array) -> "TargetSum":
        """Return the J1 that averages the running terms over the times with the indices `parts`."""
        weights = np.zeros_like(self.weights)
        weights[parts] = self.weights[parts]
        terms = [replace(term, weight=0.0) if term.final else term for term in self.terms]
        return replace(self, terms=terms, weights=weights / weights.sum())

    def _counted(self, measured: Array, factor: int) -> list[tuple[TargetFunctional, Array, Array]]:
        """Return each functional, the rows of its columns that count, and their weights.

        With an exponent p and the running sum S, the weights include ``factor * S**(p - 1)``.
        `factor` is 1 for the values, and p for the derivatives.
        """
        pairs = self.split(measured)
        if self.exponent == 1:
            weights: list[Any] = [term.weighted(self.weights) for term in self.terms]
        else:
            curves = [0 if t.final else t.weight * t.functional.integrand(own) for t, own in pairs]
            powers = [
                (w * _windowed_sum(profiles, curves) ** (self.exponent - 1), profiles)
                for w, profiles in self._segments
            ]
            weights = [
                factor * t.weight * sum(w * profiles[k] for w, profiles in powers)
                for k, t in enumerate(self.terms)
            ]
        return [
            (t.functional, own[-1:], t.weighted(np.ones(1))) if t.final else (t.functional, own, w)
            for (t, own), w in zip(pairs, weights, strict=True)
        ]

    @cached_property
    def _segments(self) -> list[tuple[Array, list[Any]]]:
        """The run cut at the windows' edges: for each segment, its weights and terms' profiles.

        The weights have the shape (times,), and are 0 outside the segment. A profile is an array of
        that shape, or whether the term counts there. The power of the sum is taken within each
        segment, so that an edge between two points still counts exactly.
        """
        windows = [term.window for term in self.terms if term.window]
        edges = sorted({-np.inf, np.inf, *(edge for one in windows for edge in one.edges)})
        return [
            (
                self.weights * (share_between(windows[0].times, a, b) if windows else 1),
                [
                    not t.final
                    if t.window is None
                    else t.window.profile * (t.window.edges[0] <= a < t.window.edges[1])
                    for t in self.terms
                ],
            )
            for a, b in pairwise(edges)
        ]

    def _combined(self, sizes: list[float]) -> float:
        """Return the magnitude of J1, given that of each term's integrand."""
        sums = {False: 0.0, True: 0.0}
        for term, size in zip(self.terms, sizes, strict=True):
            sums[term.final] += abs(term.weight) * size
        return sums[False] ** self.exponent + sums[True]


def _windowed_sum(profiles: list[Any], values: list[Any]) -> Any:
    """Return the sum over the terms of each one's profile times its value."""
    return sum(profile * value for profile, value in zip(profiles, values, strict=True))
