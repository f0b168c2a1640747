"""How much may be stored, and how a trajectory is cut up to fit."""

import math

from .machine import free_bytes, local_ranks

_DEFAULT_SHARE = 0.5
_SEGMENT_BYTES = 4e6  # Recomputed segments stay in the cache.


class TooLarge(MemoryError, ValueError):
    """Raised in place of an allocation that cannot succeed."""


def budget(max_memory: float | None, sharers: int = 1) -> float:
    """Return the bytes that stored trajectories may take, in each of `sharers` processes."""
    if max_memory is None:
        return _DEFAULT_SHARE * free_bytes() / max(sharers, local_ranks() or 1)
    return min(max_memory, 0.9 * free_bytes())


def require(size: float, what: str, remedy: str) -> None:
    """Refuse an allocation of `size` bytes if it cannot succeed."""
    if size > 1e8 and size > free_bytes():
        raise TooLarge(
            f"{what} needs {in_bytes(size)} of memory, but only "
            f"{in_bytes(free_bytes())} is free. {remedy}"
        )


def segment_length(points: int, state_bytes: int, allowed: float) -> int:
    """Return how many states to store in a row; `points` if all of them fit.

    Each segment but a whole trajectory also takes two checkpoints, one of the
    state and one of the multiplier.
    """

    def need(length: int) -> int:
        return state_bytes * (length + 2 * math.ceil(points / length))

    if points * state_bytes <= allowed:
        return points
    shortest = math.ceil(math.sqrt(2 * points))
    if need(shortest) > allowed:
        least = min(need(shortest), points * state_bytes)
        raise TooLarge(
            f"max_memory allows {in_bytes(allowed)}, but {points} states of "
            f"{in_bytes(state_bytes)} need at least {least} bytes ({in_bytes(least)}), "
            "even with checkpoints. Raise options['max_memory'] or free some memory, "
            "or use fewer times or a smaller system."
        )
    length = max(shortest, int(min(_SEGMENT_BYTES, allowed / 2) / state_bytes))
    return length if need(length) <= allowed else shortest


def in_bytes(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= factor:
            return f"{size / factor:.1f} {unit}"
    return f"{size:.0f} bytes"
