"""Other places to climb from, for a run that is trapped."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from .._controls.channel import Pulse
from .._controls.limits import Limits
from .._utils import Array
from .._utils.validate import Undefined
from .ascent import ascent_from
from .landscape import Landscape, Point
from .run import Run

_AMPLIFIED = (1.0, 2.0, 4.0, 8.0)  # The angles to which a guess that does nothing is scaled up.
_NOISE = (1.0, 2.0, 4.0)  # The angles by which the random starts turn the state.
_WINDOW, _SLOW = 10, 0.05  # A run is slow if so many iterations gain this share of what J lacks.
_STAGES, _STAGE_ITERATIONS = (5, 25), 60  # A continuation has between so many stages.
_HOP = 1.0  # The angle by which a parameter is moved.
_LOST = 0.8  # The shortfall of a part that has got nothing.
_NEAR = 1e-3  # A stage may end, and a member counts as solved, at this share of J1's scale.


def has_slowed(values: list[float], landscape: Landscape) -> bool:
    """Tell from J at each iteration whether a run has settled near some maximum."""
    if len(values) <= _WINDOW:
        return False
    lacking = min(landscape.upper_bound - values[-1], values[-1] - values[0])
    return values[-1] - values[-1 - _WINDOW] < _SLOW * lacking


def if_trapped(run: Run, iterations: int, has_settled: bool) -> Iterator[Point] | None:
    """Return other starts if a run from the default guess shows a sign of a trap.

    Parts that follow U and parts that follow -U leave those between them with nothing, and no
    small step mends that. Along a path that shows early, before the slip shrinks to a spike.
    Once an ensemble has settled, any shortfall is reason to doubt it.
    """
    objective, limits = run.landscape.objective, run.landscape.limits
    if len(objective.members) > 1:
        if has_settled and np.nanmax(objective.gaps(run.last.measured)) > _NEAR:
            return by_widening(run)
    elif iterations == _WINDOW or (has_settled and iterations < _WINDOW):
        gaps = objective.gaps(run.last.measured)
        met = np.flatnonzero(gaps < 1 - _LOST)
        if 2 * len(met) > np.isfinite(gaps).sum() and (gaps[met[0] : met[-1]] > _LOST).any():
            return by_widening(run)
    return mirrored(run) if has_settled and _has_spike(limits, run.last.field) else None


def _has_spike(limits: Limits, field: Array) -> bool:
    """Tell whether one inner step turns the state by over a radian, and far more than others do."""
    turns = abs(field) * limits.dt * [[control.strength] for control in limits.controls]
    return bool(turns[:, 1:-1].max(initial=0) > max(1, 10 * turns.mean(axis=1).max()))


def mirrored(run: Run) -> Iterator[Point]:
    """Yield a start as smooth as the default ramps but unlike them: falling, and stronger."""
    rows, count = run.guess.field.shape
    ramps = np.outer((-1) ** np.arange(1, rows + 1), np.linspace(1, 0, count))
    yield from _scaled(run, ramps, [0.5])


def by_widening(run: Run) -> Iterator[Point]:
    """Yield the end of a continuation, from an ensemble's middle or from the first times, to all.

    Each stage adds the next parts that are still half met, so that they follow their neighbours.
    """
    landscape, point = run.landscape, run.guess
    order, count = landscape.parts(point.field), 0
    least, most = (-(-len(order) // stages) for stages in _STAGES[::-1])
    while len(order) > 1:
        gaps = landscape.objective.gaps(point.measured)[order[count:]]
        count += int(np.clip(np.append(gaps > 0.5, True).argmax(), least, most if count else least))
        if count >= len(order):
            yield point
            return
        part = landscape.of_parts(order[:count])
        point = landscape.evaluate(*_rough_maximum(part, point.pulse, part.limits))


def with_parameters_held(run: Run) -> Iterator[Point]:
    """Yield the best fields for the guessed parameters.

    While the fields achieve little, a duration follows its price alone, down to its bound.
    """
    if 0 < (limits := run.landscape.limits).fields < len(limits.controls):
        yield best_fields(run.landscape, run.guess.pulse)


def with_parameters_moved(run: Run) -> Iterator[Point]:
    """Yield the best fields for parameters a little further on, and a little back.

    A field on its bounds switches only at the points of tlist, which can pin a duration.
    """
    limits, last = run.landscape.limits, run.last
    is_parameter = np.arange(len(last.field))[:, None] >= limits.fields
    if not (is_parameter.any() and limits.is_saturated(last.field)):
        return
    onwards = np.where(last.field < run.guess.field, -1, 1) * is_parameter
    step = _HOP * onwards / limits.turns(np.ones_like(last.field))[:, None]
    for side in (1, -1):
        with contextlib.suppress(Undefined):  # The functions need not reach so far.
            pulse = limits.project(last.field + side * step, last.weights)
            if last.J + run.least_gain < (point := best_fields(run.landscape, pulse)).J:
                yield point


def best_fields(landscape: Landscape, pulse: Pulse) -> Point:
    pairs = zip(landscape.limits.controls, pulse.field[:, 0], strict=True)
    held = [c if c.index is None else replace(c, bounds=(x, x)) for c, x in pairs]
    limits = replace(landscape.limits, controls=held)
    return landscape.evaluate(*_rough_maximum(landscape, pulse, limits))


def amplified(run: Run) -> Iterator[Point]:
    """Yield the weakest multiple of the guess that gets J1 some way to its ceiling.

    A target n transitions away grows as the 2n-th power of a weak field, which rounding hides.
    """
    first, upper_bound = run.guess.J1, run.landscape.upper_bound
    for angle in _AMPLIFIED if np.isfinite(upper_bound) else ():
        for point in _scaled(run, run.guess.field, [angle]):
            if point.J1 - first > _NEAR * (upper_bound - first):
                yield point
                return


def from_noise(run: Run, bar: float) -> Iterator[Point]:
    """Yield seeded starts, in the hope of a J above `bar`.

    White noise drives every transition, and chains of them. The slope of J1
    under noise holds only the frequencies that help, so it is tried first.
    """
    limits, rng, shape = run.landscape.limits, np.random.default_rng(0), run.guess.field.shape
    # Noise averages out in a linear control, but not in every function.
    gain = np.array([2 if c.name and c.basis is None else shape[1] ** 0.5 for c in limits.controls])
    noises = [_scaled(run, rng.normal(size=shape), [angle * gain]) for angle in _NOISE]
    for point in chain(*noises):
        tried: list[Point] = []
        for _ in range(3):
            slope = run.landscape.gradient_of_J1(point) / limits.dt
            if not (np.isfinite(slope).all() and slope.any()):
                break
            tried += (new := _scaled(run, slope, [2, 4, 8]))
            point = max(new, key=lambda one: one.J1, default=point)
        if good := [one for one in tried if bar < one.J]:
            yield max(good, key=lambda one: one.J)
    yield from chain(*noises)


def _scaled(run: Run, change: Array, angles: list[Any]) -> list[Point]:
    """Return the points at which the change, inside the limits, turns the state by each angle.

    Parameters keep their guesses, but for those by which J1 had no slope there.
    """
    limits, points = run.landscape.limits, []
    is_field = np.arange(len(change))[:, None] < limits.fields
    change = change * (is_field | run.stuck[:, None]) * [c.shape for c in limits.controls]
    for angle in angles:
        size = angle / np.maximum(limits.turns(change), 1e-200)
        with contextlib.suppress(Undefined):  # The functions need not reach so far.
            pulse = limits.project(run.guess.field * ~is_field + size[:, None] * change)
            points.append(run.landscape.evaluate(*pulse))
    return [point for point in points if np.isfinite(point.J)]


def _rough_maximum(landscape: Landscape, pulse: Pulse, limits: Limits) -> Pulse:
    """Climb until J is near its ceiling or slows down. Nothing enters the history."""
    ascent = ascent_from(landscape, landscape.evaluate(*pulse), limits)
    values = [ascent.point.J]
    while len(values) <= _STAGE_ITERATIONS and not has_slowed(values, landscape):
        if landscape.upper_bound - ascent.point.J1 < _NEAR * landscape.scale:
            break
        rounding = 1e-12 * abs(values[-1])
        if (trial := ascent.search(rounding) or ascent.leave_saddle(100 * rounding)) is None:
            break
        ascent.move(trial)
        values.append(trial.point.J)
    return ascent.point.pulse
