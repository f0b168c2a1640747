"""Envelopes for ``Control(shape=...)``.

Each function returns S(t), which takes a scalar or an array, lies in [0, 1],
and is exactly 0 at `start`, at `stop` and outside them.

Examples
--------
>>> tdoct.shapes.flattop(0, 10, rise=2)([0, 1, 5, 10]).round(12)
array([0. , 0.5, 1. , 0. ])
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._utils import validate

__all__ = ["blackman", "flattop", "sin2"]


@dataclass(frozen=True)
class Shape:
    """An envelope S(t) that rises from 0 to 1 during the time `rise`, and falls likewise.

    ``S = s**2 - 4 dip s**2 (1 - s**2)`` with ``s = sin(pi/2 min(d / rise, 1))``, where d is the
    time from t to the nearer of `start` and `stop`. Outside them S is 0. A `dip` of 0 gives flanks
    of sin², and 0.16 those of the Blackman window.
    """

    start: float
    stop: float
    rise: float
    dip: float = 0.0

    def __call__(self, t: ArrayLike) -> Any:
        times = np.asarray(t, float)
        inside = np.minimum(times - self.start, self.stop - times)
        square = np.sin(np.pi / 2 * np.clip(inside / self.rise, 0, 1)) ** 2
        return square * (1 - 4 * self.dip * (1 - square))


def flattop(start: float, stop: float, rise: float) -> Shape:
    """Return an envelope that rises as sin² for the time `rise`, stays at 1, and falls likewise.

    `rise` may be at most half of ``stop - start``.
    """
    whole = sin2(start, stop)
    return replace(whole, rise=validate.number(rise, "rise", 0, whole.rise, above=0))


def sin2(start: float, stop: float) -> Shape:
    """Return the envelope ``sin(pi (t - start) / (stop - start))**2``."""
    start = validate.number(start, "start")
    stop = validate.number(stop, "stop", above=start)
    return Shape(start, stop, (stop - start) / 2)


def blackman(start: float, stop: float) -> Shape:
    """Return the Blackman window, whose spectrum has very low side lobes.

    It is ``0.42 - 0.5 cos(2 pi u) + 0.08 cos(4 pi u)``, with ``u = (t - start) / (stop - start)``.
    """
    return replace(sin2(start, stop), dip=0.16)
