"""From the controls to their limits and their guess."""

from typing import Any

import numpy as np
from qutip import Qobj
from qutip.core.dimensions import Space

from .._base import checks
from .._base.aliases import Args
from .._base.arrays import Array
from .._base.times import band_bins, midpoints, steps
from .._controls.control import COMPLEX, Control, check_operator
from .._core.limits import Limit, Limits
from .._grid import qobjs
from .._grid.qobjs import operator_norm
from .._sampling.signals import Signal
from .._sampling.states import Layout

_GUESS_ANGLE = 0.04  # How far the default guess can turn the state.


def read_controls(controls: Any, space: Space) -> list[Control]:
    single = not checks.is_listed(controls)
    items = [controls] if single else controls
    if controls is None or not len(items):
        raise ValueError(
            f"controls must have at least one Hermitian Qobj or Control, but is {controls!r}."
        )
    for j, item in enumerate(items):
        name = "controls" if single else f"controls[{j}]"
        op = item.op if isinstance(item, Control) else check_operator(item, name)
        qobjs.dims(op, name, space)
    return [item if isinstance(item, Control) else Control(item) for item in items]


def read_limits(
    controls: list[Control], alpha: Any, layout: Layout, tlist: Array, args: Args
) -> Limits:
    listed = np.ndim(alpha) > 0
    if listed and len(alpha) != len(controls):
        raise ValueError(
            f"alpha must be one number, or one for each of the {len(controls)} controls, "
            f"but has {len(alpha)}."
        )
    alphas = list(alpha) if listed else [alpha] * len(controls)
    limits = [
        _limit(control, f"controls[{j}]", alphas[j], layout, tlist, args)
        for j, control in enumerate(controls)
    ]
    return Limits(limits, steps(tlist))


def read_guess(
    controls: list[Control], guess: Any, limits: Limits, tlist: Array, args: Args
) -> Array:
    """Return the guess, projected inside the limits."""
    rows = []
    shared = _per_control(guess, len(controls), len(tlist))
    for j, (control, limit) in enumerate(zip(controls, limits.controls, strict=True)):
        given = shared[j] if control.guess is None else control.guess
        name = "guess" if len(controls) == 1 else f"The guess of controls[{j}]"
        if given is None:
            row = _default_guess(j, limit, tlist)
        else:
            row = Signal(given, name, tlist).bind(args).real(midpoints(tlist), COMPLEX)
        row = limit.project(limit.taper(row), limits.dt)
        if not row.any() and given is not None and limit.fluence is not None:
            # All fields of that fluence are equally near.
            row = limit.project(_default_guess(j, limit, tlist), limits.dt)
        rows.append(row)
    return np.array(rows)


def _limit(
    control: Control, name: str, alpha: Any, layout: Layout, tlist: Array, args: Args
) -> Limit:
    if alpha is not None:
        checks.number(alpha, "alpha", 0)
    if control.fluence is not None:
        alpha = 0
    elif control.alpha is not None:
        alpha = control.alpha
    elif alpha is None:
        raise ValueError(
            f"alpha is missing for {name}. Give the weight of the penalty on the field as "
            "alpha=..., in the call or in a Control; 0 means no penalty."
        )
    shape = _shape(control.shape, f"The shape of {name}", tlist, args)
    given = (None, None) if control.bounds is None else control.bounds
    bounds = checks.interval(given, "bounds")
    if not shape.all() and not bounds[0] <= 0 <= bounds[1]:
        raise ValueError(
            f"The bounds of {name} must include 0, because its shape makes the field 0 at "
            f"some times, but they are {bounds}."
        )
    return Limit(
        alpha=float(alpha),
        strength=_strength(control.op, layout),
        shape=shape,
        bounds=bounds,
        band=None
        if control.band is None
        else band_bins(checks.bands(control.band), tlist, len(tlist) - 1, name),
        fluence=None if control.fluence is None else float(control.fluence),
    )


def _shape(shape: Any, name: str, tlist: Array, args: Args) -> Array:
    times = midpoints(tlist)
    values = Signal(1 if shape is None else shape, name, tlist).bind(args).real(times)
    if (outside := abs(values - 0.5) > 0.5 + 1e-12).any():
        raise ValueError(
            f"{name} must lie in [0, 1], but is {values[outside][0]:g} at "
            f"t = {times[outside][0]:g}."
        )
    values = np.where(values < 1e-100, 0, np.minimum(values, 1))
    if not values.any():
        raise ValueError(f"{name} must be above 0 somewhere in tlist, but is 0 throughout.")
    return values


def _strength(op: Qobj, layout: Layout) -> float:
    """Return the spread of `op` in the initial state, or its norm if there is none."""
    norm = operator_norm(op)
    unit, spreads = op / norm, []
    for state in layout.given:
        image = unit @ state
        if state.isket:
            spreads.append(image.norm() ** 2 - abs(state.overlap(image)) ** 2)
        else:
            spreads.append(((unit @ image).tr() - image.tr() ** 2).real)
    variance = float(np.mean(spreads))
    return norm * np.sqrt(variance) if variance > 1e-6 else norm


def _default_guess(j: int, limit: Limit, tlist: Array) -> Array:
    """Return a weak ramp: it has every frequency, and differs between controls."""
    duration = tlist[-1] - tlist[0]
    ramp = 0.5 + ((midpoints(tlist) - tlist[0]) / duration) ** (j + 1)
    if limit.band is not None:
        ramp = limit.filter(ramp)
        ramp /= abs(ramp).max()
    sign = -1 if limit.bounds[1] <= 0 else 1
    return sign * _GUESS_ANGLE / (limit.strength * duration) * ramp * limit.shape


def _per_control(guess: Any, count: int, points: int) -> list[Any]:
    """Tell a list of signals from a signal that is a list."""
    if isinstance(guess, list | tuple | np.ndarray) and np.iterable(guess) and len(guess):
        nested = any(x is None or callable(x) or np.iterable(x) for x in guess[:count])
        if len(guess) == count and (nested or count not in (points, points - 1)):
            return list(guess)
        if nested:
            raise ValueError(
                f"guess must be one signal, or one for each of the {count} controls, but "
                f"has {len(guess)} rows."
            )
    return [guess] * count
