"""The operator of a noise on each interval, as a function of the field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qutip import Qobj

from .._controls.control import Control
from .._controls.limits import Limits
from .._propagation.drive import slope_by_row
from .._propagation.model import Model
from .._sampling.named_drive import values_of
from .._sampling.named_terms import CoefficientTerm, NamedTerm
from .._utils import Array
from .._utils.calls import finite
from .._utils.matrices import full
from .._utils.validate import midpoints

_STEP = 2e-4  # The share of a named field over which its effect on H is differenced.


@dataclass(frozen=True)
class OperatorNoise:
    """Any operator. It is held at the midpoints, as H is."""

    fixed: Array  # (intervals or 1, levels, levels): the part that takes no names.
    terms: list[NamedTerm]
    model: Model

    @property
    def rows(self) -> list[int]:
        """Those of the field on which it depends."""
        names = frozenset[str]().union(*(term.names for term in self.terms))
        return [j for j, one in enumerate(self.model.limits.controls) if one.name in names]

    def __call__(self, field: Array) -> Array:
        out = self.fixed
        for term in self.terms:
            keys, rows = term.entries(
                midpoints(self.model.times), values_of(self.model.limits, field)
            )
            if isinstance(term, CoefficientTerm):
                out = out + rows[:, :, None] * term.like.full()
            else:
                flat = np.zeros((len(rows), self.fixed[0].size), complex)
                flat[:, keys] = rows
                out = out + flat.reshape(-1, *self.fixed.shape[1:])
        return out


@dataclass(frozen=True)
class FieldNoise:
    """``sum(u dH/du)`` over some fields u: the effect of one relative error in all of them."""

    scaled: list[int]
    model: Model

    @property
    def rows(self) -> list[int]:
        controls = self.model.limits.controls
        if all(controls[j].name is None for j in self.scaled):
            return self.scaled
        return [j for j, one in enumerate(controls) if one.name or j in self.scaled]

    def __call__(self, field: Array) -> Array:
        if all(self.model.limits.controls[j].name is None for j in self.scaled):
            return self._controls(field, 1) - self._controls(field, 0)
        # The differences go towards 0, which keeps them inside most bounds.
        first, second, third = (self._controls(field, 1 - k * _STEP) for k in range(3))
        return (3 * first - 4 * second + third) / (2 * _STEP)

    def _controls(self, field: Array, factor: float) -> Array:
        field = field.copy()
        field[self.scaled] *= factor
        dynamics, inputs = self.model.under(field)
        matrices: Any = dynamics.controls
        return np.tensordot(inputs.field.T, list(map(full, matrices)), 1)


Noise = OperatorNoise | FieldNoise


def slopes_through(noise: Noise, field: Array, present: Array, effect: Array) -> Array:
    """Return the derivative of ``Re sum(effect * noise(field))`` by each entry of the field."""
    out, changed, limits = np.zeros_like(field), field.copy(), noise.model.limits
    terms = (effect * present).real.reshape(len(effect), -1)
    for j in noise.rows:

        def value(row: Array, j: int = j) -> Array:
            changed[j] = row
            return (effect * noise(changed)).real.sum(axis=(1, 2))

        out[j] = slope_by_row(value, limits, field, j, terms.sum(axis=1), abs(terms).sum(axis=1))
        changed[j], name = field[j], f"The derivative of the noise by {limits.controls[j].label!r}"
        finite(out[j], name, midpoints(noise.model.times), values_of(limits, field))
    return out


def row_of_control(control: Control, limits: Limits, operators: list[Qobj], name: str) -> int:
    """Find a control among those of a problem, whose linear ones have these `operators`."""
    fields, linear = limits.controls[: limits.fields], iter(operators)
    ops = [one.name or next(linear) for one in fields]
    rows = [j for j, op in enumerate(ops) if _is_same(op, control.op)]
    if len(rows) > 1:
        rows = [j for j in rows if fields[j].label == control.label] or rows
    if len(rows) != 1:
        raise ValueError(
            f"The Control in the sensitivity of {name} must be one of the problem's controls, but "
            f"has the operator or name of {len(rows)} of them."
            + " Give each its own label."
            * bool(rows)
        )
    return rows[0]


def _is_same(a: Qobj | str, b: Qobj | str) -> bool:
    if isinstance(a, str) or isinstance(b, str):
        return isinstance(a, str) and isinstance(b, str) and a == b
    return np.array_equal(a.full(), b.full())
