"""When a term counts: between two times, and with a weight that is a signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils import Args, Array, Range, SignalLike, validate
from .._utils.signals import Signal
from .._utils.validate import trapezoid_weights


@dataclass(frozen=True)
class Window:
    """A term's window on given times."""

    edges: tuple[float, float]
    profile: Array  # The product of its signals, at each time.
    times: Array
    is_instant: bool

    @cached_property
    def weights(self) -> Array:
        """The factor by which it multiplies each weight of the time average."""
        return self.profile * share_between(self.times, *self.edges)

    @property
    def at_points(self) -> Array:
        """Its value at each time, with both edges included."""
        slack = 1e-9 * np.diff(self.times).min()
        inside = (self.edges[0] - slack <= self.times) & (self.times <= self.edges[1] + slack)
        return inside * (self.profile > 0 if self.is_instant else self.profile)


def share_between(times: Array, start: float, stop: float) -> Array:
    """Return the share of each trapezoid weight that lies between two times.

    With these shares the rule integrates the line through the points from `start` to `stop`.
    """
    dt = np.diff(times)
    ends = np.clip((np.array([[start], [stop]]) - times[:-1]) / dt, 0, 1)  # Within each interval.
    a, b = np.where(abs(ends - ends.round()) < 1e-9, ends.round(), ends)
    right = dt * (b**2 - a**2) / 2
    left = dt * (b - a) - right
    return 2 * (np.append(left, 0) + np.append(0, right)) / (np.append(dt, 0) + np.append(0, dt))


class WindowArgument:
    """All that `Target` was given as the window of one term."""

    def __init__(
        self, given: Sequence[Range | SignalLike], name: str, tlist: Array, args: Args
    ) -> None:
        self._name, self._tlist = f"The window of {name}", tlist
        self._signals, start, stop = [], tlist[0], tlist[-1]
        for one in given:
            if isinstance(one, tuple | list) and len(one) == 2:
                low, high = validate.interval(one, self._name)
                start, stop = max(start, low), min(stop, high)
            else:
                self._signals.append(Signal(one, self._name, tlist).bind(args))
        self._edges = start, stop

    def sample(self, times: Array) -> Window:
        profile, (start, stop), tlist = np.ones(len(times)), self._edges, self._tlist
        for signal in self._signals:
            profile *= signal.real(times)
        if is_instant := abs(stop - start) <= (slack := 1e-9 * np.diff(tlist).min()):
            # A single time counts with the weight that it has in tlist.
            own = np.interp(times, tlist, trapezoid_weights(tlist)) / trapezoid_weights(times)
            profile, start, stop = profile * own * (abs(times - start) <= slack), *times[[0, -1]]
        window = Window((start, max(start, stop)), profile, times, is_instant)
        if (weights := window.weights).min() < -1e-12 or not weights.any():
            raise ValueError(
                f"{self._name} must not be negative, and must include a time of tlist "
                f"({times[0]:g} to {times[-1]:g}), but there it ranges from {weights.min():g} to "
                f"{weights.max():g}."
            )
        return window
