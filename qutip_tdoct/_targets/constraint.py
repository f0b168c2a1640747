"""Constraints on the dynamics: a range in which the integrand of a target must stay.

The user's `Constraint` is joined with a problem as a `ConstraintArgument`, and sampled on a time
grid as a `Requirement`. Each finite end of its range is an `Inequality`, which has `Multipliers` in
an augmented Lagrangian.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._propagation.system import in_columns
from .._utils import Array, describe, validate
from .._utils.validate import trapezoid_weights
from .functional import TargetFunctional, Term
from .target import Target, TargetArgument, TargetLike

_TOLERANCE, _ROUNDING = 1e-4, 1e-11


class Inequality:
    """One end of a constraint's range: ``sign * (value - bound) <= 0`` for each of its values.

    Attributes
    ----------
    sign, bound
        The sign is -1 for the lower end, and 1 for the upper one.
    best
        The value that meets it with most room. It may be infinite.
    scale
        The order of magnitude of the values.
    room
        The distance from that value to the bound. It is negative if no value can meet it.
    size
        The scale of a miss: the smaller of the `room` and ``|bound|``, or else the `scale`.
    tolerance
        The miss up to which it counts as met: only rounding, if the bound is the best value.
    """

    def __init__(self, sign: int, bound: float, best: float, scale: float) -> None:
        self.sign, self.bound, self.best, self.scale = sign, bound, best, scale
        self.room = sign * (bound - best)
        self.size = min([x for x in (self.room, abs(bound)) if 0 < x < np.inf], default=scale)
        self.tolerance = _TOLERANCE * self.size if self.room else _ROUNDING * scale

    def miss(self, values: Array) -> float:
        """Return by how much the worst value is outside; less than 0 if all are inside."""
        return float((self.sign * (values - self.bound)).max())

    def excess(self, values: Array, unit: float) -> tuple[Array, Array]:
        """Return the constraint function g, which is <= 0 where it is met, and dg/dvalue.

        Both have the shape of `values`, which are divided by `unit`. Near its best a fidelity is
        quadratic in the field, so the difference from the bound would have almost no gradient.
        So if there is a best value, g compares the square roots of the distances from that:

            g = sqrt(|value - best| / unit) - sqrt(|bound - best| / unit)

        Otherwise ``g = sign * (value - bound) / unit``.
        """
        if not 0 <= self.room < np.inf:
            return self.sign * (values - self.bound) / unit, np.full(len(values), self.sign / unit)
        root = np.sqrt(np.maximum(self.sign * (values - self.best), 1e-200 * unit) / unit)
        return root - self.radius(unit), self.sign / (2 * unit * root)

    def radius(self, unit: float) -> float:
        """Return ``sqrt(room / unit)``, which is how far below 0 the `excess` g can go.

        If the bound is the best value, a twentieth of the tolerance stands in for the room. If g is
        linear in the value, the result is infinite.
        """
        is_root = 0 <= self.room < np.inf
        return np.sqrt((self.room or self.tolerance / 20) / unit) if is_root else np.inf


class Multipliers(NamedTuple):
    """The Lagrange multipliers of one `Inequality`, in Rockafellar's augmented Lagrangian.

    With the inequality's `excess` g, the term ``mean(max(0, multipliers + rho g)**2) / (2 rho)`` is
    subtracted from J1. The mean is over the constraint's times. The textbook's form also has
    ``-multipliers**2 / (2 rho)`` in that mean, which does not depend on the field and is left out.
    """

    multipliers: Array  # lambda >= 0, with one entry for each of the `Requirement.times`.
    rho: float  # The penalty weight.
    unit: float  # The unit of the values in `Inequality.excess`.

    def forces(self, g: Array) -> Array:
        """Return ``max(0, multipliers + rho g)``, the next estimate of the multipliers."""
        return np.maximum(0, self.multipliers + self.rho * g)

    def term(self, side: Inequality, values: Array) -> float:
        """Return what the augmented Lagrangian subtracts from J1."""
        forces = self.forces(side.excess(values, self.unit)[0])
        return forces @ forces / (2 * self.rho * len(forces))

    def gradient(self, side: Inequality, values: Array) -> Array:
        """Return the derivative of that `term` by each of the constraint's values."""
        g, by_value = side.excess(values, self.unit)
        return self.forces(g) * by_value / len(g)

    def times(self, factor: float) -> Multipliers:
        """Return the multipliers whose `term` is `factor` times this one."""
        return Multipliers(factor * self.multipliers, factor * self.rho, self.unit)


class Requirement:
    """A `Constraint` on given times: ``low <= sum_k a_k W_k(t) f_k(t) <= high`` at its `times`.

    Each term has a weight a_k, a window W_k and an integrand f_k. In the methods, `measured` holds
    the constraint's own columns, of shape (times, columns).

    Attributes
    ----------
    label, terms, low, high
        Its name in the result, its terms, and its range, of which one end may be infinite.
    probes
        What a sweep must measure for it. Their columns count from 0.
    final
        Whether it holds at the last time alone.
    is_of_whole_run
        Whether its terms have no integrands. The range is then that of the sum of their values.
    points
        The indices of the times at which it holds: those inside any term's window, or the last
        alone if it is final or of the whole run.
    times
        The times of its `values`: those of the `points`, and then the windows' edges that lie
        between two points. A value at such an edge is interpolated linearly.
    """

    def __init__(
        self, label: str, terms: list[Term], times: Array, low: float, high: float
    ) -> None:
        self.label, self.terms, self.low, self.high = label, terms, low, high
        self.probes, self._columns = in_columns([term.functional.probes for term in terms])
        self.final, whole = terms[0].final, [term.functional.is_of_whole_run for term in terms]
        if any(whole) and not all(whole):
            raise ValueError(
                f"The constraint {label!r} must hold either at each time or for the whole run, but "
                "adds up targets of both kinds. Give each its own Constraint."
            )
        self.is_of_whole_run, self._average = whole[0], trapezoid_weights(times)
        profiles = np.array(
            [np.ones(len(times)) if t.window is None else t.window.at_points for t in terms]
        )
        counted = np.flatnonzero(profiles.any(axis=0))
        self.points = np.array([len(times) - 1]) if self.final or self.is_of_whole_run else counted
        if not len(self.points):
            raise ValueError(
                f"The window of constraint {label!r} must hold a point of tlist, but holds none."
            )
        # Each value is a sum of samples: one at a point, and two for an edge. A sample has the
        # index of its time, that of its value, and a weight for each term.
        samples = [(self.points, times[self.points], profiles[:, self.points])]
        samples += _samples_at_edges(terms, times)
        self._indices, when, weights = map(np.hstack, zip(*samples, strict=True))
        count = len(self.points)
        self._owners = np.r_[:count, count + np.arange(len(when) - count) // 2]
        self.times = np.append(when[:count], when[count::2])
        self._weights = weights * [[term.weight] for term in terms]

    @cached_property
    def sides(self) -> list[Inequality]:
        """An inequality for each finite end of the range, the lower one first."""
        terms, low, high = self.terms, self.low, self.high
        with np.errstate(invalid="ignore"):  # A weight of 0 times an open end.
            ends = self._weights[:, None] * np.array([t.functional.span for t in terms])[:, :, None]
        ends = np.sort(np.where(np.isnan(ends), 0, ends), axis=1).sum(axis=0)
        floor, upper_bound = (np.bincount(self._owners, end) for end in ends)
        scale = sum(abs(term.weight) * term.functional.scale for term in terms) or 1.0
        return [
            Inequality(sign, bound, best, scale)
            for sign, bound, best in ((-1, low, upper_bound.max()), (1, high, floor.min()))
            if np.isfinite(bound)
        ]

    def with_functionals(
        self, change: Callable[[TargetFunctional], TargetFunctional]
    ) -> Requirement:
        """Return a copy with ``change(functional)``, of the same probes, in each term."""
        out = copy.copy(self)
        out.terms = [replace(term, functional=change(term.functional)) for term in self.terms]
        return out

    def split(self, measured: Array) -> list[tuple[Term, Array]]:
        """Return each term with its own columns of `measured`."""
        return [(t, measured[..., own]) for t, own in zip(self.terms, self._columns, strict=True)]

    def values(self, measured: Array) -> Array:
        """Return the values that must lie in the range, in the shape of `times`."""
        pairs = self.split(measured[-1:] if self.final else measured)
        if self.is_of_whole_run:
            parts: list[Any] = [[t.functional.value(own, self._average)] for t, own in pairs]
        else:
            at = slice(None) if self.final else self._indices
            parts = [t.functional.integrand(own)[at] for t, own in pairs]
        if len(parts) == 1:
            return np.bincount(self._owners, self._weights[0] * parts[0])
        samples = np.where(self._weights != 0, self._weights * parts, 0).sum(axis=0)
        return np.bincount(self._owners, samples)

    def is_met(self, values: Array) -> bool:
        """Tell whether all `values` lie in the range, to the tolerance of each side."""
        return all(side.miss(values) <= side.tolerance for side in self.sides)

    def worst(self, values: Array) -> tuple[float, float]:
        """Return the time and the value that is farthest outside, or nearest to a bound.

        It is taken at the `points`, unless only a window's edge misses the range.
        """
        if self.is_met(values) or not self.is_met(values[: len(self.points)]):
            values = values[: len(self.points)]
        n = np.maximum(self.low - values, values - self.high).argmax()
        return float(self.times[n]), float(values[n])

    def derivatives(self, measured: Array, by_values: Array) -> Array:
        """Apply the chain rule: turn a derivative by the `values` into that by `measured`.

        `by_values` has the shape of `times`, and the result that of `measured`.
        """
        out, rows = np.zeros_like(measured), slice(-1 if self.final else 0, None)
        by_samples = self._weights * by_values[self._owners]
        for term, columns, own in zip(self.terms, self._columns, by_samples, strict=True):
            weights = np.bincount(self._indices, own, len(measured))
            weights = own * self._average if self.is_of_whole_run else weights[rows]
            out[rows, columns] = term.functional.derivative(measured[rows, columns], weights)
        return out


def _samples_at_edges(terms: list[Term], times: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield how to interpolate the sum of the `terms` at each window's edge between two `times`.

    An entry has the indices of those two, the edge's time twice, and the weights, of shape
    (terms, 2). The sum jumps at an edge, so there is an entry for each side on which a term counts.
    There is none if a window's signal is 0 at just one of the two, which hides the true edge.
    """
    windows, slack = [term.window for term in terms], 1e-9 * np.diff(times).min()
    edges = {edge for w in windows if w for edge in w.edges if abs(times - edge).min() > slack}
    for edge in sorted(edges):
        pair = times.searchsorted(edge) - np.array([1, 0])
        shares = abs(times[pair[::-1]] - edge) / np.ptp(times[pair])
        for side in (-slack, slack):
            profiles = np.array(
                [
                    w.profile[pair] * (w.edges[0] <= edge + side <= w.edges[1]) if w else [1, 1]
                    for w in windows
                ]
            )
            if profiles.any() and (profiles.all(axis=1) == profiles.any(axis=1)).all():
                yield pair, np.full(2, edge), profiles * shares


@dataclass(frozen=True, eq=False)
class Constraint:
    """A range in which the integrand of a target must stay. Pass it in ``constraints``.

    It holds at every point of `tlist` in the target's window, and at the window's edges, where it
    is interpolated linearly if they lie between two points. The run needs no weight for it, and no
    guess that meets it. It is met to a ten-thousandth of its distance from the target's best value,
    or of its own size if that is smaller.

    Parameters
    ----------
    target : ket, operator or Target
        In any form that `optimize_td_target` takes. For `emission` and `sensitivity`, the range is
        that of their value.
    at_least, at_most : float, optional
        One of them or both.
    final : bool
        Whether it holds at the last time alone.
    label : str, optional
        Its name in the result, in messages and in plots.

    Examples
    --------
    The weakest pulse that inverts a qubit to 99 %:

    >>> good = tdoct.Constraint(qutip.basis(2, 1), at_least=0.99, final=True)
    >>> result = tdoct.optimize_td_target(
    ...     0 * qutip.sigmaz(), qutip.basis(2, 0), np.linspace(0, 1, 21), None, qutip.sigmax(),
    ...     alpha=1, constraints=good,
    ... )
    >>> result.constraints[0].met, round(result.constraints[0].value, 5)
    (True, 0.99)
    """

    target: TargetLike
    _: KW_ONLY
    at_least: float | None = None
    at_most: float | None = None
    final: bool = False
    label: str | None = None

    def __post_init__(self) -> None:
        Target(self.target)
        validate.flag(self.final, "final")
        low, high = self._range()
        if (low, high) == (-np.inf, np.inf):
            raise ValueError("A Constraint needs at_least or at_most, but has neither.")
        if low > high or low == np.inf or high == -np.inf:
            raise ValueError(f"A Constraint needs at_least <= at_most, but has {low} and {high}.")

    def _range(self) -> tuple[float, float]:
        """Return the lower and the upper bound as floats. One that was not given is infinite."""
        low, high = self.at_least, self.at_most
        return (
            -np.inf if low is None else validate.number(low, "at_least", infinite=True),
            np.inf if high is None else validate.number(high, "at_most", infinite=True),
        )


ConstraintsLike: TypeAlias = Constraint | Sequence[Constraint]


class ConstraintArgument:
    """One entry of `constraints` within its problem. `shared` is as for `TargetArgument`."""

    def __init__(self, given: Constraint, name: str, **shared: Any) -> None:
        if not isinstance(given, Constraint):
            raise TypeError(f"{name} must be a Constraint, but is {describe(given)}.")
        self.target = TargetArgument(given.target, name, given.final, exponent=1, **shared)
        self._label, self._range = str(given.label or ""), given._range()

    def sample(self, times: Array) -> Requirement:
        """Return the constraint on these `times`: the problem's tlist, or finer ones."""
        terms = self.target.sample(times)
        label = self._label or (terms[0].label if len(terms) == 1 else self.target.name)
        return Requirement(label, terms, times, *self._range)
