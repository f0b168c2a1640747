"""How strongly each name acts, which sets its unit for the optimiser."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Args, Array
from .._base.times import midpoints
from .._core.limits import Limits
from .._sampling.states import Layout
from .._sampling.strength import strength
from .drive import values_of
from .terms import CoefficientTerm, NamedTerm

_TIMES = 100, 8  # At which a name's effect is measured, on a coefficient and on an operator.


def with_strengths(
    limits: Limits, field: Array, terms: list[tuple[NamedTerm, bool]], layout: Layout, tlist: Array
) -> Limits:
    """Return the limits with the strengths of the named rows, near `field`.

    Each term comes with whether it is a collapse operator. A row may act only
    once others have moved, as a frequency does at zero amplitude. So a parameter
    is also measured under fields that turn the state by a radian.
    """
    search, duration = _NameUnits(limits, terms, layout, tlist), np.ptp(tlist)
    named = [j for j, control in enumerate(limits.controls) if control.name is not None]
    units = {j: search.unit(field, j) for j in named}
    moved = field.copy()
    for j in named:
        if j < limits.fields or not all(units.values()):
            share = 1 if j < limits.fields and units[j] else 0.3
            moved[j] = _shifted(field[j], share * (units[j] or 1), limits.controls[j].bounds)
    for j in named:
        if not units[j] or (j >= limits.fields and named[0] < limits.fields):
            found = [unit for unit in (units[j], search.unit(moved, j)) if unit]
            units[j] = min(found, default=abs(field[j]).max() or 1.0)
    controls = [
        replace(control, strength=1 / (units[j] * duration)) if j in units else control
        for j, control in enumerate(limits.controls)
    ]
    return replace(limits, controls=controls)


def beside(limits: Limits, field: Array) -> Args:
    """Return values just beside the first of `field`. At 0 an operator may hide its form."""
    rows = []
    for control, row in zip(limits.controls, field[:, :1], strict=True):
        unit = 16.0 ** round(-np.log2(control.strength * limits.dt.sum()) / 4)
        rows.append(_shifted(row, 1e-4 * unit, control.bounds))
    return values_of(limits, np.array(rows)).at(0)


class _NameUnits:
    """Finds the unit of each name from its effect on the terms of H."""

    def __init__(
        self, limits: Limits, terms: list[tuple[NamedTerm, bool]], layout: Layout, tlist: Array
    ) -> None:
        self._limits, self._terms, self._layout, self._tlist = limits, terms, layout, tlist
        self._strengths = {
            id(t): strength(t.like, layout) for t, _ in terms if isinstance(t, CoefficientTerm)
        }

    def unit(self, field: Array, j: int) -> float | None:
        """Return the shift of a row that turns the state by a radian, or by as much as any does.

        The search goes upwards, so that the functions never see an absurd value.
        """
        bounds, last = self._limits.controls[j].bounds, None
        if not any(self._limits.controls[j].name in term.names for term, _ in self._terms):
            return None  # It reaches only a target.
        shift = max(1e-24, 1e-10 * abs(field[j]).max())
        turn_under = self._turns(field, j)
        while shift < 1e24 and bounds[0] < bounds[1]:
            try:
                turn = turn_under(_shifted(field[j], shift, bounds))
            except ValueError:  # The functions end here.
                break
            if last and (turn >= 1 or (last[1] > 1e-9 and turn < 2 * last[1])):
                power = np.log(turn / last[1]) / np.log(shift / last[0]) if turn >= 1 else 0
                return shift / turn ** (1 / power) if power > 0.3 else last[0]
            last = (shift, turn) if turn else None
            shift *= 1000 if turn < 1e-12 else 10
        return last[0] if last else None

    def _turns(self, field: Array, j: int) -> Callable[[Array], float]:
        """Return the angle by which another row `j` turns the state over the run."""
        name, times = self._limits.controls[j].name, midpoints(self._tlist)
        many, some = (
            np.unique((np.arange(1, n) * 0.618034 % 1 * len(times)).astype(int)) for n in _TIMES
        )
        terms = [(term, is_jump) for term, is_jump in self._terms if name in term.names]

        def sizes(term: NamedTerm, rows: Array) -> Any:
            values = values_of(self._limits, rows)
            if isinstance(term, CoefficientTerm):
                return term.entries(times[many], values.part(many))[1][:, 0]
            keys, entries = term.entries(times[some], values.part(some))
            return [term.operator(keys, row) for row in entries]

        present = [sizes(term, field) for term, _ in terms]

        def turn(row: Array) -> float:
            rows, rate = np.vstack([field[:j], row, field[j + 1 :]]), 0.0
            for (term, is_jump), old in zip(terms, present, strict=True):
                new = sizes(term, rows)
                if isinstance(term, CoefficientTerm):
                    change = abs(new) ** 2 - abs(old) ** 2 if is_jump else new - old
                    rate += abs(change).mean() * self._strengths[id(term)] ** (1 + is_jump)
                else:
                    pairs = [
                        (a.dag() @ a, b.dag() @ b) if is_jump else (a, b)
                        for a, b in zip(new, old, strict=True)
                    ]
                    rate += np.mean([strength(a - b, self._layout) for a, b in pairs])
            return rate * np.ptp(self._tlist)

        return turn


def _shifted(row: Array, shift: float, bounds: tuple[float, float]) -> Array:
    """Move a row towards the bound that is farther away."""
    return np.clip(row + np.where(bounds[1] - row >= row - bounds[0], shift, -shift), *bounds)
