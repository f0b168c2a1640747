"""The table of other starts, and the signs that call for them.

A start is a function that yields each `Guess`. It solves nothing itself: `search` does that, under
the run's one budget. A sign is a function that tells from the best field so far whether a start is
worth trying.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count, product
from typing import NamedTuple

import numpy as np

from .._controls.control_row import ControlRow
from .._controls.limits import Pulse
from .._utils import Array
from .._utils.validate import Undefined
from ..bases import splines
from .landscape import Landscape, Point
from .run import Run
from .verdict import achieves_nothing, is_near_its_bound

NEAR = 1e-3  # Within this share of its scale, J1 is near its upper bound.
_UNEXPLAINED = 10.0  # A gap is doubtful beyond so many times what penalties and constraints cost.
_ROUGH = 0.5  # A bend of this share of a field's peak is no part of a smooth curve.
_LOST = 0.8  # The gap, over its scale, of a time at which a path is lost.
_SPLINES = 6
_APART = 0.1  # The least distance of two flat fields that are tried, as a share of the range.
_LEVELS, _BEST_LEVELS = 16, 4  # Of flat fields: those that are surveyed, and those that are tried.
_STAGES = 10  # Of a widening.
_LARGER, _SMALLER = (2.0, 4.0), (0.93, 0.7, 0.45)  # Factors on parameters with a penalty.

Sign = Callable[[Run], bool]
Stage = Callable[[Landscape, Point], Landscape]  # Makes an easier problem of the whole one.


class Guess(NamedTuple):
    """A field, and the easier problems that are solved roughly from it, one after the other."""

    pulse: Pulse
    stages: Iterable[Stage] = ()
    must_lead: bool = False  # Whether it is dropped unless those alone take it beyond the best J.


# The signs.


def is_lost(run: Run) -> bool:
    """Tell whether the run misses its constraints, or has achieved nothing."""
    if run.landscape.objective.needs_multipliers:
        return run.landscape.violation(run.best) > 1
    return achieves_nothing(run)


def is_far(run: Run) -> bool:
    """Tell whether J1 lacks far more of its upper bound than penalties and constraints explain.

    At a maximum that they limit, the gap is of the order of what they cost. Only the default guess
    is doubted for this, or for missing a `goal`.
    """
    landscape, best = run.landscape, run.best
    gap, paid = landscape.upper_bound - best.J1, abs(best.J2)
    if "counts" in best.memo:
        paid += best.memo["multipliers"] @ np.repeat(1 / best.memo["counts"], best.memo["counts"])
    is_large = max(NEAR * landscape.scale, _UNEXPLAINED * paid) < gap < np.inf
    return run.start.is_default and (is_large or run.budget.goal is not None)


def is_rough(run: Run) -> bool:
    """Tell whether a field from the default guess has spikes, away from its bounds and its ends."""
    limits, field = run.landscape.limits, run.best.field
    for control, row in zip(limits.controls[: limits.fields], field, strict=False):
        row = control.samples(row)
        is_free = ~np.isin(row, control.bounds)
        bends = abs(np.diff(row, 2))[is_free[:-2] & is_free[1:-1] & is_free[2:]]
        if control.basis is None and bends[1:-1].max(initial=0) > _ROUGH * abs(row).max():
            if run.landscape.objective.is_final:
                return is_far(run)
            return run.start.is_default and not is_near_its_bound(run)
    return False


def has_spike(landscape: Landscape, point: Point) -> bool:
    """Tell whether one inner step turns the state by over a radian, and far more than others do."""
    limits = landscape.limits
    turns = abs(point.field) * limits.dt * [[control.strength] for control in limits.controls]
    return bool(turns[:, 1:-1].max(initial=0) > max(1, 10 * turns.mean(axis=1).max()))


def has_slipped(run: Run) -> bool:
    """Tell whether a path from the default guess is met at most times, but lost in between."""
    gaps = run.landscape.objective.gaps(run.best.measured)
    met = np.flatnonzero(gaps < 1 - _LOST)
    is_mostly_met = run.start.is_default and 2 * len(met) > np.isfinite(gaps).sum()
    return is_mostly_met and bool((gaps[met[0] : met[-1]] > _LOST).any())


def may_be_cheaper(run: Run) -> bool:
    """Tell whether a run from the default guess seeks a least parameter under constraints."""
    limits = run.landscape.limits
    has_penalty = limits.fields and any(c.alpha for c in limits.controls[limits.fields :])
    return bool(has_penalty) and run.landscape.objective.needs_multipliers and run.start.is_default


def is_pinned(run: Run) -> bool:
    """Tell whether there are parameters, and fields that sit on their bounds.

    Such fields switch only at the points of tlist, which can hold a duration in place.
    """
    limits = run.landscape.limits
    is_free = limits.fields < len(limits.controls) and not run.landscape.objective.needs_multipliers
    return is_free and limits.is_saturated(run.best.field)


# The stages.


def parameters_held(landscape: Landscape, point: Point) -> Landscape:
    """Hold the parameters. While the fields do little, a duration follows its penalty alone."""
    pairs = zip(landscape.limits.controls, point.field[:, 0], strict=True)
    held = [c if c.index is None else replace(c, bounds=(x, x)) for c, x in pairs]
    return replace(landscape, limits=replace(landscape.limits, controls=held))


def some_parts(parts: Array, landscape: Landscape, point: Point) -> Landscape:
    """Hold the parameters, and count only these `parts`: members of an ensemble, or else times."""
    return parameters_held(landscape, point).of_parts(parts)


def _has_many_samples(control: ControlRow) -> bool:
    """Tell whether a field is free on far more intervals than `few_splines` would give it."""
    return control.basis is None and control.band is None and len(control.shape) > 4 * _SPLINES


def few_splines(landscape: Landscape, point: Point) -> Landscape:
    """Give each free field a few splines, which cannot form spikes."""
    limits = landscape.limits
    times = np.append(0, limits.dt.cumsum())
    coarse = [
        replace(c, basis=splines(_SPLINES, c.times(times))) if _has_many_samples(c) else c
        for c in limits.controls
    ]
    return replace(landscape, limits=replace(limits, controls=coarse))


# The starts.


def stronger_guess(run: Run) -> Iterator[Guess]:
    """Yield the weakest multiple of the guess that gets J1 some way to its upper bound.

    A target n transitions away grows as the 2n-th power of a weak field, which rounding hides.
    """
    landscape, first = run.landscape, run.guess
    for angle in (1, 2, 4, 8) if landscape.upper_bound < np.inf else ():
        with contextlib.suppress(Undefined):  # The functions need not reach so far.
            pulse = _with_fields(run, _turning_by(run, first.field, angle))
            if NEAR * (landscape.upper_bound - first.J1) < landscape.evaluate(*pulse).J1 - first.J1:
                yield Guess(pulse, held_parameters(run))
                return


def widening(run: Run) -> Iterator[Guess]:
    """Yield a continuation from an ensemble's middle, or from a path's first times, to all.

    Parts that follow U and parts that follow -U leave those between them with nothing, and no small
    step mends that. Here each new part follows its neighbours.
    """
    is_ensemble = len(run.landscape.objective.members) > 1
    if is_ensemble or has_slipped(run):
        order = run.landscape.parts(run.guess.field)
        counts = np.unique(np.ceil(np.arange(1, _STAGES) / _STAGES * len(order)).astype(int))
        stages = [partial(some_parts, order[:n]) for n in counts if n < len(order)]
        yield Guess(run.guess.pulse, stages)


def coarse_first(run: Run) -> Iterator[Guess]:
    """Yield the guess again, with a few splines before the free samples."""
    limits = run.landscape.limits
    if any(map(_has_many_samples, limits.controls)) and not run.landscape.objective.is_final:
        yield Guess(run.guess.pulse, [few_splines])


def opposite_guess(run: Run) -> Iterator[Guess]:
    """Yield smooth fields of other signs. A spike often makes up for a wrong sign."""
    if run.landscape.limits.fields:
        yield Guess(_with_fields(run, _falling_ramps(run)), held_parameters(run))


def resonant_fields(run: Run) -> Iterator[Guess]:
    """Yield a drive with the frequencies that help: the gradient of J1 under white noise.

    Noise drives every transition, and chains of them. A few rounds sharpen the gradient's lines.
    """
    landscape, limits, rng = run.landscape, run.landscape.limits, np.random.default_rng(0)
    is_drive = any(c.bounds[0] == -c.bounds[1] for c in limits.controls[: limits.fields])
    for angle in (1, 2, 4) if is_drive and landscape.objective.has_targets else ():
        with contextlib.suppress(Undefined):  # The functions need not reach so far.
            point, tried = landscape.evaluate(*_noise(run, rng, angle)), []
            for _ in range(3):
                gradient = np.nan_to_num(landscape.gradient_of_J1(point)) / limits.dt
                pulses = (_with_fields(run, _turning_by(run, gradient, size)) for size in (2, 4, 8))
                tried += (new := [landscape.evaluate(*pulse) for pulse in pulses if gradient.any()])
                point = max(new, key=lambda one: one.J1, default=point)
            if good := [one for one in tried if run.best.J + run.least_gain < one.J]:
                yield Guess(max(good, key=lambda one: one.J).pulse, held_parameters(run))
                return
        if not run.iterate(run.best):
            return


def flat_fields(run: Run) -> Iterator[Guess]:
    """Yield the constant fields, of many over the allowed range, that change J1 most.

    A weak guess cannot see a resonance that lies far from rest. Without a bound the range goes up
    to a radian in each step, with most of the levels far below that.
    """
    limits, found = run.landscape.limits, []
    low, high = np.transpose([c.bounds for c in limits.controls])
    reach = 1 / (limits.dt.mean() * np.array([c.strength for c in limits.controls]))
    shapes, at_guess = limits.shapes, _effect(run, run.guess)
    # A field of fixed area cannot be constant, so it changes its sign halfway.
    has_area = np.array([[c.value_of("area") is not None] for c in limits.controls])
    shapes = np.where(has_area & (limits.dt.cumsum() > 0.5001 * limits.dt.sum()), -shapes, shapes)
    for share in _spread(_LEVELS, len(low)) if limits.fields else ():
        with np.errstate(invalid="ignore"):
            level = np.where(
                high - low < np.inf, low + share * (high - low), reach * (2 * share - 1) ** 3
            )
        level = np.where((level < low) | (level > high), -level, level)
        with contextlib.suppress(Undefined):  # The functions need not reach so far.
            pulse = _with_fields(run, level[:, None] * shapes + 1e-6 * run.guess.field)  # Never 0.
            change = abs(_effect(run, run.landscape.evaluate(*pulse)) - at_guess)
            found.append((np.nan_to_num(change, posinf=0), share[: limits.fields], pulse))
    for _ in range(min(_BEST_LEVELS, len(found))):
        _, place, pulse = max(found, key=lambda one: one[0])
        yield Guess(pulse, held_parameters(run))
        # Its neighbours would lead to the same maximum.
        if not (found := [one for one in found if abs(one[1] - place).max() > _APART]):
            return


def other_parameters(run: Run) -> Iterator[Guess]:
    """Yield fresh fields for other values of parameters with a penalty, such as a duration.

    Those go up while the run is lost. Otherwise they go down, since a pulse that has been shortened
    step by step can end in a form that no shorter one has.
    """
    limits, best, goes_up = run.landscape.limits, run.best, is_lost(run)
    has_penalty = np.array([c.alpha > 0 for c in limits.controls[limits.fields :]])[:, None]
    parameters = (run.guess if goes_up else best).field[limits.fields :]
    fresh = [run.guess.field] + [_falling_ramps(run)] * (not goes_up)
    factors = _LARGER if goes_up else _SMALLER
    for factor, field in product(factors, fresh) if has_penalty.any() else ():
        rows = np.vstack([field[: limits.fields], np.where(has_penalty, factor, 1) * parameters])
        yield Guess(limits.project(rows), held_parameters(run), must_lead=not goes_up)
        if not is_lost(run) and (goes_up or best.J + 1e3 * run.tol < run.best.J):  # It has helped.
            yield from other_parameters(run)
            return


def moved_parameters(run: Run) -> Iterator[Guess]:
    """Yield the best field with the parameters a radian to either side, while that helps."""
    limits, best = run.landscape.limits, run.best
    step = 1 / limits.turns(np.ones_like(best.field))[:, None]
    step[: limits.fields] = 0
    for side in (1, -1) if is_pinned(run) else ():
        yield Guess(limits.project(best.field + side * step, best.weights), [parameters_held], True)
        if best.J + 1e3 * run.tol < run.best.J:
            yield from moved_parameters(run)
            return


def random_fields(run: Run) -> Iterator[Guess]:
    """Yield seeded starts without end: smooth changes of the best field, and new fields.

    While nothing is achieved they are white noise, which drives every transition.
    """
    limits, rng = run.landscape.limits, np.random.default_rng(0)
    rows, steps = run.guess.field.shape
    waves = np.cos(np.outer(np.arange(4), np.linspace(0, np.pi, steps)))
    for k in count():
        angle = 2.0 ** (k % 3)
        if limits.fields and is_lost(run) and k % 4 < 3:
            pulse = _noise(run, rng, angle)
        else:
            change = _turning_by(run, rng.normal(size=(rows, 4)) @ waves, 4 * angle)
            pulse = limits.project((run.guess if k % 4 == 3 else run.best).field + change)
        yield Guess(pulse, held_parameters(run))


# Each start, with the signs of which any calls for it.
TABLE: list[tuple[Callable[[Run], Iterator[Guess]], list[Sign]]] = [
    (stronger_guess, [is_lost]),
    (widening, [has_slipped, is_far, is_lost]),
    (coarse_first, [is_rough, is_far]),
    (opposite_guess, [is_rough]),
    (other_parameters, [may_be_cheaper, is_lost]),
    (moved_parameters, [is_pinned]),
    (resonant_fields, [is_lost]),
    (flat_fields, [is_far, is_lost]),
    (random_fields, [is_far, is_lost]),
]


def held_parameters(run: Run) -> list[Stage]:
    """Return the stage that optimises the fields alone, if the run has parameters beside them."""
    return [parameters_held] * (0 < run.landscape.limits.fields < len(run.guess.field))


def _effect(run: Run, point: Point) -> float:
    """Return J1, plus the mean of each constraint's values over their scale."""
    found = run.landscape.objective.inequalities(point.measured)
    return point.J1 / run.landscape.scale + sum(v.mean() / side.scale for side, v in found)


def _spread(points: int, dimensions: int) -> Array:
    """Return points that fill the unit cube evenly, by Roberts's additive recurrence."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(points), root ** -np.arange(1.0, dimensions + 1))) % 1


def _noise(run: Run, rng: np.random.Generator, angle: float) -> Pulse:
    """Return white noise that turns the state by about the angle."""
    rows, steps = run.guess.field.shape
    # Noise averages out in a linear control, but not in every function.
    gain = [2 if c.name and not c.basis else steps**0.5 for c in run.landscape.limits.controls]
    angles = angle * np.array(gain)
    return _with_fields(run, _turning_by(run, rng.normal(size=(rows, steps)), angles))


def _falling_ramps(run: Run) -> Array:
    """Return fields as smooth as the default guess but unlike it: falling, and stronger."""
    rows, steps = run.guess.field.shape
    return _turning_by(run, np.outer((-1) ** np.arange(1, rows + 1), np.linspace(1, 0, steps)), 0.5)


def _turning_by(run: Run, change: Array, angle: Array | float) -> Array:
    """Return the multiple of each row, under its shape, that turns the state by the angle."""
    change = change * run.landscape.limits.shapes
    return (angle / np.maximum(run.landscape.limits.turns(change), 1e-200))[:, None] * change


def _with_fields(run: Run, field: Array) -> Pulse:
    """Return the nearest allowed pulse with these fields, and with the guess of the parameters."""
    limits = run.landscape.limits
    return limits.project(np.vstack([field[: limits.fields], run.guess.field[limits.fields :]]))
