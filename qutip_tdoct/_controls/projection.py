"""The nearest field within limits that are no box, and which limits clash if there is none."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._utils import Array
from .channel import ControlRow, Disc, Weights
from .convex_set import Clash, ConvexSet
from .limit_rows import LinearLimits

# What each keyword sets, and its value without it.
_WITHOUT: dict[str, dict[str, Any]] = {
    "bounds": {"bounds": (-np.inf, np.inf), "corridor": None},
    **{key: {key: None} for key in ("slew", "area", "ends", "band", "fluence", "basis")},
}


def project(
    channels: list[ControlRow],
    radius: float | None,
    dt: Array,
    signals: Array,
    weights: Weights = (),
) -> list[Array]:
    """Return the variables of one channel, or of two that share a disc. Raise `Clash` for none."""
    own = zip(channels, signals, weights or (None,) * len(channels), strict=True)
    rows = [LinearLimits(c, dt, c.fit(signal, known), 1.0) for c, signal, known in own]
    allowed = ConvexSet(rows, [Disc(0, 1, radius)] if radius else [], dt)
    x: Any = np.zeros(allowed.size)
    if not allowed.holds(x):
        x = allowed.nearest(signals)
    if not all(abs(share - 1) < 1e-13 for share in _shares(allowed, x, dt)):
        x = _with_fluence(allowed, x, dt)
    return [one.variables(x[block]) for one, block in zip(rows, allowed.blocks, strict=True)]


def _shares(allowed: ConvexSet, x: Array, dt: Array) -> list[float]:
    """Return each fluence over that which it is to have."""
    pairs = zip(allowed.channels, allowed.fields(x), strict=True)
    return [row**2 @ dt / one.channel.fluence if one.channel.fluence else 1.0 for one, row in pairs]


def _with_fluence(allowed: ConvexSet, x: Array, dt: Array) -> Array:
    """Raise the fluence by projecting ever larger multiples, from x and then from other fields.

    The largest fluence in a convex set is a hard problem, so this may miss one at the very limit.
    """
    turns, fields = np.cumsum(dt) / dt.sum() * np.pi, np.array(allowed.fields(x))
    sizes = np.sqrt([[(one.channel.fluence or 0) / dt.sum()] for one in allowed.channels])
    for seed in (
        None,
        1,
        -1,
        *(np.sin(k * turns + np.arange(len(sizes))[:, None]) for k in (2, 3)),
    ):
        if seed is not None:
            x = allowed.nearest(np.where(sizes > 0, sizes * seed, fields))
        for factor in (1.01, 1.1, 1.5, 2, 4, 8, 30, 100, 1000, None):
            shares = np.array(_shares(allowed, x, dt))[:, None]
            if (found := allowed.with_fluence(x)) is not None:
                return found
            if factor is None or not 0 < shares.min() < 1:
                break
            x = allowed.nearest(allowed.fields(x) * np.where(shares < 1, factor, 1) / shares**0.5)
    raise Clash


def clashing(channels: list[ControlRow], radius: float | None, dt: Array) -> list[str]:
    """Return keywords that no field meets together, and of which each is needed for that."""

    def fails(own: list[ControlRow], radius: float | None) -> bool:
        try:
            project(own, radius, dt, np.zeros((len(own), len(dt))))
        except Clash:
            return True
        return False

    needed = []
    for key, changes in {**_WITHOUT, "shape": {"shape": np.ones(len(dt))}}.items():
        fewer = [replace(channel, **changes) for channel in channels]
        if fails(fewer, radius):
            channels = fewer
        else:
            needed.append(key)
    return needed + ["max_amplitude"] * (bool(radius) and not fails(channels, None))
