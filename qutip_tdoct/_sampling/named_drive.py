"""From named controls to the fields of fixed operators, and the chain rule back.

The kernels know only linear controls. So the terms with names u are written as

    H(t, u) = sum_k w_k(t, u) A_k,    dJ/du = sum_k dJ/dw_k dw_k/du

The operators A_k are found by sampling, and more are added if a value leaves their span. The
weights w_k are the kernels' fields, and dw/du is a finite difference. On a grid, a potential with
names is passed point by point instead.

How strongly each name acts, which sets its unit for the optimiser.
"""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np
from qutip import Qobj, lindblad_dissipator

from .._controls.limits import Limits
from .._numerics.span import RealSpan
from .._propagation.kernels.choice import Dynamics
from .._propagation.system import Inputs, SpanExceeded
from .._utils import Args, Array, machine
from .._utils.functions import Values
from .._utils.validate import Undefined, midpoints
from .named_terms import CoefficientTerm, FunctionTerm, NamedTerm, scaled_like
from .states import Layout, strength

Entries = list[tuple[Array, Array]]  # The keys and the rows of each term.

# Takes the operators after the linear controls, and whether a potential is passed whole.
Lowering = Callable[[list[Qobj], bool], Dynamics]

_KEYS = 2**40  # For the entries of one term.


@dataclass(frozen=True)
class TermGroup:
    """Terms that add up: a collapse operator, or those of H that share names."""

    terms: list[NamedTerm]
    in_c_ops: bool
    is_jump: bool  # Whether it enters through the dissipator, and so quadratically.
    span: RealSpan = field(default_factory=RealSpan)

    @cached_property
    def operators(self) -> list[Qobj]:
        """The operators whose real combinations are all values so far."""
        owners, keys = np.divmod(self.span.keys[::2] // 2, _KEYS)
        rows = np.ascontiguousarray(self.span.basis).view(complex)
        parts = [(term, owners == k) for k, term in enumerate(self.terms)]
        return [
            reduce(add, (t.operator(keys[own], row[own]) for t, own in parts if row[own].any()))
            for row in rows
        ]

    def generators(self) -> list[Qobj]:
        """Return what the kernels' fields multiply."""
        ops, D = self.operators, lindblad_dissipator
        if not self.is_jump:
            return ops
        pairs = zip(*np.triu_indices(len(ops)), strict=True)
        return [D(ops[a]) if a == b else D(ops[a], ops[b]) + D(ops[b], ops[a]) for a, b in pairs]

    def entries(self, times: Array, values: Values) -> Entries:
        return [term.entries(times, values) for term in self.terms]

    def fields(self, weights: Array) -> Array:
        """Return the kernels' fields, with a row for each interval."""
        if not self.is_jump:
            return weights
        a, b = np.triu_indices(weights.shape[1])
        return weights[:, a] * weights[:, b]

    def including(self, entries: Entries) -> "TermGroup":
        return replace(self, span=self.span.including(*_real(entries)))


@dataclass(frozen=True)
class NamedDrive:
    """The `Drive` of a problem with names. The kernels' first fields are the linear controls."""

    times: Array  # The midpoints.
    limits: Limits
    groups: list[TermGroup]
    potentials: list[FunctionTerm]
    lower: Lowering

    @cached_property
    def dynamics(self) -> Dynamics:
        ops = [op for group in self.groups for op in group.generators()]
        return self.lower(ops, bool(self.potentials))

    @cached_property
    def linear(self) -> list[int]:
        return [j for j, control in enumerate(self.limits.controls) if control.name is None]

    @cached_property
    def terms(self) -> list[NamedTerm]:
        return [*(term for group in self.groups for term in group.terms), *self.potentials]

    @cached_property
    def names(self) -> set[str]:
        """Those that H and the c_ops take. Others may reach only a target."""
        return {name for term in self.terms for name in term.names}

    @cached_property
    def signature(self) -> Hashable | None:
        if self.potentials or not all(term.function.identity for term in self.terms):
            return None
        return tuple((g.is_jump, *(term.signature for term in g.terms)) for g in self.groups)

    def following(self, leader: "NamedDrive") -> "NamedDrive":
        """Return it with operators that fit the inputs of a drive of the same `signature`."""
        groups = [
            replace(own, terms=list(map(scaled_like, own.terms, other.terms)), span=other.span)
            for own, other in zip(self.groups, leader.groups, strict=True)
        ]
        return replace(self, groups=groups)

    def inputs(self, field: Array) -> Inputs:
        values = values_of(self.limits, field)
        entries = [group.entries(self.times, values) for group in self.groups]
        rows = [field[self.linear], *(self._fields(*pair).T for pair in enumerate(entries))]
        if self.potentials:
            machine.require(
                80 * len(self.times) * self.dynamics.size,
                f"A potential with names on {len(self.times)} steps",
                "Use fewer times or points, or write it as fixed potentials with coefficients.",
            )
        tables = [term.potentials(self.times, values) for term in self.potentials]
        fields = np.vstack(rows) if sum(map(len, rows)) else np.zeros((1, len(self.times)))
        total = sum(tables[1:], tables[0]) if tables else None
        return Inputs(np.ascontiguousarray(fields), total, (entries, tables))

    def weights(self, k: int, entries: Entries) -> Array:
        """Return those of the operators of group `k`."""
        weights = self.groups[k].span.weights(*_real(entries))
        if weights is None:
            groups = [g.including(entries) if i == k else g for i, g in enumerate(self.groups)]
            raise SpanExceeded(replace(self, groups=groups))
        return weights

    def pull_back(
        self, field: Array, inputs: Inputs, gradient: Array, by_potential: Array
    ) -> Array:
        """Apply the chain rule; see `Drive.pull_back`."""
        out = np.zeros(field.shape)
        out[self.linear] = gradient[: len(self.linear)]
        for j, control in enumerate(self.limits.controls):
            if control.name in self.names:
                effect = _Linearised(self, j, inputs, gradient.T, by_potential)
                out[j] = self.limits.derivative_by_row(
                    j, field, effect, effect.terms(), "H", self.times
                )
        return out

    def _fields(self, k: int, entries: Entries) -> Array:
        return self.groups[k].fields(self.weights(k, entries))


class _Linearised:
    """``sum(dJ/dinput * input(row))`` on each interval, whose slope by the row is that of J."""

    def __init__(
        self, drive: NamedDrive, row: int, inputs: Inputs, slopes: Array, sensitivity: Array
    ) -> None:
        self._drive = drive
        self._name = name = drive.limits.controls[row].name
        # Each part has a function of the values, its present result, and the slopes by that.
        self._parts: list[tuple[Callable[[Values], Array], Array, Array]] = []
        (entries, tables), first = inputs.memo, len(drive.linear)
        for k, group in enumerate(drive.groups):
            own = slice(first, first := first + group.fields(group.span.basis[:, :0].T).shape[1])
            if any(name in term.names for term in group.terms):
                fields = partial(self._group, k, entries[k])
                self._parts.append((fields, inputs.field[own].T, slopes[:, own]))
        for term, table in zip(drive.potentials, tables, strict=True):
            if name in term.names:
                function = partial(term.potentials, drive.times)
                self._parts.append((function, table, sensitivity))

    def terms(self) -> Array:
        """Return the terms of that sum at the field itself, of shape (intervals, terms)."""
        return np.hstack([_weighted(present, slopes) for _, present, slopes in self._parts])

    def __call__(self, field: Array) -> Array:
        values = values_of(self._drive.limits, field)
        return np.sum([_weighted(f(values), s).sum(axis=1) for f, _, s in self._parts], axis=0)

    def _group(self, k: int, entries: Entries, values: Values) -> Array:
        drive, pairs = self._drive, zip(self._drive.groups[k].terms, entries, strict=True)
        new = [t.entries(drive.times, values) if self._name in t.names else old for t, old in pairs]
        return drive._fields(k, new)


def _weighted(inputs: Array, slopes: Array) -> Array:
    """Weight fields by their real slopes, or a potential by its complex sensitivity."""
    if slopes.dtype.kind != "c":
        return inputs * slopes
    return (inputs * slopes).imag if inputs.dtype.kind == "c" else inputs * slopes.imag


def named_drive(
    groups: list[TermGroup],
    on_grid: bool,
    lower: Lowering,
    limits: Limits,
    guess: Array,
    times: Array,
) -> NamedDrive:
    """Return the drive on `times`, with the span that the functions have around the guess."""
    terms = [term for group in groups for term in group.terms]
    whole = [t for t in terms if on_grid and isinstance(t, FunctionTerm) and t.is_potential]
    groups = [
        replace(g, terms=[t for t in g.terms if not any(t is w for w in whole)]) for g in groups
    ]
    groups, middles = [g for g in groups if g.terms], midpoints(times)
    units = np.array([[1 / (c.strength * limits.dt.sum())] for c in limits.controls])
    low, high = np.transpose([c.bounds for c in limits.controls])[:, :, None]
    # With round units, problems that are nearly alike try the same fields.
    noise = np.random.default_rng(0).uniform(-1, 1, guess.shape) * 2 ** np.log2(units).round()
    for tried in (guess + noise, guess - noise) if len(middles) == len(limits.dt) else ():
        values = values_of(limits, np.clip(tried, low, high))
        with contextlib.suppress(Undefined):  # The run need never come here.
            groups = [group.including(group.entries(middles, values)) for group in groups]
            for term in whole:  # This shows early whether they take arrays.
                term.potentials(middles, values)
    values = values_of(limits, guess)
    groups = [group.including(group.entries(middles, values)) for group in groups]
    return NamedDrive(middles, limits, groups, whole, lower)


def values_of(limits: Limits, field: Array) -> Values:
    pairs = zip(limits.controls[: limits.fields], field, strict=False)
    return Values({c.name: row for c, row in pairs if c.name}, limits.parameters(field))


def by_names(terms: list[NamedTerm]) -> list[list[NamedTerm]]:
    """Split terms into sets that share no name."""
    sets: list[list[NamedTerm]] = []
    for term in terms:
        touched = [any(term.names & other.names for other in own) for own in sets]
        joined = [one for own, hit in zip(sets, touched, strict=True) if hit for one in own]
        sets = [own for own, hit in zip(sets, touched, strict=True) if not hit] + [[*joined, term]]
    return sets


def _real(entries: Entries) -> tuple[Array, Array]:
    """Join the terms' entries, and part each into two real ones."""
    keys = np.concatenate([k * _KEYS + own for k, (own, _) in enumerate(entries)])
    rows = np.concatenate([rows for _, rows in entries], axis=1, dtype=complex)
    return (2 * keys[:, None] + (0, 1)).ravel(), np.ascontiguousarray(rows).view(float)


_TIMES = 100, 8  # At which a name's effect is measured, on a coefficient and on an operator.


def with_strengths(
    limits: Limits, field: Array, groups: list[TermGroup], layout: Layout, tlist: Array
) -> Limits:
    """Return the limits with the strengths of the named rows, near `field`.

    A row may act only
    once others have moved, as a frequency does at zero amplitude. So a parameter
    is also measured under fields that turn the state by a radian.
    """
    terms = [(term, group.is_jump) for group in groups for term in group.terms]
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


def beside(limits: Limits, field: Array, angle: float = 1e-4) -> Args:
    """Return values just beside the first of `field`. At 0 an operator may hide its form."""
    rows = []
    for control, row in zip(limits.controls, field[:, :1], strict=True):
        unit = 16.0 ** round(-np.log2(control.strength * limits.dt.sum()) / 4)
        rows.append(_shifted(row, angle * unit, control.bounds))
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
            except Undefined:  # The functions end here.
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
