"""Probes that depend on the field, and the slopes that J1 gains through them.

On a point of the time grid a field is the mean of both sides. The slope by that value is a finite
difference of what the probes read from the same states.
"""

from collections.abc import Callable

import numpy as np

from .._controls.limits import Limits
from .._utils import Array
from .._utils.calls import Undefined
from .drive import slope_by_row
from .kernels.probes import VECTOR
from .probe import FIELD, GIVEN, Probe, given_probe


def at_points(field: Array) -> Array:
    sides = np.hstack([field[:, :1], field, field[:, -1:]])
    return (sides[:, :-1] + sides[:, 1:]) / 2


def expanded(probes: list[Probe], limits: Limits, field: Array) -> list[Probe]:
    """Return the probes that these are under `field`."""
    out, points = [], at_points(field)
    for probe in probes:
        if probe.kind == FIELD:
            out.append(given_probe(np.append(field[probe.indices[0]], 0), probe.column))
        else:
            out += _made(probe, limits, points)
    return out


def add_given(probes: list[Probe], readings: Array) -> Array:
    """Complete what a sweep has read."""
    for probe in probes:
        if probe.kind == GIVEN:
            readings[:, probe.column] += probe.coefficients[-len(readings) :]
    return readings


def direct_gradient(
    probes: list[Probe],
    limits: Limits,
    field: Array,
    readings: Array,
    factors: Array,
    measure: Callable[[list[Probe]], Array],
) -> Array:
    """Return dJ1/dfield with the states held. `measure` reads other probes from those states."""
    out, points = np.zeros_like(field), at_points(field)
    for probe in probes:
        if probe.kind == FIELD:
            out[probe.indices[0]] += 2 * factors[:-1, probe.column].real
    for j, control in enumerate(limits.controls):
        if own := [one for one in probes if one.source and control.name in one.source.names]:
            slope = _by_points(own, limits, points, j, readings, factors, measure)
            if not np.isfinite(slope).all():
                raise Undefined(
                    f"The derivative of a target by {control.name!r} must be finite, but is not at "
                    f"{control.name} = {points[j, np.isfinite(slope).argmin()]:g}. Give it bounds."
                )
            slope[1:-1] /= 2
            out[j] += slope[:-1] + slope[1:]
    return out


def _by_points(
    probes: list[Probe],
    limits: Limits,
    points: Array,
    j: int,
    readings: Array,
    factors: Array,
    measure: Callable[[list[Probe]], Array],
) -> Array:
    weights, changed = np.zeros_like(factors), points.copy()
    skipped = points.shape[1] - len(readings), 0  # A sweep may have read only the last point.

    def effect(row: Array) -> Array:
        changed[j] = row
        made = [one for probe in probes for one in _made(probe, limits, changed)]
        return np.pad((weights * measure(made)).real.sum(axis=1), skipped)

    for one in (one for probe in probes for one in _made(probe, limits, points)):
        # An operator's factor is dJ/dz, and any other dJ/d conj(z).
        weights[:, one.column] = (1 + (one.kind in (VECTOR, GIVEN))) * factors[:, one.column].conj()
    value = np.pad((weights * readings).real.sum(axis=1), skipped)
    return slope_by_row(
        effect, limits, points, j, value, np.pad(abs(weights * readings).sum(axis=1), skipped)
    )


def _made(probe: Probe, limits: Limits, points: Array) -> list[Probe]:
    if probe.source is None:
        return [probe]
    return [one.moved(probe.start, probe.column) for one in probe.source(limits, points)]
