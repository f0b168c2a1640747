"""One side of a constraint, and its price in an augmented Lagrangian.

A `Constraint` on given times.

A requirement on the dynamics, in place of a price.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._propagation.system import in_columns
from .._utils import Array, describe, validate
from .._utils.validate import trapezoid_weights
from .functional import TargetFunctional, Term
from .target import Target, TargetArgument, TargetLike

_TOLERANCE = 1e-4


class Inequality(NamedTuple):
    """``sign * (value - bound) <= 0``."""

    sign: int
    bound: float
    best: float  # The value that meets it with most room. It may be infinite.
    scale: float  # That of the values.

    @property
    def room(self) -> float:
        return self.sign * (self.bound - self.best)

    @property
    def size(self) -> float:
        """The distance beside which a miss is large or small."""
        return min([x for x in (self.room, abs(self.bound)) if 0 < x < np.inf], default=self.scale)

    @property
    def tolerance(self) -> float:
        return _TOLERANCE * self.size

    def miss(self, values: Array) -> float:
        """Return by how much the worst value is outside; less than 0 if all are inside."""
        return float((self.sign * (values - self.bound)).max())

    def excess(self, values: Array, unit: float) -> tuple[Array, Array]:
        """Return a g with ``g <= 0`` where it is met, and dg/dvalue.

        Near its best a fidelity is quadratic in the field, so a plain difference would have almost
        no slope. The root of the distance from the best value keeps its slope.
        """
        if not 0 <= self.room < np.inf:
            return self.sign * (values - self.bound) / unit, np.full(len(values), self.sign / unit)
        root = np.sqrt(np.maximum(self.sign * (values - self.best), 1e-200 * unit) / unit)
        return root - self.radius(unit), self.sign / (2 * unit * root)

    def radius(self, unit: float) -> float:
        """Return how far below 0 the `excess` can go."""
        return (
            np.sqrt((self.room or self.tolerance / 4) / unit) if 0 <= self.room < np.inf else np.inf
        )


class Multipliers(NamedTuple):
    """Rockafellar's term ``mean(max(0, multipliers + rho g)**2) / (2 rho)``."""

    multipliers: Array
    rho: float
    unit: float  # Of the values, in `Inequality.excess`.

    def forces(self, g: Array) -> Array:
        """Return the derivative by each g, times their number. They are the next multipliers."""
        return np.maximum(0, self.multipliers + self.rho * g)

    def term(self, side: Inequality, values: Array) -> float:
        """Return what the augmented Lagrangian subtracts from J1."""
        forces = self.forces(side.excess(values, self.unit)[0])
        return forces @ forces / (2 * self.rho * len(forces))

    def gradient(self, side: Inequality, values: Array) -> Array:
        """Return the derivative of that `term` by each of the constraint's values."""
        g, by_value = side.excess(values, self.unit)
        return self.forces(g) * by_value / len(g)

    def times(self, factor: float) -> "Multipliers":
        return Multipliers(factor * self.multipliers, factor * self.rho, self.unit)


class Requirement:
    """Its values are the sum of its terms' integrands, at the `points` at which that counts."""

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
            [np.ones(len(times)) if t.when is None else t.when.at_points for t in terms]
        )
        last_only = self.final or self.is_of_whole_run
        self.points = (
            np.array([len(times) - 1]) if last_only else np.flatnonzero(profiles.any(axis=0))
        )
        if not len(self.points):
            raise ValueError(
                f"The window of constraint {label!r} must hold a point of tlist, but holds none."
            )
        self._weights = profiles[:, self.points] * [[term.weight] for term in terms]

    @cached_property
    def sides(self) -> list[Inequality]:
        terms, low, high = self.terms, self.low, self.high
        with np.errstate(invalid="ignore"):  # A weight of 0 times an open end.
            ends = self._weights[:, None] * np.array([t.functional.span for t in terms])[:, :, None]
        floor, upper_bound = np.sort(np.where(np.isnan(ends), 0, ends), axis=1).sum(axis=0)
        scale = sum(abs(term.weight) * term.functional.scale for term in terms) or 1.0
        return [
            Inequality(sign, bound, best, scale)
            for sign, bound, best in ((-1, low, upper_bound.max()), (1, high, floor.min()))
            if np.isfinite(bound)
        ]

    def with_functionals(
        self, change: Callable[[TargetFunctional], TargetFunctional]
    ) -> "Requirement":
        out = copy.copy(self)
        out.terms = [replace(term, functional=change(term.functional)) for term in self.terms]
        return out

    def split(self, measured: Array) -> list[tuple[Term, Array]]:
        return [(t, measured[:, own]) for t, own in zip(self.terms, self._columns, strict=True)]

    def values(self, measured: Array) -> Array:
        if self.is_of_whole_run:
            parts = [
                np.array([t.functional.value(own, self._average)])
                for t, own in self.split(measured)
            ]
        elif self.final:
            parts = [t.functional.integrand(own[-1:]) for t, own in self.split(measured)]
        else:
            parts = [t.functional.integrand(own)[self.points] for t, own in self.split(measured)]
        if len(parts) == 1:
            return self._weights[0] * parts[0]
        return np.where(self._weights != 0, self._weights * parts, 0).sum(axis=0)

    def worst(self, values: Array) -> tuple[int, float]:
        """Return the point and the value that are farthest outside, or nearest to a bound."""
        n = np.maximum(self.low - values, values - self.high).argmax()
        return int(self.points[n]), float(values[n])

    def derivatives(self, measured: Array, slopes: Array) -> Array:
        """Turn a derivative by the `values` into that by the readings."""
        out, rows = np.zeros_like(measured), slice(-1 if self.final else 0, None)
        for term, columns, own in zip(
            self.terms, self._columns, self._weights * slopes, strict=True
        ):
            weights = np.bincount(self.points, own, len(measured))
            weights = own * self._average if self.is_of_whole_run else weights[rows]
            out[rows, columns] = term.functional.derivative(measured[rows, columns], weights)
        return out


@dataclass(frozen=True, eq=False)
class Constraint:
    """A range in which the integrand of a target must stay. Pass it in ``constraints``.

    It holds at every point of `tlist` in the target's window. The run needs no weight for it, and
    no guess that meets it. It is met to a ten-thousandth of its distance from the target's best
    value, or of its own size if that is smaller.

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
        low, high = (
            default if value is None else validate.number(value, name, infinite=True)
            for name, value, default in (
                ("at_least", self.at_least, -np.inf),
                ("at_most", self.at_most, np.inf),
            )
        )
        return low, high


ConstraintsLike: TypeAlias = Constraint | Sequence[Constraint]


class ConstraintArgument:
    """One entry of `constraints`, which can be sampled on any times."""

    def __init__(self, given: Constraint, name: str, **setting: Any) -> None:
        if not isinstance(given, Constraint):
            raise TypeError(f"{name} must be a Constraint, but is {describe(given)}.")
        self.target = TargetArgument(given.target, name, given.final, exponent=1, **setting)
        self._label, self._range = str(given.label or ""), given._range()

    def sample(self, times: Array) -> Requirement:
        terms = self.target.sample(times)
        label = self._label or (terms[0].label if len(terms) == 1 else self.target.name)
        return Requirement(label, terms, times, *self._range)
