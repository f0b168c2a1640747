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
        running = (
            (w * _windowed_sum(own, best) ** self.exponent).sum() for w, own in self._segments
        )
        return float(final + sum(running))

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
        constraints = [one.with_functionals(change) for one in self.constraints]
        return replace(self, terms=terms, constraints=constraints)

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
        covered: Any = [self.weights @ t.window.weights if t.window else 1.0 for t in self.terms]
        sizes = [term.functional.size(own) for term, own in self.split(measured)]
        return self._combined((sizes * np.power(covered, 1 / self.exponent)).tolist())

    def shares(self, measured: Array) -> Array:
        """Return each term's part of J1, of shape (terms,). The parts add up to J1.

        With an exponent p and the running sum S, a term's part is the mean of ``a W f S**(p - 1)``.
        """
        return np.array([one.value(own, weights) for one, own, weights in self._counted(measured)])

    def values(self, measured: Array, members: int) -> Array | float:
        """Return J1 of each of several `members` with this `signature`, of shape (members,).

        Their columns lie side by side in `measured`. For one member it is a number.
        """
        out: Any = 0.0
        for functional, own, weights in self._counted(measured, members):
            if members == 1:
                out += functional.value(own, weights)
            else:
                out += weights @ functional.integrand(own).reshape(-1, members)
        return out

    def derivatives(self, measured: Array, member_weights: Array) -> Array:
        """Return the derivative of ``member_weights @ values`` by each measured value.

        `member_weights` holds the weights of the members whose columns lie side by side in
        `measured`. The result has the shape of `measured`, and is 0 in the constraints' columns.
        """
        members = len(member_weights)
        parts = [
            functional.derivative(own, np.outer(weights, member_weights).ravel())
            for functional, own, weights in self._counted(measured, members, self.exponent)
        ]
        if parts and parts[0].size == measured.size:
            return np.ascontiguousarray(parts[0], complex).reshape(measured.shape)
        out = np.zeros((len(measured), members, self.columns), complex)
        for part, columns in zip(parts, self._slices, strict=True):
            out[-len(part) // members :, :, columns] = part.reshape(-1, members, part.shape[1])
        return out.reshape(measured.shape)

    def gaps(self, measured: Array) -> Array:
        """Return how far an integrand is below its best value, over its span; of shape (times,).

        It is that of the first running term with a positive weight and a finite span. The gap is
        NaN where that term does not count, and everywhere if there is no such term.
        """
        for (term, own), weights in zip(self.split(measured), self._term_weights, strict=True):
            low, high = term.functional.span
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

    def _counted(
        self, measured: Array, members: int = 1, factor: int = 1
    ) -> list[tuple[TargetFunctional, Array, Array]]:
        """Return each functional, the rows of its columns that count, and their weights.

        The rows of several `members` alternate, in the shape (times * members, columns). With an
        exponent p and the running sum S, the weights include ``factor * S**(p - 1)``. `factor` is 1
        for the values, and p for the derivatives.
        """
        weights, table = self._term_weights, measured.reshape(len(measured), members, -1)
        if self.exponent > 1:
            pairs = self.split(measured)
            curves = [0 if t.final else t.weight * t.functional.integrand(own) for t, own in pairs]
            powers = [
                (factor * w * _windowed_sum(profiles, curves) ** (self.exponent - 1), profiles)
                for w, profiles in self._segments
            ]
            weights = [
                weights[k] if t.final else t.weight * np.sum([w * own[k] for w, own in powers], 0)
                for k, t in enumerate(self.terms)
            ]
        return [
            (term.functional, table[-len(w) :, :, own].reshape(len(w) * members, -1), w)
            for term, own, w in zip(self.terms, self._slices, weights, strict=True)
        ]

    @cached_property
    def _term_weights(self) -> list[Array]:
        """For each term ``a W w``, of shape (times,); or for a final one ``[a]``."""
        return [
            t.weight
            * (np.ones(1) if t.final else self.weights)
            * (t.window.weights if t.window else 1)
            for t in self.terms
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
        parts = [(t.final, abs(t.weight) * x) for t, x in zip(self.terms, sizes, strict=True)]
        running = sum(size for is_final, size in parts if not is_final)
        return float(running**self.exponent + sum(size for is_final, size in parts if is_final))


def _windowed_sum(profiles: list[Any], values: list[Any]) -> Any:
    """Return the sum over the terms of each one's profile times its value."""
    return sum(profile * value for profile, value in zip(profiles, values, strict=True))
