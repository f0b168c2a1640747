"""A term that is one `Grid.potential` with names, which needs no Qobj for each time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._base import Args, Array
from .._functions.calls import Values, on_points
from .._functions.kept import KeptFunction
from .._grid.embedding import Embedding
from .._grid.moving import MovingPotential, fixed_factor
from .._qobjs.qutip_private import Element
from .._sampling.varying import QobjFunction

_CHUNK = 2**15  # The entries that are worked out at once, within the cache.


@dataclass(frozen=True)
class QuickPotential:
    """``coefficient(t, **names) * factor * profile(t, **names)``."""

    profile: KeptFunction  # On the points of the grid.
    coefficient: KeptFunction | None
    factor: Array  # On each level and point.
    embedding: Embedding

    def table(self, times: Array, values: Values) -> Array:
        """Return the diagonal at each time."""
        step, shape = max(4, _CHUNK // len(self.factor)), self.embedding.mesh.shape
        chunks = [slice(k, k + step) for k in range(0, len(times), step)]
        parts = [self.profile.over_time(times[k], values.part(k), shape) for k in chunks]
        table = np.concatenate(parts).reshape(len(times), -1)
        if self.coefficient is not None:
            column = self.coefficient.over_time(times, values)[:, None]
            table = table * (column if column.imag.any() else column.real)
        is_plain = self.embedding.levels == 1 and (self.factor == 1).all()
        return table if is_plain else self.embedding.spread(table) * self.factor


def as_quick_potential(function: QobjFunction, name: str) -> QuickPotential | None:
    if not isinstance(function, Element):
        return None
    potential, args = function.source()
    if not (
        isinstance(potential, MovingPotential) and (found := fixed_factor(function, potential.mesh))
    ):
        return None
    profile = KeptFunction(partial(_profile, potential, potential.mesh.positions(), args), name)
    embedding, factor = found
    if function.has_fixed_coefficient:
        number = function.coefficient(0)
        return QuickPotential(
            profile, None, factor * (number if number.imag else number.real), embedding
        )
    return QuickPotential(
        profile, KeptFunction(function.coefficient, name, False), factor, embedding
    )


def _profile(potential: MovingPotential, points: Any, args: Args, t: Any, /, **names: Any) -> Any:
    function, points = potential.profile(t, **{**args, **names}), [x.copy() for x in points]
    return function(*points) if np.ndim(t) else on_points(function, "potential", points)
