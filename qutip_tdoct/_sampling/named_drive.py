"""From optimised names in H and the c_ops to fields of fixed operators, and the chain rule back.

The kernels know only linear controls. So the terms with names u are written as

    H(t, u) = sum_k w_k(t, u) A_k,    dJ/du = sum_k dJ/dw_k dw_k/du

The operators A_k are found by sampling, and more are added if a value leaves their span. The
weights w_k are the kernels' fields, and dw/du is a finite difference. On a grid, a potential with
names is passed point by point instead. `NamedDrive` is this map.

A name has no operator whose norm would tell its natural size. So the last part of the file measures
the effect of each name on the state, which sets its unit for the optimiser.
"""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from itertools import repeat
from operator import add
from typing import Any

import numpy as np
from qutip import Qobj, lindblad_dissipator

from .._controls.limits import Limits
from .._numerics.span import RealSpan
from .._propagation.kernels.choice import Dynamics
from .._propagation.kernels.lanes.dynamics import in_lanes
from .._propagation.system import Inputs, SpanExceeded, values_of
from .._utils import Args, Array, machine, slices
from .._utils.functions import Values
from .._utils.validate import Undefined, midpoints, scattered
from .named_terms import CoefficientTerm, FunctionTerm, NamedTerm
from .states import Layout, strength

Entries = list[tuple[Array, Array]]  # The keys and the rows of each term.

# Returns the equation of motion, given the operators that follow the linear controls, and whether
# a potential is passed point by point.
DynamicsWith = Callable[[list[Qobj], bool], Dynamics]

_KEYS = 2**40  # The keys that are set aside for the entries of each term.
_EMPTY = RealSpan()


@dataclass(frozen=True)
class TermGroup:
    """Terms with names that add up to one operator: those of H that share names, or one of c_ops.

    `span` is the real span of all their `entries` so far, and so gives the A_k and the w_k.
    """

    terms: list[NamedTerm]
    in_c_ops: bool
    is_jump: bool  # Whether it enters through the dissipator, and so quadratically.
    span: RealSpan = _EMPTY

    @cached_property
    def operators(self) -> list[Qobj]:
        """The A_k: the operators whose real combinations are all values of the group so far."""
        owners, keys = np.divmod(self.span.keys[::2] // 2, _KEYS)
        rows = np.ascontiguousarray(self.span.basis).view(complex)
        parts = [(term, owners == k) for k, term in enumerate(self.terms)]
        return [
            reduce(add, (t.operator(keys[own], row[own]) for t, own in parts if row[own].any()))
            for row in rows
        ]

    def generators(self) -> list[Qobj]:
        """Return the operators or superoperators that the kernels' fields multiply.

        A collapse operator ``sum_k w_k A_k`` has a dissipator for each pair a <= b, with the field
        ``w_a w_b``.
        """
        ops, D = self.operators, lindblad_dissipator
        if not self.is_jump:
            return ops
        pairs = zip(*np.triu_indices(len(ops)), strict=True)
        return [D(ops[a]) if a == b else D(ops[a], ops[b]) + D(ops[b], ops[a]) for a, b in pairs]

    def entries(self, times: Array, values: Values) -> Entries:
        """Return the entries of each term at `times`, for these `values` of the names."""
        return [term.entries(times, values) for term in self.terms]


@dataclass(frozen=True)
class NamedDrive:
    """The `Drive` of a problem with names: the map from the user's field to the kernels' inputs.

    The kernels' fields are the linear controls, and then those of each of the `groups`.
    """

    times: Array  # The midpoints.
    limits: Limits
    groups: list[TermGroup]
    potentials: list[FunctionTerm]
    dynamics_of: Callable[[list[TermGroup]], Dynamics]  # For groups with any spans,
    dynamics: Dynamics  # and for the present ones.

    @cached_property
    def linear(self) -> list[int]:
        """The rows of the user's field that multiply an operator, and so pass through unchanged."""
        return [j for j, control in enumerate(self.limits.controls) if control.name is None]

    @cached_property
    def signature(self) -> Hashable | None:
        """A key that is equal for drives with the same entries; None if that is unknown."""
        if self.potentials or not all(t.function.identity for g in self.groups for t in g.terms):
            return None
        return tuple(
            (g.is_jump, *((t.function.identity, t.names, t.unit) for t in g.terms))
            for g in self.groups
        )

    def on_times(self, times: Array) -> "NamedDrive":
        """Return the drive on another time grid; see `Drive.on_times`."""
        return replace(self, times=midpoints(times))

    def shared_with(self, drives: Sequence["NamedDrive"]) -> "NamedDrive":
        """Return a drive that calls this one's functions for all `drives`, which have the same."""
        dynamics_of = partial(_in_lanes, drives)
        return replace(self, dynamics_of=dynamics_of, dynamics=dynamics_of(self.groups))

    def inputs(self, field: Array) -> Inputs:
        """Return the kernels' inputs for a field of shape (rows, intervals)."""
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
        memo = entries, tables, slices(map(len, rows))[1:]  # The last are each group's fields.
        return Inputs(np.ascontiguousarray(fields), total, memo)

    def weights(self, k: int, entries: Entries) -> Array:
        """Return the w of group `k`, of shape (intervals, operators), or raise `SpanExceeded`."""
        weights = self.groups[k].span.weights(*_real(entries))
        if weights is None:
            groups = list(self.groups)
            groups[k] = replace(groups[k], span=_span_of([entries], groups[k].span))
            raise SpanExceeded(replace(self, groups=groups, dynamics=self.dynamics_of(groups)))
        return weights

    def pull_back(
        self, field: Array, inputs: Inputs, gradient: Array, by_potential: Array
    ) -> Array:
        """Apply the chain rule; see `Drive.pull_back`.

        For a named row u, dJ1/du is the derivative of ``sum(dJ1/dinput * input(u))`` on each
        interval, with dJ1/dinput held fixed.
        """
        out, limits = np.zeros(field.shape), self.limits
        out[self.linear] = gradient[: len(self.linear)]
        for j, control in enumerate(limits.controls):
            parts = partial(self._linearised, control.name, inputs, gradient, by_potential)
            if present := parts(None):
                total, terms = partial(_total, parts, limits), np.hstack(present)
                out[j] = limits.derivative_by_row(j, field, total, terms, "H", self.times)
        return out

    def _linearised(
        self,
        name: str | None,
        inputs: Inputs,
        gradient: Array,
        by_potential: Array,
        values: Values | None,
    ) -> list[Array]:
        """Return ``dJ1/dinput * input`` for each group and each potential that takes `name`.

        Each array has a row for each interval. The terms that take the name are evaluated at the
        `values`. With None for those, all inputs are the present ones.
        """
        (entries, tables, places), out = inputs.memo, []
        for k, (group, own) in enumerate(zip(self.groups, places, strict=True)):
            if any(name in term.names for term in group.terms):
                new = values and [
                    term.entries(self.times, values, False) if name in term.names else old
                    for term, old in zip(group.terms, entries[k], strict=True)
                ]
                out.append((self._fields(k, new) if new else inputs.field[own].T) * gradient[own].T)
        for term, table in zip(self.potentials, tables, strict=True):
            if name in term.names:
                V = term.potentials(self.times, values) if values else table
                out.append(
                    (V * by_potential).imag if V.dtype.kind == "c" else V * by_potential.imag
                )
        return out

    def _fields(self, k: int, entries: Entries) -> Array:
        """Return the fields of the `generators` of group `k`, of shape (intervals, generators)."""
        weights = self.weights(k, entries)
        if not self.groups[k].is_jump:
            return weights
        a, b = np.triu_indices(weights.shape[1])
        return weights[:, a] * weights[:, b]


def _total(parts: Callable[[Values], list[Array]], limits: Limits, field: Array) -> Array:
    """Return the sum of the `parts` of the linearised J1 under `field`, of shape (intervals,)."""
    return np.sum([part.sum(axis=1) for part in parts(values_of(limits, field))], axis=0)


def named_drive(
    groups: list[TermGroup],
    on_grid: bool,
    dynamics_with: DynamicsWith,
    limits: Limits,
    guess: Array,
    times: Array,
    share: Callable[..., Any],
) -> NamedDrive:
    """Return the drive on the time grid `times`, with the span of its terms around the `guess`.

    If the problem runs `on_grid`, its terms that are potentials are passed point by point. For
    `share`, see `read`.
    """
    terms = [term for group in groups for term in group.terms]
    whole = [t for t in terms if on_grid and isinstance(t, FunctionTerm) and t.is_potential]
    groups = [replace(g, terms=[t for t in g.terms if t not in whole]) for g in groups]
    groups, middles = [g for g in groups if g.terms], midpoints(times)
    spans = share(_spans_around, guess, groups, whole, limits, middles, share)
    groups = [replace(group, span=span) for group, span in zip(groups, spans, strict=True)]
    dynamics_of = partial(_dynamics_of, dynamics_with, bool(whole))
    return NamedDrive(middles, limits, groups, whole, dynamics_of, dynamics_of(groups))


def _spans_around(
    guess: Array,
    groups: list[TermGroup],
    whole: list[Any],
    limits: Limits,
    middles: Array,
    share: Callable[..., Any],
) -> list[RealSpan]:
    """Return each group's span under the `guess`, and under two random fields beside it."""
    units = np.array([[1 / (c.strength * limits.dt.sum())] for c in limits.controls])
    low, high = np.transpose([c.bounds for c in limits.controls])[:, :, None]
    # With round units, problems that are nearly alike try the same fields.
    noise = np.random.default_rng(0).uniform(-1, 1, guess.shape) * 2 ** np.log2(units).round()
    samples = []
    for tried in (guess + noise, guess - noise) if len(middles) == len(limits.dt) else ():
        values = values_of(limits, np.clip(tried, low, high))
        with contextlib.suppress(Undefined):  # The run need never come here.
            samples.append([group.entries(middles, values) for group in groups])
            for term in whole:  # This shows early whether they take arrays.
                term.potentials(middles, values)
    samples.append([group.entries(middles, values_of(limits, guess)) for group in groups])
    return [share(_span_of, own) for own in zip(*samples, strict=True)]


def _span_of(samples: Sequence[Entries], span: RealSpan = _EMPTY) -> RealSpan:
    """Return a span that holds `span`, and a group's entries under each of some fields."""
    for entries in samples:
        span = span.including(*_real(entries))
    return span


def _dynamics_of(
    dynamics_with: DynamicsWith, has_potential: bool, groups: list[TermGroup]
) -> Dynamics:
    """Return the equation of motion in which the generators of `groups` are further controls."""
    return dynamics_with([op for group in groups for op in group.generators()], has_potential)


def _in_lanes(drives: Sequence[NamedDrive], leading: list[TermGroup]) -> Dynamics:
    """Return the dynamics of several members, all with the spans of the `leading` groups.

    Most members have those spans already, and keep their matrices.
    """
    parts: list[Any] = []
    for drive in drives:
        pairs = list(zip(drive.groups, (group.span for group in leading), strict=True))
        if all(g.span is span or all(map(np.array_equal, g.span, span)) for g, span in pairs):
            parts.append(drive.dynamics)
        else:
            parts.append(drive.dynamics_of([replace(g, span=span) for g, span in pairs]))
    return in_lanes(parts)


def by_names(terms: Sequence[NamedTerm]) -> list[list[NamedTerm]]:
    """Split terms into the smallest sets such that no two sets share a name."""
    sets: list[list[NamedTerm]] = []
    for term in terms:
        touched = [any(term.names & other.names for other in own) for own in sets]
        joined = [one for own, hit in zip(sets, touched, strict=True) if hit for one in own]
        sets = [own for own, hit in zip(sets, touched, strict=True) if not hit] + [[*joined, term]]
    return sets


def _real(entries: Entries) -> tuple[Array, Array]:
    """Join the entries of all terms, and part each into its real and its imaginary part.

    The result is keys of shape (2 entries,) and real rows of shape (times, 2 entries).
    """
    keys = np.concatenate([k * _KEYS + own for k, (own, _) in enumerate(entries)])
    rows = np.concatenate([rows for _, rows in entries], axis=1, dtype=complex)
    return (2 * keys[:, None] + (0, 1)).ravel(), np.ascontiguousarray(rows).view(float)


# The units of the names.

_TIMES = 99, 7  # At so many, a name's effect is measured on a coefficient and on an operator.
# A term, whether it is of a collapse operator, and the `strength` of its operator if that is fixed.
_Acting = tuple[NamedTerm, bool, float]


def with_strengths(
    limits: Limits,
    field: Array,
    groups: list[TermGroup],
    layout: Layout,
    tlist: Array,
    share: Callable[..., Any],
) -> Limits:
    """Return the limits with each named row's strength ``1 / (unit * duration)`` near `field`.

    A row may act only once others have moved, as a frequency does at zero amplitude. So a parameter
    is also measured under fields that turn the state by a radian. For `share`, see `read`.
    """
    terms = [
        (
            term,
            group.is_jump,
            share(strength, term.like, layout) if isinstance(term, CoefficientTerm) else 0,
        )
        for group in groups
        for term in group.terms
    ]
    unit_of, duration = partial(_unit, limits, terms, layout, tlist), tlist[-1] - tlist[0]
    named = [j for j, control in enumerate(limits.controls) if control.name is not None]
    units = {j: unit_of(field, j) for j in named}
    moved = field.copy()
    for j in named:
        if j < limits.fields or not all(units.values()):
            part = 1 if j < limits.fields and units[j] else 0.3
            moved[j] = _shifted(field[j], part * (units[j] or 1), limits.controls[j].bounds)
    for j in named:
        if not units[j] or (j >= limits.fields and named[0] < limits.fields):
            found = [unit for unit in (units[j], unit_of(moved, j)) if unit]
            units[j] = min(found, default=abs(field[j]).max() or 1.0)
    controls = [
        replace(control, strength=1 / (units[j] * duration)) if j in units else control
        for j, control in enumerate(limits.controls)
    ]
    return replace(limits, controls=controls)


def beside(limits: Limits, field: Array, angle: float = 1e-4) -> Args:
    """Return values of the names that lie about `angle` units beside those on the first interval.

    Targets are read there and not at the guess itself, since at 0 an operator may hide its form.
    """
    rows = []
    for control, row in zip(limits.controls, field[:, :1], strict=True):
        unit = 16.0 ** round(-np.log2(control.strength * limits.dt.sum()) / 4)
        rows.append(_shifted(row, angle * unit, control.bounds))
    return values_of(limits, np.array(rows)).at(0)


def _unit(
    limits: Limits, terms: list[_Acting], layout: Layout, tlist: Array, field: Array, j: int
) -> float | None:
    """Return the shift of row `j` that turns the state by a radian, or by as much as any does.

    It is None if the row has no effect on the `terms`. The search goes upwards from a tiny shift,
    so that the functions never see an absurd value.
    """
    control, duration, last = limits.controls[j], tlist[-1] - tlist[0], None
    if not (terms := [one for one in terms if control.name in one[0].names]):
        return None  # It reaches only a target.
    many, some = (scattered(count, field.shape[1]) for count in _TIMES)
    times, rows, some = midpoints(tlist)[many], field[:, many], many.searchsorted(some)
    row, present = rows[j].copy(), _rates(terms, times, some, values_of(limits, rows), True)

    @cache
    def turn_under(shift: float) -> float:
        """Return the angle by which this shift of the row turns the state over the run."""
        rows[j] = _shifted(row, shift, control.bounds)
        rates = _rates(terms, times, some, values_of(limits, rows), False)
        return sum(map(_distance, terms, rates, present, repeat(layout))) * duration

    shift = max(1e-24, 1e-10 * abs(field[j]).max())
    with contextlib.suppress(Undefined):  # Skip decades while the turn is small and proportional.
        while shift < 1e18 and 0 < (turn := turn_under(shift)) < 1e-4:
            far = shift * 10.0 ** int(min(6, -np.log10(turn) / 2))
            if abs(turn_under(far) * shift / far - turn) > 0.01 * turn:
                break
            shift = far
    with contextlib.suppress(Undefined):  # The functions may end before they reach a radian.
        while shift < 1e24 and control.bounds[0] < control.bounds[1]:
            turn = turn_under(shift)
            if last and (turn >= 1 or (last[1] > 1e-9 and turn < 2 * last[1])):
                power = np.log(turn / last[1]) / np.log(shift / last[0]) if turn >= 1 else 0
                return shift / turn ** (1 / power) if power > 0.3 else last[0]
            last = (shift, turn) if turn else None
            shift *= 1000 if turn < 1e-12 else 10
    return last[0] if last else None


def _rates(
    terms: list[_Acting], times: Array, some: Array, values: Values, compares: bool
) -> list[Any]:
    """Return what each term adds to the generator: for a collapse operator C, that is C^† C.

    A coefficient gives a number for each of the `times`, and a function a Qobj for `some` of them.
    """
    out: list[Any] = []
    for term, is_jump, _ in terms:
        if isinstance(term, CoefficientTerm):
            c = term.size * term.coefficients(times, values, compares)
            out.append(abs(c) ** 2 if is_jump else c)
        else:
            keys, entries = term.entries(times[some], values.part(some))
            ops = [term.operator(keys, row) for row in entries]
            out.append([op.dag() @ op for op in ops] if is_jump else ops)
    return out


def _distance(term: _Acting, new: Any, old: Any, layout: Layout) -> float:
    """Return the mean rate at which the difference between two of a term's `_rates` turns psi0."""
    if isinstance(new, np.ndarray):
        _, is_jump, rate = term
        return abs(new - old).sum() / len(new) * (rate**2 if is_jump else rate)
    return float(np.mean([strength(a - b, layout) for a, b in zip(new, old, strict=True)]))


def _shifted(row: Array, shift: float, bounds: tuple[float, float]) -> Array:
    """Return the row moved by `shift` towards the bound that is farther away, but not beyond it."""
    if bounds == (-np.inf, np.inf):
        return row + shift
    return np.clip(row + np.where(bounds[1] - row >= row - bounds[0], shift, -shift), *bounds)
