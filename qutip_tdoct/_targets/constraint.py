"""A requirement on the dynamics, in place of a price."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from .._utils import Array, describe, validate
from .requirement import Requirement
from .target import Target, TargetArgument, TargetLike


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
