"""The first field."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._controls.channel import Channel, Pulse
from .._controls.control import COMPLEX
from .._controls.limits import Limits
from .._utils import Args, Array, SignalLike, validate
from .._utils.signals import Signal
from .._utils.validate import midpoints

_GUESS_ANGLE = 0.04  # How far the default guess can turn the state.


class Guess:
    """The guesses that the user gave, sampled. A field without one rests at its centre."""

    def __init__(
        self,
        own: Sequence[SignalLike | None],
        shared: SignalLike | Sequence[SignalLike | None] | None,
        centres: Args,
        limits: Limits,
        tlist: Array,
        args: Args,
    ) -> None:
        """`own` are the controls' guesses, and `shared` is that of the call."""
        given = [
            b if a is None else a
            for a, b in zip(own, _each(shared, len(own), len(tlist)), strict=True)
        ]
        self.centres = centres
        self._tlist = tlist
        self._missing = [signal is None for signal in given]
        self._weights: list[Array | None] = [None] * len(limits.controls)
        rows = np.zeros((len(given), len(tlist) - 1))
        for j, (signal, channel) in enumerate(zip(given, limits.controls, strict=False)):
            name = "guess" if len(given) == 1 else f"The guess of controls[{j}]"
            if signal is None:
                rows[j] = channel.shape * _at_rest(channel, centres.get(channel.name or ""), tlist)
            elif channel.basis is not None and _are_weights(signal, len(channel.basis), len(tlist)):
                self._weights[j] = weights = validate.real(validate.array(signal, name), name)
                rows[j] = channel.field(weights)
            else:
                rows[j] = Signal(signal, name, tlist).bind(args).real(midpoints(tlist), COMPLEX)
                rows[j] = channel.taper(rows[j])
        self._rows = limits.rows(rows, centres)
        # Whether it needs no ramp.
        self.is_whole = not any(self._missing) and not any(c.fluence for c in limits.controls)

    @property
    def is_default(self) -> bool:
        return all(self._missing) and bool(self._missing)

    def resting(self, limits: Limits) -> Pulse:
        """Return the guess inside the limits, without the default's ramps."""
        return limits.project(self._rows, tuple(self._weights))

    def pulse(self, limits: Limits) -> Pulse:
        """Return the guess inside the limits, whose strengths are known."""
        rows = self._rows.copy()
        for j, (missing, channel) in enumerate(zip(self._missing, limits.controls, strict=False)):
            # All fields of a fixed fluence are equally near to 0.
            lost = (
                channel.fluence and not np.clip(channel.fit(rows[j], None), *channel.bounds).any()
            )
            if missing or lost:
                rows[j] = missing * rows[j] + channel.taper(ramp(j, channel, self._tlist))
        return limits.project(rows, tuple(self._weights))


def ramp(j: int, channel: Channel, tlist: Array) -> Array:
    """Return a weak ramp: it has every frequency, and differs between controls."""
    duration = tlist[-1] - tlist[0]
    values = 0.5 + ((midpoints(tlist) - tlist[0]) / duration) ** (j + 1)
    if channel.band is not None:
        values = channel.filter(values)
        values /= abs(values).max()
    sign = -1 if channel.bounds[1] <= 0 else 1
    return sign * _GUESS_ANGLE / (channel.strength * duration) * values * channel.shape


def _at_rest(channel: Channel, centre: object, tlist: Array) -> Array:
    """Return a field's value in args, or else the straight line between its fixed ends."""
    times, ends = midpoints(tlist), [end for end in channel.ends or () if end is not None]
    if isinstance(centre, numbers.Real):
        ends = [float(centre)]
    return np.interp(times, times[[0, -1]], (ends[0], ends[-1]) if ends else (0, 0))


def _are_weights(signal: Any, functions: int, points: int) -> bool:
    is_array = isinstance(signal, list | tuple | np.ndarray) and np.shape(signal) == (functions,)
    return is_array and functions not in (points, points - 1)


def _each(guess: Any, count: int, points: int) -> list[Any]:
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
